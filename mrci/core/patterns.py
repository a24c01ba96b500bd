"""The hidden cells of a table, arranged so that work is done once for each pattern of gaps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mrci.arrays import BoolArray, FloatArray, IntArray

# A pattern gets a matrix product of its own from this many multiplications on.
_WORTH_A_CALL = 2000


@dataclass(frozen=True)
class PatternGroup:
    """Rows that each hide m columns: one common pattern, or all the rare ones of that size."""

    cells: slice  # Their (rows, m) cells, among all the cells.
    rows: IntArray
    columns: IntArray  # (patterns, m)
    pattern: IntArray  # Of each row.


def rows_by_pattern(hidden: BoolArray) -> tuple[IntArray, IntArray]:
    """The rows of `hidden` (q, n) sorted by their pattern, and each pattern's number of rows."""
    keys = np.packbits(hidden, axis=0) if len(hidden) else np.zeros((1, hidden.shape[1]), np.uint8)
    order = np.lexsort(keys)
    keys = keys.take(order, axis=1)
    starts = np.flatnonzero(np.append(True, (keys[:, 1:] != keys[:, :-1]).any(axis=0)))
    return order, np.diff(starts, append=len(order))


class GapPatterns:
    """N hidden cells among n rows and q columns. Values on the cells have the shape (..., N).

    `blocks` always means a symmetric matrix (m, m) for each pattern, in an array for each group.
    """

    def __init__(self, hidden: BoolArray) -> None:
        """`hidden` is (q, n)."""
        self.q, self.n = hidden.shape
        order, counts = rows_by_pattern(hidden)
        masks = hidden[:, order[np.cumsum(counts) - counts]].T
        sizes = masks.sum(axis=1)
        keys = np.where(counts * sizes**2 >= _WORTH_A_CALL, -1 - np.arange(len(sizes)), sizes)
        of_row, self.groups, stop = np.repeat(keys, counts), list[PatternGroup](), 0
        for key in np.unique(keys[sizes > 0]):
            own, rows = np.flatnonzero(keys == key), order[of_row == key]
            columns = np.nonzero(masks[own])[1].reshape(len(own), -1)
            cells = slice(stop, stop := stop + len(rows) * columns.shape[1])
            pattern = np.repeat(np.arange(len(own)), counts[own])
            self.groups.append(PatternGroup(cells, rows, columns, pattern))
        none = [np.zeros(0, dtype=np.intp)]
        self.rows = np.concatenate(none + [g.rows.repeat(g.columns.shape[1]) for g in self.groups])
        self.columns = np.concatenate(none + [g.columns[g.pattern].ravel() for g in self.groups])
        self.flat = self.columns * self.n + self.rows  # Positions in an array (q, n).

    def blocks_of(self, matrix: FloatArray) -> list[FloatArray]:
        """Each pattern's rows and columns of a `matrix` (..., q, q)."""
        return [matrix[..., g.columns[:, :, None], g.columns[:, None]] for g in self.groups]

    def apply(self, blocks: Sequence[FloatArray], values: FloatArray) -> FloatArray:
        """Each row's block times its cells of `values` (k, N)."""
        found, k = np.empty_like(values, order="C"), len(values)
        for group, block in zip(self.groups, blocks, strict=True):
            own = values[:, group.cells].reshape(k, len(group.rows), -1)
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
        return (self._places @ entries.T).T.reshape(k, self.q, self.q)

    @cached_property
    def _places(self) -> sparse.csc_array:
        each = [(g.columns[:, :, None] * self.q + g.columns[:, None]).ravel() for g in self.groups]
        return _summing(np.concatenate([np.zeros(0, dtype=np.intp), *each]), self.q**2)

    def by_row(self, values: FloatArray) -> FloatArray:
        """(n,): each row's sum of `values` (N,)."""
        return np.bincount(self.rows, values, self.n).astype(float, copy=False)

    def by_column(self, values: FloatArray) -> FloatArray:
        """(k, q): each column's sum of `values` (k, N)."""
        return (self._of_columns @ values.T).T

    @cached_property
    def _of_columns(self) -> sparse.csc_array:
        return _summing(self.columns, self.q)

    @cached_property
    def _column_cells(self) -> list[tuple[int, IntArray, IntArray]]:
        order = np.argsort(self.columns.astype(np.int16), kind="stable")
        parts = np.split(order, np.bincount(self.columns, minlength=self.q).cumsum()[:-1])
        return [(j, cells, self.rows[cells]) for j, cells in enumerate(parts) if len(cells)]

    def outer(self, values: FloatArray, table: FloatArray) -> FloatArray:
        """(k, q, D): the sum over each column's cells of `values` (k, N) times its row of `table`,
        which is (D, n)."""
        found = np.zeros((len(values), self.q, len(table)))
        for j, cells, rows in self._column_cells:
            found[:, j] = values.take(cells, axis=1) @ table.take(rows, axis=1).T
        return found

    def inner(self, matrices: FloatArray, table: FloatArray) -> FloatArray:
        """(k, N): the hidden cells of `matrices` (k, q, D) times `table` (D, n)."""
        found = np.empty((len(matrices), len(self.rows)))
        for j, cells, rows in self._column_cells:
            found[:, cells] = matrices[:, j] @ table.take(rows, axis=1)
        return found


def _summing(codes: IntArray, count: int) -> sparse.csc_array:
    n = len(codes)
    return sparse.csc_array((np.ones(n), codes, np.arange(n + 1)), (count, n))
