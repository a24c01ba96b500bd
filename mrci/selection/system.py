"""One selection's balance equations: the moments, on a basis that the solver can use."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.blocks import Block
from mrci.core.linalg import row_blocks, take_rows, times, triangle
from mrci.core.tracing import Traced
from mrci.core.weights import Solution, independent_directions
from mrci.errors import MrciError
from mrci.selection.moments import MomentMeans, Moments


@dataclass(frozen=True)
class SelectionUnits:
    """A selection's units in one sample. `base` is zero outside those at risk."""

    at_risk: BoolArray
    kept: BoolArray
    target: BoolArray
    base: Traced
    kept_rows: IntArray  # Their positions.

    @property
    def on_target(self) -> FloatArray:
        """The base weights, zero outside the target."""
        return self.base.value if self.target is self.at_risk else self.base.value * self.target

    def spread(self, values: FloatArray) -> FloatArray:
        """From the kept units to all."""
        whole = np.zeros(len(self.kept))
        whole[self.kept_rows] = values
        return whole


class System:
    """h = (1, (H - its mean on the target) @ directions), of shape (n, 1 + rank).

    The directions make the moments orthonormal among the units at risk, and drop redundant ones.
    """

    def __init__(
        self, groups: SelectionUnits, moments: Sequence[Moments], redundant: float
    ) -> None:
        self.groups, self.moments = groups, moments
        ends = np.cumsum([0, *(len(each.mapping) for each in moments)])
        self._columns = [slice(start, stop) for start, stop in pairwise(ends)]
        base = groups.base.value
        self.total = float(groups.on_target.sum())
        values, self._centre = self._centred([each.block for each in moments])
        self._is_drawn, deciding = any(each.exact for each in moments), values
        if self._is_drawn:
            deciding = self._centred([each.exact or each.block for each in moments])[0]
        self.directions = independent_directions(deciding[1:].T, base / base.sum(), redundant)
        for at in row_blocks(values.T):  # In place: this is the largest array of a fit.
            values[1 : 1 + self.rank, at] = times(values[1:, at].T, self.directions).T
        self.h = values[: 1 + self.rank].T
        own = base.take(groups.kept_rows)
        # The arguments of the solvers.
        self.on_kept = take_rows(self.h, groups.kept_rows), own / own.sum()

    def _centred(self, blocks: Sequence[Block]) -> tuple[FloatArray, FloatArray]:
        """A row of ones and a row for each moment, and the moments' means in the target."""
        groups = self.groups
        whole = np.empty((1 + (self._columns[-1].stop if blocks else 0), len(groups.kept)))
        whole[0], weights, centre = 1, groups.on_target, np.empty(len(whole) - 1)
        for each, block, at in zip(self.moments, blocks, self._columns, strict=True):
            values = whole[1:][at]
            block.write(values)
            if each.scale != 1:
                values *= 1 / each.scale
            with np.errstate(invalid="ignore", over="ignore"):
                totals = values @ weights
                if not np.isfinite(totals).all():
                    values[:, ~groups.at_risk] = 0
                    totals = values @ weights
            if not (np.abs(totals) < 1e150).all():  # Their squares must not overflow either.
                raise MrciError(
                    f"{each.who} gives values outside the range of the analysis family, so its "
                    "moments are undefined. Use links that keep to the range, such as each "
                    "family's default."
                )
            centre[at] = totals / self.total
            values -= centre[at, None]
        return whole, centre

    @property
    def rank(self) -> int:
        return self.directions.shape[1]

    @property
    def contributing(self) -> frozenset[tuple[str, str]]:
        """The models whose moments are more than rounding."""
        pairs = zip(self.moments, self._columns, strict=True)
        return frozenset(each.key for each, at in pairs if self.directions[at].any())

    @property
    def live_blocks(self) -> list[tuple[Block, FloatArray]]:
        """Those that move the weights, each with its map to the basis."""
        return [
            (each.block, self.directions[at] / each.scale)
            for each, at in zip(self.moments, self._columns, strict=True)
            if each.block.live and self.directions[at].any()
        ]

    @cached_property
    def _back(self) -> FloatArray:
        """(rank, q): from the orthonormal moments to the centred ones."""
        return (self.directions / (self.directions * self.directions).sum(axis=0)).T

    def inverse_propensity(self) -> FloatArray | None:
        """The eta at which 1 / z is the inverse of the propensity that varies most."""
        pairs = zip(self.moments, self._columns, strict=True)
        own = [at.start for each, at in pairs if each.key[0] == "propensity"]
        slopes = [self._back[:, j] / self._centre[j] for j in own if self._centre[j] > 0]
        return np.append(1.0, max(slopes, key=lambda each: each @ each)) if slopes else None

    def means(self, solution: Solution) -> MomentMeans:
        groups, (kept, shares), back = self.groups, self.on_kept, self._back
        base, means = groups.base.value, np.zeros((3, 1 + self.rank))
        if groups.target is not groups.at_risk:
            means[0] = base @ self.h / base.sum()
        means[1:] = shares @ kept, (shares * solution.factors) @ kept
        root = back
        if self._is_drawn:  # Then only the exact moments are orthonormal.
            root = triangle(self.h[:, 1:], base / base.sum()) @ back
        return MomentMeans.of(self.moments, self._centre, means[:, 1:] @ back, root)
