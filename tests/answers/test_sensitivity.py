"""Shifts of the missing responses, and tipping points."""

import os
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import mrci
from benchmarks.answers import MODELS, trial

RIGHT = {"propensity": "~ a + s", "outcome": "~ a + x + s"}


@pytest.fixture(scope="module")
def data():
    return trial(600, 1, "gaussian")


@pytest.fixture(scope="module")
def fit(data):
    return mrci.regress("y ~ a + x", data, **RIGHT)


def at(sensitivity, delta):
    return sensitivity.frame.query("delta == @delta").drop(columns="delta").reset_index(drop=True)


def test_a_linear_fit_moves_by_the_regression_of_the_shifted_rows(data, fit):
    found = fit.sensitivity([-2, 0, 3], where="a == 1 & s > 0")
    rows = data.assign(picked=1.0 * (data.y.isna() & (data.a == 1) & (data.s > 0)))
    slope = smf.ols("picked ~ a + x", rows).fit().params
    pd.testing.assert_frame_equal(at(found, 0), fit.tidy())
    np.testing.assert_allclose(at(found, 3).estimate, fit.params + 3 * slope)
    masked = fit.sensitivity([-2, 0, 3], where=((data.a == 1) & (data.s > 0))[::-1])
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(masked)).frame, found.frame)


@pytest.mark.parametrize(
    ("family", "reach"), [("gaussian", 0.1), ("binomial", 4), ("binomial", 50)]
)
def test_a_limit_is_zero_at_the_tipping_point(family, reach):
    fit = mrci.regress("y ~ a + x", trial(1500, 2, family), family=family, **RIGHT)
    point = fit.sensitivity([-reach, reach], "a == 0", alpha=0.1).tipping_point("a")
    assert point > 0
    limit = fit.sensitivity(point, "a == 0", alpha=0.1).frame.conf_low[1]
    assert limit == pytest.approx(0, abs=1e-4)


def test_a_sum_of_coefficients_tips_as_it_does_when_it_is_one(data):
    one, other = (
        mrci.regress(f"y ~ a * {x}", data, **RIGHT).sensitivity(1, "a == 1")
        for x in ("x", "I(x - 1)")
    )
    assert one.tipping_point("a + a:x") == pytest.approx(other.tipping_point("a"))


@pytest.mark.parametrize(
    ("family", "design"),
    [
        ("gaussian", "response and covariate"),
        ("gaussian", "visits"),
        ("binomial", "response"),
        ("binomial", "visits"),
    ],
)
def test_the_true_shift_recovers_the_truth_and_no_shift_does_not(family, design):
    data = trial(15_000, 3, family, design, delta=3)
    law = sm.families.Binomial() if family == "binomial" else sm.families.Gaussian()
    truth = smf.glm("y_full ~ a + x_full", data, family=law).fit().params.to_numpy()
    options = {"subject": "id", "visit": "visit"} if design == "visits" else {}
    fit = mrci.regress("y ~ a + x", data, family=family, **MODELS["outcome"], **options)
    found = fit.sensitivity([0, 3], "a == 1")
    assert (abs(at(found, 3).estimate - truth) < 2 * at(found, 3).std_error).all()
    assert abs(at(found, 0).estimate[1] - truth[1]) > 5 * fit.bse["a"]


@pytest.mark.filterwarnings("ignore:.*have a skewness of")
def test_the_log_link_multiplies_each_missing_mean(data):
    counts = data.assign(y=np.exp(data.y / 2).round())
    fit = mrci.regress("y ~ 1", counts, family="poisson", propensity=[], outcome="~ x + s")
    expected = smf.poisson("y ~ x + s", counts).fit(disp=0).predict(counts)
    mean = np.exp(fit.params.item()) + (expected * counts.y.isna()).mean()
    assert np.exp(fit.sensitivity(np.log(2)).frame.estimate.item()) == pytest.approx(mean)


def test_a_visit_without_a_row_is_shifted_like_a_gap():
    gaps = trial(300, 4, "gaussian", "visits")
    gaps = gaps[gaps.y.notna() | (gaps.visit == 0)], gaps
    one, other = (mrci.regress("y ~ a + x", d, subject="id", visit="visit") for d in gaps)
    for ours, theirs in [(gaps[0].a == 1, "a == 1"), ("visit == 1", gaps[1].visit == 1)]:
        pd.testing.assert_frame_equal(
            one.sensitivity(1, ours).frame, other.sensitivity(1, theirs).frame
        )
    with pytest.raises(mrci.MrciError, match="where= is unknown"):
        one.sensitivity(1, pd.array([True, None] * 300, "boolean")[: len(gaps[0])])


def test_the_antidepressant_trial():
    if not os.environ.get("MRCI_ANTIDEPRESSANT"):
        pytest.skip("set MRCI_ANTIDEPRESSANT to the path of antidepressant.csv")
    data = pd.read_csv(os.environ["MRCI_ANTIDEPRESSANT"])
    fit = mrci.regress(
        "CHANGE ~ 0 + factor(VISIT) + factor(VISIT):drug + factor(VISIT):BASVAL",
        data.assign(drug=1 * (data.THERAPY == "DRUG")),
        subject="PATIENT",
        visit="VISIT",
    )
    found, term = fit.sensitivity([0, 1], where="drug == 1"), "factor(VISIT)[7]:drug"
    assert np.diff(found.frame.estimate[found.frame.term == term]) == pytest.approx(
        0.24136, abs=5e-6
    )
    assert 2 < found.tipping_point(term) < 3
    with pytest.raises(mrci.MrciError, match="at any delta"):
        found.tipping_point("factor(VISIT)[4]:drug")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((0,), "other than 0"),
        (([],), "other than 0"),
        (("big",), "other than 0"),
        (([1, np.nan],), "other than 0"),
        ((1, "a == 2"), "picks 0 rows, but none"),
        ((1, "ww > 0"), '"ww", which is not a column'),
        ((1, "x"), "true or false"),
        ((1, "y > 0"), "unknown for"),
        ((1, [True, False]), "600 rows"),
        ((1, np.arange(600)), "600 rows"),
    ],
)
def test_bad_arguments(fit, arguments, message):
    with pytest.raises(mrci.MrciError, match=message):
        fit.sensitivity(*arguments)


def test_fits_that_cannot_be_shifted_say_what_can():
    data = trial(1500, 2, "binomial", "response and covariate")
    with pytest.raises(mrci.MrciError, match="never missing"):
        mrci.regress("y_full ~ a", data).sensitivity(1)
    with pytest.raises(mrci.MrciError, match="quantile"):
        mrci.regress("x ~ a", data, quantile=0.5).sensitivity(1)
    with pytest.raises(mrci.MrciError, match="outcome="):
        mrci.regress("y ~ a", data, family="binomial", propensity="~ s").sensitivity(1)
    options = {"family": "binomial", "outcome": mrci.chain("x ~ a + s", "y ~ a + x + s")}
    with pytest.raises(mrci.MrciError, match='order="auto"'):
        mrci.regress("y ~ a + x", data, **options).sensitivity(1)
    fit = mrci.regress("y ~ a + x", data, order="auto", **options)
    with pytest.raises(mrci.MrciError, match=r"from 0 to 0.1. Pass a wider"):
        fit.sensitivity(0.1, "a == 1").tipping_point()
    assert -6 < fit.sensitivity([-6, 6], "a == 1").tipping_point() < 0
