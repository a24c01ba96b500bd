"""The subjects and the ordered visits of long data."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrci.arrays import IntArray
from mrci.counting import tally
from mrci.errors import MrciError, counted, quoted
from mrci.formula import Table
from mrci.formula.data import cautions, time_order
from mrci.formula.data.labels import label_order
from mrci.inputs.named_columns import labels_of


@dataclass(frozen=True)
class Subjects:
    """Each row's position in `subject_labels`, which are sorted."""

    subject: IntArray
    subject_labels: list[Any]


@dataclass(frozen=True)
class Visits(Subjects):
    """Also each row's position in the visits' `labels`, which are in the order of time."""

    visit: IntArray
    labels: list[Any]
    caution: str | None = None


def read_subjects(table: Table, subject: Any) -> Subjects:
    if (key := ("subjects", repr(subject))) not in table.findings:
        table.findings[key] = Subjects(*labels_of(table, subject, "subject"))
    return table.findings[key]


def require_both(subject: Any, visit: Any) -> None:
    if subject is None or visit is None:
        raise MrciError(
            f"subject= and visit= go together, but subject={subject!r} and visit={visit!r}. Name "
            'both columns of data with a row per subject and visit, as in subject="id", '
            'visit="week". Rows that are merely grouped need cluster= instead.'
        )


def read_visits(table: Table, subject: Any, visit: Any) -> Visits:
    require_both(subject, visit)
    if (key := ("visits", repr(subject), repr(visit))) not in table.findings:
        table.findings[key] = _read_visits(table, subject, visit)
    return table.findings[key]


def _read_visits(table: Table, subject: Any, visit: Any) -> Visits:
    subjects = read_subjects(table, subject)
    codes, labels = labels_of(table, visit, "visit")
    if subject == visit:
        raise MrciError(
            f'subject= and visit= both name "{subject}". subject= is the column that says who '
            "was seen, and visit= the one that says when."
        )
    _require_schedule(subjects.subject, labels, visit)
    position = {label: k for k, label in enumerate(_in_order(table, visit, labels))}
    positions = np.array([position[label] for label in labels], dtype=np.intp)[codes]
    caution = cautions.contradicted_order(list(position), visit)
    visits = Visits(subjects.subject, subjects.subject_labels, positions, list(position), caution)
    _require_one_row_each(visits, subject, visit)
    return visits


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
    suggested = natural or time_order.likely_order(labels)
    problem = (
        f"whose order is unknown: {quoted(labels)}"
        if natural is None
        else f"whose numbers disagree with the order of its categories: {quoted(given)}"
    )
    raise MrciError(
        f'visit="{visit}" has labels {problem}. Make it an ordered category, with the visits from '
        f"first to last: data[{visit!r}] = pd.Categorical(data[{visit!r}], "
        f"{suggested!r}, ordered=True), rearranging that list as needed."
    )


def _natural_order(labels: list[Any]) -> list[Any] | None:
    """By value, or by the number or date in labels that are otherwise alike; or else None."""
    n_texts = sum(isinstance(label, str) for label in labels)
    if len(labels) < 2 or (not n_texts and _are_comparable(labels)):
        return labels
    return time_order.by_number(labels)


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
