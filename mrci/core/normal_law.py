"""One normal law for D columns with gaps anywhere, and what it expects in the gaps.

A table is (D, n). Its first rows are complete, and one of them is a constant, so a law with a mean
of zero is a regression of the last q on those. With second moments M and Λ = M⁻¹, a row that hides
the columns H and shows the columns O has

    C = (Λ_HH)⁻¹,    E[z_H | O] = -C Λ_HO z_O,    Cov(z_H | O) = C.

Only Λ's last q rows are needed. They are called the `precision` (q, D).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse

from mrci.arrays import FloatArray
from mrci.core.patterns import CellRows, GapPatterns
from mrci.core.tracing import Bars, Traced, derived


@dataclass(frozen=True)
class Conditional:
    """The law of each row's hidden cells given the others."""

    patterns: GapPatterns
    table: FloatArray  # (D, n), with each hidden cell at its expectation.
    covariances: list[FloatArray]  # C, for each pattern.
    precision: Traced
    cells: Traced  # (N,): those expectations.

    @classmethod
    def of(cls, table: FloatArray, patterns: GapPatterns, precision: Traced) -> Conditional:
        """Whatever `table` has in a hidden cell is ignored. Their slope is dẑ = -C dΛ ẑ."""
        table, first = table.copy(order="C"), len(table) - patterns.q
        hideable = table[first:].reshape(-1)
        hideable[patterns.flat] = 0
        covariances = [_inverses(each) for each in patterns.blocks_of(precision.value[:, first:])]
        pushes = (precision.value @ table).take(patterns.flat)
        hideable[patterns.flat] = values = -patterns.apply(covariances, pushes[None])[0]

        rows = CellRows(patterns, table)

        def pull(bar: FloatArray) -> Bars:
            yield precision, -rows.outer(patterns.apply(covariances, bar))

        return cls(patterns, table, covariances, precision, derived(values, [precision], pull))

    @cached_property
    def cell_rows(self) -> CellRows:
        return CellRows(self.patterns, self.table)

    def fixed(self) -> Conditional:
        """The same, as a constant."""
        constants = Traced(self.precision.value), Traced(self.cells.value)
        return Conditional(self.patterns, self.table, self.covariances, *constants)

    def recentred(self, shown: Conditional, weights: Traced) -> Conditional:
        """The same, with the gaps of the rows that have weight at the means that `shown` gives.

        `shown` hides less. Each column's gaps all move alike, so no row learns what it hides.
        """
        patterns, gaps = self.patterns, shown.patterns
        positions = np.zeros(patterns.q * patterns.n, dtype=np.intp)
        positions[patterns.flat] = np.arange(len(patterns.flat))
        positions, mass = positions[gaps.flat], weights.take(gaps.rows)
        is_moved = np.zeros(len(patterns.flat))
        is_moved[positions] = mass.value > 0

        def by_column(values: Traced) -> Traced:
            sums = gaps.by_column(values.value[None])[0]
            return derived(sums, [values], lambda bar: [(values, bar[:, gaps.columns])])

        totals = by_column((shown.cells - self.cells.take(positions)) * mass)
        sizes = by_column(mass)
        cells = (
            self.cells + (totals / (sizes + (sizes.value == 0))).take(patterns.columns) * is_moved
        )
        table = self.table.copy()
        table[len(table) - patterns.q :].reshape(-1)[patterns.flat] = cells.value
        return Conditional(patterns, table, self.covariances, self.precision, cells)

    def covariance_with(self, direction: Traced) -> Traced:
        """c = C t on the cells (N,), for t (q,). Its slope is dc = C dt - C dΛ c."""
        patterns, first = self.patterns, len(self.table) - self.patterns.q
        values = patterns.apply(self.covariances, direction.value[None, patterns.columns])[0]

        @cache
        def with_c() -> sparse.csc_array:
            each = zip(self.covariances, patterns.groups, strict=True)
            return patterns.crossing([direction.value[g.columns][:, None] @ c for c, g in each])

        def pull(bar: FloatArray) -> Bars:
            pairs, k = zip(self.covariances, patterns.by_pattern(bar), strict=True), len(bar)
            lifted = [(c @ sums.transpose(1, 2, 0)).reshape(-1, k) for c, sums in pairs]
            found = (with_c() @ np.vstack([np.zeros((0, k)), *lifted])).T.reshape(k, patterns.q, -1)
            if direction.live:
                yield direction, found[:, :, -1].copy()
            if self.precision.live:
                whole = np.zeros((k, *self.precision.value.shape))
                whole[:, :, first:] = -found[:, :, :-1]
                yield self.precision, whole

        return derived(values, [direction, self.precision], pull)

    def spread_out(self, values: FloatArray) -> FloatArray:
        """(q, n): `values` in the hidden cells, and zero in the others."""
        whole = np.zeros((self.patterns.q, self.patterns.n))
        whole.reshape(-1)[self.patterns.flat] = values
        return whole

    def along(self, cells: Traced, direction: Traced) -> Traced:
        """(n,): each row's sum of its `cells` (N,) times their columns' `direction` (q,)."""
        patterns, own = self.patterns, direction.value[self.patterns.columns]

        def pull(bar: FloatArray) -> Bars:
            bar = bar.take(patterns.rows, axis=1)
            if direction.live:
                yield direction, patterns.by_column(bar * cells.value)
            yield cells, np.multiply(bar, own, out=bar)

        return derived(patterns.by_row(cells.value * own), [cells, direction], pull)


def _inverses(blocks: FloatArray) -> FloatArray:
    return 1 / blocks if blocks.shape[1] == 1 else np.linalg.inv(blocks)
