"""The columns that arguments such as `weights=` and `cluster=` name, read as a formula's are."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.counting import factorize
from mrci.errors import MrciError, counted, quoted
from mrci.formula import Table
from mrci.formula.data import cautions, text_checks
from mrci.formula.data.columns import plain_label

_LARGEST_EXACT_FLOAT = 2.0**53
_GROUPINGS = ("cluster", "strata", "subject")


def require_name(table: Table, column: Any, who: str) -> None:
    """`who` is the argument that named the column, such as "cluster"."""
    if not isinstance(column, str):
        raise MrciError(
            f"{who} must be the name of one column, not {type(column).__name__}. Put the values "
            f'in a column of {table.what} and pass its name, as in {who}="{who}".'
        )
    table.require([column], f"{who}=")


def numbers_of(table: Table, name: str, who: str) -> FloatArray:
    """NaN where missing."""
    require_name(table, name, who)
    column = table.unchecked(name)
    if column.is_logical or not (column.fault or column.levels is not None):
        return column.values
    problem = column.fault or column.doubt or ""
    if problem.startswith("holds numbers"):
        problem = text_checks.without_label_advice(problem)
    elif column.levels is not None:
        problem = (
            f"holds labels such as {quoted(column.levels[:3])}. Convert it with pd.to_numeric."
        )
    else:
        problem = "holds dates or other objects. Check the name."
    raise MrciError(f'{who}="{name}" must hold numbers, but {problem}')


def cautions_about(table: Table, named: Mapping[str, Any]) -> Iterator[str]:
    """The warnings that these columns would get in a formula, by the argument that named each."""
    for who, name in named.items():
        if name is None:
            continue
        column = table.skim(name)
        found = [column.caution]
        if column.levels is not None:  # Skimmed text is not yet examined.
            levels, counts = column.levels, column.level_counts()
            found = [column.caution or cautions.doubtful_labels(levels, counts, name)]
            found += [cautions.repeated_numbers(levels, name)]
            if column.is_text and (gaps := text_checks.gaps_as_text(levels, counts, name)):
                found.append(f'{who}="{name}" {gaps}')
        elif who in _GROUPINGS and (infinite := int(np.isinf(column.values).sum())):
            found.append(
                f'{who}="{name}" is infinite in {counted(infinite, "row")}. That is taken as a '
                "label like any other. If it stands for an unknown one, fill it in."
            )
        yield from filter(None, found)


def is_blank(table: Table, name: Any, who: str) -> BoolArray:
    """SAS and spreadsheets write a gap in text as a blank."""
    require_name(table, name, who)
    column = table.skim(name)
    if column.levels is None:
        return np.isnan(column.values)
    blanks = (isinstance(label, str | bytes) and not label.strip() for label in column.levels)
    return np.array([*blanks, True])[column.codes()]


def labels_of(table: Table, column: Any, who: str) -> tuple[IntArray, list[Any]]:
    """Each row's position among the column's sorted labels, and those labels."""
    gaps, named = is_blank(table, column, who), f'{who}="{column}"'
    if gaps.any():
        # Dropping such a row would hide the earliest dropouts from the analysis.
        unseen = (
            " Keep a subject who attended no visit, as one row with the first visit's label and no "
            "response."
        )
        raise MrciError(
            f"{named} is missing in {counted(int(gaps.sum()), 'row')}, at index "
            f"{quoted(table.index[gaps], most=3)}. Fill it in, or drop those rows."
            + unseen
            * (who == "visit")
        )
    codes, labels = _factorize(table, column, named)
    if any(issubclass(kind, str) for kind in set(map(type, labels))):
        _require_distinct([str(label).strip() for label in labels], labels, column, named)
    order = _sorting(labels)
    rank = np.empty(len(labels), dtype=np.intp)
    rank[order] = np.arange(len(labels))
    return rank.take(codes), [labels[k] for k in order]


def _factorize(table: Table, name: str, named: str) -> tuple[IntArray, list[Any]]:
    """Codes into the labels that occur."""
    column = table.skim(name)
    if column.levels is not None:
        codes, used = factorize(column.values)
        levels = [column.levels[k] for k in used.astype(np.intp).tolist()]
        return codes, [v.decode("latin-1") if isinstance(v, bytes) else v for v in levels]
    if not column.fault and not (np.abs(column.values) >= _LARGEST_EXACT_FLOAT).any():
        codes, values = factorize(column.values)
        if (values % 1 == 0).all():
            return codes, values.astype(np.int64).tolist()
        return codes, list(map(plain_label, values.tolist()))
    try:
        codes, values = pd.factorize(_as_given(table, name))
    except (TypeError, LookupError, NotImplementedError):
        raise MrciError(
            f"{named} holds values that cannot serve as labels. Convert it to text, as in "
            f"data[{name!r}].astype(str)."
        ) from None
    return codes, [plain_label(value) for value in values.tolist()]


def _as_given(table: Table, name: str) -> pd.Series:
    """The user's own values: a table's floats hold neither dates nor integers of 17 digits."""
    store: Any = table._store
    if hasattr(store, "parent"):
        values = _as_given(store.parent, name)
        return values if store.rows is None else values.take(store.rows)
    if not hasattr(store, "positions"):
        raise LookupError(name)
    position = store.positions[name]
    if isinstance(store.columns, list) and hasattr(store.columns[position], "is_null"):
        values = store.columns[position]  # polars or pyarrow
        as_list = values.to_list if hasattr(values, "to_list") else values.to_pylist
        return pd.Series(as_list(), dtype=object)
    return store.series(position)


def _sorting(labels: list[Any]) -> list[int]:
    try:
        return sorted(range(len(labels)), key=labels.__getitem__)
    except TypeError:  # numbers among text
        return sorted(range(len(labels)), key=lambda k: str(labels[k]))


def _require_distinct(texts: list[str], labels: list[Any], column: str, named: str) -> None:
    if len(set(texts)) == len(texts):
        return
    repeated = Counter(texts).most_common(1)[0][0]
    twins = [repr(label) for label, text in zip(labels, texts, strict=True) if text == repeated]
    raise MrciError(
        f"{named} has labels that differ only in spaces or type: {', '.join(twins[:4])}. Make "
        f"them alike, as with data[{column!r}].astype(str).str.strip()."
    )
