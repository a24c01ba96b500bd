"""One selection's balance equations: their solution, and its derivative."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.equations import Block, Push
from mrci.core.linalg import alone, gram, leverage, row_blocks, solve, take_rows
from mrci.core.tracing import Bars, Traced, derived
from mrci.core.weights import Solution, independent_directions
from mrci.errors import MrciError
from mrci.selection.moments import MomentMeans, Moments


@dataclass(frozen=True)
class Groups:
    """A selection's units in one sample. `base` is zero outside those at risk."""

    at_risk: BoolArray
    kept: BoolArray
    target: BoolArray
    base: Traced

    def shares(self, chosen: BoolArray) -> FloatArray:
        weights = self.base.value * chosen
        weights /= weights.sum()
        return weights

    @cached_property
    def kept_rows(self) -> IntArray:
        """Positions, which index several times faster than a mask."""
        return np.flatnonzero(self.kept)

    @cached_property
    def equal_weights(self) -> FloatArray:
        """The base weights of the kept units, scaled up to the target's total."""
        return self.shares(self.kept) * (self.base.value @ self.target)


class System:
    """The moments in an orthonormal basis, centred on the target.

    Units that are not `counted` add nothing to any moment but the propensities.
    """

    def __init__(
        self, groups: Groups, moments: Sequence[Moments], counted: BoolArray | None = None
    ) -> None:
        self.groups, self.moments = groups, moments
        ends = np.cumsum([0, *(len(each.mapping) for each in moments)])
        self._columns = [slice(start, stop) for start, stop in pairwise(ends)]
        self._rows = [
            groups.at_risk
            if counted is None or each.key[0] == "propensity"
            else groups.at_risk & counted
            for each in moments
        ]
        values, self._centre = self._centred([each.block for each in moments])
        deciding = values
        if any(each.exact for each in moments):
            deciding = self._centred([each.exact or each.block for each in moments])[0]
        self.directions = independent_directions(deciding[1:].T, groups.shares(groups.at_risk))
        for at in row_blocks(values.T):  # In place: this is the largest array of a fit.
            values[1 : 1 + self.rank, at] = self.directions.T @ values[1:, at]
        self.h = values[: 1 + self.rank].T

    def _centred(self, blocks: Sequence[Block]) -> tuple[FloatArray, FloatArray]:
        """A row of ones and a row for each moment, and the moments' means in the target."""
        whole = np.empty((1 + (self._columns[-1].stop if blocks else 0), len(self.groups.kept)))
        whole[0], values = 1, whole[1:]
        for each, block, at, rows in zip(
            self.moments, blocks, self._columns, self._rows, strict=True
        ):
            block.write(values[at])
            values[at] /= each.scale
            values[at, np.flatnonzero(~rows)] = 0
            if not np.isfinite(values[at].sum()):
                raise MrciError(
                    f"{each.who} gives values outside the range of the analysis family, so its "
                    "moments are undefined. Use links that keep to the range, such as each "
                    "family's default."
                )
        centre = values @ self.groups.shares(self.groups.target)
        values -= centre[:, None]
        return whole, centre

    @property
    def rank(self) -> int:
        return self.directions.shape[1]

    @property
    def contributing(self) -> frozenset[tuple[str, str]]:
        """The models whose moments are more than rounding."""
        pairs = zip(self.moments, self._columns, strict=True)
        return frozenset(each.key for each, at in pairs if self.directions[at].any())

    def on_kept(self) -> tuple[FloatArray, FloatArray]:
        """The arguments of the solvers."""
        groups = self.groups
        rows = groups.kept_rows
        weights = groups.base.value[rows]
        return take_rows(self.h, rows), weights / weights.sum()

    def means(self, weights: FloatArray) -> MomentMeans:
        groups = self.groups
        shares = [
            groups.shares(groups.at_risk),
            groups.shares(groups.kept),
            weights / weights.sum(),
        ]
        h, back = self.h[:, 1:], (self.directions / np.sum(self.directions**2, axis=0)).T
        means = np.array([each @ h for each in shares]) @ back
        return MomentMeans.of(self.moments, self._centre, means, back.T @ gram(h, shares[0]) @ back)

    def weights(self, solution: Solution, leverage_power: float) -> Traced:
        """The weights, zero outside the kept units, with their derivative."""
        groups = self.groups
        values = groups.equal_weights.copy()
        values[groups.kept_rows] *= solution.factors
        triples = zip(self.moments, self._columns, self._rows, strict=True)
        blocks = [
            (each.block, self.directions[at] / each.scale, rows)
            for each, at, rows in triples
            if each.block.live and self.directions[at].any()
        ]
        slopes = _Slopes(groups, self.h, blocks, solution, values, leverage_power)
        return derived(values, [groups.base, *(block for block, _, _ in blocks)], slopes.pull)


@dataclass
class _Slopes:
    """The backward step. Regress the weights' bar on the moments: the fit passes to every target
    unit, and the residual to the kept ones."""

    groups: Groups
    h: FloatArray
    blocks: list[tuple[Block, FloatArray, BoolArray]]
    solution: Solution
    weights: FloatArray
    leverage_power: float

    @cached_property
    def _steepness(self) -> FloatArray:
        """Minus each weight's slope in its own z."""
        kept, steepness = self.groups.kept_rows, self.groups.equal_weights.copy()
        steepness[kept] *= self.solution.form.factors((self.h @ self.solution.eta)[kept])[1]
        return steepness

    @cached_property
    def _inverse(self) -> FloatArray:
        identity = np.eye(self.h.shape[1])
        ridge = self.solution.ridge * self.weights.sum() * (identity - np.diag(identity[0]))
        return solve(gram(self.h, self._steepness) + ridge, identity)

    @cached_property
    def _ratio(self) -> FloatArray:
        """Each weight over its base weight, enlarged for the unit's leverage among the moments.

        The regression shrinks the residuals of heavy units most. A power of 1/2 undoes that as HC2
        does, and 1 as HC3 does. Only the weight borrowed from other units is enlarged, or the
        factor would compound over selections that lose next to nobody.
        """
        groups = self.groups
        ratio = self.weights / np.where(self.weights > 0, groups.base.value, 1.0)
        if not self.leverage_power or self.h.shape[1] == 1:
            return ratio
        leverages = leverage(self.h, self._steepness)
        factors = np.where(alone(leverages), 1.0, 1 - leverages) ** -self.leverage_power
        return ratio + (ratio - groups.target) * (factors - 1)

    def pull(self, bar: FloatArray) -> Bars:
        groups, base = self.groups, self.groups.base
        across = (bar * self._steepness) @ self.h @ self._inverse
        fit = across @ self.h.T
        bar -= fit
        fit *= groups.target
        fit += bar * self._ratio
        if np.isfinite(self.solution.form.taper):  # The taper is relative to equal weights.
            totals = groups.target / (base.value @ groups.target)
            fit += np.outer(bar @ self.weights, totals - groups.kept / (base.value @ groups.kept))
        yield base, fit
        del fit
        bar *= -self._steepness
        shortfall = base.value * groups.target - self.weights
        for block, directions, rows in self.blocks:
            residual = bar if rows is groups.at_risk else bar * rows
            tilt = directions @ self.solution.eta[1:]
            yield from block.pull(
                Push(shortfall * rows, across[:, 1:] @ directions.T, tilt, residual)
            )
