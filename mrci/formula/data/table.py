"""The user's data as named float columns, each converted when it is first needed."""

from __future__ import annotations

import dataclasses
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, IntArray
from mrci.errors import MrciError, counted, quoted
from mrci.formula.data.columns import Column, judged_again
from mrci.formula.data.labels import composed
from mrci.formula.data.name_hints import explain_absence


class ColumnSource(Protocol):
    """Where a table's columns come from."""

    @property
    def is_selected(self) -> bool: ...

    def load(self, name: str, skim: bool = False) -> Column: ...

    def index(self) -> pd.Index: ...

    def first_rows(self) -> list[list[object]]:
        """A few rows as given, in which to look for a header that was not read as one."""


class Table:
    """Named columns of equal length. No method changes a table or the data behind it."""

    def __init__(self, store: ColumnSource, names: Sequence[str], n_rows: int, what: str) -> None:
        self.names = list(names)
        self.n_rows = n_rows
        self.what = what
        self._store = store
        self._loaded: dict[str, Column] = {}
        self._skimmed: dict[str, Column] = {}
        self.findings: dict[Hashable, Any] = {}  # What others have worked out from the columns.

    @cached_property
    def index(self) -> pd.Index:
        return self._store.index()

    @cached_property
    def _name_counts(self) -> Counter[str]:
        return Counter(self.names)

    @cached_property
    def _by_composed_name(self) -> dict[str, str]:
        return {composed(name): name for name in self.names}

    def __contains__(self, name: object) -> bool:
        return self.own_name(name) in self._name_counts

    def own_name(self, name: Any) -> Any:
        """`name` as this table spells it, if that differs only in Unicode form."""
        if name in self._name_counts or not isinstance(name, str):
            return name
        return self._by_composed_name.get(composed(name), name)

    def require(self, names: Iterable[str], who: str) -> None:
        """Raise unless each name is that of exactly one column."""
        names = list(dict.fromkeys(map(self.own_name, names)))
        if absent := [name for name in names if name not in self]:
            raise MrciError(self.absence(absent, who))
        for name in names:
            if self._name_counts[name] > 1:
                raise MrciError(
                    f'{who} uses "{name}", but {self.what} has {self._name_counts[name]} columns '
                    "of that name. Rename or drop the duplicates."
                )

    def absence(self, absent: Sequence[str], who: str) -> str:
        """The message for names that are not columns, with the likeliest cause."""
        first = str(absent[0])
        hint = explain_absence(first, self.names, self.index.names, self._store.first_rows)
        others = f" It also lacks {quoted(absent[1:])}." if absent[1:] else ""
        return f'{who} uses "{first}", which is not a column of {self.what}. {hint}{others}'

    def unchecked(self, name: str) -> Column:
        """A column with its fault or doubt recorded on it rather than raised."""
        name = self.own_name(name)
        if name not in self._loaded:
            if name not in self:
                self.require([name], "The analysis")
            self._loaded[name] = self._store.load(name)
        return self._loaded[name]

    def skim(self, name: str) -> Column:
        """A column whose text, if any, need not be sorted or examined: that is the slow part."""
        name = self.own_name(name)
        if name in self._loaded or name not in self:
            return self.unchecked(name)
        if name in self._skimmed:
            return self._skimmed[name]
        column = self._store.load(name, skim=True)
        (self._skimmed if column.is_text else self._loaded)[name] = column
        return column

    def missing(self, name: str) -> BoolArray:
        return np.isnan(self.skim(name).values)

    def column(self, name: str, who: str | None = None) -> Column:
        """A column that is fit for `who` to use as it stands.

        The fit's own look at a selected column names no `who`, and leaves doubts to the terms
        that use it, since `factor(day)` settles them.
        """
        is_settled = who is None and self._store.is_selected
        who = who or "The formula"
        self.require([name], who)
        column = self.unchecked(name)
        doubt = None if is_settled else column.doubt
        if problem := column.fault or doubt or infinity_fault(column):
            raise column_error(who, name, problem)
        return column.with_many_dates_as_years() if is_settled else column

    def equals_indicator(self, name: str, indicator: BoolArray) -> bool:
        """Whether the column has one value where `indicator` is True and another elsewhere."""
        if name not in self or self.n_rows == 0:
            return False
        column = self.skim(name)
        inside, outside = column.values[indicator], column.values[~indicator]
        if not (inside.size and outside.size):
            # A constant indicator has no second value to tell its copy from any other constant.
            is_flag = column.is_logical or (column.levels is None and not column.fault)
            return is_flag and bool((column.values == indicator).all())
        is_split = (inside == inside[0]).all() and (outside == outside[0]).all()
        return bool(is_split and inside[0] != outside[0])

    def select(self, names: Iterable[str]) -> Table:
        """Only these columns, sharing no memory with the caller's data."""
        names = list(dict.fromkeys(map(self.own_name, names)))
        self.require(names, "The analysis")
        columns = {name: self.unchecked(name).with_times_as_levels() for name in names}
        copies = {k: dataclasses.replace(c, values=c.values.copy()) for k, c in columns.items()}
        return Table(_Copies(copies, self.index.copy(deep=True)), names, self.n_rows, self.what)

    def take(self, rows: IntArray) -> Table:
        """These rows, which may repeat. Every column keeps all its levels."""
        rows = np.asarray(rows)
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows.astype(np.intp)
        return Table(_Rows(self, rows, keep_levels=True), self.names, len(rows), self.what)

    def drop_rows(self, dropped: BoolArray) -> Table:
        """The other rows, without the levels and the faults that only the dropped ones had."""
        rows = np.flatnonzero(np.logical_not(dropped))
        return Table(_Rows(self, rows, keep_levels=False), self.names, len(rows), self.what)

    def replace(self, columns: Mapping[str, Column]) -> Table:
        """The same rows with these columns changed or added."""
        names = self.names + [name for name in columns if name not in self]
        table = Table(_Rows(self, None, keep_levels=True), names, self.n_rows, self.what)
        table._loaded.update({self.own_name(name): column for name, column in columns.items()})
        return table

    def frame(self, names: Iterable[str]) -> pd.DataFrame:
        """Floats, booleans and categories, with the table's index."""
        arrays = {}
        for name in names:
            self.require([name], "The analysis")
            column = self.unchecked(name)
            if column.fault and column.times is None:
                raise column_error("The analysis", name, column.fault)
            arrays[name] = column.to_pandas()
        return pd.DataFrame(arrays, index=self.index)


def column_error(who: str, name: str, problem: str) -> MrciError:
    return MrciError(f'{who} uses "{name}", which {problem}')


def infinity_fault(column: Column) -> str | None:
    count = int(np.count_nonzero(np.isinf(column.values)))
    if not count:
        return None
    return (
        f"is infinite in {counted(count, 'row')}. Correct those values, "
        "or set them to NaN if they are missing."
    )


@dataclasses.dataclass(frozen=True)
class _Copies:
    columns: dict[str, Column]
    labels: pd.Index
    is_selected = True

    def load(self, name: str, skim: bool = False) -> Column:
        return self.columns[name]

    def index(self) -> pd.Index:
        return self.labels

    def first_rows(self) -> list[list[object]]:
        return []


@dataclasses.dataclass(frozen=True)
class _Rows:
    parent: Table
    rows: IntArray | None  # None for all of them
    keep_levels: bool

    @property
    def is_selected(self) -> bool:
        return self.parent._store.is_selected

    def load(self, name: str, skim: bool = False) -> Column:
        column = self.parent.skim(name) if skim else self.parent.unchecked(name)
        if self.rows is not None:
            column = dataclasses.replace(column, values=column.values.take(self.rows))
        return column if self.keep_levels else judged_again(column, name)

    def index(self) -> pd.Index:
        return self.parent.index if self.rows is None else self.parent.index.take(self.rows)

    def first_rows(self) -> list[list[object]]:
        return []
