"""The table of units, and how it relates to the rows of the data."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, IntArray
from mrci.formula import Column, Table


@dataclass(frozen=True)
class Units:
    table: Table
    rows: Table  # The data's own rows, with the response's values.
    index: pd.Index  # Of the units.
    of_row: IntArray  # Each row's unit.
    row_at: IntArray  # (visits, units): the row, or -1 where there is none.

    @property
    def first_rows(self) -> IntArray:
        return self.row_at.max(axis=0)

    def where(self, chosen: BoolArray) -> Units:
        """Only these units. The rows stay as they are, and those of the others get the unit -1."""
        if chosen.all():
            return self
        kept, position = np.flatnonzero(chosen), np.where(chosen, np.cumsum(chosen) - 1, -1)
        table, index = self.table.take(kept), self.index[kept]
        return Units(table, self.rows, index, position[self.of_row], self.row_at[:, kept])


def typical(column: Column) -> Column:
    """A column of one value that occurs: the median, or the commonest level."""
    seen = np.sort(column.values[~np.isnan(column.values)])
    value = seen[len(seen) // 2] if column.levels is None else column.level_counts().argmax()
    return replace(column, values=np.array([float(value)]))
