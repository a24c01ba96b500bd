import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

from mrci.core import quantile
from mrci.core.glm import Linear
from mrci.core.quantile import fit_quantile


def check_loss(residuals, weights, level):
    return weights @ (residuals * (level - (residuals < 0)))


def primal_optimum(x, y, weights, level):
    eye = sparse.eye(len(y))
    cost = np.r_[np.zeros(x.shape[1]), level * weights, (1 - level) * weights]
    bounds = [(None, None)] * x.shape[1] + [(0, None)] * (2 * len(y))
    solved = optimize.linprog(
        cost * len(y), A_eq=sparse.hstack([x, eye, -eye]), b_eq=y, bounds=bounds
    )
    return check_loss(y - x @ solved.x[: x.shape[1]], weights, level)


@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([12, 150, 900]),
    level=st.sampled_from([0.02, 0.25, 0.5, 0.95]),
    tied=st.booleans(),
    unit=st.sampled_from([1e-9, 1.0, 1e9]),
)
def test_the_fit_attains_the_full_programmes_optimum(seed, n, level, tied, unit):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n), rng.normal(size=n), np.arange(n) % 3 == 0])
    y = x @ [1, 2, 3] + rng.standard_t(2, n) * np.exp(x[:, 1] / 2)
    if tied:
        x, y = x.round(), y.round()
    weights = rng.dirichlet(np.ones(n))
    fit = fit_quantile(Linear(x), y * unit, weights, level)
    achieved = check_loss(y - x @ fit.coef / unit, weights, level)
    assert achieved == pytest.approx(primal_optimum(x, y, weights, level), rel=1e-9, abs=1e-12)


def test_many_tied_rows_give_each_groups_median():
    rng = np.random.default_rng(0)
    group = rng.integers(2, size=50_000)
    y = rng.poisson(2 + 5 * group).astype(float)
    fit = fit_quantile(
        Linear(np.column_stack([np.ones(len(y)), group])), y, np.full(len(y), 1 / len(y)), 0.5
    )
    np.testing.assert_allclose(fit.coef, [2, 5])


@pytest.mark.parametrize("level", [0.3, 0.5, 0.8])
@pytest.mark.parametrize("share_tied", [1.0, 0.5])
def test_the_shortcut_for_ties_is_exact(monkeypatch, level, share_tied):
    monkeypatch.setattr(quantile, "_FEW_ROWS", 0)
    rng, n = np.random.default_rng(1), 2000
    group = np.arange(n) >= share_tied * n
    x = np.column_stack([np.ones(n), rng.normal(size=n), group])
    y = rng.poisson(np.exp(0.2 * x[:, 1] - 0.4)) + group * rng.normal(size=n)
    weights = rng.dirichlet(np.full(n, 5))
    achieved = check_loss(y - x @ fit_quantile(Linear(x), y, weights, level).coef, weights, level)
    assert achieved == pytest.approx(primal_optimum(x, y, weights, level), rel=1e-9)
