"""Long data as one unit per subject, with a column for each visit of whatever changes."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import FloatArray, IntArray
from mrci.errors import MrciError, quoted
from mrci.formula import Column, Response, Table
from mrci.formula.data.labels import matching_levels
from mrci.inputs.named_columns import labels_of
from mrci.inputs.units import Units, typical
from mrci.inputs.visit_order import Visits, read_visits
from mrci.inputs.visit_terms import printed_in_order
from mrci.models.sample import RESPONSE, VISIT, View

# With more visits than this, and far fewer subjects, the two arguments were probably swapped.
_MANY_VISITS = 30


@dataclass(frozen=True)
class Schedule:
    subject: str
    column: str
    labels: Sequence[Any]
    by_visit: Mapping[str, Column]  # What the visit alone settles, with a value for each visit.
    varying: tuple[str, ...]  # The other columns that change within a subject.
    filled: tuple[str, ...]  # Baseline columns with gaps that a subject's other rows fill.

    @classmethod
    def learn(
        cls, table: Table, subject: str, visit: str, columns: Iterable[str], changing: Iterable[str]
    ) -> Schedule:
        """The `changing` columns count as such whatever their values."""
        visits = read_visits(table, subject, visit)
        n_visits, n_subjects = len(visits.labels), len(visits.subject_labels)
        if n_visits > max(_MANY_VISITS, 3 * n_subjects):
            raise MrciError(
                f'visit="{visit}" has {n_visits:,} values, such as {quoted(visits.labels[:3])}, '
                f'but subject="{subject}" has only {n_subjects:,}. If they are swapped, pass '
                f'subject="{visit}", visit="{subject}". Long series on a few subjects need '
                "cluster= instead."
            )
        by_visit, varying, filled = {}, list(changing), []
        for name in (name for name in columns if name not in varying):
            column = table.unchecked(name)
            own, gaps = _one_each(column.values, visits.subject), np.isnan(column.values)
            # A column first recorded at a later visit is not known at baseline.
            is_late = gaps[visits.visit == 0].all() and not gaps.all()
            if name != visit and own is not None and not is_late:
                filled += [name] * bool((gaps & ~np.isnan(own[visits.subject])).any())
                continue
            values = _one_each(column.values, visits.visit)
            if values is None or np.isnan(values).any():
                varying.append(name)
            else:
                by_visit[name] = printed_in_order(replace(column, values=values))
        return cls(subject, visit, visits.labels, by_visit, tuple(varying), tuple(filled))

    def at(self, name: str, visit: int) -> str:
        return f"{name}[{self.labels[visit]}]"

    def before(self, name: str, visit: int) -> str:
        return f"{name}[before {self.labels[visit]}]"

    def latest(self, name: str, visit: int) -> str:
        return f"{name}[up to {self.labels[visit]}]"

    def view(self, visit: int) -> View:
        return tuple((name, self.at(name, visit)) for name in (*self.by_visit, *self.varying))

    def codes(self, table: Table) -> IntArray:
        if VISIT in table:
            return table.unchecked(VISIT).values.astype(np.intp)
        return self._matched(*labels_of(table, self.column, "visit"))

    def _matched(self, codes: IntArray, labels: Sequence[Any]) -> IntArray:
        position = {label: code for code, label in enumerate(self.labels)}
        labels = matching_levels(labels, self.labels)
        if unseen := [label for label in labels if label not in position]:
            raise MrciError(
                f'"{self.column}" has {quoted(unseen)}, which is not among the visits of the fit '
                f"({quoted(self.labels)}). Recode those rows, or leave them out."
            )
        return np.array([position[label] for label in labels])[codes]

    def widen(self, table: Table, present: list[str], response: Response) -> Units:
        visits = read_visits(table, self.subject, self.column)
        visits = replace(visits, visit=self._matched(visits.visit, visits.labels))
        rows = self._completed(table.select(present), visits, response)
        row_at = np.full((len(self.labels), len(visits.subject_labels)), -1)
        row_at[visits.visit, visits.subject] = np.arange(table.n_rows)
        wide: dict[str, Column] = {}
        for name in [RESPONSE, *(name for name in self.varying if name in rows)]:
            column = rows.unchecked(name)
            grid = np.append(column.values, np.nan)[row_at]
            wide |= {self.at(name, k): replace(column, values=row) for k, row in enumerate(grid)}
            wide |= {} if name == RESPONSE else self._last_values(name, column, grid)
        history = _bridged(np.append(rows.unchecked(RESPONSE).values, np.nan)[row_at])
        for visit in range(len(self.labels)):
            wide[self.at(response.name, visit)] = Column(history[visit])
            for name, column in self.by_visit.items():
                constant = np.full(row_at.shape[1], column.values[visit])
                wide[self.at(name, visit)] = replace(column, values=constant)
        if taken := [name for name in present if name in wide]:
            raise MrciError(
                f"{quoted(taken)} is the name that working models give to a column's value at one "
                "visit. Rename it in the data."
            )
        index = pd.Index(visits.subject_labels, name=self.subject)
        units = rows.take(row_at.max(axis=0)).select(present).replace(wide)
        return Units(units, rows, index, visits.subject, row_at)

    def _completed(self, rows: Table, visits: Visits, response: Response) -> Table:
        """A value that the subject or the visit settles is no gap in the other rows."""
        settled = {VISIT: Column(visits.visit.astype(float))}
        for name in (name for name in rows.names if name not in self.varying):
            if name in self.by_visit:
                column = self.by_visit[name]
                settled[name] = replace(column, values=column.values[visits.visit])
                continue
            column = rows.unchecked(name)
            values = _one_each(column.values, visits.subject)
            if values is None:
                raise MrciError(
                    f'"{name}" changes between a subject\'s visits, but did not in the data of the '
                    "fit. Give it one value for each subject."
                )
            settled[name] = replace(column, values=values[visits.subject])
        rows = rows.replace(settled)
        return rows.replace({RESPONSE: Column(response.values(rows))})

    def _last_values(self, name: str, column: Column, grid: FloatArray) -> dict[str, Column]:
        """Up to each visit, and before it. A subject with none yet gets a typical one."""
        found, last = dict[str, Column](), np.full(grid.shape[1], np.nan)
        for visit, row in enumerate(grid):
            if visit:
                found[self.before(name, visit)] = found[self.latest(name, visit - 1)]
            last = np.where(np.isnan(row), last, row)
            gaps = np.isnan(last)
            stand_in = np.nan if gaps.all() else typical(replace(column, values=last)).values
            found[self.latest(name, visit)] = replace(column, values=np.where(gaps, stand_in, last))
        return found


def _bridged(grid: FloatArray) -> FloatArray:
    """The responses (visits, subjects), with a stand-in at each visit missed before a return.

    Designs are learnt from these, so they count everyone at risk. A fit puts its predictions there.
    """
    seen, bridged = ~np.isnan(grid), grid.copy()
    stays = np.logical_or.accumulate(seen[::-1])[::-1]
    last = np.full(grid.shape[1], np.median(grid[seen]) if seen.any() else np.nan)
    for visit, row in enumerate(grid):
        last = np.where(seen[visit], row, last)
        bridged[visit, stays[visit]] = last[stays[visit]]
    return bridged


def _one_each(values: FloatArray, groups: IntArray) -> FloatArray | None:
    """Each group's value, NaN if it has none; or None if some group has two."""
    seen, own = ~np.isnan(values), np.full(groups.max() + 1, np.nan)
    own[groups[seen]] = values[seen]
    return own if (own[groups[seen]] == values[seen]).all() else None
