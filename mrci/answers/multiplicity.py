"""P-values and limits that are one-sided, or that allow for the number of comparisons."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import optimize, special, stats

from mrci.arrays import FloatArray
from mrci.errors import one_of

# The largest t's law is an average over 2 to this power directions and their opposites, in bins.
_DIRECTIONS, _BINS = 14, 200


@dataclass(frozen=True)
class Testing:
    """The family is every estimate that has a test: a statistic other than NaN."""

    alpha: float
    adjust: str | None = None
    alternative: str = "two-sided"

    def __post_init__(self) -> None:
        one_of("adjust", self.adjust, [None, "holm", "bonferroni", "maxt"])
        one_of("alternative", self.alternative, ["two-sided", "less", "greater"])

    @property
    def _sides(self) -> int:
        return 2 if self.alternative == "two-sided" else 1

    def p_values(self, statistics: FloatArray, degrees: FloatArray, root: FloatArray) -> FloatArray:
        """`root` (r, k) is that of the estimates' covariance."""
        t = {"less": -statistics, "greater": statistics}.get(self.alternative, abs(statistics))
        p = self._sides * special.stdtr(degrees, -t)
        family = np.flatnonzero(~np.isnan(p))
        if self.adjust is None or len(family) < 2:
            return p
        adjusted = np.minimum(len(family) * p, 1)
        if self.adjust == "holm":
            order = family[np.argsort(p[family])]
            adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(order), 0, -1))
        elif self.adjust == "maxt":
            largest = _LargestT(root[:, family], self._sides)
            found = [largest.exceeds(t[k], degrees[k]) for k in family]
            adjusted[family] = np.clip(found, p[family], adjusted[family])
        return np.minimum(adjusted, 1)

    def critical(self, statistics: FloatArray, degrees: FloatArray, root: FloatArray) -> FloatArray:
        """The standard errors from each estimate to its limit. Holm's test takes Bonferroni's."""
        family = np.flatnonzero(~np.isnan(statistics + degrees.clip(max=1)))
        count = max(len(family), 1) if self.adjust else 1
        alone, widest = (
            np.array([_upper_t(self.alpha / self._sides / k, df) for df in degrees.tolist()])
            for k in (1, count)
        )
        if self.adjust == "maxt" and count > 1:
            largest = _LargestT(root[:, family], self._sides)
            for df in np.unique(degrees[family]):
                own = degrees == df
                widest[own] = largest.quantile(self.alpha, df, alone[own][0], widest[own][0])
        return widest


class _LargestT:
    """The law of max T_j, or of max |T_j|, for t statistics with the estimates' correlation.

    With L L' that correlation of rank r, T = R L u, where u is uniform on the unit sphere and
    R² / r has the F law on r and df degrees of freedom. So P(max T > c) = E_u P(R max(L u) > c).
    """

    def __init__(self, root: FloatArray, sides: int) -> None:
        errors = np.linalg.norm(root, axis=0)
        # An estimate without a standard error of its own counts as independent of the others.
        unit = np.vstack([root / np.where(errors > 0, errors, 1), np.eye(len(errors))[errors == 0]])
        _, sizes, vectors = np.linalg.svd(unit, full_matrices=False)
        factor = (sizes[:, None] * vectors)[sizes > 1e-7 * sizes[0]]
        self._rank, ends = len(factor), []
        for part in np.array_split(_directions(self._rank), 1 + len(errors) // 64):
            values = factor.T @ part.T
            ends.append([values.max(axis=0), -values.min(axis=0)])
        both = np.hstack(ends)
        heights = both.max(axis=0) if sides == 2 else both.ravel()
        bins = np.floor((heights + 1) * _BINS).astype(int).clip(0)
        counts = np.bincount(bins)
        self._heights = np.bincount(bins, heights)[counts > 0] / counts[counts > 0]
        self._shares = counts[counts > 0] / len(heights)

    def exceeds(self, c: float, df: float) -> float:
        with np.errstate(divide="ignore", invalid="ignore"):
            squares = np.nan_to_num(np.maximum(c / self._heights, 0) ** 2)
        rank = self._rank
        is_z = np.isinf(df)
        beyond = special.chdtrc(rank, squares) if is_z else special.fdtrc(rank, df, squares / rank)
        return float(self._shares @ np.where(self._heights > 0, beyond, 1 - beyond))

    def quantile(self, alpha: float, df: float, low: float, high: float) -> float:
        """It lies between that of one comparison and Bonferroni's."""
        if self.exceeds(low, df) <= alpha:
            return low
        if self.exceeds(high, df) >= alpha:
            return high
        return float(optimize.brentq(lambda c: self.exceeds(c, df) - alpha, low, high))


@lru_cache(maxsize=1024)
def _upper_t(tail: float, df: float) -> float:
    """A grid of shifts asks for the same few at every point."""
    return float(stats.t.isf(tail, df))


@lru_cache(maxsize=2)
def _directions(rank: int) -> FloatArray:
    """Sobol's points, so that no result depends on a seed."""
    uniform = stats.qmc.Sobol(rank, scramble=False).random_base2(_DIRECTIONS)
    normal = special.ndtri(uniform + 0.5 ** (_DIRECTIONS + 1))
    return np.asarray(normal / np.linalg.norm(normal, axis=1, keepdims=True))
