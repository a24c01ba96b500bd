"""Each baseline against a computation that shares no code with it."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import special, stats
from sklearn.linear_model import LinearRegression, QuantileRegressor
from sklearn.tree import DecisionTreeClassifier

import mrci
from mrci.study import impute_sc, sc, wccqr, wccqr_cv
from mrci.study.baselines.ranks import WeightedScores, upper_bounds

FORMULA, X = "y ~ x + z", ["x", "z"]
BASELINES = [sc, impute_sc, wccqr, wccqr_cv]


def auxiliary(n, seed):
    d = mrci.simulate(n, "AUX", random_state=seed)
    return d.assign(seen=d.y.notna() * 1, chance=special.expit(1.8 - 2.5 * d.s + 0.4 * d.x))


DATA, NEW = auxiliary(500, 1), auxiliary(30, 2)
MASK = np.arange(len(DATA)) % 2 == 0
TRAIN, HELD_OUT = DATA[~MASK].dropna(), DATA[MASK].dropna()


def bounds(fit, new=NEW, **options):
    return fit.predict(new, **options)[["lower", "upper"]].to_numpy()


def quantile_line(rows, level):
    return QuantileRegressor(quantile=level, alpha=0, solver="highs").fit(rows[X], rows.y)


def cqr(train, held_out):
    """The held-out scores, and the band's ends at the new rows."""
    low, high = quantile_line(train, 0.05), quantile_line(train, 0.95)
    scores = np.maximum(
        low.predict(held_out[X]) - held_out.y, held_out.y - high.predict(held_out[X])
    )
    return scores.to_numpy(), low.predict(NEW[X]), high.predict(NEW[X])


def with_mass_at_infinity(values, weights, own, level):
    reached = 0.0
    for value, weight in sorted(zip(values, weights, strict=True)):
        reached += weight
        if reached >= level * (sum(weights) + own) - 1e-9:
            return value
    return np.inf


def test_sc_is_mapies_split_conformal_on_the_complete_cases():
    regression = pytest.importorskip("mapie.regression")
    theirs = regression.SplitConformalRegressor(
        LinearRegression().fit(TRAIN[X].to_numpy(), TRAIN.y), confidence_level=0.9
    )
    theirs.conformalize(HELD_OUT[X].to_numpy(), HELD_OUT.y)
    _, expected = theirs.predict_interval(NEW[X].to_numpy())
    np.testing.assert_allclose(bounds(sc(FORMULA, DATA, calibration=MASK)), expected[:, :, 0])


def test_impute_sc_is_split_conformal_on_the_filled_rows():
    """The response is an exact function of x and s, so each draw is the missing value itself."""
    full = 1 + DATA.x + np.exp(DATA.z) + 4 * DATA.s
    data = DATA.assign(y=full.where(DATA.seen == 1), full=full)
    fit = impute_sc(FORMULA, data, outcome="~ x + exp(z) + s", calibration=MASK)
    line = smf.ols("full ~ x + z", data[~MASK]).fit()
    q = np.sort(np.abs(full - line.predict(data))[MASK])[int(np.ceil(0.9 * 251)) - 1]
    np.testing.assert_allclose(bounds(fit), line.predict(NEW).to_numpy()[:, None] + [-q, q])


def test_impute_sc_draws_from_each_model_equally_as_fitted_on_the_training_rows():
    rng, n = np.random.default_rng(0), 40_000
    x, mask = rng.normal(size=n), np.arange(n) % 2 == 0
    y = 3 * x + rng.normal(size=n) * np.where(mask, 0.01, 1)
    data = pd.DataFrame({"x": x, "y": np.where(np.arange(n) % 8 < 2, y, np.nan)})
    fit = impute_sc("y ~ x", data, outcome=["~ x", "~ 1"], calibration=mask, random_state=0)
    # Five eighths of the filled rows have the slope 3, and the rest have none.
    slope = 3 * 5 / 8
    centre, lower, upper = fit.predict({"x": 1.0}).iloc[0]
    assert centre == pytest.approx(slope, abs=0.1)
    spreads = np.hypot([3 - slope, 3 - slope, slope], [0.01, 1, np.sqrt(10)])
    inside = 2 * stats.norm.cdf((upper - lower) / 2 / spreads) - 1
    assert inside @ [2 / 8, 3 / 8, 3 / 8] == pytest.approx(0.9, abs=0.012)


@pytest.mark.parametrize("equal", [{"propensity": []}, {"known_propensity": "third"}])
@pytest.mark.parametrize("m", [9, 19, 20, 99, 150])
def test_wccqr_with_equal_weights_is_split_cqr(equal, m):
    data = pd.concat([DATA[~MASK], HELD_OUT[:m]]).assign(third=1 / 3)
    fit = wccqr(FORMULA, data, calibration=np.arange(len(data)) >= 250, **equal)
    scores, low, high = cqr(TRAIN, HELD_OUT[:m])
    q = np.sort(scores)[-(-9 * (m + 1) // 10) - 1]
    np.testing.assert_allclose(bounds(fit, NEW.assign(third=1 / 3)), np.c_[low - q, high + q])


@pytest.mark.parametrize("alpha", [0.1, 0.3])
def test_wccqr_is_the_weighted_quantile_with_the_new_row_at_infinity(alpha):
    fit = wccqr(FORMULA, DATA, propensity="~ x + s", calibration=MASK)
    chance = smf.logit("seen ~ x + s", DATA[~MASK]).fit(disp=0).predict
    scores, low, high = cqr(TRAIN, HELD_OUT)
    weights = list(1 / chance(HELD_OUT))
    q = np.array([with_mass_at_infinity(scores, weights, 1 / p, 1 - alpha) for p in chance(NEW)])
    assert len(set(q)) > 1
    np.testing.assert_allclose(bounds(fit, alpha=alpha), np.c_[low - q, high + q])
    np.testing.assert_allclose(fit.predict(NEW)["fit"], quantile_line(TRAIN, 0.5).predict(NEW[X]))


@pytest.mark.filterwarnings("ignore::mrci.InfiniteIntervalWarning", "ignore::mrci.OverlapWarning")
def test_wccqr_with_the_true_propensity_covers_in_small_samples():
    """A fit's coverage is integrated over the true law, so only the fits are random."""
    nodes, masses = special.roots_hermitenorm(15)
    grid = pd.MultiIndex.from_product([nodes, nodes, [0, 1]], names=["x", "z", "s"]).to_frame(False)
    grid["chance"] = special.expit(1.8 - 2.5 * grid.s + 0.4 * grid.x)
    mass = np.kron(np.kron(masses, masses), [0.75, 0.25])
    law = stats.norm(1 + grid.x + 0.5 * grid.z + 4 * grid.s)

    def coverage(seed, **weights):
        lower, upper = bounds(
            wccqr(FORMULA, auxiliary(160, seed), random_state=seed, **weights), grid
        ).T
        return np.average(law.cdf(upper) - law.cdf(lower), weights=mass)

    assert (
        0.90 <= np.mean([coverage(seed, known_propensity="chance") for seed in range(100)]) < 0.95
    )
    assert np.mean([coverage(seed, propensity=[]) for seed in range(20)]) < 0.88


def test_wccqr_cv_with_a_fold_for_each_row_is_the_weighted_jackknife_plus():
    data = DATA[:45]
    fit = wccqr_cv(FORMULA, data, propensity="~ x + z", folds=45, random_state=0)
    lows, highs, weights = [], [], []
    for row in data.dropna().index:
        others, own = data.drop(row), data.loc[[row]]
        score, low, high = cqr(others.dropna(), own)
        lows.append(low - score)
        highs.append(high + score)
        weights.append(1 / smf.logit("seen ~ x + z", others).fit(disp=0).predict(own).item())
    new_weights = 1 / smf.logit("seen ~ x + z", data).fit(disp=0).predict(NEW)
    expected = [
        [
            -with_mass_at_infinity(-low, weights, own, 0.8),
            with_mass_at_infinity(high, weights, own, 0.8),
        ]
        for low, high, own in zip(np.transpose(lows), np.transpose(highs), new_weights, strict=True)
    ]
    np.testing.assert_allclose(bounds(fit, alpha=0.2), expected, rtol=1e-6)


@pytest.mark.parametrize("digits", [0, 12])
def test_the_bound_over_unequal_folds_with_and_without_ties(digits):
    rng, sizes = np.random.default_rng(0), [1, 7, 30, 12]
    scores = [rng.normal(0, 2, size).round(digits) for size in sizes]
    weights = [rng.integers(1, 4, size) * 1.0 for size in sizes]
    ends, own = rng.normal(0, 2, (4, 200)).round(digits), rng.integers(1, 15, 200) * 1.0
    found = upper_bounds(list(map(WeightedScores, scores, weights)), ends, own, 0.9)
    expected = [
        with_mass_at_infinity(
            np.concatenate(scores) + np.repeat(end, sizes), np.concatenate(weights), w, 0.9
        )
        for end, w in zip(ends.T, own, strict=True)
    ]
    assert 0 < np.isinf(expected).sum() < 200
    assert (found >= expected).all()
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_wccqr_cv_holds_no_array_of_rows_by_scores():
    data = auxiliary(6000, 0)
    fit = wccqr_cv(FORMULA, data, propensity="~ x + s", folds=3, random_state=0)
    tracemalloc.start()
    fit.predict(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(data) * data.seen.sum() * 8 / 20


@pytest.mark.parametrize(
    ("baseline", "models"),
    [
        (impute_sc, {"outcome": "~ x + z + s"}),
        (wccqr, {"propensity": "~ x + s"}),
        (wccqr_cv, {"known_propensity": "chance", "folds": 3}),
    ],
)
def test_evaluate_recovers_the_coverage_of_all_rows_from_rows_with_gaps(baseline, models):
    fit, test = baseline(FORMULA, DATA, random_state=0, **models), auxiliary(8000, 3)
    truth = test.y_full.between(*bounds(fit, test).T)
    found = fit.evaluate(test).iloc[0]
    assert abs(found["coverage"] - truth.mean()) < 3 * found["coverage_se"]
    assert abs(found["coverage_complete"] - truth.mean()) > 3 * found["coverage_se"]
    by_group = fit.evaluate(test.assign(y=test.y_full), by="s")
    np.testing.assert_allclose(by_group["coverage"], truth.groupby(test.s).mean())


@pytest.mark.parametrize("baseline", BASELINES)
@pytest.mark.filterwarnings("ignore:The answer for 1 row with gaps")
def test_a_result_keeps_the_index_pickles_and_shows_its_seed(baseline):
    fit = baseline(FORMULA, DATA)
    new = NEW.set_axis(range(130, 100, -1))
    new.loc[125, "x"] = np.nan
    intervals = fit.predict(new)
    assert intervals.index.equals(new.index)
    assert list(intervals.index[intervals.isna().any(axis=1)]) == [125] * (baseline is not sc)
    assert pickle.loads(pickle.dumps(fit)).predict(new).equals(intervals)
    assert baseline(FORMULA, DATA, random_state=fit.seed).predict(new).equals(intervals)
    assert f"random_state={fit.seed}" in repr(fit)
    assert "<table" in fit._repr_html_()
    assert "outcome=" not in repr(fit)


@pytest.mark.parametrize("baseline", [impute_sc, wccqr, wccqr_cv])
def test_a_level_without_a_complete_case_gets_no_interval(baseline):
    data = DATA.assign(g=np.where((DATA.seen == 0) & (DATA.index < 40), "lost", "kept"))
    with pytest.warns(mrci.MrciWarning):
        intervals = baseline("y ~ x + g", data, random_state=0).predict(data)
    assert intervals["upper"].isna().equals(data.g == "lost")


def test_a_row_that_outweighs_alpha_gets_an_infinite_interval_and_a_warning():
    fit = wccqr(FORMULA, DATA, known_propensity="chance", calibration=MASK)
    with pytest.warns(mrci.InfiniteIntervalWarning, match="1 of 2 rows"):
        found = bounds(fit, NEW[:2].assign(chance=[0.5, 0.001]))
    assert np.isfinite(found[0]).all()
    assert list(found[1]) == [-np.inf, np.inf]


def test_a_learner_that_gives_a_complete_case_no_chance_is_warned_of():
    """Row 0 is the one complete case of its group, so it weighs n = 100 against the others' 90."""
    data = DATA[:100].assign(
        g=lambda d: d.index < 10, y=lambda d: d.y_full.where(~d.g | (d.index == 0))
    )
    tree = mrci.learner(DecisionTreeClassifier(), "~ g", folds=2)
    with pytest.warns(mrci.OverlapWarning, match="53% of the weight"):
        wccqr_cv(FORMULA, data, propensity=tree, folds=2, random_state=0)


def test_dropped_rows_leave_the_calibration_mask_in_step():
    data = DATA.assign(s=DATA.s.where(DATA.index % 7 != 0))
    kept = data.s.notna().to_numpy()
    dropped = wccqr(FORMULA, data, propensity="~ s", calibration=MASK, missing="drop")
    by_hand = wccqr(FORMULA, data[kept], propensity="~ s", calibration=MASK[kept])
    np.testing.assert_allclose(bounds(dropped), bounds(by_hand))


@pytest.mark.parametrize(
    ("baseline", "options", "message"),
    [
        (wccqr, {"propensity": ["~ x", "~ s"]}, "one propensity model, not 2"),
        (wccqr, {"propensity": "~ x", "known_propensity": "chance"}, "Give one"),
        (wccqr, {"known_propensity": DATA.chance}, "name of a column, not a Series"),
        (wccqr, {"known_propensity": "chanse"}, "not a column"),
        (wccqr, {"known_propensity": "seen"}, r"outside \(0, 1\]"),
        (wccqr, {"calibration": (DATA.seen == 0).to_numpy()}, "no complete case"),
        (wccqr, {"calibration": np.ones(500, dtype=bool)}, "training rows have 0"),
        (wccqr_cv, {"folds": 1}, "2 or more"),
        (impute_sc, {"outcome": []}, "no model to draw from"),
        (impute_sc, {"calibration": np.zeros(500, dtype=bool)}, "no True"),
        (impute_sc, {"alpha": 90}, "alpha=0.1"),
    ],
)
def test_bad_arguments(baseline, options, message):
    with pytest.raises(mrci.MrciError, match=message):
        baseline(FORMULA, DATA, **options)


@pytest.mark.parametrize("baseline", [impute_sc, wccqr, wccqr_cv])
def test_gaps_in_a_covariate_are_refused(baseline):
    with pytest.raises(mrci.MrciError, match="response alone"):
        baseline("y_full ~ x + y", DATA)
