"""A sample's columns and designs, each made when it is first needed.

A design is learnt once, on all units. Rows taken from a store copy what they need from its arrays,
so none can lose a level or move a knot. A design is built again only where a column has changed.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.glm import Linear, rows_of
from mrci.errors import MrciError
from mrci.formula import Column, Matrix, Table
from mrci.models.predictors import Predictors


@dataclass(frozen=True)
class Patched(Linear):
    """Each of the `gaps` holds a copy of a whole row, which is in range for every family."""

    gaps: BoolArray | None = None

    def take(self, rows: IntArray) -> Patched:
        own, gaps = rows_of(self, rows), None if self.gaps is None else self.gaps.take(rows)
        return Patched(own.x, own.offset, gaps if gaps is not None and gaps.any() else None)


def patched(design: Linear, unusable: BoolArray | None = None) -> Patched:
    """Takes over the array of a design that is NaN throughout each row with a gap."""
    x, offset = design.x, design.offset
    gaps = np.isnan(x[:, 0]) if isinstance(offset, float) else np.isnan(x[:, 0] + offset)
    if unusable is not None:
        gaps |= unusable
    if not gaps.any():
        return Patched(x, offset)
    if not isinstance(offset, float):
        offset = overwrite(offset.copy(), gaps)
    return Patched(overwrite(x, gaps), offset, gaps)


def overwrite(values: FloatArray, gaps: BoolArray) -> FloatArray:
    """Puts a copy of the first other row in the `gaps`, or ones if there is none."""
    rows, first = np.flatnonzero(gaps), gaps.argmin()
    for column in np.atleast_2d(values.T):
        column[rows] = 1.0 if gaps[first] else column[first]
    return values


@dataclass(eq=False)
class Store:
    source: Table | Store
    rows: IntArray | None = None  # Of the source; None for all of them.
    changed: Mapping[str, Column] = field(default_factory=dict)
    filled_by: str = ""
    designs: dict[tuple[Predictors, bool], Patched] = field(default_factory=dict, repr=False)

    def take(self, rows: IntArray) -> Store:
        return Store(self, rows, filled_by=self.filled_by)

    def fill(self, columns: Mapping[str, FloatArray], by: str) -> Store:
        changed = {name: self._like(name, values) for name, values in columns.items()}
        return Store(self, None, changed, by)

    def view(self, pairs: Iterable[tuple[str, str]]) -> Store:
        return Store(self, None, {name: self._like(own, self.column(own)) for name, own in pairs})

    def _like(self, name: str, values: FloatArray) -> Column:
        """A column of the same type and levels."""
        if isinstance(self.source, Table):
            return replace(self.source.unchecked(name), values=values)
        if name in self.changed:
            return replace(self.changed[name], values=values)
        return self.source._like(name, values)

    @cached_property
    def table(self) -> Table:
        if isinstance(self.source, Table):
            return self.source
        table = self.source.table if self.rows is None else self.source.table.take(self.rows)
        return table.replace(self.changed) if self.changed else table

    def column(self, name: str) -> FloatArray:
        if isinstance(self.source, Table):
            return self.source.unchecked(name).values
        if name in self.changed:
            return self.changed[name].values
        values = self.source.column(name)
        return values if self.rows is None else values.take(self.rows)

    def design(self, predictors: Predictors, raw: bool = False) -> Patched:
        """In its orthonormal basis; or `raw`, with NaN in each column that has a gap."""
        if (predictors, raw) in self.designs:
            return self.designs[predictors, raw]
        if isinstance(self.source, Table) or not self.changed.keys().isdisjoint(predictors.columns):
            matrix = self._build(predictors, whole_rows=not raw)
            own = predictors.raw(matrix)
            design = Patched(own.x, own.offset) if raw else patched(predictors.linear(matrix))
        else:
            design = self.source.design(predictors, raw)
            design = design if self.rows is None else design.take(self.rows)
        self.designs[predictors, raw] = design
        return design

    def slope(self, predictors: Predictors, column: str) -> Linear:
        """The design's slope in a column. A term can be any code, so it may take a difference."""
        if (constant := predictors.constant_slope(column)) is not None:
            return Linear(constant)
        values = self.column(column)
        spread = values.std() or 1.0
        # Away from zero, where the domain of a logarithm or a root ends.
        moved = values + np.copysign(1e-6 * np.clip(abs(values), 1e-4 * spread, spread), values)
        before = self.design(predictors)
        after = self.fill({column: moved}, self.filled_by).design(predictors)
        step = moved - values
        slopes = (after.x - before.x) / step[:, None], (after.offset - before.offset) / step
        return Linear(*map(np.nan_to_num, slopes))  # A row with a gap gets no weight.

    def _build(self, predictors: Predictors, whole_rows: bool) -> Matrix:
        try:
            return predictors.design.build(self.table, whole_rows)
        except MrciError as error:
            if not self.filled_by:
                raise
            raise MrciError(
                f"{self.filled_by} imputes values that a term cannot take. Use a GLM whose family "
                'has the right range, such as family="gamma" for a positive column, or pass '
                'order="auto", which models each term as it stands. What follows counts imputed '
                f"values, not your rows.\n{error}"
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        """Without what can be derived again. All units' designs stay, so workers get arrays."""
        state = {name: value for name, value in self.__dict__.items() if name != "table"}
        return state if isinstance(self.source, Table) else state | {"designs": {}}
