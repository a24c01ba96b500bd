import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrci.core.weights import EmpiricalLikelihood, ExponentialTilt, centred, solve_weights

FORMS = [EmpiricalLikelihood(), ExponentialTilt()]


def sample(seed, n=300, q=3):
    rng = np.random.default_rng(seed)
    moments = rng.normal(size=(n, q))
    return moments, rng.random(n) < 1 / (1 + np.exp(-0.5 - moments[:, 0]))


@pytest.mark.parametrize("form", FORMS)
@given(seed=st.integers(0, 10**6), q=st.integers(1, 6))
def test_weights_are_positive_sum_to_one_and_balance(form, seed, q):
    moments, complete = sample(seed, q=q)
    weights = solve_weights(centred(moments, None), complete, form)
    assert weights.balanced
    assert weights.values.min() > 0
    assert weights.values.sum() == pytest.approx(1)
    np.testing.assert_allclose(weights.values @ moments[complete], moments.mean(axis=0), atol=1e-9)


@pytest.mark.parametrize("form", FORMS)
def test_a_binary_moment_gives_post_stratification(form):
    group = np.repeat([0.0, 1.0], [60, 40])
    complete = np.r_[np.arange(60) < 50, np.arange(40) < 10]
    weights = solve_weights(centred(group[:, None], None), complete, form)
    np.testing.assert_allclose(weights.values, np.repeat([0.6 / 50, 0.4 / 10], [50, 10]))


def test_redundant_moments_and_rounding_noise_are_dropped():
    moments, complete = sample(1)
    noise = 1e-13 * np.random.default_rng(2).normal(size=300)
    padded = np.column_stack([moments, moments[:, 0] - 2 * moments[:, 1], noise, np.ones(300)])
    plain, more = (solve_weights(centred(h, None), complete, FORMS[0]) for h in (moments, padded))
    assert more.rank == 3
    np.testing.assert_allclose(more.values, plain.values)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("spread", [0, 1])
def test_a_target_outside_the_hull_is_relaxed(form, spread):
    complete = np.arange(200) < 100
    moment = np.where(complete, spread * np.linspace(0, 1, 200), 5.0)
    weights = solve_weights(centred(moment[:, None], None), complete, form)
    assert not weights.balanced
    assert weights.max_imbalance > 0.5
    assert weights.ess >= 10
    assert weights.values.sum() == pytest.approx(1)


def test_the_exponential_form_reaches_zero():
    always = np.arange(300) < 180
    complete = always | (np.arange(300) % 2 == 0)
    weights = solve_weights(centred(always[:, None] * 1.0, ~complete), complete, ExponentialTilt())
    assert weights.balanced
    assert weights.values[:180].sum() < 1e-9
