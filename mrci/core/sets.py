"""Nested sets of classes {k: s_k ≤ q}, which calibration treats as it does nested intervals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.laws import Law

# Chances that differ by less are tied. A classifier's last digits can vary with the batch.
_TIED = 1e-8


@dataclass(frozen=True)
class NestedSets:
    """One family of sets per row. The K classes have the sorted `values` in the response."""

    values: FloatArray
    chances: FloatArray  # (n, K)
    scores: FloatArray  # (n, K)

    @property
    def middle(self) -> FloatArray:
        return self.chances @ self.values

    @property
    def _cuts(self) -> FloatArray:
        return (self.values[1:] + self.values[:-1]) / 2

    def score(self, y: FloatArray) -> FloatArray:
        """The smallest q whose set holds `y`."""
        return self.scores[np.arange(len(y)), np.searchsorted(self._cuts, y)]

    def chance(self, law: Law, q: FloatArray | float) -> FloatArray:
        """Σ_k P(y = k) [s_k ≤ q]. A law on other values gives each to the nearest class."""
        below = [law.cdf(np.full(len(self.scores), cut)) for cut in self._cuts]
        masses = np.diff(below, axis=0, prepend=0.0, append=1.0)
        return np.sum(masses * (q >= self.scores.T), axis=0)

    def members(self, q: FloatArray | float) -> BoolArray:
        """(K, n). Every class that ties with q is in."""
        return q + _TIED >= self.scores.T


def likelier_mass(chances: FloatArray) -> FloatArray:
    """s_k = Σ_j p_j [p_j > p_k], (n, K). Tied classes share a score, whatever their order."""
    return np.column_stack(
        [np.sum(chances * (chances > own[:, None] + _TIED), axis=1) for own in chances.T]
    )
