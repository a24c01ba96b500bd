"""Identifier columns as sorted codes, and the subjects and ordered visits of long data."""

from __future__ import annotations

import numbers
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import IntArray
from mrci.counting import factorize, tally
from mrci.errors import MrciError, counted, quoted
from mrci.formula import Table
from mrci.formula.data.columns import label_order, plain_label

_LARGEST_EXACT_FLOAT = 2.0**53
# The hyphen in "Visit-2" is no minus sign; the one in "Day -7" is.
_ONE_NUMBER = re.compile(r"(\D*?)((?:(?<!\S)-)?[0-9]+(?:\.[0-9]+)?)(\D*)")


@dataclass(frozen=True)
class Visits:
    """Each row's position in `subject_labels`, which are sorted, and in the visits' `labels`."""

    subject: IntArray
    subject_labels: list[Any]
    visit: IntArray
    labels: list[Any]


def read_visits(table: Table, subject: Any, visit: Any) -> Visits:
    if subject is None or visit is None:
        raise MrciError(
            f"subject= and visit= go together, but subject={subject!r} and visit={visit!r}. Name "
            'both columns of data with a row per subject and visit, as in subject="id", '
            'visit="week". Rows that are merely grouped need cluster= instead.'
        )
    if (key := ("visits", repr(subject), repr(visit))) not in table.findings:
        table.findings[key] = _read_visits(table, subject, visit)
    return table.findings[key]


def _read_visits(table: Table, subject: Any, visit: Any) -> Visits:
    subjects, subject_labels = labels_of(table, subject, "subject")
    codes, labels = labels_of(table, visit, "visit")
    if subject == visit:
        raise MrciError(
            f'subject= and visit= both name "{subject}". subject= is the column that says who '
            "was seen, and visit= the one that says when."
        )
    _require_schedule(subjects, labels, visit)
    position = {label: k for k, label in enumerate(_in_order(table, visit, labels))}
    positions = np.array([position[label] for label in labels], dtype=np.intp)[codes]
    visits = Visits(subjects, subject_labels, positions, list(position))
    _require_one_row_each(visits, subject, visit)
    return visits


def labels_of(table: Table, column: Any, who: str) -> tuple[IntArray, list[Any]]:
    """Each row's position among the column's sorted labels, and those labels.

    `who` is the argument that named the column, such as "cluster".
    """
    who = who.rstrip("=")
    if not isinstance(column, str):
        raise MrciError(
            f"{who} must be the name of one column, not {type(column).__name__}. Put the values "
            f'in a column of {table.what} and pass its name, as in {who}="{who}".'
        )
    table.require([column], f"{who}=")
    named = f'{who}="{column}"'
    codes, labels = _factorize(table, column, named)
    has_text = any(issubclass(kind, str) for kind in set(map(type, labels)))
    texts = [str(label).strip() for label in labels] if has_text else []
    # SAS and spreadsheets write a gap in text as a blank.
    gaps = np.array([*(not text for text in texts), True])[codes] if has_text else codes < 0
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
    if has_text:
        _require_distinct(texts, labels, column, named)
    order = _sorting(labels)
    rank = np.empty(len(labels), dtype=np.intp)
    rank[order] = np.arange(len(labels))
    return rank.take(codes), [labels[k] for k in order]


def _factorize(table: Table, name: str, named: str) -> tuple[IntArray, list[Any]]:
    """Codes, with -1 for a gap, into the labels that occur."""
    column = table.skim(name)
    if column.levels is not None:
        codes, used = factorize(column.values)
        levels = [column.levels[k] for k in used.astype(np.intp).tolist()]
        return codes, [v.decode("latin-1") if isinstance(v, bytes) else v for v in levels]
    if not column.fault and not (np.abs(column.values) >= _LARGEST_EXACT_FLOAT).any():
        codes, values = factorize(column.values)
        if (values % 1 == 0).all():
            return codes, values.astype(np.int64).tolist()
        return codes, [int(value) if value.is_integer() else value for value in values.tolist()]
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


def _require_schedule(subjects: IntArray, labels: list[Any], visit: str) -> None:
    longest = int(np.bincount(subjects, minlength=1).max())
    if len(labels) > max(2 * longest, longest + 5):
        raise MrciError(
            f'visit="{visit}" has {len(labels):,} different values, such as {quoted(labels[:3])}, '
            f"though no subject has more than {counted(longest, 'row')}. It looks like an actual "
            "date or time. Name the column of planned visits, or make one by cutting the time "
            "since entry into windows with pd.cut."
        )


def _in_order(table: Table, visit: str, labels: list[Any]) -> list[Any]:
    """The sorted `labels` of the visits in the order of time."""
    column = table.skim(visit)
    is_category = column.levels is not None and not column.is_text
    present = set(labels)
    given = [level for level in column.levels or () if level in present] if is_category else labels
    if column.is_ordered:
        return given
    natural = _natural_order(labels)
    if given in (labels, sorted(labels, key=label_order)):
        if natural is not None:
            return natural
    # Categories that Arrow or Parquet list as they first appear say nothing of time.
    elif natural is None or natural == given:
        return given
    problem = (
        f"whose order is unknown: {quoted(labels)}"
        if natural is None
        else f"whose numbers disagree with the order of its categories: {quoted(given)}"
    )
    raise MrciError(
        f'visit="{visit}" has labels {problem}. Make it an ordered category, with the visits from '
        f"first to last: data[{visit!r}] = pd.Categorical(data[{visit!r}], "
        f"{natural or labels!r}, ordered=True), rearranging that list as needed."
    )


def _natural_order(labels: list[Any]) -> list[Any] | None:
    """By value, or by the number in labels that are otherwise alike. None if there is no order."""
    n_texts = sum(isinstance(label, str) for label in labels)
    if len(labels) < 2 or (not n_texts and _are_comparable(labels)):
        return labels
    matches = [_ONE_NUMBER.fullmatch(str(label).strip().casefold()) for label in labels]
    parts = [match.groups() for match in matches if match]
    units = {(before.strip(), after.strip().removesuffix("s")) for before, _, after in parts}
    values = [float(number) for _, number, _ in parts]
    if len(units) != 1 or len(set(values)) != len(labels):
        return None
    return [labels[k] for k in np.argsort(values)]


def _are_comparable(labels: list[Any]) -> bool:
    return len({numbers.Real if isinstance(v, numbers.Real) else type(v) for v in labels}) == 1


def _require_one_row_each(visits: Visits, subject: str, visit: str) -> None:
    cells = visits.subject.astype(np.int64) * len(visits.labels) + visits.visit
    distinct, counts = tally(cells)
    if len(distinct) == len(cells):
        return
    first = int(np.argmax(counts > 1))
    who, when = divmod(int(distinct[first]), len(visits.labels))
    raise MrciError(
        f'"{subject}" {visits.subject_labels[who]} has {counts[first]} rows where "{visit}" is '
        f"{visits.labels[when]}. Keep one row for each subject and visit: "
        f"data[data.duplicated([{subject!r}, {visit!r}], keep=False)] shows all "
        f"{counts[counts > 1].sum():,} that clash. If identifiers restart at each site, combine "
        "the site and the identifier."
    )
