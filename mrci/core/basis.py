"""An orthonormal basis for a design, so that no fit depends on a column's units or origin."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.linalg import row_blocks, times, triangle
from mrci.thresholds import THRESHOLDS


@dataclass(frozen=True)
class Basis:
    """Z = (X - centre) @ forward has orthogonal columns of root mean square 1.

    An intercept stays the first column. X has p columns, of which k are `kept`.
    """

    kept: IntArray
    centre: FloatArray  # (p,)
    forward: FloatArray  # (p, k), with rows of zeros for dropped columns
    backward: FloatArray  # (k, p): X = Z @ backward on the rows that the basis was built from
    spread: FloatArray  # (p,): the root mean square of X - centre
    has_intercept: bool

    def transform(self, x: FloatArray) -> FloatArray:
        if (np.abs(self.centre) <= 4 * self.spread).all():
            return times(x, self.to_coefficients)  # So near the origin, centring saves no digit.
        z = np.empty((self.forward.shape[1], len(x)))
        for at in row_blocks(x):
            np.matmul(self.forward.T, (x[at] - self.centre).T, out=z[:, at])
        return z.T

    @property
    def to_coefficients(self) -> FloatArray:
        """The (p, k) map from coefficients of Z to coefficients of X."""
        mapping = self.forward.copy()
        mapping[0] -= self.centre @ self.forward
        return mapping

    @cached_property
    def rounding(self) -> float:
        """What the rounding of X becomes in Z. A far origin or near collinearity enlarges it."""
        sizes = np.hypot(self.spread, self.centre) @ np.abs(self.forward)
        return float(np.finfo(float).eps * sizes.max(initial=0.0))

    @cached_property
    def dropped(self) -> BoolArray:
        return ~np.isin(np.arange(len(self.centre)), self.kept)

    def settle(self, coef: FloatArray, free: FloatArray) -> FloatArray:
        """`coef` (k, ...) with its effects along the `free` directions as small as can be.

        The fit on the rows is unchanged. A level or cell without rows then gets no effect of its
        own, rather than an arbitrary one that would bias the moments.
        """
        if not free.shape[1]:
            return coef
        effects = (self.spread[:, None] * self.forward)[int(self.has_intercept) :]
        return coef - free @ np.linalg.lstsq(effects @ free, effects @ coef, rcond=None)[0]

    def shows_more(self, x: FloatArray) -> BoolArray:
        """Rows that break a collinearity, judged on those of their columns that are not NaN."""
        found, mapping = np.zeros(len(x), dtype=bool), self.to_coefficients
        for column in np.flatnonzero(self.dropped):
            relation = mapping @ self.backward[:, column]
            relation[column] = -1
            sizes = np.abs(relation) * np.hypot(self.spread, self.centre)
            used = sizes > 1e-7 * sizes.max()
            used[column] = True
            found |= np.abs(x[:, used] @ relation[used]) > 1e-6 * sizes.max()
        return found

    def breaks_collinearity(self, x: FloatArray) -> BoolArray:
        """Rows in which a dropped column is not the combination of the others that it was."""
        columns = self.backward[:, self.dropped]
        gap = np.abs(x[:, self.dropped] - self.transform(x) @ columns)
        return np.any(gap > 1e-6 * np.linalg.norm(columns, axis=0), axis=1)


def orthonormalise(x: FloatArray, has_intercept: bool) -> Basis:
    """The basis of `x` (n, p), without each column that the earlier ones already span."""
    n, p = x.shape
    mean = x.mean(axis=0)
    centre = mean * (np.arange(p) > 0) * has_intercept
    factor = triangle(x - centre) / np.sqrt(n)
    spread = np.abs(np.hypot.reduce(factor, axis=0))  # A sum of squares could overflow.
    # R's 1e-7 of the raw length would drop a cubic in calendar year.
    floor = THRESHOLDS.collinear_beside_spread * spread
    floor += THRESHOLDS.collinear_beside_values * np.abs(mean)
    kept: IntArray = np.arange(p)
    if np.any(np.abs(factor.diagonal()) <= floor):
        kept = _independent_columns(factor, floor)
    rotation, square = np.linalg.qr(factor[:, kept])
    signs = np.sign(square.diagonal())
    backward = (rotation * signs).T @ factor
    forward = np.zeros((p, len(kept)))
    forward[kept] = np.linalg.inv(square * signs[:, None])
    if has_intercept:
        forward[0, 0] = 1.0
        backward[0] += centre
    return Basis(kept, centre, forward, backward, spread, has_intercept)


def _independent_columns(factor: FloatArray, floor: FloatArray) -> IntArray:
    kept: list[int] = []
    span = np.zeros_like(factor)
    for position, column in enumerate(factor.T):
        earlier = span[: len(kept)]
        new = column - (earlier @ column) @ earlier
        new -= (earlier @ new) @ earlier  # Gram-Schmidt needs a second pass to stay orthogonal.
        length = abs(np.hypot.reduce(new))
        if length > floor[position]:
            span[len(kept)] = new / length
            kept.append(position)
    return np.array(kept, dtype=np.intp)
