"""From the rows of a table to the units that selections work on: rows, or subjects."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from mrci.arrays import IntArray
from mrci.formula import Column, Response, Table
from mrci.inputs.arms import Arms
from mrci.inputs.schedule import Schedule
from mrci.inputs.units import Units
from mrci.models.sample import RESPONSE


@dataclass(frozen=True)
class Layout:
    """What the fit learnt about its columns, so that test data is laid out the same way."""

    response: Response
    columns: tuple[str, ...]
    schedule: Schedule | None = None
    arms: Arms | None = None
    stand_ins: Mapping[str, Column] = field(default_factory=dict)  # A value for the gaps.

    def units(self, table: Table) -> Units:
        """Columns that the table lacks are left out."""
        present = [name for name in self.columns if name in table]
        if self.schedule:
            units = self.schedule.widen(table, present, self.response)
        else:
            y = Column(self.response.values(table))
            rows, each = table.select(present).replace({RESPONSE: y}), np.arange(table.n_rows)
            units = Units(rows, rows, rows.index, each, each[None])
        if self.arms:
            units = replace(units, table=units.table.replace(self.arms.columns(units.table)))
        return self.completed(units)

    def completed(self, units: Units) -> Units:
        """With the columns that the stand-ins add."""
        table, added = units.table, dict[str, Column]()
        for name, stand_in in self.stand_ins.items():
            if name in table:
                column = table.unchecked(name)
                column = column.with_levels(stand_in.levels) if stand_in.levels else column
                gaps = np.isnan(column.values)
                added[name] = replace(column, values=np.where(gaps, stand_in.values, column.values))
                added[indicator_of(name)] = Column(gaps.astype(float))
        return replace(units, table=table.replace(added)) if added else units

    def steady(self, columns: Iterable[str]) -> list[str]:
        """Those with one value for each unit."""
        changing = {*self.schedule.varying, *self.schedule.by_visit} if self.schedule else set()
        return [name for name in columns if name not in changing]

    @property
    def branch_columns(self) -> list[str]:
        return [each.column for each in (self.arms, self.schedule) if each]

    def branch_of(self, table: Table) -> IntArray:
        """For each row, the position of the branch that it names; -1 if it names none."""
        codes = self.arms.codes(table) if self.arms else np.zeros(table.n_rows, dtype=np.intp)
        if self.schedule is None:
            return codes
        visits = self.schedule.codes(table)
        return np.where(codes < 0, -1, codes * len(self.schedule.labels) + visits)


def indicator_of(name: str) -> str:
    return f"{name} is missing"
