"""Traced designs, the moments made from them, and coefficients that set such moments to zero."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core import glm
from mrci.core.families import Family
from mrci.core.glm import Linear
from mrci.core.linalg import times
from mrci.core.patterns import GapPatterns
from mrci.core.tracing import Bars, Pull, Traced, derived, pointwise


@dataclass(frozen=True)
class CellSlope(Linear):
    """A design's slope in N scattered cells: each moves its row by its column's line of x."""

    cells: GapPatterns = field(kw_only=True)


@dataclass(frozen=True)
class Moving(Linear):
    """A design that moves with traced `inputs`.

    Each gives its slope: one for all rows, one for each, or a `CellSlope`. `pull` and `mapped`
    serve all three, so other code should go through them.
    """

    inputs: Sequence[tuple[Traced, Callable[[], Linear]]] = ()

    @property
    def live(self) -> bool:
        return any(column.live for column, _ in self.inputs)

    @classmethod
    def of(cls, design: Linear) -> Moving:
        return design if isinstance(design, Moving) else cls(design.x, design.offset)

    def mapped(self, matrix: FloatArray) -> Moving:
        """The design times a constant `matrix` (p, P)."""

        def moved(slope: Callable[[], Linear]) -> Linear:
            return replace(slope(), x=slope().x @ matrix)

        inputs = [(column, partial(moved, slope)) for column, slope in self.inputs]
        return Moving(times(self.x, matrix), self.offset, inputs)

    def times(self, coef: Traced) -> Traced:
        """The linear predictor."""
        return derived(self.eta(coef.value), [self, coef], partial(self.pull, coef))

    def pull(self, coef: Traced, bar: FloatArray) -> Bars:
        """From the linear predictor's bar."""
        if coef.live:
            yield coef, bar @ self.x
        for column, slope in self.inputs:
            if isinstance(own := slope(), CellSlope):
                yield column, own.cells.products((own.eta(coef.value)[None], bar))
            else:
                yield column, bar * own.eta(coef.value)


def ones(n: int) -> Moving:
    return Moving(np.ones((n, 1)))


@dataclass(frozen=True)
class Push:
    """The bar of n rows of q moments, without its (k, n, q) array.

    For moment j of row i it is rows[i] across[:, j] + tilt[j] residual[:, i].
    """

    rows: FloatArray
    across: FloatArray
    tilt: FloatArray | None = None
    residual: FloatArray | None = None

    def along(self, change: FloatArray) -> FloatArray:
        """The bar (k, n) of a change in the moments: (q,) in every row, or (n, q)."""
        bar = _combined(self.across, change, self.rows)
        if self.tilt is not None and self.residual is not None:
            bar += np.dot(change, self.tilt) * self.residual
        return bar

    def through(self, slope: Linear, factor: FloatArray) -> FloatArray:
        """The bar of a design's input, where the moments are that design times a `factor`."""
        if not isinstance(slope, CellSlope):
            return self.along(slope.x) * factor
        pairs = [(self.across @ slope.x.T, (self.rows * factor)[None])]
        if self.tilt is not None and self.residual is not None:
            pairs.append(((slope.x @ self.tilt)[None], self.residual * factor))
        return slope.cells.products(*pairs)

    def take(self, rows: np.ndarray) -> Push:
        residual = None if self.residual is None else self.residual[:, rows]
        return Push(self.rows[rows], self.across, self.tilt, residual)


def _combined(across: FloatArray, x: FloatArray, factor: FloatArray | BoolArray) -> FloatArray:
    """(k, n): k combinations of the columns of `x`, which is (n, q) or one row, times a factor."""
    if x.ndim == 1:
        return np.multiply.outer(across @ x, factor)
    found = times(x, across.T).T
    found *= factor
    return found


class Block(ABC):
    """q traced values for each of n rows."""

    @property
    @abstractmethod
    def live(self) -> bool: ...

    @abstractmethod
    def values(self) -> FloatArray:
        """(n, q)."""

    @abstractmethod
    def pull(self, push: Push) -> Bars: ...

    def write(self, out: FloatArray) -> None:
        """The values, into an array (q, n)."""
        out[:] = self.values().T

    def pull_sum(self, across: FloatArray, weights: Traced, rows: BoolArray) -> Bars:
        """From the bar (k, q) of the weighted sum over some rows."""
        yield weights, _combined(across, self.values(), rows)
        if self.live:
            yield from self.pull(Push(weights.value * rows, across))


class Columns(Block):
    def __init__(self, *columns: Traced) -> None:
        self.columns = columns

    @property
    def live(self) -> bool:
        return any(column.live for column in self.columns)

    def values(self) -> FloatArray:
        return np.array([column.value for column in self.columns]).T

    def write(self, out: FloatArray) -> None:
        for row, column in zip(out, self.columns, strict=True):
            row[:] = column.value

    def pull(self, push: Push) -> Bars:
        for column, change in zip(self.columns, np.eye(len(self.columns)), strict=True):
            if column.live:
                yield column, push.along(change)


class Products(Block):
    """The sum of some designs, each times its own factor per row.

    After the first term, one row of a design or one factor may stand for all.
    """

    def __init__(self, *terms: tuple[Moving, Traced]) -> None:
        self.terms = terms

    @property
    def live(self) -> bool:
        return any(design.live or factor.live for design, factor in self.terms)

    def scaled(self, by: Traced | FloatArray) -> Products:
        return Products(*((design, factor * by) for design, factor in self.terms))

    def values(self) -> FloatArray:
        total = np.empty(self.terms[0][0].x.shape[::-1])
        self.write(total)
        return total.T

    def write(self, out: FloatArray) -> None:
        (design, factor), *others = self.terms
        np.multiply(design.x.T, factor.value, out=out)
        for design, factor in others:
            for row, column in zip(out, design.x.T, strict=True):
                row += column * factor.value

    def pull(self, push: Push) -> Bars:
        for design, factor in self.terms:
            if factor.live:
                yield factor, _for(factor, push.along(design.x))
            for column, slope in design.inputs:
                yield column, push.through(slope(), factor.value)

    def pull_sum(self, across: FloatArray, weights: Traced, rows: BoolArray) -> Bars:
        for design, factor in self.terms:
            if factor.live or weights.live:
                fit = _combined(across, design.x, rows)
                if factor.live:
                    yield factor, _for(factor, fit * weights.value)
                if weights.live:
                    yield weights, np.multiply(fit, factor.value, out=fit)
            for column, slope in design.inputs:
                yield column, Push(weights.value * rows, across).through(slope(), factor.value)


def _for(factor: Traced, bar: FloatArray) -> FloatArray:
    return bar if np.ndim(factor.value) else bar.sum(axis=1)


def weighted_sum(block: Block, weights: Traced, rows: BoolArray) -> Pull:
    """The pull of the sum over some of the rows."""
    return partial(block.pull_sum, weights=weights, rows=rows)


def total_of(block: Block, weights: Traced, rows: BoolArray) -> Traced:
    """Σ w h (q,) over some of the rows."""
    value = (weights.value * rows) @ block.values()
    return derived(value, [block, weights], weighted_sum(block, weights, rows))


def root(sums: Sequence[Pull], inverse: FloatArray) -> Pull:
    """The pull of θ that solves S(θ) = 0, where S totals the `sums`: dθ = A⁻¹ dS.

    `inverse` (P, P) is that of A = -∂S/∂θ.
    """

    def pull(bar: FloatArray) -> Bars:
        across = bar @ inverse
        for each in sums:
            yield from each(across)

    return pull


def glm_score(family: Family, y: Traced, eta: Traced) -> Traced:
    """The quasi-likelihood's slope in `eta`, which is linear in `y`."""
    if glm.is_least_squares(family):
        return y - eta
    score, curvature = glm.score_and_curvature(family, y.value, eta.value)
    return pointwise(score, (y, lambda: glm.score_slope(family, eta.value)), (eta, -curvature))


def glm_mean(family: Family, eta: Traced) -> Traced:
    if glm.is_least_squares(family):
        return eta
    return pointwise(family.mean(eta.value), (eta, lambda: glm.mean_slope(family, eta.value)))


def glm_variance(family: Family, mean: Traced) -> Traced:
    return pointwise(family.variance(mean.value), (mean, family.variance_slope(mean.value)))
