"""q_MR from weighted scores: the corrected quantile, its limits and kappa."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special

from mrci.arrays import FloatArray

_Z = float(special.ndtri(0.975))


@dataclass(frozen=True)
class Threshold:
    value: float
    level: float
    lower: float = np.nan
    upper: float = np.nan
    kappa: float = np.nan

    @property
    def se(self) -> float:
        return (self.upper - self.lower) / (2 * _Z)


def weighted_quantiles(values: FloatArray, weights: FloatArray) -> Callable[[float], float]:
    """The function from a level to the smallest value whose cumulated weight reaches it."""
    order = np.argsort(values)
    ordered = np.append(values[order], np.inf)
    # Equal weights become exactly 1, so their sums are ranks with no rounding at any size.
    cumulated = np.cumsum(weights[order] / weights.max())
    # Balanced weights can reach a level exactly, but for what their solver leaves.
    total = cumulated[-1] * (1 - (1e-12 if weights.min() == weights.max() else 1e-9))
    return lambda level: float(ordered[np.searchsorted(cumulated, level * total)])


def find_threshold(
    scores: FloatArray,
    weights: FloatArray,
    variance_of: Callable[[FloatArray], float],
    tau: float,
    correction: bool,
    clustered: bool = False,
) -> Threshold:
    """q_MR = min{q : Σ d_i 1(e_i ≤ q) ≥ τ (1 + Σ d_i²)}, for scores e and weights d, both (m,).

    The weights sum to 1. `variance_of` gives that of a weighted mean, from its residuals.
    """
    quantile = weighted_quantiles(scores, weights)
    variance = variance_of((scores <= quantile(tau)) - tau)
    squares = float(np.sum(weights * weights))
    if clustered:  # Rows that are covered together count for fewer.
        squares = max(squares, variance / (tau * (1 - tau)))
    level = tau * (1 + squares) if correction else tau
    margin = _Z * np.sqrt(max(variance, tau * (1 - tau) * squares))
    return Threshold(
        value=quantile(level),
        level=level,
        lower=quantile(tau - margin),
        upper=quantile(tau + margin + squares / 2),
        kappa=len(scores) * variance / (tau * (1 - tau)),
    )
