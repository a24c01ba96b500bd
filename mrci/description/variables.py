"""Chooses the columns of the table, and whether each is counted, averaged or given a median."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from mrci.arrays import FloatArray
from mrci.description.cohort import Cohort
from mrci.errors import MrciError, quoted
from mrci.formula import Column, Table
from mrci.gap_survey.raw_columns import (
    MOST_LEVELS,
    as_labels,
    examined,
    is_identifier,
    is_named_id,
)

IDENTIFIER, CHANGING = "an identifier", "changes within subjects"
_MISCODED = "miscoded"
_MOST_LEVELS_ASKED, _FEWEST_IDENTIFIED = 200, 10


@dataclass(frozen=True)
class DescribedColumn:
    """`values` has one number for each unit of the cohort: for labels, a position in `levels`."""

    name: str
    label: str
    kind: Literal["mean", "median", "count"]
    values: FloatArray
    levels: tuple[Hashable, ...] = ()
    is_flag: bool = False  # Of 0 and 1, or False and True: one line says it all.

    @property
    def known(self) -> np.ndarray:
        return ~np.isnan(self.values)

    def indicator(self, position: int) -> FloatArray:
        return np.where(self.known, self.values == position, np.nan)


@dataclass
class ColumnChoice:
    described: list[DescribedColumn] = field(default_factory=list)
    left_out: dict[str, str] = field(default_factory=dict)  # The reason for each.
    cautions: dict[str, str] = field(default_factory=dict)


def choose(cohort: Cohort, columns: Any, categorical: Any, median: Any) -> ColumnChoice:
    """A column that the user names is described or refused; any other may be left out."""
    table = cohort.source
    named = None if columns is None else _names(table, columns, "columns")
    counted = [] if categorical is None else _names(table, categorical, "categorical")
    medians = [] if isinstance(median, bool) else _names(table, median, "median")
    candidates = [name for name in table.names if name not in cohort.roles]
    candidates = candidates if named is None else named
    table.require(candidates, "describe")
    _require_agreement(candidates, counted, medians)
    labels = columns if isinstance(columns, Mapping) else {}
    labels = {table.own_name(str(name)): str(label) for name, label in labels.items()}
    choice = ColumnChoice()
    for name in candidates:
        is_named = named is not None or name in counted or name in medians
        given = table.unchecked(name) if is_named else examined(table, name)
        reason, advice = _obstacle(given, name, is_named, name in counted)
        column = None if reason else cohort.per_unit(name, given)
        if column is None and not reason:
            reason, advice = CHANGING, f"{CHANGING}. Give visit= too, to describe the first visit."
        if column is not None and not is_named and _is_identifier(column, name):
            reason = IDENTIFIER
        if reason and is_named:
            raise MrciError(f'describe cannot show "{name}", which {advice}')
        if reason == _MISCODED:
            choice.cautions[name] = f'"{name}" is left out, since it {advice}'
        if reason or column is None:
            choice.left_out[name] = reason
            continue
        if column.caution:
            choice.cautions[name] = column.caution
        if name in medians and column.levels is not None:
            raise MrciError(f'median= names "{name}", which holds labels. Take it out of median=.')
        asked = "count" if name in counted else "median" if name in medians else None
        choice.described.append(_described(name, labels.get(name, name), column, asked, median))
    if not choice.described:
        raise MrciError(
            f"No column is left to describe. {reasons(choice.left_out)} Name one in columns= to "
            "see what it needs."
        )
    return choice


def _names(table: Table, given: Any, argument: str) -> list[str]:
    is_list = isinstance(given, Iterable) and not isinstance(given, str)
    if not (is_list or isinstance(given, str)):
        raise MrciError(f'{argument}= takes names of columns, as in ["age", "sex"], not {given!r}.')
    names = [table.own_name(str(name)) for name in (given if is_list else [given])]
    table.require(names, f"{argument}=")
    if isinstance(given, set | frozenset):
        names.sort(key=table.names.index)
    if not names and argument == "columns":
        raise MrciError("columns= is empty. Name some, or leave it out to describe them all.")
    return list(dict.fromkeys(names))


def _require_agreement(shown: Collection[str], counted: list[str], medians: list[str]) -> None:
    if both := [name for name in counted if name in medians]:
        raise MrciError(f"categorical= and median= both name {quoted(both)}. Choose one.")
    for argument, names in (("categorical", counted), ("median", medians)):
        if absent := [name for name in names if name not in shown]:
            raise MrciError(
                f"{argument}= names {quoted(absent)}, which the table does not show. Add it to "
                f"columns=, or take it out of {argument}=."
            )


def _obstacle(column: Column, name: str, is_named: bool, is_counted: bool) -> tuple[str, str]:
    """Why a column cannot be described: in a word, and as advice that follows "which"."""
    n_levels = len(column.levels or ())
    problem = column.fault or (None if is_counted else column.doubt)
    if column.times is not None or (problem or "").startswith("holds dates"):
        return ("dates or times", problem) if problem else ("", "")
    if column.fault and column.levels is None:
        return "neither numbers nor labels", column.fault
    if problem and "identifier" not in problem:
        is_prose = n_levels > MOST_LEVELS and not problem.startswith("holds numbers")
        return "free text" if is_prose else _MISCODED, problem
    if np.isinf(column.values).any():
        return _MISCODED, "has infinite values. Correct them, or set them to NaN."
    if is_counted and (n_levels := len(as_labels(column).levels or ())) > _MOST_LEVELS_ASKED:
        return "too many labels", f"has {n_levels:,} different values. Group them first."
    if not is_counted and (problem or n_levels > MOST_LEVELS):
        advice = f"has {n_levels:,} different labels. Group them, or name it in categorical=."
        if is_identifier(column, name) or is_named_id(name):
            return IDENTIFIER, advice
        is_prose = n_levels > int(np.count_nonzero(~np.isnan(column.values))) / 2
        return "an identifier or free text" if is_prose else f"over {MOST_LEVELS} labels", advice
    return "", ""


def _is_identifier(column: Column, name: str) -> bool:
    """One that repeats, as in long data, has no mean worth showing either."""
    has_many = len(np.unique(column.values[~np.isnan(column.values)])) >= _FEWEST_IDENTIFIED
    return is_identifier(column, name) or (is_named_id(name) and has_many)


def _described(
    name: str, label: str, column: Column, asked: str | None, median: Any
) -> DescribedColumn:
    seen = column.values[~np.isnan(column.values)]
    is_binary = column.levels is None and len(seen) > 0 and np.isin(seen, (0, 1)).all()
    if column.is_logical or (is_binary and asked != "median"):
        levels = column.levels or (0, 1)
        return DescribedColumn(name, label, "count", column.values, levels, asked is None)
    if len(seen) and (column.levels is not None or asked == "count"):
        column = as_labels(column).without_unused_levels()
        return DescribedColumn(name, label, "count", column.values, column.levels or ())
    is_median = asked == "median" or median is True
    return DescribedColumn(name, label, "median" if is_median else "mean", column.values)


def reasons(left_out: Mapping[str, str]) -> str:
    """A sentence that names the columns, with those of one reason together."""
    groups = [
        f"{quoted((name for name, own in left_out.items() if own == reason), 12)} ({reason})"
        for reason in dict.fromkeys(left_out.values())
    ]
    return f"Left out: {'; '.join(groups)}." if groups else ""
