import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, sparse

import mrci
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


@given(
    seed=st.integers(0, 10**6),
    level=st.sampled_from([0.25, 0.5, 0.8]),
    size=st.sampled_from([1e7, 1e13, 1e100]),
    slope=st.sampled_from([1, 1e5]),
)
def test_rows_can_move_any_distance_away_from_the_fit(seed, level, size, slope):
    rng, n = np.random.default_rng(seed), 150
    x = np.column_stack([np.ones(n), rng.normal(size=n)])
    y, weights = slope * x[:, 1] + rng.normal(size=n), rng.dirichlet(np.ones(n))
    before = fit_quantile(Linear(x), y, weights, level)
    order = np.argsort(y - x @ before.coef)
    y[order[[0, -1, -2]]] += size * np.array([-1, 0.5, 1e-3])
    after = fit_quantile(Linear(x), y, weights, level)
    assert after.converged
    np.testing.assert_allclose(after.coef, before.coef, rtol=0, atol=1e-8)


def test_a_median_regression_ignores_the_size_of_the_largest_response():
    cases = mrci.simulate(600, "AUX", random_state=1).dropna()
    wild = cases.assign(y=cases.y.mask(cases.y == cases.y.max(), 1e13))
    before, after = (mrci.regress("y ~ x + z", d, quantile=0.5, se=None) for d in (cases, wild))
    np.testing.assert_allclose(after.params, before.params, rtol=1e-10)


def test_the_fit_follows_wild_values_where_they_are_the_majority():
    group = np.arange(100) < 3
    y = np.r_[0, 1e9, 2e9, np.arange(97) / 96]
    fit = fit_quantile(Linear(np.column_stack([~group, group]) * 1.0), y, np.full(100, 0.01), 0.5)
    np.testing.assert_allclose(fit.coef, [0.5, 1e9])


@pytest.mark.parametrize("lightness", [1e-4, 1e-9])
def test_a_light_group_gets_its_own_median_and_rows_without_weight_do_not_count(lightness):
    rng, group = np.random.default_rng(0), np.arange(300) % 3
    y = np.where(group == 2, 1e200, rng.normal(size=300) + 3 * group)
    weights = rng.random(300) * np.array([1, lightness, 0])[group]
    x = np.column_stack([np.ones(300), group == 1])
    fitted = x[:2] @ fit_quantile(Linear(x), y, weights / weights.sum(), 0.5).coef
    for k in (0, 1):
        values, shares = y[group == k], weights[group == k]
        losses = [check_loss(values - value, shares, 0.5) for value in values]
        assert fitted[k] == pytest.approx(values[np.argmin(losses)])
