"""The hidden cells of a table, arranged so that work is done once for each pattern of gaps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.sampling import sums_by

# A pattern gets a matrix product of its own from this many multiplications on.
_WORTH_A_CALL = 2000


@dataclass(frozen=True)
class PatternGroup:
    """Rows that each hide m columns: one common pattern, or all the rare ones of that size."""

    cells: slice | IntArray  # Their (rows, m) cells, among all the cells.
    rows: IntArray
    columns: IntArray  # (patterns, m)
    pattern: IntArray  # Of each row.
    starts: IntArray  # Each pattern's first row, among the group's.


def rows_by_pattern(hidden: BoolArray) -> tuple[IntArray, IntArray]:
    """The rows of `hidden` (q, n) sorted by their pattern, and each pattern's number of rows."""
    bits = np.float32(2) ** np.arange(16, dtype=np.float32)  # Keys of 16 bits are quick to sort.
    chunks = (hidden[start : start + 16] for start in range(0, max(len(hidden), 1), 16))
    keys = np.array([bits[: len(each)] @ each.astype(np.float32) for each in chunks], np.uint16)
    order = np.lexsort(keys) if len(keys) > 1 else np.argsort(keys[0], kind="stable")
    keys = keys.take(order, axis=1)
    starts = np.flatnonzero(np.append(True, (keys[:, 1:] != keys[:, :-1]).any(axis=0)))
    return order, np.diff(starts, append=len(order))


class GapPatterns:
    """N hidden cells among n rows and q columns. Values on the cells have the shape (..., N).

    The cells of `whole` columns, which are hidden in every row, come first and in the rows' order.
    They are most of the cells, and so need no looking up. The rest follow group by group.

    `blocks` always means a symmetric matrix (m, m) for each pattern, in an array for each group.
    """

    def __init__(self, hidden: BoolArray) -> None:
        """`hidden` is (q, n)."""
        self.q, self.n = hidden.shape
        order, counts = rows_by_pattern(hidden)
        masks = hidden[:, order[np.cumsum(counts) - counts]].T
        is_whole, sizes = masks.min(axis=0), masks.sum(axis=1)
        self.whole, places = np.flatnonzero(is_whole), np.cumsum(is_whole) - 1
        is_common = (counts * sizes**2 >= _WORTH_A_CALL) | (sizes == len(self.whole))
        keys = np.where(is_common, -1 - np.arange(len(sizes)), sizes)
        of_row, self.groups = np.repeat(keys, counts), list[PatternGroup]()
        self._split = stop = len(self.whole) * self.n
        of_cells = [(np.tile(np.arange(self.n), len(self.whole)), self.whole.repeat(self.n))]
        for _, key in sorted(
            {*zip(sizes[sizes > 0].tolist(), keys[sizes > 0].tolist(), strict=True)}
        ):
            own, rows = np.flatnonzero(keys == key), order[of_row == key]
            columns = np.nonzero(masks[own])[1].reshape(len(own), -1)
            pattern, width = np.repeat(np.arange(len(own)), counts[own]), columns.shape[1]
            span = slice(stop, stop := stop + len(rows) * (width - len(self.whole)))
            cells: slice | IntArray = span
            if width > len(self.whole):
                each = columns[pattern]
                is_other = ~is_whole[each]
                of_cells.append((rows.repeat(width - len(self.whole)), each[is_other]))
                if self._split:
                    cells = (places[each] * self.n + rows[:, None]).ravel()
                    cells[is_other.ravel()] = np.arange(span.start, stop)
            self.groups.append(
                PatternGroup(cells, rows, columns, pattern, counts[own].cumsum() - counts[own])
            )
        self.rows, self.columns = (np.concatenate(each) for each in zip(*of_cells, strict=True))
        self.flat = self.columns * self.n + self.rows  # Positions in an array (q, n).
        self._rows, self._columns = self.rows[self._split :], self.columns[self._split :]

    def parts(self, values: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Views of `values` (k, N): (k, whole, n), and the other cells."""
        shape = len(values), len(self.whole), self.n
        return values[:, : self._split].reshape(shape), values[:, self._split :]

    def products(self, *pairs: tuple[FloatArray, FloatArray]) -> FloatArray:
        """(k, N): the sum over pairs of the cell's column's value (k, q) times its row's (k, n).

        Either of a pair may have a single line for all k.
        """
        found = np.empty((max(map(len, pairs[0])), len(self.rows)))
        whole, others = self.parts(found)
        for position, (of_column, of_row) in enumerate(pairs):
            dense = of_column[:, self.whole, None], of_row[:, None]
            looked_up = of_column.take(self._columns, axis=1), of_row.take(self._rows, axis=1)
            for total, factors in ((whole, dense), (others, looked_up)):
                if position:
                    total += np.multiply(*factors)
                else:
                    np.multiply(*factors, out=total)
        return found

    def blocks_of(self, matrix: FloatArray) -> list[FloatArray]:
        """Each pattern's rows and columns of a `matrix` (..., q, q)."""
        return [matrix[..., g.columns[:, :, None], g.columns[:, None]] for g in self.groups]

    def apply(self, blocks: Sequence[FloatArray], values: FloatArray) -> FloatArray:
        """Each row's block times its cells of `values` (k, N)."""
        found, k = np.empty_like(values, order="C"), len(values)
        for group, block in zip(self.groups, blocks, strict=True):
            if block.shape[1] == len(self.whole):  # Done for every row: later groups overwrite it.
                multiply = np.multiply if block.size == 1 else np.matmul
                multiply(block[0], self.parts(values)[0], out=self.parts(found)[0])
                continue
            own = _at(values, group.cells).reshape(k, len(group.rows), -1)
            if block.shape[1] == 1:
                own = own * block[group.pattern, 0]
            elif len(block) == 1:
                own = own @ block[0]
            else:
                own = (own.transpose(1, 0, 2) @ block[group.pattern]).transpose(1, 0, 2)
            found[:, group.cells] = own.reshape(k, -1)
        return found

    def masses(self, weights: FloatArray) -> list[np.ndarray]:
        """Each pattern's total of the rows' `weights`, shaped to multiply the blocks."""
        return [np.bincount(g.pattern, weights[g.rows])[:, None, None] for g in self.groups]

    def total(self, blocks: Sequence[FloatArray], k: int = 1) -> FloatArray:
        """(k, q, q): the sum of the blocks (k, patterns, m, m), each in its own place."""
        entries = np.hstack([np.zeros((k, 0)), *(block.reshape(k, -1) for block in blocks)])
        return sums_by(self._places, entries.T, self.q**2).T.reshape(k, self.q, self.q)

    @cached_property
    def _places(self) -> IntArray:
        each = [(g.columns[:, :, None] * self.q + g.columns[:, None]).ravel() for g in self.groups]
        return np.concatenate([np.zeros(0, dtype=np.intp), *each])

    def by_row(self, values: FloatArray) -> FloatArray:
        """(n,): each row's sum of `values` (N,)."""
        whole, others = self.parts(values[None])
        return np.bincount(self._rows, others[0], self.n) + whole[0].sum(axis=0)

    def crossing(self, vectors: Sequence[FloatArray]) -> sparse.csc_array:
        """The map from each pattern's u (m,) to the sum of u (c', 1), flattened from (q, q + 1).

        The patterns' `vectors` c are (patterns, 1, m) for each group.
        """
        values, places, sizes = [np.zeros(0)], [np.zeros(0, np.intp)], [np.zeros(1, np.intp)]
        for group, c in zip(self.groups, vectors, strict=True):
            count, m = group.columns.shape
            own, at = np.ones((count, m, m + 1)), np.full((count, m, m + 1), self.q)
            own[:, :, :m], at[:, :, :m] = c, group.columns[:, None]
            at += group.columns[:, :, None] * (self.q + 1)
            values.append(own.ravel())
            places.append(at.ravel())
            sizes.append(np.full(count * m, m + 1))
        ends = np.concatenate(sizes).cumsum()
        parts = np.concatenate(values), np.concatenate(places), ends
        return sparse.csc_array(parts, (self.q * (self.q + 1), len(ends) - 1))

    def by_column(self, values: FloatArray) -> FloatArray:
        """(k, q): each column's sum of `values` (k, N)."""
        whole, others = self.parts(values)
        found = sums_by(self._columns, others.T, self.q).T
        found[:, self.whole] = whole.sum(axis=2)
        return found

    def by_pattern(self, values: FloatArray) -> list[FloatArray]:
        """(k, patterns, m) for each group: the sums of `values` (k, N) over each pattern's rows."""
        found, whole = [], self.parts(values)[0]
        for group in self.groups:
            if group.columns.shape[1] == len(self.whole):
                found.append(whole.take(group.rows, axis=2).sum(axis=2)[:, None])
                continue
            own = _at(values, group.cells).reshape(len(values), len(group.rows), -1)
            found.append(np.add.reduceat(own, group.starts, axis=1))
        return found


class CellRows:
    """Each hidden cell's row of a `table` (D, n), looked up once for all the products with them."""

    def __init__(self, patterns: GapPatterns, table: FloatArray) -> None:
        self._patterns, self._table = patterns, table

    @cached_property
    def _by_column(self) -> list[tuple[int, IntArray, FloatArray]]:
        """The cells and their rows, for each column that is not whole."""
        rows, split = self._patterns.rows, len(self._patterns.whole) * self._patterns.n
        columns = self._patterns.columns[split:]
        order = np.argsort(columns.astype(np.int16), kind="stable") + split
        gathered, ends = self._table.take(rows[order], axis=1), np.bincount(columns).cumsum()
        spans = enumerate(pairwise([0, *ends.tolist()]))
        return [(j, order[a:b], gathered[:, a:b]) for j, (a, b) in spans if a < b]

    def outer(self, values: FloatArray) -> FloatArray:
        """(k, q, D): the sum over each column's cells of `values` (k, N) times their rows."""
        patterns = self._patterns
        found = np.zeros((len(values), patterns.q, len(self._table)))
        for place, column in enumerate(patterns.whole):
            found[:, column] = patterns.parts(values)[0][:, place] @ self._table.T
        for j, cells, rows in self._by_column:
            found[:, j] = values.take(cells, axis=1) @ rows.T
        return found

    def inner(self, matrices: FloatArray) -> FloatArray:
        """(k, N): the hidden cells of `matrices` (k, q, D) times the table."""
        patterns = self._patterns
        found = np.empty((len(matrices), len(patterns.rows)))
        patterns.parts(found)[0][:] = matrices[:, patterns.whole] @ self._table
        for j, cells, rows in self._by_column:
            found[:, cells] = matrices[:, j] @ rows
        return found


def _at(values: FloatArray, cells: slice | IntArray) -> FloatArray:
    return values[:, cells] if isinstance(cells, slice) else values.take(cells, axis=1)
