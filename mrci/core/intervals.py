"""Nested intervals [low - q scale, high + q scale], the shape that every score takes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.laws import Law


@dataclass(frozen=True)
class Nested:
    """One family of intervals per row. An open end is infinite."""

    low: FloatArray
    high: FloatArray
    scale: FloatArray | float = 1.0

    def score(self, y: FloatArray) -> FloatArray:
        """The smallest q whose interval holds `y`."""
        return np.maximum(self.low - y, y - self.high) / self.scale

    def chance(self, law: Law, q: FloatArray | float) -> FloatArray:
        """The probability that the interval at `q` holds a draw from `law`."""
        reach = q * self.scale
        return np.maximum(law.cdf(self.high + reach) - law.cdf_below(self.low - reach), 0)

    def bounds(self, q: FloatArray | float) -> tuple[FloatArray, FloatArray]:
        """The interval at `q`; its midpoint if a negative `q` has emptied it."""
        reach = q * self.scale
        # With tied scores many responses lie exactly on a bound, and rounding must not cut them.
        lower = self.low - reach - 1e-14 * (np.abs(self.low) + np.abs(reach))
        upper = self.high + reach + 1e-14 * (np.abs(self.high) + np.abs(reach))
        empty = lower > upper
        lower[empty] = upper[empty] = (lower[empty] + upper[empty]) / 2
        return lower, upper


def interval_score(y: FloatArray, lower: FloatArray, upper: FloatArray, alpha: float) -> FloatArray:
    """Winkler's score: the length plus 2 / alpha times the miss. Smaller is better."""
    return upper - lower + 2 / alpha * (np.maximum(lower - y, 0) + np.maximum(y - upper, 0))


def bound_score(slack: FloatArray, alpha: float) -> FloatArray:
    """The one-sided form, from how far inside the bound each response lies."""
    return slack + np.maximum(-slack, 0) / alpha
