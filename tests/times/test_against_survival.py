"""With nothing missing, the numbers are those of R's survival package. See make_fixtures.R."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

import mrci
from mrci.api import survival

HERE = Path(__file__).parent
TRIAL = pd.read_csv(HERE / "trial.csv")
PLAIN = "Surv(time, event) ~ arm + age + x"
CASES = {
    "ties": (PLAIN, {}),
    "strata": (f"{PLAIN} + strata(site)", {}),
    "weights": (PLAIN, {"weights": "w"}),
    "clusters": (PLAIN, {"cluster": "ward"}),
    "all": (
        "Surv(time, event) ~ strata(site) + arm + age + x",
        {"weights": "w", "cluster": "ward"},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_cox_is_coxph(case):
    formula, design = CASES[case]
    theirs = pd.read_csv(HERE / "coxph.csv").query("case == @case")
    fit = mrci.regress(formula, TRIAL, se="linearized", **design)
    assert_allclose(fit.params, theirs.estimate, rtol=1e-6)
    assert_allclose(fit.bse, theirs.robust, rtol=1e-6)


def test_cox_without_ties_with_an_offset_and_many_small_strata_is_statsmodels():
    data = TRIAL.assign(time=TRIAL.time + np.random.default_rng(1).random(len(TRIAL)))
    fit = mrci.regress("Surv(time, event) ~ x + offset(age / 30) + strata(ward)", data)
    own = {"strata": data.ward, "offset": data.age.to_numpy() / 30}
    assert_allclose(fit.params, PHReg(data.time, data[["x"]], data.event, **own).fit().params, 1e-6)


def test_the_test_of_proportional_hazards_is_cox_zph():
    ours = mrci.regress(f"{PLAIN} + strata(site)", TRIAL).proportional_hazards()
    assert list(ours.index) == ["arm", "age", "x", "(all terms)"]
    assert_allclose(ours, pd.read_csv(HERE / "zph.csv", index_col=0), rtol=1e-5)


def test_curves_are_survfit():
    theirs, table = pd.read_csv(HERE / "survfit.csv"), pd.read_csv(HERE / "survfit_table.csv")
    fit = survival("Surv(time, event) ~ arm", TRIAL)
    assert_allclose(fit.frame.drop(columns="arm"), theirs.iloc[:, :7], atol=1e-10)
    assert_allclose(fit.medians.drop(columns="arm"), table[["median", "X0.95LCL", "X0.95UCL"]])
    assert fit.test.statistic == pytest.approx(table["log.rank"][0], rel=1e-9)
    weighted = survival("Surv(time, event) ~ arm", TRIAL, weights="w").frame
    alive = weighted.survival > 0
    assert_allclose(weighted.survival, theirs.weighted, atol=1e-10)
    assert_allclose(weighted.std_error[alive], theirs["weighted.err"][alive], atol=1e-10)


def test_restricted_means_and_risks_are_survfit():
    theirs = pd.read_csv(HERE / "survfit_table.csv")[["rmean", "se.rmean."]]
    curves = survival("Surv(time, event) ~ arm", TRIAL, horizon=20)
    assert_allclose(curves.restricted_means[["estimate", "std_error"]], theirs, rtol=1e-9)
    fit = mrci.regress("Surv(time, event) ~ 0 + arm", TRIAL, horizon=20, se="linearized")
    assert_allclose(fit.params, theirs.rmean, rtol=1e-9)
    assert_allclose(fit.bse * np.sqrt(239 / 240), theirs["se.rmean."], rtol=1e-9)
    risks = mrci.regress("Surv(time, event) ~ arm", TRIAL, horizon=20, family="binomial")
    assert_allclose(risks.means("arm").frame.estimate, 1 - curves.at(20).survival, rtol=1e-7)


def test_actg_hazard_ratios_by_arm_are_statsmodels(actg):
    fit = mrci.regress("Surv(days, cens) ~ factor(arms)", actg)
    arms = pd.get_dummies(actg["arms"], drop_first=True, dtype=float)
    assert_allclose(fit.params, PHReg(actg.days, arms, actg.cens, ties="efron").fit().params, 1e-6)
