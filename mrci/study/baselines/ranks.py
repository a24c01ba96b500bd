"""The weighted conformal bound, with the new row's own weight at infinity.

With one fold it is weighted split conformal's bound, and with several it is weighted CV+'s.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mrci.arrays import FloatArray

# Halvings that shrink a bracket to the last bit of a float.
_HALVINGS = 53


class WeightedScores:
    """One fold's scores, sorted, with the weight at or below each."""

    def __init__(self, scores: FloatArray, weights: FloatArray) -> None:
        order = np.argsort(scores)
        self._scores = scores[order]
        self._cumulated = np.append(0.0, np.cumsum(weights[order]))
        self.total = float(self._cumulated[-1])

    def weight_up_to(self, values: FloatArray) -> FloatArray:
        return self._cumulated[np.searchsorted(self._scores, values, side="right")]

    def quantiles(self, levels: FloatArray) -> FloatArray:
        """The smallest score whose share of the weight reaches each level of at most 1."""
        return self._scores[np.searchsorted(self._cumulated[1:], levels * self.total)]


def upper_bounds(
    folds: Sequence[WeightedScores], ends: FloatArray, new_weights: FloatArray, tau: float
) -> FloatArray:
    """Each new row's weighted `tau` quantile of (its end under a fold's fit + that fold's scores).

    `ends` is (folds, rows) and `new_weights` is (rows,). No array of rows by scores is built.
    """
    total = sum(fold.total for fold in folds)
    # Rounding must not push a level that is exactly a rank on to the next one.
    levels = tau * (1 + new_weights / total) * (1 - 1e-12)
    infinite, levels = levels > 1, np.minimum(levels, 1)
    # A mixture's quantile lies between those of its parts.
    alone = ends + np.array([fold.quantiles(levels) for fold in folds])
    low, high = alone.min(axis=0), alone.max(axis=0)
    for _ in range(_HALVINGS if len(folds) > 1 else 0):
        middle = (low + high) / 2
        below = sum(fold.weight_up_to(middle - end) for fold, end in zip(folds, ends, strict=True))
        enough = below >= levels * total
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    # With tied scores many responses lie exactly on a bound, and rounding must not cut them.
    return np.where(infinite, np.inf, high + 1e-14 * np.abs(ends).max(axis=0))
