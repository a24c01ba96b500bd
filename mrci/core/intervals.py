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

    @property
    def middle(self) -> FloatArray:
        """Halfway between the ends, or the only one."""
        ends = [end for end in (self.low, self.high) if not np.isinf(end).all()]
        return np.mean(ends, axis=0)

    def score(self, y: FloatArray) -> FloatArray:
        """The smallest q whose interval holds `y`."""
        return np.maximum(self.low - y, y - self.high) / self.scale

    def chance(self, law: Law, q: FloatArray | float) -> FloatArray:
        """The probability that the interval at `q` holds a draw from `law`."""
        reach = q * self.scale
        return np.maximum(law.cdf(self.high + reach) - law.cdf_below(self.low - reach), 0)

    def bounds(self, q: FloatArray | float) -> tuple[FloatArray, FloatArray]:
        """The interval at `q`; its midpoint if a negative `q` has emptied it."""
        with np.errstate(invalid="ignore"):  # A centre can overflow far from the data.
            lower, upper = self.low - q * self.scale, self.high + q * self.scale
        empty = lower > upper
        lower[empty] = upper[empty] = (lower[empty] + upper[empty]) / 2
        return lower, upper


def past_rounding(bound: FloatArray, outward: int, rounding: float) -> FloatArray:
    """The bound moved `outward` (-1 or 1) by more than its own and the response's `rounding`.

    With tied scores many responses lie exactly on a bound, and an error of 1e-17 would cut them
    all. A bound that is a whole number up to rounding becomes that number.
    """
    finite = np.where(np.isfinite(bound), bound, 0)
    margin = rounding + 1e-14 * np.abs(finite)
    whole = np.round(finite) + 0.0
    is_whole = np.isfinite(bound) & (np.abs(finite - whole) <= margin) & (margin < 1e-6)
    return np.where(is_whole, whole, bound + outward * margin)


def interval_score(y: FloatArray, lower: FloatArray, upper: FloatArray, alpha: float) -> FloatArray:
    """Winkler's score: the length plus 2 / alpha times the miss. Smaller is better."""
    return upper - lower + 2 / alpha * (np.maximum(lower - y, 0) + np.maximum(y - upper, 0))


def bound_score(slack: FloatArray, alpha: float) -> FloatArray:
    """The one-sided form, from how far inside the bound each response lies."""
    return slack + np.maximum(-slack, 0) / alpha
