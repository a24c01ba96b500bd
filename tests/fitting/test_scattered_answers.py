"""Means and sensitivity analyses when gaps are scattered, against the full data's."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import mrci

FORMULA = "y ~ a + x + z"


def tables(family, n=6000):
    """The full table, and the same with gaps that follow the complete `s` and `a`."""
    rng = np.random.default_rng(3)
    s, a = rng.normal(size=n), rng.integers(2, size=n)
    x, z = s + rng.normal(size=(2, n))
    eta = 0.5 * a + 0.6 * x - 0.3 * z + 0.5 * s
    y = eta + rng.normal(size=n) if family == "gaussian" else rng.random(n) < special.expit(eta)
    full = pd.DataFrame({"y": y * 1.0, "x": x, "z": z, "a": a, "s": s})
    gaps = rng.random((n, 3)) < special.expit(-1.6 + 0.8 * s + 0.3 * a)[:, None]
    return full, full.mask(np.pad(gaps, ((0, 0), (0, 2))))


def fitted(data, family, **more):
    models = "~ a + x + z + s"
    return mrci.regress(FORMULA, data, family=family, propensity=models, outcome=models, **more)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_means_are_the_full_datas_where_complete_cases_are_not(family):
    full, data = tables(family)
    truth = mrci.regress(FORMULA, full, family=family).means("a").frame.estimate
    ours = fitted(data, family).means("a").frame
    naive = mrci.regress(FORMULA, data.dropna(), family=family).means("a").frame
    assert (abs(ours.estimate - truth) < 2 * ours.std_error).all()
    assert (abs(naive.estimate - truth) > 4 * naive.std_error).all()


def test_a_shift_moves_the_coefficients_as_it_would_move_the_full_datas():
    full, data = tables("gaussian")
    shifted = full.assign(y=full.y + 2 * data.y.isna())
    move = smf.ols(FORMULA, shifted).fit().params - smf.ols(FORMULA, full).fit().params
    fit = fitted(data, "gaussian")
    assert (abs(fit.assuming(delta=2).params - fit.params - move) < fit.bse).all()
    assert (abs(move) > 4 * fit.bse).any()


def test_failures_for_the_missing_move_them_likewise():
    full, data = tables("binomial")
    failed = full.assign(y=data.y.fillna(0))
    truth = smf.glm(FORMULA, failed, family=sm.families.Binomial()).fit().params
    fit = fitted(data, "binomial").assuming(delta=-np.inf)
    assert (abs(fit.params - truth) < 2.5 * fit.bse).all()


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.filterwarnings("ignore::mrci.MrciWarning")
def test_their_errors_come_from_the_derivative_in_each_clusters_log_weight(family):
    data = tables(family, 600)[1].assign(site=np.arange(600) % 5)

    def moved(site, by, **more):
        own = data.assign(w=np.exp(by * (data.site == site)))
        return fitted(own, family, weights="w", **more).assuming(delta=1)

    slopes = [(moved(k, 1e-4).params - moved(k, -1e-4).params) / 2e-4 for k in range(5)]
    errors = moved(0, 0, cluster="site", se="linearized").bse
    np.testing.assert_allclose(errors, np.sqrt(5 * np.var(slopes, axis=0, ddof=1)), rtol=2e-3)


@pytest.mark.filterwarnings("ignore::mrci.MrciWarning")
def test_a_mean_is_right_when_a_covariates_gaps_follow_an_incomplete_response():
    rng = np.random.default_rng(4)
    x, noise = rng.normal(size=(2, 40_000))
    full = pd.DataFrame({"x": x, "y": x + noise})
    left = rng.random(len(x)) < 0.4
    lacks_x = rng.random(len(x)) < special.expit(-1 + full.y * ~left)
    data = pd.DataFrame({"x": full.x.mask(lacks_x), "y": full.y.mask(left)})
    (mean,) = mrci.regress("y ~ x", data).means().frame.itertuples()
    assert abs(mean.estimate - full.y.mean()) < 2 * mean.std_error
    assert abs(data.dropna().y.mean() - full.y.mean()) > 10 * mean.std_error
