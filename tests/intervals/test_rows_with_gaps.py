"""Intervals for new rows that lack some covariates."""

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from scipy import special, stats
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline

import mrci

F, X = "y ~ a + b + c + d", ["a", "b", "c", "d"]
BETA, Z = np.array([3, 1, 0.5, 0]), stats.norm.ppf(0.95)
COVARIANCE = 0.3 + 0.7 * np.eye(4)
RIGHT = {
    "propensity": {"propensity": "~ s", "outcome": "~ b"},
    "outcome": {"propensity": "~ b", "outcome": "~ a + b + c + d + s"},
}
ASSUMES = "assumes that a gap says nothing"
pytestmark = pytest.mark.filterwarnings("ignore::mrci.OverlapWarning")


def rows(n, seed, gaps=True):
    """The response is lost by s, and a by its own value. Its SD given a to d is √2."""
    rng = np.random.default_rng(seed)
    x, s = rng.multivariate_normal(np.zeros(4), COVARIANCE, n), rng.normal(size=n)
    truth = x @ BETA + s + rng.normal(size=n)
    lost = rng.random((n, 4)) < np.c_[special.expit(x[:, 0] - 1.5), np.full((n, 3), 0.15)] * gaps
    y = np.where(rng.random(n) < special.expit(1.2 * s - 0.3), np.nan, truth)
    frame = pd.DataFrame(np.where(lost, np.nan, x), columns=X)
    return frame.assign(s=s, y=y, truth=truth, site=rng.choice(["p", "q"], n))


NEW = rows(20_000, 0).dropna(subset=X, how="all")
N_GAPS = NEW[X].isna().sum(axis=1).clip(upper=2)


def covered(fit, new=NEW):
    limits = fit.predict(new)
    return new.truth.between(limits.lower, limits.upper)


@pytest.mark.parametrize("right", RIGHT)
@pytest.mark.parametrize("score", ["absolute", "scaled", "cqr"])
def test_each_number_of_gaps_is_covered_with_either_model_right(right, score):
    call = {"score": score, "covariates": "as_seen", "random_state": 1}
    fit = mrci.conformal(F, rows(20_000, 1), **RIGHT[right], **call)
    np.testing.assert_allclose(covered(fit).groupby(N_GAPS).mean(), 0.9, atol=0.025)


def test_one_calibration_with_an_imputer_fails_on_the_same_data():
    data = rows(20_000, 1).dropna(subset="y")
    model = make_pipeline(SimpleImputer(), LinearRegression()).fit(data[X], data.y)
    q = np.quantile(abs(data.y - model.predict(data[X])), 0.9)
    assert (abs(NEW.truth - model.predict(NEW[X])) <= q)[N_GAPS == 2].mean() < 0.8


def test_the_default_covers_rows_with_gaps_and_leaves_complete_rows_alone():
    fit = mrci.conformal(F, rows(20_000, 1), **RIGHT["propensity"], order="auto", random_state=1)
    np.testing.assert_allclose(covered(fit).groupby(N_GAPS).mean()[1:], 0.9, atol=0.025)
    limits = fit.predict(NEW)[N_GAPS == 0]
    np.testing.assert_allclose(limits.fit, fit.regression.predict(NEW[N_GAPS == 0]))
    np.testing.assert_allclose(limits.upper - limits.fit, fit.q_mr)
    assert "New rows with gaps" in str(fit.summary())


@pytest.mark.parametrize("score", ["absolute", "scaled", "cqr"])
def test_without_gaps_in_the_data_a_pattern_gets_its_conditional_law(score):
    data = rows(20_000, 1, gaps=False).assign(y=lambda d: d.truth)
    fit = mrci.conformal(F, data, score=score, random_state=1)
    new = pd.DataFrame([[np.nan, 1, 1, 1], [1, 1, 1, np.nan], [np.nan] * 4], columns=X)
    with pytest.warns(mrci.DataWarning, match=f"3 rows with gaps {ASSUMES}"):
        limits = fit.predict(new)
    for row, (_, lower, upper) in zip(new.to_numpy(), limits.to_numpy(), strict=True):
        seen = ~np.isnan(row)
        shared = COVARIANCE[seen] @ BETA
        slopes = np.linalg.solve(COVARIANCE[seen][:, seen], shared)
        sd = np.sqrt(2 + BETA @ COVARIANCE @ BETA - slopes @ shared)
        assert (lower + upper) / 2 == pytest.approx(slopes @ row[seen], abs=0.15)
        assert (upper - lower) / 2 == pytest.approx(Z * sd, rel=0.04)


def test_a_glm_averages_its_mean_over_the_gap():
    data = rows(10_000, 1, gaps=False)
    data["k"] = np.random.default_rng(1).poisson(np.exp(1 + 0.7 * data.a))
    fit = mrci.conformal("k ~ a", data, family="poisson", random_state=1)
    with pytest.warns(mrci.DataWarning, match=ASSUMES):
        centre = fit.predict({"a": np.nan}).fit.item()
    assert centre == pytest.approx(np.exp(1 + 0.7**2 / 2), rel=0.04)


def test_a_prefit_model_gets_gaps_if_it_takes_them_and_filled_columns_if_not():
    old, data, new = rows(1000, 2).dropna(subset="y"), rows(1500, 1), NEW[N_GAPS > 0].head(50)
    boosted = LGBMRegressor(n_estimators=10, verbose=-1, n_jobs=1)
    for model in (make_pipeline(SimpleImputer(), LinearRegression()), boosted):
        model.fit(old[X], old.y)
        fit = mrci.conformal(F, data, predictor=mrci.prefit(model), propensity="~ s", folds=2)
        np.testing.assert_allclose(fit.predict(new).fit, model.predict(new[X]))
    plain = LinearRegression().fit(old.dropna()[X], old.dropna().y)
    fit = mrci.conformal(F, data, predictor=mrci.prefit(plain), propensity="~ s", folds=2)
    low, high = fit.predict({"a": np.nan, "b": 0, "c": 0, "d": [-1, 1]}).fit
    assert high - low > 2 * plain.coef_[3] + 0.5  # d stands in for a.


@pytest.mark.parametrize(
    "options",
    [{"folds": 3}, {"by": "site"}, {"target": "missing"}, {"weights": "w", "cluster": "family"}],
    ids=str,
)
def test_the_other_options_combine(options):
    data = rows(16_000, 1).assign(family=lambda d: d.index // 2, w=lambda d: 1 + (d.s > 0))
    new = NEW[NEW.y.isna()] if "target" in options else NEW
    weights = 1.0 + (new.s > 0) * ("weights" in options)
    call = {"covariates": "as_seen", "random_state": 1}
    fit = mrci.conformal(F, data, **RIGHT["propensity"], **options, **call)
    gappy = N_GAPS[new.index] > 0
    assert np.average(covered(fit, new)[gappy], weights=weights[gappy]) == pytest.approx(
        0.9, abs=0.03
    )


def test_evaluate_reports_on_what_predict_returns():
    fit = mrci.conformal(F, rows(3000, 1), **RIGHT["propensity"], order="auto", random_state=1)
    limits, gaps = fit.predict(NEW), NEW[X].isna().sum(axis=1)
    table = fit.evaluate(NEW.assign(y=NEW.truth), by="gaps")
    assert table.n.to_dict() == dict(
        zip(["0", "1", "2", "3 or more"], np.bincount(gaps), strict=True)
    )
    np.testing.assert_allclose(table.coverage, covered(fit).groupby(gaps).mean())
    np.testing.assert_allclose(table.length, (limits.upper - limits.lower).groupby(gaps).mean())
    weighted = fit.evaluate(NEW, by="gaps")
    assert (abs(weighted.coverage - table.coverage) < 3 * weighted.coverage_se).all()


@pytest.mark.filterwarnings(f"ignore:.*{ASSUMES}")
def test_an_answer_depends_on_neither_the_other_rows_nor_the_order_of_terms():
    data, new = rows(600, 1), rows(30, 3)
    call = {"covariates": "as_seen", "random_state": 1}
    fit, other = (mrci.conformal(f, data, **call) for f in (F, "y ~ d + c + b + a"))
    alone = pd.concat([fit.predict(new[k : k + 1]) for k in range(len(new))])
    np.testing.assert_allclose(alone, fit.predict(new))
    np.testing.assert_allclose(alone, other.predict(new), rtol=1e-6)


def test_a_gap_in_by_gets_the_widest_groups_interval():
    fit = mrci.conformal("truth ~ b", rows(400, 1, gaps=False), by="site", random_state=1)
    limits = fit.predict({"b": 0, "site": ["p", "q", None]})
    assert limits.upper[2] == limits.upper[:2].max() > limits.upper[:2].min()


def test_bad_input():
    data = rows(1500, 1)
    fit = mrci.conformal("y ~ a + site", data, covariates="as_seen", random_state=1)
    with pytest.raises(mrci.MrciError, match='"a", which is not a column'):
        fit.predict({"site": "p"})
    with pytest.raises(mrci.MrciError, match=r'"r".*A gap in its place would be answered'):
        fit.predict({"a": 0, "site": "r"})
    assert np.isfinite(fit.predict({"a": 0, "site": None})).all(axis=None)
    for name, given in {"order": "auto", "treatment": "site ~ 1"}.items():
        with pytest.raises(mrci.MrciError, match=f"cannot be used with {name}="):
            mrci.conformal("y ~ a + site", data, covariates="as_seen", **{name: given})
    with pytest.raises(mrci.MrciError, match="Did you mean 'as_seen'"):
        mrci.conformal("y ~ a", data, covariates="as seen")


def test_the_missing_rows_are_the_target_wherever_the_response_falls():
    def sample(n, seed):
        data = rows(n, seed, gaps=False)
        rng = np.random.default_rng(seed + 100)
        noisy = data.a + rng.normal(size=n) * np.exp(0.7 * data.a)
        y = noisy.mask(rng.random(n) < special.expit(1.2 * data.a - 1))
        return data.assign(
            truth=noisy, y=y, x=data.a.mask(rng.random(n) < special.expit(data.b - 2))
        )

    data, new = sample(12_000, 1), sample(20_000, 2)
    new = new[new.y.isna()].assign(x=new.a)
    call = {"order": ["x", "y"], "propensity": "~ x + b", "random_state": 1}
    aimed, everyone = (mrci.conformal("y ~ x", data, target=t, **call) for t in ("missing", "all"))
    assert covered(aimed, new).mean() == pytest.approx(0.9, abs=0.025)
    assert covered(everyone, new).mean() < 0.85
    together = data.assign(y=data.truth.mask(data.x.isna()))
    with pytest.raises(mrci.MrciError, match="Put the response first"):
        mrci.conformal("y ~ x", together, target="missing", **call)
    mrci.conformal("y ~ x", together, target="missing", **call | {"order": ["y", "x"]})


def test_a_filled_baseline_makes_up_no_change_score():
    data = rows(800, 1)
    fit = mrci.conformal(
        "I(truth - a) ~ a + b", data, covariates="as_seen", propensity="~ b", random_state=1
    )
    assert fit.n_complete == data.a.notna().sum()


@pytest.mark.filterwarnings(f"ignore:.*{ASSUMES}")
def test_visits_answer_and_judge_a_gap_at_baseline():
    def trial(n, seed):
        wide = rows(n, seed, gaps=False).assign(id=range(n))
        later = wide.assign(week=2, y=wide.y + wide.b, truth=wide.truth + wide.b)
        return pd.concat(
            [wide.assign(week=1, y=wide.truth - wide.d, truth=wide.truth - wide.d), later]
        )

    fit = mrci.conformal(
        "y ~ (a + b) * factor(week)",
        trial(4000, 1),
        subject="id",
        visit="week",
        propensity="~ s",
        random_state=1,
    )
    new = trial(4000, 2).assign(y=lambda d: d.truth, a=lambda d: d.a.mask(d.id % 2 == 0))
    hits = covered(fit, new.reset_index(drop=True))
    truth = hits.groupby([new.week.to_numpy(), new.a.isna().to_numpy()]).mean()
    np.testing.assert_allclose(truth, 0.9, atol=0.035)
    np.testing.assert_allclose(fit.evaluate(new, by="gaps").coverage, truth)
