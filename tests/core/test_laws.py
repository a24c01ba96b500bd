import numpy as np
import pytest
from scipy import special, stats

from mrci.core import laws
from mrci.core.nodes import quasi_random_levels

MEAN = np.array([0.5, 2.0, 7.0])
PAIRS = [
    (laws.Normal(MEAN, 1.5), stats.norm(MEAN, 1.5)),
    (laws.GammaLaw(MEAN, 3.0), stats.gamma(3, scale=MEAN / 3)),
    (laws.InverseGaussianLaw(MEAN, 4.0), stats.invgauss(MEAN / 4, scale=4)),
    (laws.PoissonLaw(MEAN), stats.poisson(MEAN)),
    (laws.NegativeBinomialLaw(MEAN, 2.0), stats.nbinom(2, 2 / (2 + MEAN))),
    (
        laws.Finite(np.array([0.0, 1.0]), np.array([1 - MEAN / 8, MEAN / 8])),
        stats.bernoulli(MEAN / 8),
    ),
]


@pytest.mark.parametrize(("ours", "theirs"), PAIRS, ids=lambda law: type(law).__name__)
def test_laws_agree_with_scipy(ours, theirs):
    np.testing.assert_allclose(ours.mean, theirs.mean())
    for point in [-np.inf, -1, 0, 1, 2.5, 6, np.inf]:
        at = np.full(3, float(point))
        expected = np.full(3, float(point > 0)) if np.isinf(point) else theirs.cdf(at)
        np.testing.assert_allclose(ours.cdf(at), expected, atol=1e-12)
    at = np.ones(3)
    np.testing.assert_allclose(ours.cdf_below(at), theirs.cdf(at - 1e-10), atol=1e-8)
    for levels in ([0.1, 0.45, 0.95], [0.3, 0.3, 0.3]):
        np.testing.assert_allclose(ours.quantile(np.array(levels)), theirs.ppf(levels))


def test_residuals_give_the_empirical_law():
    errors = laws.Errors.of(np.array([0.5, -2.0, 0.0, 1.5]), np.ones(4))
    law = laws.Residuals(np.array([10.0, 20.0]), 2.0, errors)
    np.testing.assert_allclose(law.cdf(np.array([10.0, 21.0])), [0.5, 0.75])
    np.testing.assert_allclose(law.quantile(np.array([0.2, 0.9])), [6, 23])


@pytest.mark.parametrize("dimensions", [1, 2, 3, 5])
def test_nodes_have_a_standard_normals_first_two_moments(dimensions):
    scores = special.ndtri(quasi_random_levels(dimensions))
    np.testing.assert_allclose(scores.mean(axis=1), 0, atol=1e-10)
    np.testing.assert_allclose(scores @ scores.T / scores.shape[1], np.eye(dimensions), atol=1e-10)


def test_count_quantiles_agree_with_scipy_over_a_wide_range():
    rng = np.random.default_rng(0)
    mean, level = 10 ** rng.uniform(-3, 4, 3000), rng.beta(0.5, 0.5, 3000)
    np.testing.assert_array_equal(
        laws.PoissonLaw(mean).quantile(level), stats.poisson.ppf(level, mean)
    )
    expected = stats.nbinom.ppf(level, 0.5, 0.5 / (0.5 + mean))
    np.testing.assert_array_equal(laws.NegativeBinomialLaw(mean, 0.5).quantile(level), expected)


@pytest.mark.parametrize("shape", [1e-4, 1.0, 1e4])
def test_inverse_gaussian_quantiles_invert_scipys_cdf_however_skewed(shape):
    rng = np.random.default_rng(0)
    mean, level = 10 ** rng.uniform(-2, 2, 2000), rng.uniform(1e-4, 1 - 1e-4, 2000)
    found = laws.InverseGaussianLaw(mean, shape).quantile(level)
    np.testing.assert_allclose(
        stats.invgauss.cdf(found, mean / shape, scale=shape), level, atol=1e-9
    )
