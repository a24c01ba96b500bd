"""Splits, calibration and test data under a sampling design."""

import numpy as np
import pandas as pd
import pytest

import mrci
from benchmarks.surveys import DESIGN, FORMULA, METHODS, covered, survey

OPTIONS = METHODS["Propensity right"]
TEST = survey(1)


@pytest.fixture(scope="module")
def fit():
    return mrci.conformal(FORMULA, survey(0), random_state=0, **OPTIONS)


@pytest.fixture(scope="module")
def pairs():
    """Twelve strata of two clusters each."""
    rng, psu = np.random.default_rng(0), np.repeat(np.arange(24), 10)
    return pd.DataFrame({"stratum": psu // 2, "psu": psu % 2, "w": 1, "y": rng.normal(size=240)})


def test_intervals_cover_the_population_only_with_the_design():
    samples = [survey(seed) for seed in range(15)]
    shares = {
        name: np.mean(
            [
                covered(mrci.conformal(FORMULA, data, random_state=seed, **METHODS[name]))
                for seed, data in enumerate(samples)
            ]
        )
        for name in ("Propensity right", "Outcome model right", "Both right, design ignored")
    }
    assert shares.pop("Both right, design ignored") > 0.92
    assert all(0.89 < share < 0.915 for share in shares.values())


def test_a_split_takes_half_of_each_stratums_clusters_whole(fit):
    data = survey(0).assign(calibrates=fit.calibration_mask)
    clusters = data.groupby(["stratum", "psu"]).calibrates.mean()
    assert clusters.isin([0, 1]).all()
    by_stratum = clusters.groupby("stratum")
    assert ((by_stratum.sum() - by_stratum.size() / 2).abs() <= 0.5).all()


def test_every_cluster_has_the_same_chance_to_calibrate(pairs):
    masks = [
        mrci.conformal("y ~ 1", pairs, calibration=0.25, random_state=k, **DESIGN).calibration_mask
        for k in range(100)
    ]
    assert {mask.sum() for mask in masks} == {60}
    assert np.abs(np.mean(masks, axis=0) - 0.25).max() < 4 * np.sqrt(0.25 * 0.75 / 100)


def test_training_on_one_cluster_of_each_pair_leaves_degrees_of_freedom(pairs):
    assert mrci.conformal("y ~ 1", pairs, random_state=0, **DESIGN).regression.df.iloc[0] > 5


def test_folds_leave_out_whole_clusters(pairs):
    fit = mrci.conformal("y ~ 1", pairs, folds=24, random_state=0, **DESIGN)
    others = (pairs.y.sum() - pairs.groupby(["stratum", "psu"]).y.transform("sum")) / 230
    np.testing.assert_allclose(fit.scores, (pairs.y - others).abs(), atol=1e-9)
    with pytest.raises(mrci.MrciError, match="more than the 24 clusters"):
        mrci.conformal("y ~ 1", pairs, folds=25, **DESIGN)


def test_a_mask_may_not_split_a_cluster(pairs):
    with pytest.raises(mrci.MrciError, match="splits a cluster"):
        mrci.conformal("y ~ 1", pairs, calibration=pairs.index % 2 == 0, **DESIGN)


def test_test_data_estimates_the_populations_coverage(fit):
    found = fit.evaluate(TEST).iloc[0]
    assert abs(found.coverage - covered(fit)) < 3 * found.coverage_se
    assert abs(found.coverage_complete - covered(fit)) > 3 * found.coverage_se


def test_test_clusters_are_nested_in_their_strata(fit):
    relabelled = TEST.assign(psu=TEST.groupby("stratum").psu.rank("dense"))
    pd.testing.assert_frame_equal(fit.evaluate(relabelled), fit.evaluate(TEST))


def test_test_rows_of_weight_zero_are_left_out(fit):
    domain = TEST.assign(w=TEST.w * (TEST.stratum > 0))
    found = fit.evaluate(domain, by="stratum")
    pd.testing.assert_frame_equal(found[1:], fit.evaluate(domain[domain.w > 0], by="stratum"))
    assert found.n[0] == 0


def test_one_test_cluster_has_limits_of_some_width(fit):
    one = TEST.dropna().query("psu == psu.iloc[0]")
    found = fit.evaluate(one).iloc[0]
    assert found.coverage_high - found.coverage_low > 0.15


def test_test_data_without_the_weights_is_not_taken_in_silence(fit):
    with pytest.warns(mrci.DataWarning, match='no "w", so its rows count equally'):
        found = fit.evaluate(TEST.drop(columns="w"))
    pd.testing.assert_frame_equal(found, fit.evaluate(TEST.assign(w=1)))
