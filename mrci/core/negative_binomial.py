"""The negative binomial's likelihood in its mean μ and in alpha, where Var y = μ + alpha μ².

    ℓ = Σ_{j<y} log(1 + alpha j) + y log μ - (y + 1 / alpha) log(1 + alpha μ)

Its slope in alpha is T - y μ / (1 + alpha μ) + μ² h(alpha μ), where T = Σ_{j<y} j / (1 + alpha j)
and h(z) = (log(1 + z) - z / (1 + z)) / z². Only T is not linear in y. Alpha cannot be negative: a
search may go there, and finds the Poisson scores and a slope that leads to one root.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mrci.arrays import FloatArray
from mrci.core import glm
from mrci.core.families import NegativeBinomial, Poisson
from mrci.core.glm import Fit, Linear
from mrci.core.newton import maximise
from mrci.core.parts import Designs, Factors, Totals
from mrci.core.tracing import Traced, pointwise

# A y that is not known is itself negative binomial, with this for its own alpha. None if known.
Spread = FloatArray | float | None

_STEP = 0.35  # Of the trapezoid rule in log u, whose relative error is then under 1e-10.
_BLOCK = 256  # Rows at a time, so that all their nodes fit the cache.
_SMALL = 1e-5  # Under this alpha times the largest count, T is a series: the integral loses digits.


def _expected_total(mean: FloatArray, spread: Spread, alpha: float) -> FloatArray:
    """(4, n): E T, and its slopes in alpha, the mean and the spread."""
    if alpha * np.max(mean, initial=1.0) < _SMALL:
        return _series(mean, spread, alpha)
    if spread is not None:
        return _integrals(mean, spread, alpha)
    distinct, which = np.unique(mean, return_inverse=True)
    return _integrals(distinct, None, alpha).take(which, axis=1)


def _series(mean: FloatArray, spread: Spread, alpha: float) -> FloatArray:
    """T = Σ j - alpha Σ j², from the moments E y(y - 1) and E y(y - 1)(y - 2)."""
    if spread is None:
        second: Any = mean * (mean - 1)
        third: Any = second * (mean - 2)
        slopes: list[Any] = [mean - 0.5, 0 * mean]
    else:
        second, third = mean**2 * (1 + spread), mean**3 * (1 + spread) * (1 + 2 * spread)
        slopes = [mean * (1 + spread), mean**2 / 2]
    squares = third / 3 + second / 2
    return np.array([second / 2 - alpha * squares, -squares, *slopes])


def _integrals(mean: FloatArray, spread: Spread, alpha: float) -> FloatArray:
    """With L(t) = E exp(-t y),

        E T = ∫ exp(-u) [E y - (1 - L(alpha u)) / (1 - exp(-alpha u))] / alpha du.

    Unlike a sum over the counts, this costs the same however large they are.
    """
    largest = float(np.max(mean, initial=1.0))
    found = np.zeros((4, len(mean)))
    if not np.isfinite(alpha * largest):
        return found + np.nan
    u = np.exp(np.arange(3.7, np.log(1e-6 / (1 + alpha * largest)), -_STEP))
    mass, t = _STEP * u * np.exp(-u) / alpha, alpha * u[:, None]
    gone = -np.expm1(-t)
    for at in (slice(start, start + _BLOCK) for start in range(0, len(mean), _BLOCK)):
        m = mean[at]
        if spread is None:
            lost = -np.expm1(-t * m)  # 1 - L
            found[2, at] = mass @ (1 - (1 - lost) * (t / gone))
        else:
            z = np.maximum(np.broadcast_to(spread, len(mean))[at] * m * gone, 1e-300)
            ratio = np.log1p(z) / z
            lost = -np.expm1(-gone * m * ratio)
            found[2, at] = mass @ ((z + lost) / (1 + z))
            # h(z), which is 1/2 where the difference would have no digits.
            h = np.where(z < 1e-7, 0.5, (ratio - 1 / (1 + z)) / z)
            found[3, at] = mass @ (gone * (1 - lost) * h) * m * m
        found[:2, at] = np.array([mass, mass * (u - 2) / alpha]) @ (m - lost / gone)
    return found


def _h_and_slope(z: FloatArray) -> tuple[FloatArray, FloatArray]:
    is_small = z < 1e-3
    far = np.where(is_small, 1.0, z)
    h = (np.log1p(far) - far / (1 + far)) / far**2
    return (
        np.where(is_small, 1 / 2 - z * (2 / 3 - z * (3 / 4 - z * 4 / 5)), h),
        np.where(is_small, z * (3 / 2 - z * 12 / 5) - 2 / 3, (1 / (1 + far) ** 2 - 2 * h) / far),
    )


def factors(
    family: NegativeBinomial, y: FloatArray, spread: Spread, eta: FloatArray, alpha: float
) -> Factors:
    """The expected slopes of ℓ in η and alpha, and minus their own slopes. `y` is the mean."""
    held = max(alpha, 0.0)
    (score, of_alpha), bends = _factors(family, y, _expected_total(y, spread, held), eta, held)
    return [score, of_alpha - min(alpha, 0.0) * bends[1][1]], bends


def _factors(
    family: NegativeBinomial, y: FloatArray, total: FloatArray, eta: FloatArray, alpha: float
) -> Factors:
    mean = family.mean(eta)
    score, bend = glm.score_and_curvature(replace(family, alpha=alpha), y, eta)
    (h, h_slope), damped = _h_and_slope(alpha * mean), mean / (1 + alpha * mean)
    scores = [score, total[0] - y * damped + mean**2 * h]
    if not alpha:
        return scores, [[bend, 0.0], [0.0, mean**2 / 2]]
    own = -(total[1] + y * damped**2 + mean**3 * h_slope)
    return scores, [[bend, score * damped], [score * damped, own]]


def scores(
    family: NegativeBinomial, y: Traced, spread: Traced | None, eta: Traced, alpha: Traced
) -> list[Traced]:
    """Those two slopes, traced. A negative alpha counts as a constant 0."""
    held = max(float(np.ravel(alpha.value)[0]), 0.0)
    total = _expected_total(y.value, None if spread is None else spread.value, held)
    (score, of_alpha), ((bend, _), (_, own)) = _factors(family, y.value, total, eta.value, held)
    mean, alpha = family.mean(eta.value), alpha if held else Traced(0.0)
    damped, in_y = mean / (1 + held * mean), glm.score_slope(replace(family, alpha=held), eta.value)
    of_law = (y, total[2] - damped), (spread or Traced(0.0), total[3])
    return [
        pointwise(score, (y, in_y), (eta, -bend), (alpha, -score * damped)),
        pointwise(of_alpha, *of_law, (eta, -score * damped), (alpha, -own)),
    ]


def totals(design: Linear, found: Factors, weights: FloatArray) -> Totals:
    """Σ w U, and minus its slope in the coefficients and then alpha."""
    return Designs(design, constants=1).totals(found, weights)


def fit_negative_binomial(
    family: NegativeBinomial,
    design: Linear,
    y: FloatArray,
    weights: FloatArray,
    offset: FloatArray | None = None,
) -> Fit:
    """The root of Σ w U + offset, with alpha last. It is the Poisson fit if alpha would be ≤ 0.

    The search starts at the Poisson fit every time, so that a sample has one answer.
    """

    def derivatives(coef: FloatArray) -> Totals:
        found = factors(family, y, None, design.eta(coef[:-1]), coef[-1])
        total, slope = totals(design, found, weights)
        return total if offset is None else total + offset, slope

    poisson = glm.fit_glm(Poisson(family.link), design, y, weights)
    alpha = rough_alpha(y, family.mean(design.eta(poisson.coef)), weights)
    if offset is None and (alpha <= 0 or not poisson.converged):
        return replace(poisson, coef=np.append(poisson.coef, 0.0))
    optimum = maximise(derivatives, np.append(poisson.coef, alpha))
    coef = np.append(optimum.point[:-1], max(optimum.point[-1], 0.0))
    return Fit(coef, optimum.converged, poisson.separated)


def rough_alpha(y: FloatArray, mean: FloatArray, weights: FloatArray) -> float:
    """By moments. Its sign is that of the likelihood's slope at the Poisson fit."""
    return float(weights @ ((y - mean) ** 2 - y) / (weights @ mean**2 + 1e-300))
