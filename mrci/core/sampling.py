"""The sampling design: from each unit's influence to a covariance, and to resamples."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mrci.arrays import FloatArray, IntArray


@dataclass(frozen=True)
class Sampling:
    """Without clusters each unit is one. Those left out of the analysis still count, as zeros."""

    cluster: IntArray  # Of each unit of the problem.
    stratum: IntArray  # Of each cluster.
    fraction: FloatArray  # Of each stratum's clusters that were sampled.
    columns: Mapping[str, str] = field(default_factory=dict)  # By the argument that named each.

    @classmethod
    def independent(cls, n: int) -> Sampling:
        return cls(np.arange(n), np.zeros(n, dtype=np.intp), np.zeros(1))

    @property
    def is_clustered(self) -> bool:
        return "cluster" in self.columns

    @property
    def is_complex(self) -> bool:
        return not self.columns.keys() <= {"weights"}

    @property
    def sizes(self) -> IntArray:
        return np.bincount(self.stratum)

    def totals(self, influence: FloatArray, ids: IntArray) -> FloatArray:
        """(clusters, k), from the influence (n, k) of the units `ids`."""
        codes, count = self.cluster.take(ids), len(self.stratum)
        if len(ids) == count and not self.is_clustered and (codes[1:] > codes[:-1]).all():
            return influence
        return sums_by(codes, influence, count)

    def deviations(self, totals: FloatArray, corrected: bool = False) -> FloatArray:
        """D, with D'D the covariance.

        Totals that are `corrected` for leverage have already paid for their overall mean.
        """
        sizes = self.sizes
        if corrected and len(sizes) == 1:
            return self.uncentred(totals)
        factors = (1 - self.fraction) * sizes / np.maximum(sizes - 1, 1)
        if corrected:
            factors *= 1 - 1 / sizes.sum()
        means = sums_by(self.stratum, totals, len(sizes)) / sizes[:, None]
        return (totals - means[self.stratum]) * np.sqrt(factors)[self.stratum, None]

    def uncentred(self, totals: FloatArray) -> FloatArray:
        """The same for totals that have paid for the mean of every stratum."""
        if not self.fraction.any():
            return totals
        return totals * np.sqrt(1 - self.fraction)[self.stratum, None]

    def _present(self, ids: IntArray) -> IntArray:
        """In each stratum, the number of clusters that hold these units."""
        present = np.bincount(self.cluster[ids], minlength=len(self.stratum)) > 0
        return np.bincount(self.stratum[present], minlength=len(self.fraction))

    def share_left(self, ids: IntArray) -> float:
        """The share of these units' degrees of freedom that the strata's means leave.

        A mean that is partly of other clusters, as in a domain or a split, costs less than one.
        """
        present = self._present(ids)
        left = present.sum() - np.sum(present / self.sizes)
        return min(float(left / max(present.sum() - 1, 1)), 1.0)

    def counts(self, ids: IntArray) -> tuple[int, int]:
        """The clusters and the strata that hold these units."""
        present = self._present(ids)
        return int(present.sum()), int(np.count_nonzero(present))

    def resample(self, ids: IntArray, rng: np.random.Generator) -> FloatArray:
        """A factor for each unit's weight: Rao and Wu's bootstrap of clusters within strata."""
        sizes = self.sizes
        order, starts = np.argsort(self.stratum, kind="stable"), np.cumsum(sizes) - sizes
        drawn_from = np.repeat(np.arange(len(sizes)), sizes - 1)
        drawn = order[starts[drawn_from] + rng.integers(sizes[drawn_from])]
        times = np.bincount(drawn, minlength=len(order))
        reach = np.sqrt(1 - self.fraction)[self.stratum]
        scale = (sizes / np.maximum(sizes - 1, 1))[self.stratum]
        return (1 - reach + reach * scale * times)[self.cluster[ids]]


def sums_by(codes: IntArray, values: FloatArray, count: int) -> FloatArray:
    """(count, k), from `values` (n, k)."""
    return np.array([np.bincount(codes, column, count) for column in values.T], float).T
