"""Reads the user's table once, as rows or as subjects over visits, and gathers the findings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import FloatArray
from mrci.errors import MrciError, quoted
from mrci.formula import Column, Formula, Table, Terms
from mrci.formula.data import text_checks
from mrci.gap_survey.patterns import Patterns, find_patterns, retention
from mrci.gap_survey.predictors import GapPredictors, SurveyedUnits, find_predictors
from mrci.gap_survey.screening import MOST_LEVELS
from mrci.inputs.visit_order import Visits, read_visits

_LABELS_EXAMINED = 2000
_WHO = "The working model"


@dataclass(frozen=True)
class Findings:
    formula: str | None
    n_rows: int
    columns: pd.DataFrame
    patterns: Patterns
    predictors: GapPredictors
    warnings: list[str]
    retention: pd.DataFrame | None = None
    seen_means: str = ""


class Survey:
    def __init__(self, table: Table, formula: Formula | None) -> None:
        if not (table.n_rows and table.names):
            raise MrciError(
                f"The data has 0 {'columns' if table.n_rows else 'rows'}. Check the filter or "
                "the file that it came from."
            )
        table.require(table.names, "missingness")
        self.table, self.formula = table, formula
        self.columns = {name: _examined(table, name) for name in table.names}
        self.gaps = {name: np.isnan(column.values) for name, column in self.columns.items()}
        self.n_missing = {name: int(gaps.sum()) for name, gaps in self.gaps.items()}
        self.response = formula.response(table) if formula else None
        self.left = self.response.columns if self.response else ()
        self.terms = Terms.of_columns((), _WHO)
        if formula:
            self.terms = formula.terms(table, self._dot)
        self.used = list(dict.fromkeys([*self.left, *self.terms.columns])) or table.names

    def of_rows(self) -> Findings:
        gappy = sorted(filter(self.n_missing.get, self.used), key=self.n_missing.__getitem__)
        gaps = np.array([self.gaps[name] for name in gappy], dtype=bool)
        gaps = gaps.reshape(len(gappy), self.table.n_rows)
        hidden = {*gappy, *self.left} - {c for c in self.terms.columns if c not in gappy}
        start, (name, values) = self._start(set(self.used) - hidden), self._response()
        if self.response and gappy and not set(gappy) & set(self.left):
            # A response without gaps is a predictor of the covariates that have them.
            start = start.union(Terms.of_columns(self.left, _WHO))
            name, values, hidden = gappy[-1], _as_number(self.columns[gappy[-1]]), set(gappy)
        columns = {name: c for name, c in self.columns.items() if name not in hidden}
        units = SurveyedUnits(columns, np.logical_or.reduce(gaps), start, values, name)
        return self._findings(find_patterns(gaps, gappy), find_predictors(units, self.n_missing))

    def of_visits(self, subject: Any, visit: Any) -> Findings:
        visits = read_visits(self.table, subject, visit)
        others = {n: c for n, c in self.columns.items() if n not in (subject, visit)}
        at_entry = {n: _per_subject(c, visits) for n, c in others.items()}
        varying = [name for name, column in at_entry.items() if column is None]
        needed = [name for name in self.left or varying if self.n_missing[name]]
        seen = np.zeros((len(visits.labels), len(visits.subject_labels)), dtype=bool)
        seen[visits.visit, visits.subject] = ~np.any([self.gaps[name] for name in needed], axis=0)
        name, values = self._response()
        wide = level = None
        if values is not None:
            wide = np.full(seen.shape, np.nan)
            wide[visits.visit, visits.subject] = values
            by_subject = pd.DataFrame(wide.T)
            level = (by_subject - by_subject.mean()).mean(axis=1).to_numpy()
        hidden = set(self.left) - set(self.terms.columns)
        columns = {n: c for n, c in at_entry.items() if c is not None and n not in hidden}
        start = self._start({name for name in columns if not self.n_missing[name]}, visit)
        predictors = find_predictors(
            SurveyedUnits(columns, np.logical_or.reduce(~seen), start, level, name), self.n_missing
        )
        if predictors.working_model:
            changing = [n for n in varying if n not in hidden and not self.columns[n].fault]
            predictors.left_out.update(dict.fromkeys(changing, "changes over visits"))
        is_labels = self.response and len(self.response.levels or ()) > 2
        return replace(
            self._findings(find_patterns(~seen, visits.labels), predictors),
            retention=retention(seen, visits.labels, None if is_labels else wide),
            seen_means="has a row" + (f" with a value for {quoted(needed)}" if needed else ""),
        )

    def _dot(self) -> list[str]:
        """As in a fit, "." leaves out a column that only says whether the response is observed."""
        observed = np.logical_and.reduce([~self.gaps[name] for name in self.left])
        return [name for name in self.columns if not self.table.equals_indicator(name, observed)]

    def _response(self) -> tuple[str | None, FloatArray | None]:
        if self.response is None:
            return None, None
        column = Column(self.response.values(self.table), self.response.levels)
        return self.response.name, _as_number(column)

    def _start(self, known: set[str], *fixed: str) -> Terms:
        """An intercept and the formula's terms that are always known, without its offsets."""
        return Terms.of_columns((), _WHO).union(self.terms.only(known, fixed))

    def _findings(self, patterns: Patterns, predictors: GapPredictors) -> Findings:
        counts = pd.Series(self.n_missing).rename_axis("column")
        n_rows = self.table.n_rows
        frame = pd.DataFrame(
            {"observed": n_rows - counts, "missing": counts, "share": counts / n_rows}
        )
        warnings = [
            f'"{name}" {column.fault} Until then, they are counted as observed.'
            for name, column in self.columns.items()
            if column.is_text and column.fault and "differ only" not in column.fault
        ]
        warnings += [column.caution for column in self.columns.values() if column.caution]
        text = self.formula.text if self.formula else None
        return Findings(text, n_rows, frame, patterns, predictors, warnings)


def _examined(table: Table, name: str) -> Column:
    """Text with many values is neither sorted nor read to its end, which would be slow."""
    column = table.skim(name)
    if not column.is_text or column.levels is None:
        return column
    if len(column.levels) <= MOST_LEVELS:
        return table.unchecked(name)
    counts = column.level_counts()
    commonest = np.argsort(-counts, kind="stable")[:_LABELS_EXAMINED]
    fault, _ = text_checks.examine([column.levels[k] for k in commonest], counts[commonest], name)
    return replace(column, fault=fault)


def _as_number(column: Column) -> FloatArray:
    """More than two labels stand as an indicator of the commonest."""
    if len(column.levels or ()) <= 2:
        return np.where(np.isinf(column.values), np.nan, column.values)
    counts = column.level_counts()
    return column.per_row(np.arange(len(counts)) == counts.argmax())


def _per_subject(column: Column, visits: Visits) -> Column | None:
    """None if the column changes within a subject."""
    known = ~np.isnan(column.values)
    subjects, given = visits.subject[known], column.values[known]
    values = np.full(len(visits.subject_labels), np.nan)
    values[subjects] = given
    return replace(column, values=values) if (values[subjects] == given).all() else None
