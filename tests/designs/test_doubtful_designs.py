"""Designs that would mislead are refused or get a warning, whose advice works."""

import numpy as np
import pandas as pd
import pytest

import mrci

RNG = np.random.default_rng(1)
DATA = pd.DataFrame({"h": np.repeat(list("abc"), 60), "x": RNG.normal(size=180)})
DATA["y"] = DATA.x + 3 * (DATA.h == "c") + RNG.normal(size=180)
DATA["size"] = DATA.h.map({"a": 600, "b": 600, "c": 6000})
MODELS = {"propensity": "~ x", "outcome": "~ x"}


def test_unequal_rates_need_weights():
    design = {"strata": "h", "fpc": "size"}
    with pytest.raises(mrci.MrciError, match=r"different rates, from 0.01 to 0.1.*weights="):
        mrci.regress("y ~ 1", DATA, **design)
    found = mrci.regress("y ~ 1", DATA, weights="size", **design).params.item()
    assert found == pytest.approx(np.average(DATA.y, weights=DATA["size"]))
    equal = mrci.regress("y ~ 1", DATA.assign(size=600), **design).params.item()
    assert equal == pytest.approx(DATA.y.mean())


def test_a_stratum_without_a_complete_case_gets_a_warning():
    data = DATA.assign(y=DATA.y.mask((DATA.h == "c") | (DATA.index % 9 == 0)))
    with pytest.warns(mrci.OverlapWarning, match='60 rows in some strata of "h".* row 120'):
        mrci.regress("y ~ 1", data, strata="h", **MODELS)
    data["w"] = 1 * (data.h != "c")
    assert not mrci.regress("y ~ 1", data, strata="h", weights="w", **MODELS).warnings


def test_small_strata_that_are_lost_by_chance_get_none():
    data = DATA.assign(h=DATA.index // 2, y=DATA.y.mask(RNG.random(180) < 0.3))
    assert (data.groupby("h").y.count() == 0).any()
    assert not mrci.regress("y ~ 1", data, strata="h", **MODELS).warnings


def test_a_code_for_missing_among_the_weights_gets_a_warning():
    data = DATA.assign(w=np.where(DATA.index % 9 == 0, 9999, 1 + DATA.index % 3))
    with pytest.warns(mrci.DataWarning, match='"w" is 9999 in 20 rows'):
        mrci.regress("y ~ x", data, weights="w")


def test_the_alphabet_does_not_choose_the_treated_arm_in_silence():
    data = DATA.assign(a=np.where(DATA.index % 2, "Quit", "Stayed"))
    options = {"treatment": "a ~ x", "target": "treated"}
    with pytest.warns(mrci.DataWarning, match='a = Stayed to be the treated.*ref="Quit"'):
        unsure = mrci.regress("y ~ a", data, **options)
    sure = mrci.regress('y ~ relevel(a, ref="Quit")', data, **options)
    np.testing.assert_allclose(sure.params, unsure.params)
    data["a"] = pd.Categorical(data.a, ["Stayed", "Quit"])
    assert not mrci.regress("y ~ a", data, **options).warnings


@pytest.mark.parametrize("term", ["C(a, Treatment)", "C(a, Sum)", "as.factor(a)"])
def test_contrasts_that_name_no_reference_do_not_choose_it_either(term):
    data = DATA.assign(a=np.where(DATA.index % 2, "treated", "untreated"))
    with pytest.warns(mrci.DataWarning, match="a = untreated to be the treated"):
        mrci.regress(f"y ~ {term}", data, treatment="a ~ x", target="treated")


def test_an_outcome_model_without_the_formulas_offset_gets_a_warning():
    data = DATA.assign(t=1 + DATA.index % 4, y=(DATA.y**2).round().mask(DATA.index % 5 == 0))
    formula, options = "y ~ 1 + offset(log(t))", {"family": "poisson", "propensity": []}
    with pytest.warns(mrci.DataWarning, match='does not use "t".*offset'):
        mrci.regress(formula, data, outcome="~ x", se=None, **options)
    for outcome in ("~ x + offset(log(t))", "~ x + log(t)"):
        assert not mrci.regress(formula, data, outcome=outcome, se=None, **options).warnings
