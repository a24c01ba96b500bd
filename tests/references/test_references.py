"""mrci agrees with the references on estimates, weights, influence and standard errors.

The data have curves that the working models lack, so that every moment moves the estimate.
"""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import mrci
from tests.references import logistic_fit, two_selections, visits
from tests.references.steps import influence

N = 300
# The references have no taper, and no allowance for leverage.
PLAIN = {"weights": "b", "se": "linearized", "taper": None}


def with_gaps(data, order, rng):
    first, second = order
    for name, driver in ((first, data.x), (second, data[first])):
        seen = rng.random(N) < expit(1.5 - 0.5 * data.s + 0.3 * driver)
        data = data.assign(**{name: data[name].where(seen)})
    return data.assign(b=1 + rng.random(N))


def check(fit, reference, b):
    beta, weights = reference(b)
    effects = influence(lambda moved: reference(moved)[0], b)
    errors = np.sqrt(N / (N - 1) * np.sum(effects**2, axis=0))
    np.testing.assert_allclose((fit.params - beta) / errors, 0, atol=1e-7)
    np.testing.assert_allclose(np.sort(fit.weights), np.sort(weights / weights.sum()), rtol=1e-7)
    np.testing.assert_allclose((fit.influence - effects) / errors, 0, atol=1e-7)
    np.testing.assert_allclose(fit.bse, errors, rtol=1e-7)


@pytest.mark.parametrize("order", [["y", "z"], ["z", "y"]], ids=", ".join)
def test_two_selections(order):
    rng = np.random.default_rng(1)
    x, s, u, own, noise = rng.normal(size=(5, N))
    z = 0.4 * x + 0.5 * u + 0.3 * s**2 + own
    y = 1 + x + 0.5 * z + s + 0.4 * x * u + noise
    data = with_gaps(pd.DataFrame({"x": x, "s": s, "u": u, "z": z, "y": y}), order, rng)
    terms = "~ x + s + u + z"
    fit = mrci.regress("y ~ x + z", data, propensity=terms, outcome=terms, order=order, **PLAIN)
    check(fit, partial(two_selections.estimate, data, order=order), data.b.to_numpy())


@pytest.mark.parametrize("order", [["z", "v"], ["y", "z"]], ids=", ".join)
def test_a_logistic_fit_with_incomplete_covariates(order):
    rng = np.random.default_rng(2)
    x, s, own, other = rng.normal(size=(4, N))
    z, v = 0.4 * x + 0.3 * s**2 + own, 0.5 * s + 0.3 * own + other
    y = 1.0 * (rng.random(N) < expit(-0.3 + 0.5 * x + 0.8 * z - 0.7 * v + 0.7 * s))
    data = with_gaps(pd.DataFrame({"x": x, "s": s, "z": z, "v": v, "y": y}), order, rng)
    models = dict.fromkeys(["propensity", "outcome"], "~ x + z + v + s")
    fit = mrci.regress("y ~ x + z + v", data, family="binomial", order=order, **models, **PLAIN)
    check(fit, partial(logistic_fit.estimate, data, order=order), data.b.to_numpy())


def test_visits():
    rng = np.random.default_rng(3)
    base, s = rng.normal(size=(2, N))
    wide = pd.DataFrame(
        {"a": rng.integers(2, size=N), "base": base, "s": s, "b": 1 + rng.random(N)}
    )
    last, stays = base, np.ones(N, bool)
    for week in visits.WEEKS:
        stays &= rng.random(N) < expit(2 - 0.4 * last + 0.4 * s)
        last = 0.6 * last + 0.3 * week * wide.a + 0.5 * s + 0.2 * s * base + rng.normal(size=N)
        wide[f"y{week}"] = last.where(stays)
    long = pd.wide_to_long(wide.assign(id=wide.index), "y", "id", "week").reset_index()
    models = dict.fromkeys(["propensity", "outcome"], "~ a + base + s")
    fit = mrci.regress("y ~ week + a + base", long, subject="id", visit="week", **models, **PLAIN)
    check(fit, partial(visits.estimate, wide), wide.b.to_numpy())
