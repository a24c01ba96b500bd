"""Turn a column of any dtype into floats with NaN for gaps, and say what is wrong with it."""

from __future__ import annotations

import datetime
import decimal
import numbers
import unicodedata
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.errors import counted
from mrci.formula.data import text_checks

LOGICAL_LEVELS = (False, True)
_NUMBERS = (numbers.Real, decimal.Decimal, np.bool_)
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
    """

    values: FloatArray
    levels: tuple[Hashable, ...] | None = None
    is_text: bool = False
    is_ordered: bool = False
    fault: str | None = None
    doubt: str | None = None
    contrast: Any = None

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
        if self.levels is None or self.is_logical:
            return self
        counts = self.level_counts()
        return self.with_levels([v for v, count in zip(self.levels, counts, strict=True) if count])

    def to_pandas(self) -> Any:
        """An array that pandas takes as a column, with the labels in place of the codes."""
        if self.levels is None:
            return self.values.copy()
        missing = np.isnan(self.values)
        if self.is_logical:
            truth = self.values == 1
            return pd.arrays.BooleanArray(truth, missing) if missing.any() else truth
        codes = np.where(missing, -1, self.codes())
        categories = pd.Index(list(self.levels), tupleize_cols=False)
        return pd.Categorical.from_codes(codes, categories, ordered=self.is_ordered)


def plain_label(label: Any) -> Hashable:
    """A Python scalar, with 2.0 as 2, so that a level prints alike whatever its dtype."""
    if isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    if isinstance(label, float) and label.is_integer() and abs(label) < 1e16:
        return int(label)
    return label


def label_order(label: Any) -> tuple[Any, ...]:
    """Sort as R does in an English locale: "no" comes before "Yes", whatever their case."""
    if isinstance(label, _NUMBERS):
        return (0, label)
    text = str(label)
    letters = unicodedata.normalize("NFD", text.casefold())
    unaccented = [(c.isalnum(), c) for c in letters if not unicodedata.combining(c)]
    return (1, unaccented, letters, text.swapcase())


def from_labels(codes: IntArray, labels: Sequence[Any]) -> Column:
    """A text column with sorted levels. A code of -1 is missing."""
    levels = tuple(map(plain_label, labels))
    column = Column(np.where(codes < 0, np.nan, codes), levels, is_text=True)
    # Collation is slow, and an identifier's order is of no use.
    return column.with_levels(sorted(levels, key=label_order if len(levels) < 20_000 else str))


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
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "fiub":
        values = np.asarray(series.to_numpy(), dtype=float).view()
        values.flags.writeable = False  # it may be the caller's own memory
        return Column(values, LOGICAL_LEVELS if dtype.kind == "b" else None)
    if str(dtype).startswith("dictionary<"):
        series = pd.Series(series.array.__arrow_array__().to_pandas())
        dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return _from_categories(series.array)
    if dtype.kind in "mM":
        return _unusable(series, text_checks.date_advice(name, is_duration=dtype.kind == "m"))
    if dtype.kind in "fiub":
        if isinstance(dtype, pd.SparseDtype):
            return convert(series.sparse.to_dense(), name)
        values = series.to_numpy(dtype=float, na_value=np.nan, copy=True)
        return Column(values, LOGICAL_LEVELS if dtype.kind == "b" else None)
    try:
        return _from_objects(series, name, skim)
    except Exception:  # cells can be any objects, such as lists
        return _unusable(series, _NOT_SCALARS)


_NOT_SCALARS = "holds values that are neither real numbers nor labels. Convert it or leave it out."


def _from_categories(categorical: pd.Categorical) -> Column:
    codes = categorical.codes
    levels = tuple(map(plain_label, categorical.categories))
    column = Column(np.where(codes < 0, np.nan, codes.astype(float)), levels)
    if levels and all(isinstance(level, bool) for level in levels):
        return column.with_levels(LOGICAL_LEVELS)
    column = column.without_unused_levels()
    if not column.levels:
        return Column(column.values)
    doubt = identifier_doubt(len(column.levels), int((codes >= 0).sum()))
    return replace(column, is_ordered=bool(categorical.ordered), doubt=doubt)


def _from_objects(series: pd.Series, name: str, skim: bool) -> Column:
    codes, uniques = pd.factorize(series)
    labels = uniques.tolist()
    types = set(map(type, labels))
    if any(issubclass(kind, _TIMES) for kind in types):
        is_duration = all(issubclass(kind, datetime.timedelta) for kind in types)
        return _unusable(series, text_checks.date_advice(name, is_duration))
    if all(issubclass(kind, _NUMBERS) for kind in types):
        values = np.append(np.array(labels, dtype=float), np.nan)[codes]
        is_logical = bool(types) and types <= {bool, np.bool_}
        return Column(values, LOGICAL_LEVELS if is_logical else None)
    if any(issubclass(kind, complex | tuple) for kind in types):
        return _unusable(series, _NOT_SCALARS)
    if skim:
        return Column(np.where(codes < 0, np.nan, codes), tuple(labels), is_text=True)
    if bytes in types:  # as pd.read_sas gives text
        labels = [v.decode("latin-1") if isinstance(v, bytes) else v for v in labels]
    column = from_labels(codes, labels)
    counts = np.bincount(codes + 1, minlength=len(labels) + 1)[1:]
    fault, doubt = text_checks.examine(labels, counts, name)
    doubt = doubt or identifier_doubt(len(labels), int(counts.sum()))
    return replace(column, fault=fault, doubt=doubt)


def _unusable(series: pd.Series, fault: str) -> Column:
    return Column(np.where(series.isna().to_numpy(dtype=bool), np.nan, 0.0), fault=fault)
