"""Known truths under censoring that follows an auxiliary, and derivatives against refits."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from sklearn.linear_model import LogisticRegression

import mrci
from mrci.api import survival
from mrci.api.times import lower_bound

ONE_RIGHT = [{"propensity": "~ s", "outcome": "~ z"}, {"propensity": "~ z", "outcome": "~ x + s"}]
NEITHER = {"propensity": [], "outcome": []}


def cohort(n, seed=0, confounding=0.0, pace=1.0):
    rng = np.random.default_rng(seed)
    s, z = rng.uniform(-1.7, 1.7, n), rng.normal(size=n)
    x = (rng.random(n) < special.expit(confounding * s)).astype(int)
    true = rng.exponential(np.exp(0.5 * x - s))
    censoring = rng.exponential(np.exp(0.5 - 0.7 * s)) / pace
    seen = {"time": np.minimum(true, censoring), "event": true <= censoring, "true": true}
    return pd.DataFrame({"x": x, "s": s, "z": z, "w": rng.uniform(1, 2, n), **seen})


def with_gaps(data, columns, seed=1):
    """More often in those who have the event."""
    rng, chance = np.random.default_rng(seed), np.where(data.event, 0.45, 0.05)
    return data.assign(**{c: data[c].mask(rng.random(len(data)) < chance) for c in columns})


@pytest.fixture(scope="module")
def large():
    return cohort(12_000)


@pytest.mark.parametrize("models", ONE_RIGHT)
def test_one_right_model_is_enough_where_kaplan_meier_fails(large, models):
    def errors(own):
        formula = "Surv(time, event) ~ 1"
        mean = mrci.regress(formula, large, horizon=1, **own)
        risk = mrci.regress(formula, large, horizon=1, family="binomial", **own).means().frame
        curve = survival(formula, large, horizon=1, **own).at(0.6)
        return np.abs(
            [
                (mean.params.iloc[0] - large.true.clip(upper=1).mean()) / mean.bse.iloc[0],
                (risk.estimate[0] - (large.true <= 1).mean()) / risk.std_error[0],
                (curve.survival[0] - (large.true > 0.6).mean()) / curve.std_error[0],
            ]
        )

    assert errors(models).max() < 2 and errors(NEITHER).min() > 4


@pytest.mark.parametrize("models", ONE_RIGHT)
@pytest.mark.parametrize("split", [{}, {"folds": 2}])
def test_lower_bounds_cover_where_kaplan_meier_does_not(models, split):
    data, new = cohort(16_000, pace=3), cohort(100_000, 5)

    def coverage(own):
        options = {"horizon": 0.35, "side": "lower", "alpha": 0.2, "random_state": 1, **split}
        fit = lower_bound("Surv(time, event) ~ x", data, **options, **own)
        return np.mean(new.true >= fit.predict(new).lower)

    assert coverage(models) == pytest.approx(0.8, abs=0.012)
    assert coverage(NEITHER) < 0.788


def test_a_confounded_treatment():
    data, randomised = cohort(6000, confounding=0.8), cohort(100_000, 3)
    truth = np.diff((randomised.true <= 0.7).groupby(randomised.x).mean())[0]
    formula, risk = "Surv(time, event) ~ x", {"horizon": 0.7, "family": "binomial"}
    only_event_model = {"treatment": "x ~ z", "propensity": "~ z", "outcome": "~ s"}
    for models in ({"treatment": "x ~ s", "outcome": []}, only_event_model):
        found = mrci.regress(formula, data, **risk, **models).contrasts("x").frame.iloc[0]
        assert abs(found.estimate - truth) < 2.5 * found.std_error
    assert mrci.regress(formula, data, **risk).contrasts("x").frame.conf_low[0] > truth + 0.1
    curves = survival(formula, data, treatment="x ~ s", horizon=0.7)
    assert -np.diff(curves.at(0.7).survival)[0] == pytest.approx(truth, abs=0.035)
    marginal = mrci.regress(formula, data, treatment="x ~ s")
    wanted = mrci.regress(formula, randomised, se=None).params["x"]
    assert abs(marginal.params["x"] - wanted) < 2.5 * marginal.bse["x"]
    assert mrci.regress(formula, data).params["x"] > wanted + 0.3
    assert "marginal hazard ratio of x" in repr(marginal)


@pytest.mark.filterwarnings("ignore:The outcome model is visibly wrong")  # s is far from normal.
@pytest.mark.parametrize("columns", [["s"], ["s", "x"]], ids=["nested", "scattered"])
@pytest.mark.parametrize("horizon", [None, 0.7])
def test_gaps_that_follow_the_outcome(large, columns, horizon):
    formula, gappy = "Surv(time, event) ~ x + s", with_gaps(large, columns)
    whole, fit = (mrci.regress(formula, data, horizon=horizon) for data in (large, gappy))
    naive = mrci.regress(formula, gappy.dropna(), horizon=horizon)
    assert ((fit.params - whole.params).abs() / fit.bse).max() < 2
    assert ((naive.params - whole.params).abs() / fit.bse).max() > 3


@pytest.mark.parametrize("horizon", [None, 0.7])
def test_blank_cells_move_the_fit_about_as_far_as_their_rows_could(horizon):
    data, formula = cohort(800), "Surv(time, event) ~ x + s + z"
    whole = mrci.regress(formula, data, horizon=horizon)
    for row, column in [(3, "s"), (9, "z")]:  # The first is nested, and both are scattered.
        data.loc[row, column] = np.nan
        fit = mrci.regress(formula, data, horizon=horizon)
        without = mrci.regress(formula, data.dropna(), horizon=horizon)
        reach = (without.params - whole.params).abs() + 0.1 * whole.bse
        assert ((fit.params - whole.params).abs() < reach).all()
        assert_allclose(fit.bse, without.bse, rtol=0.03)


@pytest.mark.parametrize(
    ("right", "gaps", "options"),
    [
        ("x + s", [], {}),
        ("x", [], {"treatment": "x ~ s + z"}),
        ("x + s", ["s"], {}),
        ("x + z", [], {"horizon": 0.7, "propensity": "~ s", "outcome": "~ s + z"}),
        ("x + s", ["s"], {"horizon": 0.7, "family": "binomial"}),
        ("x", [], {"horizon": 0.7, "treatment": "x ~ s", "target": "treated"}),
        ("z + strata(x)", [], {"horizon": 0.7, "balance": "~ s", "outcome": "~ s"}),
    ],
)
def test_the_influence_is_the_derivative_of_a_refit(right, gaps, options):
    data = with_gaps(cohort(400, confounding=0.4), gaps)
    data = data.assign(time=np.ceil(data.time * 50) / 50)
    direction = np.random.default_rng(2).normal(size=len(data))

    def fit(step):
        moved = data.assign(w=data.w * np.exp(step * direction))
        return mrci.regress(f"Surv(time, event) ~ {right}", moved, weights="w", **options)

    own, slope = fit(0), (fit(1e-4).params - fit(-1e-4).params) / 2e-4
    assert ((direction @ own.influence - slope).abs() < 1e-4 * own.bse).all()


def test_with_scattered_gaps_the_influence_of_cox_is_nearly_that():
    """It takes the baseline hazard as known in the correction for the gaps."""
    data = with_gaps(cohort(1000), ["s", "z"])

    def fit(change):
        moved = data.assign(w=np.exp(change))
        return mrci.regress("Surv(time, event) ~ x + s + z", moved, weights="w")

    for name, own in fit(0.0).influence.items():
        slope = (fit(1e-3 * own).params[name] - fit(-1e-3 * own).params[name]) / 2e-3
        assert slope == pytest.approx(own @ own, rel=0.1)


def test_a_kind_of_subject_that_is_never_followed_to_the_horizon():
    data = cohort(1000).assign(late=lambda d: d.z > 0.5)
    end = np.where(data.late, 0.2 + 0.2 * (data.w - 1), 2.0)
    data = data.assign(time=np.minimum(data.true, end), event=data.true <= end)
    formula = "Surv(time, event) ~ 1"
    with pytest.warns(mrci.MrciWarning) as caught:
        mrci.regress(formula, data, horizon=1, propensity="~ late")
    assert any("Use an earlier horizon" in str(each.message) for each in caught)
    early = mrci.regress(formula, data, horizon=0.2, propensity="~ late")
    assert early.params.iloc[0] == pytest.approx(data.true.clip(upper=0.2).mean())


def test_means_of_the_complete_cases():
    data, formula = with_gaps(cohort(400), ["s"]), "Surv(time, event) ~ x + s"
    own, dropped = (mrci.regress(formula, d, horizon=0.7, **NEITHER) for d in (data, data.dropna()))
    assert_allclose(own.params, dropped.params)
    assert_allclose(own.contrasts("x").frame.estimate, own.params["x"])


@pytest.mark.parametrize(
    ("gaps", "options"), [([], {}), (["s", "z"], {}), ([], {"horizon": 0.7, "outcome": "~ s"})]
)
def test_the_bootstrap_agrees_with_the_sandwich(gaps, options):
    data, formula = with_gaps(cohort(400), gaps), "Surv(time, event) ~ s + z"
    boot = mrci.regress(formula, data, se="bootstrap", n_boot=40, random_state=1, **options)
    assert_allclose(boot.bse, mrci.regress(formula, data, **options).bse, rtol=0.3)


def test_a_learner_of_the_treatment_takes_the_bootstrap():
    model = mrci.learner(LogisticRegression(), "x ~ s", folds=2)
    data, formula = cohort(400, confounding=0.5), "Surv(time, event) ~ x"
    fit = mrci.regress(formula, data, treatment=model, n_boot=5, random_state=1)
    plain = mrci.regress(formula, data, treatment="x ~ s")
    assert fit.se_method == "bootstrap" and abs(fit.params["x"] - plain.params["x"]) < 0.05
    with pytest.raises(mrci.MrciError, match="Give treatment= as a formula"):
        survival(formula, data, treatment=model)


def test_the_weighted_tests_keep_their_level_and_find_a_change():
    data = cohort(3000, confounding=0.8)
    same = data.assign(x=np.random.default_rng(3).random(3000) < special.expit(data.s))
    formula = "Surv(time, event) ~ x"
    assert survival(formula, same, horizon=1).test.p_value < 1e-10
    assert survival(formula, same, horizon=1, treatment="x ~ s").test.p_value > 0.01
    fit = mrci.regress("Surv(time, event) ~ x + s", data, weights="w")
    assert fit.proportional_hazards().p_value.min() > 0.01
    crossing = data.assign(time=data.time ** (1 + 0.5 * data.x))
    fit = mrci.regress("Surv(time, event) ~ x + s", crossing, weights="w")
    assert fit.proportional_hazards().p_value["x"] < 1e-6


def test_copies_of_a_row_in_one_cluster_add_nothing():
    data = cohort(200).assign(id=range(200))
    once = survival("Surv(time, event) ~ x", data).at(0.5)
    twice = survival("Surv(time, event) ~ x", pd.concat([data, data]), cluster="id").at(0.5)
    assert_allclose(twice.survival, once.survival)
    assert_allclose(twice.std_error, once.std_error * np.sqrt(200 / 199), rtol=1e-3)


def test_results_print_plot_and_pickle():
    data, formula = with_gaps(cohort(400), ["s", "z"]), "Surv(time, event) ~ x + s + z"
    bound = lower_bound(
        formula, data, horizon=0.3, side="lower", treatment="x ~ 1", folds=2, random_state=1
    )
    curves = survival("Surv(time, event) ~ x", data, outcome="~ s")
    fits = [mrci.regress(formula, data), mrci.regress(formula, data, horizon=0.7)]
    for result in (*fits, curves, bound):
        assert "(event = True)" in repr(result) and result.summary().as_latex()
        assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    for fit in fits:
        assert fit.resid.isna().any() and "Weights" in repr(fit.diagnostics)
        assert all(fit.plot(kind) for kind in ("coefficients", "weights", "balance", "overlap"))
    assert fits[0].wald_test("x").pvalue == pytest.approx(fits[0].pvalues["x"])
    assert "hazard ratio" in repr(mrci.compare({"Cox": fits[0]}, exponentiate=True))
    assert bound.predict().lower.isna().equals(data[["s", "z"]].isna().any(axis=1))
    assert (bound.predict(alpha=0.3).lower > bound.predict().lower).sum() > 200
    texts = [text.get_text() for text in curves.plot().texts]
    assert texts[:3] == ["At risk", "x = 0", str((data.x == 0).sum())]
    assert curves.at(1e6).survival.fillna(0).eq(0).all()
    plt.close("all")
