"""Reads the user's table once, as rows or as subjects over visits, and gathers the findings."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, FloatArray
from mrci.errors import quoted
from mrci.formula import Column, Formula, Table, Terms
from mrci.gap_survey.groups import TableGroups, group_column, read_groups
from mrci.gap_survey.patterns import Patterns, find_patterns, retention
from mrci.gap_survey.predictors import GapPredictors, SurveyedUnits, find_predictors
from mrci.gap_survey.raw_columns import examined, gathered, require_rows
from mrci.gap_survey.subjects import SubjectRows
from mrci.inputs.visit_order import read_visits

_WHO = "The working model"
# A column is worth predicting if it is missing in this share of the incomplete rows.
_NOTABLE_SHARE = 0.1
# A baseline column stays one though it was mistyped for a subject in so many.
_SUBJECTS_PER_SLIP = 50


@dataclass(frozen=True)
class GapCounts:
    """Of all the data, or of one group."""

    n_rows: int
    columns: pd.DataFrame
    patterns: Patterns
    retention: pd.DataFrame | None = None


@dataclass(frozen=True)
class Findings:
    formula: str | None
    counts: GapCounts
    predictors: GapPredictors
    cautions: dict[str, str]
    warnings: list[str]
    by: str | None = None
    groups: dict[Hashable, GapCounts] = field(default_factory=dict)
    headings: list[str] = field(default_factory=list)  # Of the groups.
    notes: list[str] = field(default_factory=list)
    seen_means: str = ""


class Survey:
    def __init__(self, table: Table, formula: Formula | None, by: Any = None) -> None:
        require_rows(table)
        table.require(table.names, "missingness")
        self.table, self.formula = table, formula
        self.by, self.by_column = by, None if by is None else group_column(table, by)
        self.columns = {name: examined(table, name) for name in table.names}
        self.gaps = {name: np.isnan(column.values) for name, column in self.columns.items()}
        self.n_missing = {name: int(gaps.sum()) for name, gaps in self.gaps.items()}
        self.response = formula.response(table) if formula else None
        self.left = self.response.columns if self.response else ()
        self.terms = Terms.of_columns((), _WHO)
        if formula:
            self.terms = formula.terms(table, self._dot)
        self.named = list(dict.fromkeys([*self.left, *self.terms.columns]))

    def of_rows(self) -> Findings:
        used = self.named or self.table.names
        gappy = sorted(filter(self.n_missing.get, used), key=self.n_missing.__getitem__)
        gaps = np.array([self.gaps[name] for name in gappy], dtype=bool)
        gaps = gaps.reshape(len(gappy), self.table.n_rows)

        def counts(rows: BoolArray) -> GapCounts:
            return GapCounts(
                int(rows.sum()), self._by_column(rows), find_patterns(gaps[:, rows], gappy)
            )

        predictors = find_predictors(self._rows_to_rank(gappy, np.logical_or.reduce(gaps)))
        groups = None if self.by_column is None else read_groups(self.by_column, self.by)
        found = self._findings(counts, self.table.n_rows, groups, predictors, "row")
        return replace(found, notes=[*found.notes, *self._order_notes(gappy, predictors)])

    def _rows_to_rank(self, gappy: list[str], incomplete: BoolArray) -> SurveyedUnits:
        """`gappy` has the incomplete columns of the analysis, from the fewest gaps to the most."""
        hidden = {*gappy, *self.left} - {c for c in self.terms.columns if c not in gappy}
        columns = {name: c for name, c in self.columns.items() if name not in hidden}
        if self.response is None or not gappy:
            return SurveyedUnits(columns, incomplete, self._start(set(columns)), self._response())
        least = min(_NOTABLE_SHARE * incomplete.sum(), self.n_missing[gappy[-1]])
        notable = [name for name in reversed(gappy) if self.n_missing[name] >= least]
        targets = self._response() if set(notable) & set(self.left) else {}
        targets |= {c: _as_number(self.columns[c]) for c in notable if c not in self.left}
        # A fit uses an incomplete column's terms once it is known, so only the last is of no use.
        last = gappy[-1]
        start = self._start(set(self.terms.columns) - {last})
        if last not in self.left and not set(notable) & set(self.left):
            start = start.union(Terms.of_columns(self.left, _WHO))
        columns |= {name: self.columns[name] for name in start.columns if name not in notable}
        return SurveyedUnits(columns, incomplete, start, targets)

    def _order_notes(self, gappy: list[str], predictors: GapPredictors) -> list[str]:
        """A covariate can explain the response's gaps only if the fit takes it first."""
        responses = [at for at, name in enumerate(gappy) if name in self.left]
        if not responses or not (earlier := gappy[: responses[0]]):
            return []
        added = predictors.frame.query("suggested and missing > 0").sort_values("missing").index
        order = ", ".join(f'"{name}"' for name in [*added, *gappy])
        return [
            f"If the response's gaps may depend on {quoted(earlier)}, which also has some, fit "
            f"with order=[{order}]."
        ]

    def of_visits(self, subject: Any, visit: Any) -> Findings:
        visits = read_visits(self.table, subject, visit)
        subjects = SubjectRows(visits.subject, visits.subject_labels, visits.visit)
        n_subjects = len(subjects.labels)
        at_entry, n_changing = {}, {}
        for name, column in self.columns.items():
            if name not in (subject, visit):
                at_entry[name], changing = subjects.earliest(column)
                n_changing[name] = len(changing)
        varying = [name for name, count in n_changing.items() if count]
        needed = [name for name in self.left or varying if self.n_missing[name]]
        seen = np.zeros((len(visits.labels), n_subjects), dtype=bool)
        seen[visits.visit, visits.subject] = ~np.any([self.gaps[name] for name in needed], axis=0)
        wide, targets = None, {}
        for name, values in self._response().items():
            wide = np.full(seen.shape, np.nan)
            wide[visits.visit, visits.subject] = values
            by_subject = pd.DataFrame(wide.T)
            targets[name] = (by_subject - by_subject.mean()).mean(axis=1).to_numpy()
        if self.response and len(self.response.levels or ()) > 2:
            wide = None

        def counts(own: BoolArray) -> GapCounts:
            rows = own[visits.subject]
            return GapCounts(
                int(rows.sum()),
                self._by_column(rows),
                find_patterns(~seen[:, own], visits.labels),
                retention(seen[:, own], visits.labels, None if wide is None else wide[:, own]),
            )

        hidden = set(self.left if self.response else needed) - set(self.terms.columns)
        changing_columns = [n for n in varying if n_changing[n] > n_subjects // _SUBJECTS_PER_SLIP]
        columns = {n: c for n, c in at_entry.items() if n not in {*hidden, *changing_columns}}
        start = self._start(set(columns), visit)
        predictors = find_predictors(
            SurveyedUnits(columns, np.logical_or.reduce(~seen), start, targets)
        )
        if predictors.working_model:
            unranked = [n for n in varying if n not in {*columns, *self.left}]
            unranked = [n for n in unranked if not self.columns[n].fault]
            predictors.left_out.update(dict.fromkeys(unranked, "changes over visits"))
        groups = None
        if self.by_column is not None:
            groups = read_groups(subjects.constant(self.by_column, f'by="{self.by}"'), self.by)
        return replace(
            self._findings(counts, n_subjects, groups, predictors, "subject"),
            seen_means="has a row" + (f" with a value for {quoted(needed)}" if needed else ""),
        )

    def _dot(self) -> list[str]:
        """As in a fit, "." leaves out a column that only says whether the response is observed."""
        observed = np.logical_and.reduce([~self.gaps[name] for name in self.left])
        return [name for name in self.columns if not self.table.equals_indicator(name, observed)]

    def _response(self) -> dict[str, FloatArray]:
        if self.response is None:
            return {}
        column = Column(self.response.values(self.table), self.response.levels)
        return {self.response.name: _as_number(column)}

    def _start(self, known: set[str], *fixed: str) -> Terms:
        """An intercept and the formula's terms in these columns, without its offsets."""
        return Terms.of_columns((), _WHO).union(self.terms.only(known, fixed))

    def _by_column(self, rows: BoolArray) -> pd.DataFrame:
        missing = {name: np.count_nonzero(gaps & rows) for name, gaps in self.gaps.items()}
        counts, n_rows = pd.Series(missing).rename_axis("column"), rows.sum()
        return pd.DataFrame(
            {"observed": n_rows - counts, "missing": counts, "share": counts / n_rows}
        )

    def _findings(
        self,
        counts: Callable[[BoolArray], GapCounts],
        n_units: int,
        groups: TableGroups | None,
        predictors: GapPredictors,
        unit: str,
    ) -> Findings:
        cautions = {name: said for name, c in self.columns.items() if (said := _caution(c, name))}
        used = {*self.named, self.by, *predictors.frame.query("suggested").index}
        found = Findings(
            self.formula.text if self.formula else None,
            counts(np.ones(n_units, dtype=bool)),
            predictors,
            cautions,
            gathered(cautions, used, "cautions"),
        )
        if groups is None:
            return found
        return replace(
            found,
            by=groups.column,
            groups={label: counts(own) for label, own in groups.members().items()},
            headings=list(map(groups.heading, groups.labels)),
            notes=groups.notes(unit),
        )


def _caution(column: Column, name: str) -> str | None:
    if column.is_text and column.fault and "differ only" not in column.fault:
        return f'"{name}" {column.fault} Until then, they are counted as observed.'
    return column.caution


def _as_number(column: Column) -> FloatArray:
    """More than two labels stand as an indicator of the commonest."""
    if len(column.levels or ()) <= 2:
        return np.where(np.isinf(column.values), np.nan, column.values)
    counts = column.level_counts()
    return column.per_row(np.arange(len(counts)) == counts.argmax())
