import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrci.core.linalg import gram, leverage, null_space, triangle

SEEDS = st.integers(0, 10**6)


@pytest.mark.parametrize("shape", [(50, 3), (100_000, 1), (100_000, 4), (30_000, 14)])
def test_gram_is_the_weighted_cross_product(shape):
    rng = np.random.default_rng(1)
    x, weights = np.asfortranarray(rng.normal(1, size=shape)), rng.random(shape[0])
    np.testing.assert_allclose(gram(x, weights), np.einsum("ij,i,ik->jk", x, weights, x))
    np.testing.assert_allclose(gram(x, 0.5), np.einsum("ij,ik->jk", x, x) / 2)


@given(seed=SEEDS, apart=st.integers(-9, 0), unit=st.sampled_from([1e-200, 1e-9, 1, 1e9, 1e200]))
def test_a_tall_triangle_is_that_of_qr_whatever_the_units_and_the_collinearity(seed, apart, unit):
    x = np.random.default_rng(seed).normal(size=(9000, 3))
    x[:, 2] = x[:, 0] + 10.0**apart * x[:, 2]
    units = np.array([1, unit, 1])
    found, expected = triangle(x * units) / units, np.linalg.qr(x, mode="r")
    np.testing.assert_allclose(np.abs(found.diagonal()), np.abs(expected.diagonal()), rtol=1e-6)
    np.testing.assert_allclose(found.T @ found, x.T @ x, atol=1e-8)


def test_one_row_among_many_can_settle_a_direction():
    x = np.ones((40_000, 2))
    assert null_space(x).shape == (2, 1)
    x[1, 1] = 0
    assert null_space(x).shape == (2, 0)


@given(seed=SEEDS)
def test_a_free_direction_is_found_though_the_last_column_has_little_part_in_it(seed):
    x = np.random.default_rng(seed).normal(size=(200, 3))
    x[:, 1] = x[:, 0] + 1e-4 * x[:, 2]
    assert null_space(x).shape == (3, 1)
    assert leverage(x, np.ones(200)).sum() == pytest.approx(2)
