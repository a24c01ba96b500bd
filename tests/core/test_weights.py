import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mrci.core.weights import (
    EmpiricalLikelihood,
    ExponentialTilt,
    effective_size,
    independent_directions,
    solve_weights,
)

FORMS = [EmpiricalLikelihood(), ExponentialTilt()]
TAPERED = [EmpiricalLikelihood(1.5), ExponentialTilt(1.5)]


def sample(seed, n=300, q=3):
    rng = np.random.default_rng(seed)
    moments = rng.normal(size=(n, q))
    return moments, rng.random(n) < 1 / (1 + np.exp(-0.5 - moments[:, 0]))


def system(moments, kept, target=None, base=None):
    """The solvers' first two arguments."""
    base = np.ones(len(kept)) if base is None else base
    deviations = moments - np.average(moments, 0, base if target is None else base * target)
    h = deviations @ independent_directions(deviations, base / base.sum())
    return np.column_stack([np.ones(len(h)), h])[kept], base[kept] / base[kept].sum()


def weights_for(moments, kept, form, **options):
    h, shares = system(moments, kept, **options)
    return shares * solve_weights(h, shares, form).factors


@pytest.mark.parametrize("form", FORMS + TAPERED)
@given(seed=st.integers(0, 10**6), q=st.integers(1, 6))
def test_weights_are_positive_sum_to_one_and_balance(form, seed, q):
    moments, kept = sample(seed, q=q)
    base = np.random.default_rng(seed).uniform(1, 3, len(kept))
    weights = weights_for(moments, kept, form, base=base)
    assert weights.min() > 0
    assert weights.sum() == pytest.approx(1)
    np.testing.assert_allclose(weights @ moments[kept], np.average(moments, 0, base), atol=1e-9)


@pytest.mark.parametrize("form", FORMS + TAPERED)
def test_a_binary_moment_gives_post_stratification(form):
    group = np.repeat([0.0, 1.0], [60, 40])
    kept = np.r_[np.arange(60) < 50, np.arange(40) < 10]
    weights = weights_for(group[:, None], kept, form)
    np.testing.assert_allclose(weights, np.repeat([0.6 / 50, 0.4 / 10], [50, 10]))


def test_the_taper_is_the_tangent_of_the_reciprocal():
    z, c = np.array([-1.0, 0.1, 0.25, 0.5, 2.0]), 4
    factors, slopes = EmpiricalLikelihood(c).factors(z)
    np.testing.assert_allclose(factors, np.where(z < 1 / c, 2 * c - c * c * z, 1 / z))
    np.testing.assert_allclose(slopes, np.where(z < 1 / c, c * c, 1 / z**2))


def test_redundant_moments_and_rounding_noise_are_dropped():
    moments, kept = sample(1)
    noise = 1e-13 * np.random.default_rng(2).normal(size=300)
    padded = np.column_stack([moments, moments[:, 0] - 2 * moments[:, 1], noise, np.ones(300)])
    assert system(padded, kept)[0].shape[1] == 1 + 3
    np.testing.assert_allclose(*(weights_for(h, kept, FORMS[0]) for h in (moments, padded)))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("spread", [0, 1])
def test_a_target_outside_the_hull_is_relaxed(form, spread):
    kept = np.arange(200) < 100
    h, shares = system(np.where(kept, spread * np.linspace(0, 1, 200), 5.0)[:, None], kept)
    assert solve_weights(h, shares, form) is None
    relaxed = solve_weights(h, shares, form, slack=1.0)
    assert abs(shares * relaxed.factors @ h[:, 1]) > 0.5
    assert effective_size(shares * relaxed.factors) >= 10
    assert shares @ relaxed.factors == pytest.approx(1)


def test_the_exponential_form_reaches_zero():
    always = np.arange(300) < 180
    kept = always | (np.arange(300) % 2 == 0)
    weights = weights_for(always[:, None] * 1.0, kept, ExponentialTilt(), target=~kept)
    assert weights[:180].sum() < 1e-9


@given(seed=st.integers(0, 10**6), powers=st.lists(st.sampled_from([2, 0, -2, -4, -7, -9, -30])))
def test_directions_are_those_of_the_singular_values_above_rounding(seed, powers):
    rng, sizes = np.random.default_rng(seed), 10.0 ** np.array([0, *powers[:6]])
    left, right = (np.linalg.qr(rng.normal(size=(n, len(sizes))))[0] for n in (400, len(sizes)))
    deviations = 20 * (left * sizes) @ right
    h = deviations @ independent_directions(deviations, np.full(400, 1 / 400))
    assert h.shape[1] == (sizes > 1e-8).sum()
    np.testing.assert_allclose(h.T @ h / 400, np.eye(h.shape[1]), atol=1e-4)


@pytest.mark.parametrize("form", FORMS + TAPERED)
@given(seed=st.integers(0, 10**6), reach=st.sampled_from([0.01, 0.2, 5]))
def test_a_guess_changes_no_weight(form, seed, reach):
    h, shares = system(*sample(seed))
    guess = np.append(1, reach * np.random.default_rng(seed).normal(size=3))
    guessed, plain = solve_weights(h, shares, form, guess), solve_weights(h, shares, form)
    np.testing.assert_allclose(guessed.factors, plain.factors, rtol=1e-7)
