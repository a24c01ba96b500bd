"""Which column is the treatment, and which precede it."""

import numpy as np
import pytest

import mrci
from benchmarks.treatment import Study

DATA = Study().generate(600, 0)
COMPLETE = DATA.assign(y=np.where(DATA.a, DATA.y1, DATA.y0))


@pytest.mark.parametrize("data", [DATA, COMPLETE], ids=["gaps", "complete"])
@pytest.mark.parametrize("model", ["a ~ x + s", "factor(a) ~ x + s"])
def test_a_treatment_on_the_left_of_a_propensity_is_pointed_to_its_argument(data, model):
    with pytest.raises(mrci.MrciError, match="pass this formula as treatment="):
        mrci.regress("y ~ a", data, propensity=model)
    plain = mrci.regress("y ~ a", data, treatment="a ~ x + s")
    assert mrci.regress("y ~ a", data, treatment=model).params.equals(plain.params)


@pytest.mark.filterwarnings("ignore:The arms of")  # This study is not randomised.
@pytest.mark.parametrize(
    "models", [{"treatment": "a ~ s"}, {"treatment": "a ~ 1", "outcome": "~ s"}]
)
def test_a_change_from_baseline_can_be_adjusted_for_the_baseline(models):
    fit = mrci.regress("I(y - s) ~ a", COMPLETE, **models)
    by_hand = mrci.regress("change ~ a", COMPLETE.assign(change=COMPLETE.y - COMPLETE.s), **models)
    np.testing.assert_allclose([fit.params, fit.bse], [by_hand.params, by_hand.bse], rtol=1e-8)


def test_a_large_sampling_fraction_does_not_shrink_the_chance_in_the_arms():
    with pytest.warns(mrci.StandardErrorWarning, match="up to 50% off the variance"):
        mrci.regress("y ~ a", DATA.assign(N=1200), treatment="a ~ x + s", fpc="N")


def test_a_dot_never_takes_the_response_for_a_confounder():
    data = COMPLETE[["y", "a", "x", "s"]].assign(before=COMPLETE.z.where(COMPLETE.index % 5 > 0))
    dot, named = (mrci.regress("I(y - before) ~ a", data, treatment=m) for m in ("a~.", "a~x+s"))
    np.testing.assert_allclose(dot.params, named.params)
