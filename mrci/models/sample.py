"""Units as arrays: all of them, a fold, a resample, new data or integration nodes."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any, TypeVar

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.blocks import Moving
from mrci.core.glm import Linear
from mrci.core.linalg import null_space
from mrci.core.tracing import Traced
from mrci.formula import Matrix, Table
from mrci.models.predictors import Predictors
from mrci.models.store import Store, overwrite, patched

Value = TypeVar("Value")

# Columns of our own, with names that data is unlikely to have.
RESPONSE, ARM, VISIT = "<response>", "<arm>", "<visit>"


# Pairs of a name in the formulas and the column that stands for it, at one visit or in one arm.
View = tuple[tuple[str, str], ...]
# Paired with a column, it asks a `Fitter` for rows that are filled as if they all lacked that.
HIDDEN = "<hidden>"


def hidden_in(view: View) -> list[str]:
    return [column for name, column in view if name == HIDDEN]


@dataclass(frozen=True, eq=False)
class Subset:
    """The units of `within` that pass each test. It is a rule, so it applies to any sample."""

    within: Subset | None = None
    has_all: tuple[str, ...] = ()
    has_any: tuple[str, ...] = ()
    lacks: tuple[str, ...] = ()
    equals: tuple[str, float] | None = None


@dataclass(eq=False)
class Sample:
    """Units with their position in the problem (`ids`, -1 for new data) and sampling weight."""

    ids: IntArray
    weights: FloatArray
    store: Store
    traced: Mapping[str, Traced] = field(default_factory=dict)  # Columns that a model filled in.
    _memory: dict[Hashable, Any] = field(default_factory=dict, repr=False)

    @classmethod
    def of(cls, table: Table, weights: FloatArray | None = None, is_new: bool = False) -> Sample:
        n = table.n_rows
        ids = np.full(n, -1) if is_new else np.arange(n)
        return cls(ids, np.ones(n) if weights is None else weights, Store(table))

    @classmethod
    def stacked(cls, parts: Sequence[Sample], columns: Iterable[str]) -> Sample:
        """These columns of the `parts`, one below the other."""
        if len(parts) == 1:
            return parts[0]
        first = parts[0].table
        joined = {
            name: replace(
                first.unchecked(name), values=np.concatenate([p.column(name) for p in parts])
            )
            for name in columns
        }
        ids = np.concatenate([part.ids for part in parts])
        table = first.take(np.zeros(len(ids), dtype=np.intp)).replace(joined).select(joined)
        return cls(ids, np.concatenate([part.weights for part in parts]), Store(table))

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def table(self) -> Table:
        return self.store.table

    def column(self, name: str) -> FloatArray:
        return self.store.column(name)

    def has(self, columns: Iterable[str]) -> BoolArray:
        """The units without a gap in these columns."""
        present = np.ones(len(self), dtype=bool)
        for name in columns:
            present &= ~np.isnan(self.column(name))
        return present

    def mask(self, subset: Subset | None) -> BoolArray:
        """None stands for everyone."""
        return self.remember(("mask", subset), lambda: self._mask(subset))

    def _mask(self, subset: Subset | None) -> BoolArray:
        if subset is None:
            return np.ones(len(self), dtype=bool)
        mask = self.mask(subset.within) & self.has(subset.has_all)
        if subset.has_any:
            mask &= np.any([self.has([name]) for name in subset.has_any], axis=0)
        if subset.lacks:
            mask &= ~self.has(subset.lacks)
        if subset.equals:
            mask &= self.column(subset.equals[0]) == subset.equals[1]
        return mask

    def take(self, rows: IntArray, weights: FloatArray | None = None) -> Sample:
        weights = self.weights.take(rows) if weights is None else weights
        return Sample(self.ids.take(rows), weights, self.store.take(rows))

    def where(self, chosen: BoolArray) -> Sample:
        return self if chosen.all() else self.take(np.flatnonzero(chosen))

    def at(self, subset: Subset | None) -> Sample:
        if self.count(subset) == len(self):
            return self
        return self.remember(("at", subset), lambda: self.take(self.positions(subset)))

    def count(self, subset: Subset | None) -> int:
        return len(self) if subset is None else len(self.positions(subset))

    def positions(self, subset: Subset | None) -> IntArray:
        """They index several times faster than a mask."""
        return self.remember(("positions", subset), lambda: np.flatnonzero(self.mask(subset)))

    def pick(self, values: FloatArray, subset: Subset | None) -> FloatArray:
        """From a value for each unit to those of the `subset`."""
        return values if self.count(subset) == len(self) else values.take(self.positions(subset))

    def tile(self, copies: int) -> Sample:
        if copies == 1:
            return self
        tiled = self.take(np.tile(np.arange(len(self)), copies))
        tiled.traced = {name: column.tile(copies) for name, column in self.traced.items()}
        return tiled

    def fill(self, columns: Iterable[str], values: Traced, by: str = "") -> Sample:
        """These units with the `columns` set to values that the model `by` gave."""
        filled = dict.fromkeys(columns, values)
        store = self.store.fill(dict.fromkeys(filled, values.value), by)
        return Sample(self.ids, self.weights, store, {**self.traced, **filled})

    def view(self, view: View) -> Sample:
        if not view or view[0][0] == HIDDEN:
            return self
        return self.remember(
            view, lambda: Sample(self.ids, self.weights, self.store.view(view), self.traced)
        )

    def linear(self, predictors: Predictors) -> Linear:
        """The design in its orthonormal basis, with NaN in rows that have a gap."""
        design = self.store.design(predictors)
        if design.gaps is None:
            return design
        blank = np.where(design.gaps, np.nan, 0.0)
        offset = design.offset if isinstance(design.offset, float) else design.offset + blank
        return Linear((design.x.T + blank).T, offset)

    def provide(self, predictors: Predictors, matrix: Matrix) -> None:
        self.store.designs[predictors, False] = patched(predictors.linear(matrix))

    def raw(self, predictors: Predictors) -> Linear:
        """The design's own columns, each NaN only where it has a gap itself."""
        return self.store.design(predictors, raw=True)

    def features(self, predictors: Predictors) -> FloatArray:
        """The same without the intercept, as a learner takes them."""
        return self.raw(predictors).x[:, int(predictors.design.has_intercept) :]

    def moving(self, predictors: Predictors) -> Moving:
        """The design for tracing. A row with a gap gets a stand-in, and must get no weight."""
        return self.remember((predictors, "moving"), lambda: self._moving(predictors))

    def _moving(self, predictors: Predictors) -> Moving:
        design = self.store.design(predictors)
        inputs = [
            (column, cache(partial(self.store.slope, predictors, name)))
            for name, column in self.traced.items()
            if column.live and name in predictors.columns
        ]
        return Moving(design.x, design.offset, inputs)

    def free_directions(self, predictors: Predictors, subset: Subset | None) -> FloatArray:
        """Directions of the coefficients that the `subset` says nothing about."""
        return self.remember(
            (predictors, subset, "free"), lambda: null_space(self.at(subset).linear(predictors).x)
        )

    def remember(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        if key not in self._memory:
            self._memory[key] = compute()
        return self._memory[key]

    def shed(self) -> None:
        """Frees the copies of the rows that subsets hold."""
        for key, each in list(self._memory.items()):
            if isinstance(each, Sample) and each.store.rows is not None:
                del self._memory[key]
            elif isinstance(each, Sample):
                each.shed()

    def forget(self) -> None:
        self._memory.clear()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "traced": {}, "_memory": {}}


def stand_in(values: FloatArray, chosen: BoolArray) -> FloatArray:
    """`values`, with a copy of a chosen row in the others: that is in range for every family."""
    return values if chosen.all() else overwrite(values.copy(order="F"), ~chosen)
