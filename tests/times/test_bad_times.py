"""Each message names the cause, and its advice works."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

import mrci
from mrci.api import survival
from mrci.api.times import lower_bound

TRIAL = pd.read_csv(Path(__file__).parent / "trial.csv")
DATA = TRIAL.assign(
    status=TRIAL.event + 1,
    died=TRIAL.event == 1,
    cause=np.where(TRIAL.event == 1, 2, TRIAL.index % 2),
    state=np.where(TRIAL.event == 1, "dead", "alive"),
    date=pd.Timestamp("2020-01-01") + pd.to_timedelta(TRIAL.time, unit="D"),
    gappy=TRIAL.time.mask(TRIAL.index == 7),
    spared=(TRIAL.event == 0) & (TRIAL.index < 20),
    never=0,
)
FORMULA = "Surv(time, event) ~ x"


@pytest.mark.parametrize(
    ("left", "said"),
    [
        ("Surv(time, event)", "event = 1"),
        ("Surv(time, status)", "status = 2"),
        ("Surv(time, died)", "died = True"),
        ("Surv(time, cause == 2)", "cause == 2"),
        ('Surv(time, state == "dead")', 'state == "dead"'),
        ("Surv(event=event, time=time / 12)", "event = 1"),
    ],
)
def test_every_coding_gives_one_fit_and_the_summary_says_which_value_counts(left, said):
    fit = mrci.regress(f"{left} ~ x", DATA)
    assert_allclose(fit.params, mrci.regress(FORMULA, DATA).params)
    assert f"148 ({said})" in repr(fit)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("Surv(time, cause) ~ x", {}, r"Surv\(time, cause == 2\).*competing risks"),
        ("Surv(time, state) ~ x", {}, r'Surv\(time, state == "dead"\)'),
        ("Surv(time - 3, event) ~ x", {}, "is negative in"),
        ("Surv(date, event) ~ x", {}, "holds dates"),
        ("Surv(gappy, event) ~ x", {}, "missing in 1 row, such as row 7"),
        ("Surv(time, never) ~ x", {}, "no events"),
        ("Surv(tmie, event) ~ x", {}, '"tmie", which is not a column.*"time"'),
        ("Surv(never, time, event) ~ x", {}, "Start-stop"),
        ('Surv(time, cause, type="mstate") ~ x', {}, "Competing risks"),
        ("Surv(time, event) ~ x + spared", {}, 'monotone.* of "spared[^"]*" is 0 or infinite'),
        ("Surv(time, event) ~ x + gappy", {"propensity": [], "outcome": []}, 'monotone.*"gappy"'),
        ("Surv(time, event) ~ x + site + strata(site)", {}, '"site": it does not vary'),
        ("Surv(time, event) ~ x * strata(site)", {}, "a term by itself"),
        ("Surv(time, event) ~ x + strata(gappy)", {}, 'stratum "gappy" is missing'),
        ("Surv(time, event) ~ x + cluster(ward)", {}, 'pass cluster="ward"'),
        ("Surv(time, event) ~ x + time", {}, "part of Surv"),
        ("Surv(time, event) ~ 1", {}, "mrci.survival"),
        ("Surv(time, event) ~ 0 + arm", {}, "no intercept"),
        ("time ~ x", {"horizon": 5}, "horizon= is for a time to an event"),
        (FORMULA, {"family": "binomial"}, "pass horizon="),
        (FORMULA, {"horizon": 0.5}, "no events by horizon=0.5"),
        (FORMULA, {"horizon": [5, 10]}, "one positive number"),
        (FORMULA, {"horizon": 9, "quantile": 0.5}, "no quantile="),
        (FORMULA, {"horizon": 9, "outcome": "~ time"}, "part of Surv"),
        (FORMULA, {"horizon": 9, "outcome": mrci.learner(LinearRegression(), "~ x")}, "a learner"),
        (FORMULA, {"subject": "ward", "visit": "site"}, "subject= and visit= cannot"),
        (FORMULA, {"draws": 5}, "draws= cannot"),
        (FORMULA, {"missing": "drop"}, "missing= cannot"),
    ],
)
def test_regress_refuses(formula, options, message):
    with pytest.raises(mrci.MrciError, match=message):
        mrci.regress(formula, DATA, **options)


@pytest.mark.parametrize("formula", ["Surv(time, event) ~ arm", "Surv(time, event) ~ arm + x"])
def test_a_horizon_beyond_one_groups_follow_up(formula):
    late = (DATA.arm == "b") & (DATA.time > 12)
    data = DATA.assign(time=DATA.time.mask(late, 12), event=DATA.event.mask(late, 0))
    with pytest.raises(mrci.MrciError, match=r"where arm = b.*horizon of 12 or less"):
        mrci.regress(formula, data, horizon=20)
    cut, whole = (mrci.regress(formula, each, horizon=12) for each in (data, DATA))
    assert_allclose(cut.params, whole.params, rtol=1e-7)


def test_a_dot_leaves_out_the_time_the_event_and_the_strata():
    data = DATA[["time", "event", "x", "age", "site"]]
    assert list(mrci.regress("Surv(time, event) ~ . + strata(site)", data).params.index) == [
        "x",
        "age",
    ]


def test_cox_says_that_it_does_not_weight_for_censoring():
    with pytest.warns(mrci.DataWarning, match="pass horizon="):
        fit = mrci.regress(FORMULA, DATA, propensity="~ age")
    assert "Nothing is missing" not in repr(
        mrci.regress(FORMULA, DATA, horizon=9, propensity="~ age")
    )
    with pytest.raises(mrci.MrciError, match="fit with horizon="):
        fit.contrasts("x")


def test_curves_and_bounds_refuse():
    for right, message in [
        ("x", "pd.qcut"),
        ("I(x > 0)", "a column first"),
        ("strata(site)", "strata"),
    ]:
        with pytest.raises(mrci.MrciError, match=message):
            survival(f"Surv(time, event) ~ {right}", DATA)
    with pytest.raises(mrci.MrciError, match="needs a time and an event"):
        survival("time ~ arm", DATA)
    for options in ({"horizon": 9}, {"side": "lower"}):
        with pytest.raises(mrci.MrciError, match="only a lower bound"):
            lower_bound(FORMULA, DATA, **options)
    with pytest.raises(mrci.MrciError, match="by= cannot be used"):
        lower_bound(FORMULA, DATA, horizon=9, side="lower", score="absolute", by="arm")
