"""Turn a column of any dtype into floats with NaN for gaps, and say what is wrong with it."""

from __future__ import annotations

import datetime
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.errors import counted
from mrci.formula.data import cautions, text_checks
from mrci.formula.data.labels import NUMBERS, SINGLE_DIGITS, label_order, plain_label

LOGICAL_LEVELS = (False, True)
_MOST_LEVELS_EXAMINED = 20_000
_MOST_DATES_AS_LEVELS = 50
_TIMES = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
    pd.Period,
)


@dataclass(frozen=True)
class Column:
    """Numbers, or codes into `levels`; NaN where missing.

    `fault` and `doubt` continue a sentence that begins `... uses "name", which`. A fault bars
    every use of the column. A doubt bars only its use as it stands: `factor(zip)` settles it.
    A `caution` bars nothing, and is a whole warning about the column as it was first read.
    """

    values: FloatArray
    levels: tuple[Hashable, ...] | None = None
    is_text: bool = False
    is_ordered: bool = False
    fault: str | None = None
    doubt: str | None = None
    contrast: Any = None
    caution: str | None = None
    declared: tuple[Hashable, ...] | None = None  # a category's levels, with the unused ones
    spellings: Mapping[Hashable, Hashable] | None = None  # labels given in another Unicode form
    times: pd.Index | None = None  # the sorted dates, periods or durations that `values` code

    @property
    def is_logical(self) -> bool:
        return self.levels == LOGICAL_LEVELS and self.levels[0] is False

    def codes(self) -> IntArray:
        """Positions in `levels`, with one past the end where the value is missing."""
        return np.fmin(self.values, len(self.levels or ())).astype(np.intp)

    def level_counts(self) -> IntArray:
        n_levels = len(self.levels or ())
        return np.bincount(self.codes(), minlength=n_levels + 1)[:n_levels]

    def per_row(self, by_level: Sequence[float] | FloatArray | BoolArray) -> FloatArray:
        """Spread one number for each level over the rows."""
        return np.append(np.asarray(by_level, dtype=float), np.nan)[self.codes()]

    def with_levels(self, levels: Sequence[Hashable]) -> Column:
        """Recoded by label. A value whose label is not among `levels` becomes missing."""
        positions = {level: position for position, level in enumerate(levels)}
        recoded = [positions.get(level, np.nan) for level in self.levels or ()]
        unchanged = recoded == list(range(len(recoded)))
        values = self.values if unchanged else self.per_row(recoded)
        return replace(self, values=values, levels=tuple(levels))

    def without_unused_levels(self) -> Column:
        if self.levels is None or self.is_logical or self.times is not None:
            return self
        counts = self.level_counts()
        return self.with_levels([v for v, count in zip(self.levels, counts, strict=True) if count])

    def with_declared_levels(self) -> Column:
        return self if self.declared is None else self.with_levels(self.declared)

    def with_times_as_levels(self) -> Column:
        """Dates and the like in a form that `factor()` and `.dt` can take."""
        if self.times is None or self.levels is not None:
            return self
        return replace(self, levels=tuple(self.times), fault=None, doubt=self.fault)

    def with_many_dates_as_years(self) -> Column:
        """For checks of balance and overlap, where a level for each day would say nothing.

        A column with gaps keeps its levels, so that no model draws a date as a number.
        """
        times = self.times
        if times is None or len(times) <= _MOST_DATES_AS_LEVELS or np.isnan(self.values).any():
            return self
        if isinstance(times, pd.TimedeltaIndex):
            return Column(self.per_row(times / pd.Timedelta(days=365.25)))
        if isinstance(times, pd.DatetimeIndex | pd.PeriodIndex):
            return Column(self.per_row(times.year + (times.day_of_year - 1) / 366))
        return self

    def labels_as_given(self) -> list[Hashable]:
        """The levels for code that is not ours, which knows them as the data spelt them."""
        return [(self.spellings or {}).get(level, level) for level in self.levels or ()]

    def to_pandas(self) -> Any:
        """An array that pandas takes as a column, with the labels in place of the codes."""
        if self.times is not None:
            return self.times.array.take(
                np.nan_to_num(self.values, nan=-1).astype(int), allow_fill=True
            )
        if self.levels is None:
            return self.values.copy()
        missing = np.isnan(self.values)
        if self.is_logical:
            truth = self.values == 1
            return pd.arrays.BooleanArray(truth, missing) if missing.any() else truth
        codes = np.where(missing, -1, self.codes())
        categories = pd.Index(self.labels_as_given(), tupleize_cols=False)
        return pd.Categorical.from_codes(codes, categories, ordered=self.is_ordered)


def from_labels(codes: IntArray, labels: Sequence[Any]) -> Column:
    """A text column with sorted levels. A code of -1 is missing."""
    column = replace(_coded(codes, labels), is_text=True)
    levels = column.levels or ()
    # Collation is slow, and an identifier's order is of no use.
    return column.with_levels(sorted(levels, key=label_order if len(levels) < 20_000 else str))


def _coded(codes: IntArray, labels: Sequence[Any]) -> Column:
    """Labels that differ only in their Unicode form become one level."""
    levels = tuple(map(plain_label, labels))
    given = set(labels)
    spellings = {new: old for new, old in zip(levels, labels, strict=True) if new not in given}
    column = Column(
        np.where(codes < 0, np.nan, codes.astype(float)), levels, spellings=spellings or None
    )
    return column.with_levels(list(dict.fromkeys(levels)))


def identifier_doubt(n_levels: int, n_observed: int) -> str | None:
    if n_levels < 10 or n_levels <= 0.9 * n_observed:
        return None
    return (
        f"has {n_levels:,} different values in {counted(n_observed, 'row')} and looks like an "
        'identifier. Leave it out (after ".", subtract it, as in ". - id"), or group its values.'
    )


def convert(series: pd.Series, name: str, skim: bool = False) -> Column:
    """Never raises: a column that cannot be used comes back with its `fault`.

    With `skim`, text is only coded, which is enough to tell gaps and equal values.
    """
    if str(series.dtype).startswith("dictionary<"):
        series = from_arrow(series.array.__arrow_array__())
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _from_categories(series.array, name)
    if dtype.kind in "mM":
        return _from_times(series, name, is_duration=dtype.kind == "m")
    if dtype.kind not in "fiub":
        try:
            return _from_objects(series, name, skim)
        except Exception:  # cells can be any objects, such as lists
            return _unusable(series, _NOT_SCALARS)
    if isinstance(dtype, pd.SparseDtype):
        return convert(series.sparse.to_dense(), name)
    if isinstance(dtype, np.dtype):
        values = np.asarray(series.to_numpy(), dtype=float).view()
        values.flags.writeable = False  # it may be the caller's own memory
    else:
        values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    if dtype.kind == "f" and getattr(dtype, "itemsize", 8) == 4:
        values = _as_typed(values)
    return _from_numbers(values, name, is_logical=dtype.kind == "b")


def _as_typed(values: FloatArray) -> FloatArray:
    """Single precision holds 0.1 as 0.10000000149. If all are such short decimals, they return."""
    for part in (values[:100], values):
        with np.errstate(all="ignore"):
            scale = 10.0 ** np.clip(SINGLE_DIGITS - 1 - np.floor(np.log10(np.abs(part))), 0, 22)
            typed = np.round(part * scale) / scale
        if not np.array_equal(typed.astype(np.float32), part, equal_nan=True):
            return values
    return typed


def from_arrow(array: Any) -> pd.Series:
    if not str(array.type).startswith("dictionary<") or array.type.ordered:
        return array.to_pandas()
    # Arrow lists the labels as they first appear, and may list a gap among them.
    return sorted_categories(array.cast(array.type.value_type).to_pandas())


def sorted_categories(values: pd.Series) -> pd.Series:
    """A category whose levels are those that text would have."""
    codes, labels = pd.factorize(values)
    categorical = pd.Categorical.from_codes(codes, labels)
    return pd.Series(categorical.reorder_categories(sorted(labels, key=label_order)))


_NOT_SCALARS = "holds values that are neither real numbers nor labels. Convert it or leave it out."


def _from_numbers(values: FloatArray, name: str, is_logical: bool) -> Column:
    if is_logical:
        return Column(values, LOGICAL_LEVELS)
    return Column(values, caution=cautions.missing_codes(values, name))


def _from_categories(categorical: pd.Categorical, name: str) -> Column:
    column = _coded(categorical.codes, _decoded(categorical.categories))
    declared = column.levels or ()
    if declared and all(isinstance(level, bool) for level in declared):
        return column.with_levels(LOGICAL_LEVELS)
    column = column.without_unused_levels()
    if not column.levels:
        return Column(column.values)
    column = replace(column, declared=declared, is_ordered=bool(categorical.ordered))
    return _examined(column, name)


def _from_times(series: pd.Series, name: str, is_duration: bool) -> Column:
    fault = text_checks.date_advice(name, is_duration)
    codes, distinct = pd.factorize(series)
    try:
        is_native = isinstance(distinct, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)
        times = distinct if is_native else pd.Index(distinct.tolist())
        if times.dtype == object and all(isinstance(time, datetime.date) for time in times):
            times = pd.DatetimeIndex(times)
        ranks, times = pd.factorize(times, sort=True)
    except (TypeError, ValueError):  # of kinds or time zones that cannot be compared
        return _unusable(series, fault)
    return Column(np.append(ranks, np.nan)[codes], fault=fault, times=times)


def _from_objects(series: pd.Series, name: str, skim: bool) -> Column:
    codes, uniques = pd.factorize(series)
    labels = uniques.tolist()
    types = set(map(type, labels))
    if any(issubclass(kind, _TIMES) for kind in types):
        is_duration = all(issubclass(kind, datetime.timedelta) for kind in types)
        if all(issubclass(kind, _TIMES) for kind in types):
            return _from_times(series, name, is_duration)
        return _unusable(series, text_checks.date_advice(name, is_duration))
    if all(issubclass(kind, NUMBERS) for kind in types):
        values = np.append(np.array(labels, dtype=float), np.nan)[codes]
        return _from_numbers(values, name, is_logical=bool(types) and types <= {bool, np.bool_})
    if any(issubclass(kind, complex | tuple) for kind in types):
        return _unusable(series, _NOT_SCALARS)
    if skim:
        return replace(_coded(codes, labels), is_text=True)
    return _examined(from_labels(codes, _decoded(labels)), name)


def _decoded(labels: Iterable[Any]) -> list[Any]:
    """pd.read_sas gives text as bytes."""
    return [label.decode("latin-1") if isinstance(label, bytes) else label for label in labels]


def _examined(column: Column, name: str) -> Column:
    """Text or a category, with its fault, doubt and caution."""
    levels, counts = column.levels or (), column.level_counts()
    fault, doubt = text_checks.examine(levels, counts, name) if column.is_text else (None, None)
    doubt, caution = doubt or identifier_doubt(len(levels), int(counts.sum())), None
    if len(levels) <= _MOST_LEVELS_EXAMINED:
        caution = cautions.doubtful_labels(levels, counts, name)
        caution = caution or (
            cautions.alphabetical_order(levels, name) if column.is_ordered else None
        )
    return replace(column, fault=fault, doubt=doubt, caution=caution)


def judged_again(column: Column, name: str) -> Column:
    """After rows were dropped, since what was wrong with it may have gone with them."""
    column = column.without_unused_levels()
    if column.times is not None or not (column.fault or column.doubt or column.caution):
        return column
    if column.levels is None:
        return column if column.fault else _from_numbers(column.values, name, is_logical=False)
    if column.is_text and all(isinstance(level, NUMBERS) for level in column.levels):
        values = column.per_row(np.array(column.levels, dtype=float))
        return _from_numbers(values, name, is_logical=False)
    return _examined(column, name)


def _unusable(series: pd.Series, fault: str) -> Column:
    return Column(np.where(series.isna().to_numpy(dtype=bool), np.nan, 0.0), fault=fault)
