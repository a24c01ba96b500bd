"""Traced designs, the moments made from them, and coefficients that set such moments to zero."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core import glm
from mrci.core.families import Family
from mrci.core.glm import Linear
from mrci.core.tracing import Bars, Traced, derived, pointwise


@dataclass(frozen=True)
class Moving(Linear):
    """A design that moves with traced `inputs`. Each gives its slope, for all rows or for each."""

    inputs: Sequence[tuple[Traced, Callable[[], Linear]]] = ()

    @property
    def live(self) -> bool:
        return any(column.live for column, _ in self.inputs)

    def times(self, coef: Traced) -> Traced:
        """The linear predictor."""

        def pull(bar: FloatArray) -> Bars:
            if coef.live:
                yield coef, bar @ self.x
            for column, slope in self.inputs:
                yield column, bar * slope().eta(coef.value)

        return derived(self.eta(coef.value), [self, coef], pull)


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
        if change.ndim == 1:
            bar = np.multiply.outer(self.across @ change, self.rows)
        else:
            bar = np.dot(self.across, change.T)
            bar *= self.rows
        if self.tilt is not None and self.residual is not None:
            bar += np.dot(change, self.tilt) * self.residual
        return bar

    def take(self, rows: np.ndarray) -> Push:
        residual = None if self.residual is None else self.residual[:, rows]
        return Push(self.rows[rows], self.across, self.tilt, residual)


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

    def combined(self, across: FloatArray) -> FloatArray:
        """k combinations of each row's values, (k, n)."""
        return np.dot(across, self.values().T)


class Products(Block):
    """The sum of some designs, each times its own factor per row."""

    def __init__(self, *terms: tuple[Moving, Traced]) -> None:
        self.terms = terms

    @classmethod
    def of(cls, column: Traced) -> Products:
        return cls((ones(len(column.value)), column))

    @property
    def live(self) -> bool:
        return any(design.live or factor.live for design, factor in self.terms)

    def values(self) -> FloatArray:
        total = np.empty(self.terms[0][0].x.shape[::-1])
        self.write(total)
        return total.T

    def write(self, out: FloatArray) -> None:
        (design, factor), *others = self.terms
        np.multiply(design.x.T, factor.value, out=out)
        for design, factor in others:
            out += design.x.T * factor.value

    def combined(self, across: FloatArray) -> FloatArray:
        if len(self.terms) > 1:
            return super().combined(across)
        ((design, factor),) = self.terms
        return Push(factor.value, across).along(design.x)

    def pull(self, push: Push) -> Bars:
        for design, factor in self.terms:
            if factor.live:
                yield factor, push.along(design.x)
            for column, slope in design.inputs:
                bar = push.along(slope().x)
                bar *= factor.value
                yield column, bar


@dataclass(frozen=True)
class Sum:
    """The weighted sum of a block over some of its rows."""

    weights: Traced
    rows: BoolArray
    block: Block

    @property
    def live(self) -> bool:
        return self.weights.live or self.block.live

    def pull(self, across: FloatArray) -> Bars:
        bar = self.block.combined(across)
        bar *= self.rows
        yield self.weights, bar
        del bar
        if self.block.live:
            yield from self.block.pull(Push(self.weights.value * self.rows, across))


def root(value: FloatArray, sums: Sequence[Sum], inverse: Callable[[], FloatArray]) -> Traced:
    """Coefficients at which the `sums` total zero. `inverse` is that of minus their slope."""
    inverse = cache(inverse)

    def pull(bar: FloatArray) -> Bars:
        for each in sums:
            yield from each.pull(bar @ inverse())

    return derived(value, sums, pull)


def glm_score(family: Family, y: Traced, eta: Traced) -> Traced:
    """The quasi-likelihood's slope in `eta`, which is linear in `y`."""
    score, curvature = glm.score_and_curvature(family, y.value, eta.value)
    return pointwise(score, (y, lambda: glm.score_slope(family, eta.value)), (eta, -curvature))


def glm_mean(family: Family, eta: Traced) -> Traced:
    if glm.is_least_squares(family):
        return eta
    return pointwise(family.mean(eta.value), (eta, lambda: glm.mean_slope(family, eta.value)))


def glm_variance(family: Family, mean: Traced) -> Traced:
    return pointwise(family.variance(mean.value), (mean, family.variance_slope(mean.value)))
