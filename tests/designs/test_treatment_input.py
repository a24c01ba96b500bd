"""Treatments that cannot be analysed as given, and which arm counts as treated."""

import numpy as np
import pytest

import mrci
from benchmarks.treatment import Study

DATA = Study().generate(600, 0)
NAMED = DATA.assign(a=DATA.a.map({0: "placebo", 1: "drug"}))


def fit(data, formula="y ~ a", **options):
    return mrci.regress(formula, data, **{"treatment": "a ~ x + s", **options})


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(a=DATA.z), {}, '"a" has 600 values and looks continuous'),
        (DATA.assign(a=1), {}, '"a" has one value'),
        (DATA, {"formula": "y ~ x"}, '"a" is not in the formula'),
        (DATA.assign(y=DATA.y.where(DATA.a == 0)), {}, "no complete case with a = 1"),
        (DATA.assign(a=DATA.a.where(DATA.index != 3)), {}, '"a" is missing in 1 row.*row 3'),
        (DATA, {"treatment": "a ~ y"}, "uses the response"),
        (DATA, {"treatment": "~ x"}, "treatment's column on its left"),
        (DATA, {"treatment": None, "propensity": "a ~ x"}, 'treatment="a ~ x"'),
        (DATA, {"treatment": None, "target": "treated"}, "needs treatment="),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_treatment_is_refused(data, options, message):
    with pytest.raises(mrci.MrciError, match=message):
        fit(data, **options)


@pytest.mark.filterwarnings("ignore::mrci.MrciWarning")
def test_the_treated_need_overlap_only_where_they_are():
    data = DATA.assign(a=DATA.a.where(DATA.s > -0.5, 0))
    assert any(
        "no row with a = 1" in text and '"s" is below' in text for text in fit(data).warnings
    )
    assert not any("a = 1" in text for text in fit(data, target="treated").warnings)


def test_numbered_arms_do_not_become_a_slope_in_silence():
    data = DATA.assign(a=DATA.index % 3)
    with pytest.warns(mrci.DataWarning, match=r"write factor\(a\).*write I\(a\)"):
        slope = fit(data)
    np.testing.assert_allclose(fit(data, "y ~ I(a)").params, slope.params)
    assert len(fit(data, "y ~ factor(a)").params) == 3


@pytest.mark.parametrize(
    ("data", "formula"),
    [
        (DATA.assign(a=DATA.a == 1), "y ~ a"),
        (DATA.assign(a=DATA.a + 1), "y ~ a"),
        (DATA.assign(a=DATA.a - 2), "y ~ a"),
        (DATA.assign(a=1 - DATA.a), "y ~ I(a == 0)"),
        (NAMED, 'y ~ relevel(a, ref="placebo")'),
    ],
    ids=["logical", "1 and 2", "-2 and -1", "indicator", "relevel"],
)
def test_the_treated_arm_is_the_one_whose_effect_is_shown(data, formula):
    expected = fit(DATA, target="treated").params["a"]
    assert fit(data, formula, target="treated").params.iloc[1] == pytest.approx(expected)


def test_a_zero_is_not_taken_for_the_treated_in_silence():
    expected, advice = fit(DATA, target="treated").params["a"], 'relevel(a, ref="0")'
    with pytest.warns(mrci.DataWarning, match="takes a = 0 to be the treated arm") as caught:
        found = fit(DATA.assign(a=DATA.a - 1), "y ~ a", target="treated")
    assert found.params["a"] == pytest.approx(expected)
    assert advice in str(caught[0].message)
    found = fit(DATA.assign(a=-DATA.a), f"y ~ {advice}", target="treated")
    assert found.params.iloc[1] == pytest.approx(expected)


@pytest.mark.parametrize("formula", ["y ~ a", "y ~ factor(a)"])
def test_a_placebo_is_not_taken_for_the_treated_in_silence(formula):
    with pytest.warns(mrci.DataWarning, match=r'write relevel\(a, ref="placebo"\)'):
        fit(NAMED, formula, target="treated")
