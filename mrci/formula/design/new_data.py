"""Give a column of new data the type and levels that it had in training."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from mrci.errors import counted, quoted
from mrci.formula.data.columns import Column
from mrci.formula.data.labels import label_text
from mrci.formula.data.table import infinity_fault
from mrci.formula.data.text_checks import is_number
from mrci.formula.functions.factors import match_levels
from mrci.formula.functions.values import TermError, as_factor


def conform(column: Column, trained: Column, is_factor: bool, what: str) -> Column:
    """A TermError from here continues `... uses "name", which`.

    `is_factor` says that the column's values were levels in training, even if they were numbers.
    """
    if column.levels == trained.levels and not column.fault and trained.times is None:
        return column if trained.levels is None else replace(trained, values=column.values)
    count = int(np.count_nonzero(~np.isnan(column.values)))
    if not count:
        return replace(trained, values=column.values)
    where = f"{counted(count, 'row')} of {what}"
    if trained.times is not None:
        return _as_times(column, trained, where)
    if trained.levels is None:
        return _as_numbers(column, is_factor, where)
    column = column.with_times_as_levels()
    if column.levels is None:
        if fault := column.fault or infinity_fault(column):
            raise TermError(fault)
        if all(isinstance(level, str) and not is_number(level) for level in trained.levels):
            raise TermError(
                f"held the labels {quoted(trained.levels)} in training, but has numbers in "
                f"{where}. Give it the same labels, as text."
            )
    try:
        column = as_factor(column.values) if column.levels is None else column
        # A level that no training row had still has its code and its place in the order.
        matched = match_levels(column, trained.levels, "it was fitted on", trained.declared)
    except TermError as error:
        raise TermError(str(error).removeprefix("it ")) from None
    return replace(trained, values=matched.values, levels=matched.levels)


def _as_numbers(column: Column, is_factor: bool, where: str) -> Column:
    if column.fault:
        raise TermError(column.fault)
    texts = list(map(label_text, column.levels or ()))
    if not (is_factor and all(map(is_number, texts))):
        raise TermError(
            f"held numbers in training, but has {quoted(column.levels or ())} in {where}. "
            "Convert it to numbers, as with pd.to_numeric."
        )
    return Column(column.per_row([float(text) for text in texts]))


def _as_times(column: Column, trained: Column, where: str) -> Column:
    assert trained.times is not None
    dtype = trained.times.dtype
    try:
        times = _read_times(column, trained.times) if column.times is None else column.times
        if bool(getattr(times, "tz", None)) != bool(getattr(dtype, "tz", None)):
            raise TypeError
        times = times.astype(dtype)
    except (TypeError, ValueError):
        raise TermError(
            f"held dates or times of type {dtype} in training, but has something else in {where}. "
            "Convert it to that type, as with pd.to_datetime."
        ) from None
    return replace(trained, values=column.values, levels=tuple(times), times=times)


def _read_times(column: Column, like: pd.Index) -> pd.Index:
    """Only ISO dates are read: 01/02/2024 could be either of two days."""
    texts = list(map(str, column.levels or ()))
    if column.levels is None:
        raise TypeError
    if isinstance(like, pd.TimedeltaIndex) and not any(map(is_number, texts)):
        return pd.to_timedelta(texts)
    if isinstance(like, pd.PeriodIndex):
        periods = pd.PeriodIndex(texts, dtype=like.dtype)
        if list(map(str, periods)) == texts:
            return periods
    return pd.to_datetime(texts, format="ISO8601")
