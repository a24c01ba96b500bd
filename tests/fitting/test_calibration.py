"""q_MR against a plain implementation, MAPIE and coverage in simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from statsmodels.stats.proportion import proportion_confint

import mrci
from benchmarks import designs
from tests import reference

AUX = designs.DESIGNS["linear"]
RIGHT = {"propensity": "~ x + s", "outcome": "~ x + z + s"}
HALF = np.arange(800) % 2 == 0
SCORES = ["absolute", "scaled", "cqr"]
H_FORMULA = "y ~ x1 + x2 + x3 + x4"


def covered(fit, test):
    bounds = fit.predict(test)
    return test.y_full.between(bounds.lower, bounds.upper)


def mean_coverage(
    generate, replicates, rows=lambda test: test.index, formula="y ~ x + z", **options
):
    test = generate(10_000, 999)
    test = test.loc[rows(test)]
    fits = (
        mrci.conformal(formula, generate(2000, k), se=None, random_state=k, **options)
        for k in range(replicates)
    )
    return np.mean([covered(fit, test).mean() for fit in fits])


def test_equals_the_method_written_out(aux):
    q, weights = reference.q_mr(aux, HALF, "~ x + z", RIGHT["propensity"], RIGHT["outcome"], 0.9)
    fit = mrci.conformal("y ~ x + z", aux, calibration=HALF, **RIGHT)
    assert fit.q_mr == pytest.approx(q, rel=1e-8)
    np.testing.assert_allclose(fit.weights, weights, rtol=1e-5)
    assert fit.scores.index.equals(aux.index[HALF & aux.y.notna()])
    np.testing.assert_allclose(fit.beta_mr, mrci.regress("y ~ x + z", aux[~HALF], **RIGHT).params)


@pytest.mark.parametrize("alpha", [0.05, 0.1, 0.33])
def test_with_nothing_missing_the_bounds_are_mapies(aux, alpha):
    regression = pytest.importorskip("mapie.regression")
    x, y = aux[["x", "z"]].to_numpy(), aux.y_full.to_numpy()
    theirs = regression.SplitConformalRegressor(
        LinearRegression(), confidence_level=1 - alpha, prefit=False
    )
    _, bounds = theirs.fit(x[~HALF], y[~HALF]).conformalize(x[HALF], y[HALF]).predict_interval(x)
    fit = mrci.conformal("y_full ~ x + z", aux, calibration=HALF, alpha=alpha)
    np.testing.assert_allclose(fit.predict()[["lower", "upper"]], bounds[:, :, 0], atol=1e-10)
    assert fit.kappa == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("right", ["propensity", "outcome"])
def test_one_right_model_restores_the_coverage(right):
    assert mean_coverage(designs.auxiliary, 40, **AUX.models(right)) == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("models", [dict.fromkeys(RIGHT, ()), AUX.models("neither")])
def test_without_a_right_model_the_coverage_is_lost(models):
    assert mean_coverage(designs.auxiliary, 20, **models) == pytest.approx(0.8, abs=0.02)


@pytest.mark.filterwarnings("ignore::mrci.OverlapWarning")
@pytest.mark.parametrize("right", ["propensity", "outcome"])
@pytest.mark.parametrize("generate", [designs.auxiliary, designs.mostly_observed])
def test_target_missing_covers_the_missing_rows(generate, right):
    options = {"rows": lambda test: test.y.isna(), **AUX.models(right)}
    if generate is designs.mostly_observed and right == "propensity":
        options["propensity"] = "~ x + s + always"
    assert 0.885 < mean_coverage(generate, 40, target="missing", **options) < 0.925
    assert mean_coverage(generate, 5, **options) < 0.85


def test_the_papers_averaged_score_undercovers_with_only_the_outcome_model_right():
    paper = {"correction": False, "imputed_score": "averaged", "draws": 20}
    assert 0.82 < mean_coverage(designs.auxiliary, 20, **paper, **AUX.models("outcome")) < 0.88
    assert mean_coverage(designs.auxiliary, 20, **paper, **AUX.models("propensity")) > 0.885


def test_by_covers_each_group_and_adaptive_scores_are_better():
    data, test = mrci.simulate(6000, "H", 1), mrci.simulate(20_000, "H", 2)
    test["y"] = test.y_full

    def measured(**options):
        fit = mrci.conformal(H_FORMULA, data, propensity="~ x2", folds=5, random_state=1, **options)
        return fit.evaluate(test, by="x2")

    plain = measured()
    assert plain.coverage.min() < 0.84
    np.testing.assert_allclose(measured(by="x2").coverage, 0.9, atol=0.03)
    for score in ("scaled", "cqr"):
        assert measured(score=score).interval_score.mean() < 0.96 * plain.interval_score.mean()


def test_counts_are_covered_with_only_the_outcome_model_right():
    def tied(n, seed):
        data = designs.auxiliary(n, seed)
        y = pd.Series(np.random.default_rng([seed, 1]).poisson(1 + 3 * data.s), dtype=float)
        return data.assign(y=y.where(data.y.notna()), y_full=y)

    options = {"formula": "y ~ 1", "family": "poisson"}
    assert mean_coverage(tied, 40, outcome="~ s", **options) >= 0.9
    assert mean_coverage(tied, 10, outcome=[], **options) < 0.89
    fit = mrci.conformal("y ~ 1", tied(2000, 0), family="poisson", outcome="~ s", random_state=1)
    assert "outcome 1 (below the jump)" in fit.diagnostics.balance.index


@pytest.mark.parametrize("score", SCORES)
@pytest.mark.parametrize("side", ["lower", "upper"])
def test_one_side_spends_all_of_alpha(score, side):
    options = {"side": side, "score": score, **AUX.models("outcome")}
    assert mean_coverage(designs.auxiliary, 15, **options) == pytest.approx(0.9, abs=0.015)
    bounds = mrci.conformal(
        "y ~ x", designs.auxiliary(300, 1), side=side, score=score, random_state=1
    ).predict()
    assert np.isfinite(bounds[side]).all()
    assert np.isinf(bounds["upper" if side == "lower" else "lower"]).all()


@pytest.mark.filterwarnings("ignore::mrci.MrciWarning")
@given(
    seed=st.integers(0, 10**6),
    score=st.sampled_from(SCORES),
    folds=st.sampled_from([None, 3]),
    target=st.sampled_from(["all", "missing"]),
    by=st.sampled_from([None, "s"]),
)
def test_intervals_are_ordered_and_nested_for_any_options(seed, score, folds, target, by):
    options = {"score": score, "folds": folds, "target": target, "by": by, "random_state": seed}
    fit = mrci.conformal("y ~ x + z", designs.auxiliary(600, seed), **options, **RIGHT)
    far = {"x": [-1e3, -9, 0, 9, 1e3], "z": [50, 0, 0, 0, 50], "s": [0, 1, 0, 1, 0]}
    bounds = [fit.predict(far, alpha) for alpha in (0.5, 0.2, 0.1, 0.05, 0.01)]
    assert all((each.lower <= each.upper).all() for each in bounds)
    lengths = np.array([each.upper - each.lower for each in bounds])
    assert np.all(lengths[1:] >= lengths[:-1])


def test_another_alpha_is_the_same_as_fitting_with_it(aux):
    fit, other = (
        mrci.conformal("y ~ x", aux, alpha=a, random_state=1, **RIGHT) for a in (0.1, 0.25)
    )
    pd.testing.assert_frame_equal(fit.predict(aux, alpha=0.25), other.predict())


def test_the_same_seed_and_the_same_models_in_any_order_give_the_same_result(aux):
    def fitted(seed, *order):
        models = [["~ x + s", "~ x * z"][k] for k in order]
        return mrci.conformal("y ~ x", aux, propensity=models, outcome=models, random_state=seed)

    assert fitted(1, 0, 1).q_mr == pytest.approx(fitted(1, 1, 0, 1).q_mr, rel=1e-10)
    assert fitted(1, 0, 1).q_mr != fitted(2, 0, 1).q_mr
    assert fitted(np.random.default_rng(1), 0).q_mr == fitted(np.random.default_rng(1), 0).q_mr


def test_folds_score_each_row_out_of_fold_and_centre_on_all_rows(aux):
    data = aux.head(60)
    fit = mrci.conformal("y_full ~ x + z", data, folds=60, random_state=1)
    ols = smf.ols("y_full ~ x + z", data).fit()
    np.testing.assert_allclose(fit.scores, np.abs(ols.get_influence().resid_press))
    np.testing.assert_allclose(fit.beta_mr, ols.params)
    assert fit.calibration_mask.all()


def test_a_boosted_centre_is_shorter_at_the_same_coverage():
    data, test = designs.nonlinear(4000, 1), designs.nonlinear(10_000, 2)
    boosted = HistGradientBoostingRegressor(max_iter=50)
    options = {"propensity": "~ I(abs(x) > 1)", "random_state": 1}
    line, trees = (
        mrci.conformal("y ~ x + z", data, predictor=p, **options) for p in (None, boosted)
    )
    assert trees.q_mr < line.q_mr / 2
    assert [covered(fit, test).mean() for fit in (line, trees)] == pytest.approx(
        [0.9, 0.9], abs=0.03
    )
    assert trees.regression is None
    assert not hasattr(boosted, "n_iter_")


@pytest.mark.parametrize(
    "predictor", [LinearRegression(), make_pipeline(StandardScaler(), Ridge(1e-9))]
)
def test_a_predictor_is_fitted_with_the_weights(aux, predictor):
    plain, given = (
        mrci.conformal("y ~ x + z", aux, predictor=p, random_state=1, **RIGHT)
        for p in (None, predictor)
    )
    pd.testing.assert_frame_equal(plain.predict(), given.predict())


def test_a_predictor_without_weights_is_reported(aux):
    with pytest.warns(mrci.DataWarning, match="takes no sample weights"):
        mrci.conformal("y ~ x + z", aux, predictor=KNeighborsRegressor(), random_state=1, **RIGHT)


@pytest.mark.parametrize("kind", ["frame", "array", "formula", "sm frame", "sm array", "ours"])
def test_a_prefit_model_is_used_as_it_is(aux, kind):
    other = designs.auxiliary(100, 9)
    model = {
        "frame": LinearRegression().fit(other[["z", "x"]], other.y_full),
        "array": LinearRegression().fit(other[["x", "z"]].to_numpy(), other.y_full),
        "formula": smf.ols("y_full ~ z + x", other).fit(),
        "sm frame": sm.OLS(other.y_full, sm.add_constant(other[["z", "x"]])).fit(),
        "sm array": sm.OLS(other.y_full, sm.add_constant(other[["x", "z"]].to_numpy())).fit(),
        "ours": mrci.regress("y_full ~ z + x", other),
    }[kind]
    fit = mrci.conformal("y ~ x + z", aux, predictor=mrci.prefit(model), random_state=1, **RIGHT)
    np.testing.assert_allclose(
        fit.predict(aux).fit, smf.ols("y_full ~ x + z", other).fit().predict(aux)
    )


@pytest.mark.filterwarnings("ignore::mrci.OverlapWarning")
@pytest.mark.parametrize("right", ["propensity", "outcome"])
def test_with_a_missing_covariate_the_whole_population_is_covered(right):
    design, test = designs.DESIGNS["missing covariate"], designs.missing_covariate(20_000, 99)
    test = test.assign(x=test.x_full, y_full=test.y)

    def coverage(**models):
        fits = [
            mrci.conformal(
                "y ~ x + z",
                design.generate(2000, k),
                side="upper",
                se=None,
                random_state=k,
                **models,
            )
            for k in range(12)
        ]
        return np.mean([covered(fit, test).mean() for fit in fits])

    assert coverage(**design.models(right)) == pytest.approx(0.9, abs=0.02)
    assert coverage(propensity=[], outcome=[]) < 0.86


@pytest.mark.filterwarnings("ignore::mrci.OverlapWarning")
@pytest.mark.parametrize("target", ["all", "missing"])
@pytest.mark.parametrize("right", ["propensity", "outcome"])
def test_evaluate_recovers_the_coverage_from_test_data_with_gaps(target, right):
    fit = mrci.conformal(
        "y ~ x + z", designs.auxiliary(4000, 1), target=target, random_state=1, **AUX.models(right)
    )
    test = designs.auxiliary(30_000, 2)
    found, hits = fit.evaluate(test).iloc[0], covered(fit, test)
    truth = hits[test.y.isna()].mean() if target == "missing" else hits.mean()
    assert abs(found.coverage - truth) < 3 * found.coverage_se < 0.03
    assert found.coverage_complete == hits[test.y.notna()].mean() > truth + 0.03


def test_evaluate_on_complete_test_data_is_the_plain_average(aux):
    fit, test = mrci.conformal("y ~ x + z", aux, random_state=1, **RIGHT), designs.auxiliary(500, 2)
    bounds, hits, y = fit.predict(test), covered(fit, test), test.y_full
    found = fit.evaluate(test[["x", "z"]].assign(y=y)).iloc[0]
    miss = (bounds.lower - y).clip(0) + (y - bounds.upper).clip(0)
    expected = [
        500,
        hits.mean(),
        hits.std(ddof=0) / 500**0.5,
        hits.mean(),
        2 * fit.q_mr,
        2 * fit.q_mr + 20 * miss.mean(),
        *proportion_confint(hits.sum(), 500, method="wilson"),
    ]
    np.testing.assert_allclose(found, expected)


@pytest.mark.parametrize("side", ["both", "lower"])
def test_zeros_on_a_bound_are_covered(side):
    def counts(n, seed):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=n)
        return pd.DataFrame({"x": x, "y": rng.poisson(np.exp(x / 2 - 1.5))})

    for seed in range(8):
        fit = mrci.conformal(
            "y ~ x", counts(1000, seed), score="cqr", side=side, folds=3, random_state=1
        )
        assert (fit.predict().lower == 0).all()
        assert fit.evaluate(counts(5000, 99)).coverage.item() > 0.89


def test_a_prefit_model_needs_its_features_in_the_formula(aux):
    for model in (smf.ols("y ~ x + s", aux).fit(), sm.OLS(aux.y_full, aux[["x", "s"]]).fit()):
        with pytest.raises(mrci.MrciError, match='fitted with "s"'):
            mrci.conformal("y ~ x + z", aux, predictor=mrci.prefit(model))


def test_the_summary_does_not_promise_what_the_papers_algorithm_cannot_keep(aux):
    fit = mrci.conformal("y ~ x", aux, imputed_score="averaged", draws=5, random_state=1, **RIGHT)
    assert "if a propensity model is right" in " ".join(str(fit).split())


@pytest.mark.filterwarnings("ignore::mrci.OverlapWarning")
def test_with_folds_like_rows_get_like_weights():
    """Moments that varied by fold would correlate with the fold's own scores, and undercover."""
    data = mrci.simulate(1000, "H", 1)
    fit = mrci.conformal(
        H_FORMULA, data, propensity="~ x2", folds=5, target="missing", random_state=1
    )
    seen = data.y.notna()
    odds = (~seen).groupby(data.x2).transform("sum") / seen.groupby(data.x2).transform("sum")
    np.testing.assert_allclose(fit.weights, odds[seen] / (~seen).sum())
