"""What the families of a response with K levels share.

A row's response is given as its *shares* s (K, n): the indicator of its level, or each level's
chance. The log-likelihood Σ_k s_k log p_k is linear in them, so an expected score is the score at
the expected shares.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Moving
from mrci.core.families import OfChances
from mrci.core.glm import Fit, Linear
from mrci.core.linalg import MANY_ROWS, THINNED, null_space
from mrci.core.newton import maximise
from mrci.core.parts import Designs, Factors, Totals
from mrci.core.tracing import Bars, Traced, derived


def indicators(support: FloatArray, y: FloatArray) -> FloatArray:
    """The shares (K, n) of values that are known."""
    return (support[:, None] == y).astype(float)


def picked(chances: Traced, support: FloatArray, wanted: FloatArray) -> Traced:
    """From chances of the values in `support` to those of the `wanted` values, 0 for any other."""
    if np.array_equal(support, wanted):
        return chances
    matrix = indicators(wanted, support)
    return derived(matrix @ chances.value, [chances], lambda bar: [(chances, matrix.T @ bar)])


class OfLevels(OfChances):
    """K - 1 indices η_j give the chances p_k of K levels."""

    links: ClassVar[tuple[str, ...]] = ("logit",)
    is_ordered: ClassVar[bool] = False
    takes_offset: ClassVar[bool] = False

    def designs(self, design: Linear, n_levels: int) -> Designs:
        """By default each index has coefficients of its own for the whole design."""
        return Designs(design, copies=n_levels - 1)

    @abstractmethod
    def chances(self, design: Moving, coef: Traced) -> Traced:
        """p (K, n)."""

    @abstractmethod
    def factors(self, shares: FloatArray, etas: Sequence[FloatArray]) -> Factors:
        """r_j, the log-likelihood's slope in η_j; and b_jl = -∂r_j/∂η_l."""

    @abstractmethod
    def start(self, design: Linear, totals: FloatArray) -> FloatArray:
        """Parameters that give every row about the levels' shares of these `totals` (K,)."""

    @abstractmethod
    def separated(self, design: Linear, shares: FloatArray, coef: FloatArray) -> BoolArray | None:
        """Rows such that the others leave free every coefficient that has no finite estimate."""

    def scores(self, shares: Traced, etas: Sequence[Traced]) -> list[Traced]:
        """Each r_j, traced. Its slope in a level's share is its value in a row of that level."""
        values = [each.value for each in etas]
        scores, bends = self.factors(shares.value, values)
        units = np.eye(len(shares.value))[:, :, None] if shares.live else ()
        by_level = [self.factors(unit, values)[0] for unit in units]

        def pull(j: int, bar: FloatArray) -> Bars:
            if shares.live:
                yield shares, bar[:, None] * np.array([own[j] for own in by_level])
            for eta, bend in zip(etas, bends[j], strict=True):
                if eta.live and np.any(bend):
                    yield eta, bar * -bend

        return [derived(r, [shares, *etas], partial(pull, j)) for j, r in enumerate(scores)]

    def derivatives(
        self, design: Linear, shares: FloatArray, weights: FloatArray, coef: FloatArray
    ) -> Totals:
        """Σ w U (P,) and minus its slope (P, P)."""
        designs = self.designs(design, len(shares))
        return designs.totals(self.factors(shares, designs.etas(coef)), weights)

    def fit(
        self,
        design: Linear,
        shares: FloatArray,
        weights: FloatArray,
        start: FloatArray | None = None,
        offset: FloatArray | None = None,
    ) -> Fit:
        """The root of Σ w U + offset. The `weights` sum to 1."""

        def derivatives(coef: FloatArray) -> Totals:
            total, slope = self.derivatives(design, shares, weights, coef)
            return total if offset is None else total + offset, slope

        if start is None and len(weights) > MANY_ROWS:
            start = self._first_fit(design, shares, weights)
        first = self.start(design, shares @ weights) if start is None else start
        optimum = maximise(derivatives, first)
        return Fit(optimum.point, optimum.converged, self.separated(design, shares, optimum.point))

    def _first_fit(
        self, design: Linear, shares: FloatArray, weights: FloatArray
    ) -> FloatArray | None:
        """The fit to a few of the rows, unless it leaves some of the others far off."""
        few, own = design.thinned(), weights[THINNED]
        if not (shares[:, THINNED] @ own).all() or null_space(few.x).size:
            return None
        fit = self.fit(few, shares[:, THINNED], own / own.sum())
        is_near = np.ptp(self.designs(design, len(shares)).etas(fit.coef)) < 25
        return fit.coef if fit.converged and fit.separated is None and is_near else None

    def effects(self, coef: FloatArray, rank: int) -> FloatArray:
        """A view of the design's coefficients among the parameters: a column for each index."""
        return coef.reshape(-1, rank).T
