"""Rows of the data as arrays: all of them, a fold, a resample, new data or integration nodes.

Each design is built once, on all rows. A sample taken from another copies the rows it needs from
that one's arrays, when it first needs them.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.basis import Basis
from mrci.core.glm import Linear
from mrci.core.linalg import null_space, take_rows
from mrci.errors import MrciError
from mrci.formula import Design, Matrix, Table

Value = TypeVar("Value")


@dataclass(frozen=True, eq=False)
class Predictors:
    """A formula's right side, and the basis that fits work in."""

    design: Design
    basis: Basis
    has_offset: bool

    @property
    def columns(self) -> tuple[str, ...]:
        return self.design.columns

    @property
    def rank(self) -> int:
        return len(self.basis.kept)

    @property
    def feature_names(self) -> tuple[str, ...]:
        return self.design.names[self.design.has_intercept :]

    @cached_property
    def without_offset(self) -> Predictors:
        """For a model of something other than the response, to which the offset belongs."""
        return replace(self, has_offset=False) if self.has_offset else self

    def linear(self, matrix: Matrix) -> Linear:
        offset = matrix.offset if self.has_offset and matrix.offset is not None else 0.0
        return Linear(self.basis.transform(matrix.values), offset)


@dataclass(eq=False)
class Sample:
    """Rows with their position in the data (`ids`, -1 for new data), response and completeness."""

    ids: IntArray
    y: FloatArray
    complete: BoolArray
    source: Table | Sample
    rows: IntArray | None = None  # Of the source sample; None for all of them.
    filled: dict[str, FloatArray] = field(default_factory=dict)
    filled_by: str = ""
    _memory: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.ids)

    def take(self, rows: IntArray) -> Sample:
        ids, y, complete = self.ids[rows], self.y[rows], self.complete[rows]
        return Sample(ids, y, complete, self, rows, filled_by=self.filled_by)

    def where(self, chosen: BoolArray) -> Sample:
        return self if chosen.all() else self.take(np.flatnonzero(chosen))

    def fill(self, column: str | None, values: FloatArray, is_response: bool, by: str) -> Sample:
        """These rows with an incomplete column, the response or both set to `values`."""
        filled = {} if column is None else {column: values}
        y = values if is_response else self.y
        return Sample(self.ids, y, self.complete, self, filled=filled, filled_by=by)

    @property
    def complete_cases(self) -> Sample:
        if self.complete.all():
            return self
        # The child reads from a twin, not from self: a cycle would keep big arrays alive.
        return self.remember("complete", lambda: self._twin().where(self.complete))

    def _twin(self) -> Sample:
        twin = replace(self, _memory={})
        twin.__dict__["_arrays"] = self._arrays
        return twin

    @cached_property
    def table(self) -> Table:
        if isinstance(self.source, Table):
            return self.source
        table = self.source.table if self.rows is None else self.source.table.take(self.rows)
        changed = {
            name: replace(table.column(name), values=values) for name, values in self.filled.items()
        }
        return table.replace(changed) if changed else table

    @property
    def origin(self) -> Table:
        """The table that these rows were first taken from."""
        return self.source if isinstance(self.source, Table) else self.source.origin

    def column(self, name: str) -> FloatArray:
        if isinstance(self.source, Table):
            return self.source.column(name).values
        if name in self.filled:
            return self.filled[name]
        values = self.source.column(name)
        return values if self.rows is None else values[self.rows]

    def linear(self, predictors: Predictors) -> Linear:
        """The design in its orthonormal basis, with NaN in rows that have a gap."""
        return self._design(predictors, predictors, predictors.linear)

    def free_directions(self, predictors: Predictors) -> FloatArray:
        """Directions of the coefficients that the complete cases say nothing about."""
        return self.remember(
            (predictors, "free"), lambda: null_space(self.complete_cases.linear(predictors).x)
        )

    def features(self, predictors: Predictors) -> FloatArray:
        """The design's own columns without the intercept, as a learner takes them."""
        start = int(predictors.design.has_intercept)
        return self._design(
            (predictors, "raw"), predictors, lambda m: Linear(m.values[:, start:])
        ).x

    def provide(self, predictors: Predictors, matrix: Matrix) -> None:
        self._arrays[predictors] = predictors.linear(matrix)

    def remember(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    @cached_property
    def _arrays(self) -> dict[Hashable, Linear]:
        return {}

    def _design(
        self, key: Hashable, predictors: Predictors, convert: Callable[[Matrix], Linear]
    ) -> Linear:
        if key in self._arrays:
            return self._arrays[key]
        if isinstance(self.source, Table) or not self.filled.keys().isdisjoint(predictors.columns):
            design = convert(self._build(predictors.design))
        else:
            design = self.source._design(key, predictors, convert)
            if self.rows is not None:
                offset = design.offset
                offset = offset if isinstance(offset, float) else offset[self.rows]
                design = Linear(take_rows(design.x, self.rows), offset)
        self._arrays[key] = design
        return design

    def _build(self, design: Design) -> Matrix:
        try:
            return design.build(self.table)
        except MrciError as error:
            if not self.filled_by:
                raise
            raise MrciError(
                f"{self.filled_by} imputes values that a term cannot take. Use a GLM whose family "
                'has the right range, such as family="gamma" for a positive column, or put the '
                "transformed column in the data and model that. What follows counts imputed "
                f"values, not your rows.\n{error}"
            ) from error

    def __getstate__(self) -> dict[str, Any]:
        """Without what can be derived again. All rows' designs stay, so workers get arrays."""
        derived = {"table"} if isinstance(self.source, Table) else {"table", "_arrays"}
        return {k: v for k, v in self.__dict__.items() if k not in derived} | {"_memory": {}}
