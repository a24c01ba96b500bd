"""CD4 count at week 96 in ACTG 175, which is missing for 797 of the 2,139 patients."""

import sys

import mrci

try:
    actg = mrci.datasets.load_actg175()
except mrci.MrciError as error:
    sys.exit(str(error))

base = "treat + cd40 + age + wtkg + race + gender + str2 + offtrt"
models = [f"~ {base}", f"~ {base} + cd420 + cd80 + cd820"]

print(mrci.regress(f"cd496 ~ {base}", actg, propensity=models, outcome=models), end="\n\n\n")
print(mrci.conformal(f"cd496 ~ {base}", actg, propensity=models, outcome=models, random_state=1))
