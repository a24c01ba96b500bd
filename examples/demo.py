"""A full analysis of simulated data, in which the complete cases mislead."""

import mrci

# The truth is y = 2 + x + 0.5 z on average. Rows with s = 1 are higher and more often missing.
data = mrci.simulate(2000, "AUX", random_state=1)
models = {"propensity": ["~ x + s", "~ x + z"], "outcome": ["~ x + z + s", "~ x + z"]}

regression = mrci.regress("y ~ x + z", data, **models)
interval = mrci.conformal("y ~ x + z", data, **models, random_state=1)
naive = mrci.regress("y ~ x + z", data, propensity=[], outcome=[])
print(regression, interval, mrci.compare({"Complete cases": naive, "MR": regression}), sep="\n\n\n")

test = mrci.simulate(10_000, "AUX", random_state=2)
print("\n\nIntervals for new rows", interval.predict(test.head()).round(2), sep="\n")
performance = interval.evaluate(test.assign(y=test.y_full))
print("\nOn 10,000 new rows", performance.round(3).to_string(), sep="\n")
