"""Accept a table in any of the forms that users hold one, without importing polars or pyarrow."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mrci.errors import MrciError, counted
from mrci.formula.data.columns import Column, convert, from_arrow, sorted_categories
from mrci.formula.data.table import Table

_ROWS_SEARCHED_FOR_HEADER = 8


def read_table(data: object, what: str = "data") -> Table:
    """Wrap `data` as a Table. `what` is its name in messages."""
    if isinstance(data, Table):
        return data
    if isinstance(data, pd.DataFrame):
        return _PandasStore(data, data.columns.tolist()).table(len(data), what)
    if isinstance(data, pd.Series):
        row = pd.DataFrame([data.tolist()], columns=data.index, dtype=object)
        if data.name is not None:
            row.index = pd.Index([data.name])
        return read_table(row, what)
    if isinstance(data, Mapping):
        return _from_mapping(data, what)
    if isinstance(data, list | tuple) and data and all(isinstance(r, Mapping) for r in data):
        return read_table(pd.DataFrame([dict(row) for row in data], dtype=object), what)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_mapping({name: data[name] for name in data.dtype.names}, what)
    frame: Any = data
    if _library(data) == "polars" and hasattr(data, "get_columns"):
        return _ColumnStore(frame.get_columns(), frame.columns).table(frame.height, what)
    if _library(data) == "pyarrow" and hasattr(data, "num_rows"):
        return _ColumnStore(frame.columns, frame.schema.names).table(frame.num_rows, what)
    advice = ""
    if isinstance(data, str | os.PathLike):
        advice = " Read the file first, as with pd.read_csv."
    elif isinstance(data, np.ndarray):
        advice = " Name its columns with pd.DataFrame(array, columns=[...])."
    elif _library(data) == "polars" and hasattr(data, "collect"):
        advice = " Call .collect() on it first."
    raise MrciError(
        f"{what} must be a pandas, polars or pyarrow table, or a dict of columns, "
        f"not {'None' if data is None else type(data).__name__}.{advice}"
    )


def _library(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def _from_mapping(data: Mapping[Any, Any], what: str) -> Table:
    columns, lengths = {}, {}
    for name, values in data.items():
        if isinstance(values, np.ndarray) or len(getattr(values, "shape", ())) > 1:
            values = _one_dimensional(values, name, what)
        if isinstance(values, Mapping | set | frozenset):
            raise MrciError(
                f'"{name}" in {what} is a {type(values).__name__}, whose values have no row order. '
                "Pass a list or an array, or convert the whole with pd.DataFrame."
            )
        columns[name] = values
        if hasattr(values, "__len__") and not isinstance(values, str | bytes):
            lengths[name] = len(values)
    n_rows = next(iter(lengths.values()), 1 if columns else 0)
    for name, length in lengths.items():
        if length != n_rows:
            raise MrciError(
                f'The columns of {what} differ in length: "{next(iter(lengths))}" has '
                f'{counted(n_rows, "value")} and "{name}" has {length:,}. Give each one per row.'
            )
    indexes = [values.index for values in columns.values() if isinstance(values, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes):
        raise MrciError(
            f"The Series in {what} have different indexes, so their rows may not match. "
            "Align them with pd.DataFrame, or pass arrays to match them by position."
        )
    filled = [v if name in lengths else [v] * n_rows for name, v in columns.items()]
    return _ColumnStore(filled, list(columns)).table(n_rows, what, next(iter(indexes), None))


def _one_dimensional(values: Any, name: object, what: str) -> Any:
    if not isinstance(values, np.ndarray) or values.shape[1:] not in ((), (1,)):
        raise MrciError(
            f'"{name}" in {what} has shape {values.shape}. Give each column its own name.'
        )
    if values.ndim == 2:
        return np.ma.ravel(values) if np.ma.isMaskedArray(values) else np.ravel(values)
    return values if values.ndim else values[()]


class _ColumnStore:
    """Columns held one by one: arrays, lists, or those of polars or pyarrow."""

    is_selected = False

    def __init__(self, columns: Any, names: Sequence[object]) -> None:
        self.columns = columns
        self.names = [str(name) for name in names]
        self.positions = {name: position for position, name in enumerate(self.names)}

    def table(self, n_rows: int, what: str, index: pd.Index | None = None) -> Table:
        self.labels = pd.RangeIndex(n_rows) if index is None else index
        return Table(self, self.names, n_rows, what)

    def series(self, position: int) -> pd.Series:
        values = self.columns[position]
        if _library(values) == "polars":
            return _from_polars(values)
        if _library(values) == "pyarrow":
            return from_arrow(values)
        if isinstance(values, np.ndarray) and (np.ma.isMaskedArray(values) or values.dtype.names):
            return pd.Series(values.tolist(), dtype=object)
        if isinstance(values, np.ndarray) and not values.dtype.isnative:
            values = values.astype(values.dtype.newbyteorder("="))
        return pd.Series(values, dtype=None if hasattr(values, "dtype") else object, copy=False)

    def load(self, name: str, skim: bool = False) -> Column:
        return convert(self.series(self.positions[name]), name, skim)

    def index(self) -> pd.Index:
        return self.labels

    def first_rows(self) -> list[list[object]]:
        # Under a title row, pandas makes an index of all the columns but the last.
        labels = self.index()[:_ROWS_SEARCHED_FOR_HEADER]
        rows = [list(label) if isinstance(label, tuple) else [label] for label in labels]
        for position in range(len(self.names)):
            for row, value in zip(rows, self.series(position).iloc[: len(rows)], strict=True):
                row.append(value)
        return rows


class _PandasStore(_ColumnStore):
    def __init__(self, frame: pd.DataFrame, names: list[object]) -> None:
        super().__init__(frame, names)
        self.keys = names if frame.columns.is_unique and frame.columns.nlevels == 1 else None

    def table(self, n_rows: int, what: str, index: pd.Index | None = None) -> Table:
        return super().table(n_rows, what, self.columns.index)

    def series(self, position: int) -> pd.Series:
        if self.keys is not None and isinstance(self.keys[position], str):
            return self.columns[self.keys[position]]  # quicker than by position
        return self.columns.iloc[:, position]


def _from_polars(values: Any) -> pd.Series:
    dtype = values.dtype
    kind = type(dtype).__name__
    if kind in ("Enum", "Categorical"):
        labels = values.to_list()
        if kind == "Enum":
            return pd.Series(pd.Categorical(labels, dtype.categories.to_list(), ordered=True))
        return sorted_categories(pd.Series(labels, dtype=object))
    if dtype.is_numeric():
        floats = values if kind == "Float32" else values.cast(float)
        return pd.Series(floats.to_numpy(), copy=False)
    return pd.Series(values.to_list(), dtype=object)
