"""Who the table describes: rows or subjects, with their groups and sampling weights."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mrci.api import regress
from mrci.arrays import BoolArray, FloatArray
from mrci.errors import DataWarning, MrciError, MrciWarning, counted, quoted
from mrci.formula import Column, Table, quote
from mrci.gap_survey.groups import TableGroups, group_column, read_groups
from mrci.gap_survey.raw_columns import require_rows
from mrci.gap_survey.subjects import SubjectRows
from mrci.inputs.visit_order import labels_of, read_visits
from mrci.notices import Notices

OVERALL = "Overall"


class Cohort:
    """Units of weight 0 stay in `table`, since their clusters are part of the design.

    Every array that it hands out is of the other units alone.
    """

    def __init__(
        self,
        source: Table,
        by: Any,
        subject: Any,
        visit: Any,
        design: Mapping[str, Any],
        notices: Notices,
    ) -> None:
        require_rows(source)
        self.source, self.design = source, {k: v for k, v in design.items() if v is not None}
        self.unit = "row" if subject is None else "subject"
        self.first_visit: str | None = None
        self.read_at_first_visit: list[str] = []
        self._subjects = self._read_subjects(subject, visit)
        self.table = self._design_table()
        self.weights, self.inside = self._read_weights(notices)
        self.groups = None if by is None else self._read_groups(by, notices)
        self.roles = {source.own_name(n) for n in (by, subject, visit, *self.design.values())}

    def _read_subjects(self, subject: Any, visit: Any) -> SubjectRows | None:
        if visit is not None:
            visits = read_visits(self.source, subject, visit)
            self.first_visit = f"{visit} = {visits.labels[0]}"
            return SubjectRows(visits.subject, visits.subject_labels, visits.visit)
        return None if subject is None else SubjectRows(*labels_of(self.source, subject, "subject"))

    def _design_table(self) -> Table:
        """A row for each unit. Only the design's columns are sure to be the unit's own."""
        for argument, name in self.design.items():
            if not isinstance(name, str):
                raise MrciError(
                    f"{argument} must be the name of one column, not {type(name).__name__}. Put "
                    "the values in a column of the data, and pass its name."
                )
            self.source.require([name], f"{argument}=")
        if self._subjects is None:
            return self.source
        columns = {
            name: self._subjects.constant(self.source.unchecked(name), f'{argument}="{name}"')
            for argument, name in self.design.items()
        }
        firsts = np.unique(self._subjects.codes, return_index=True)[1]
        return self.source.take(firsts).replace(columns)

    def _read_weights(self, notices: Notices) -> tuple[FloatArray, BoolArray]:
        weights: FloatArray = np.ones(self.table.n_rows)
        if self.design:
            self._check_design(notices)
        if "weights" in self.design:
            weights = self.table.unchecked(self.design["weights"]).values
        if n_outside := int(np.count_nonzero(weights == 0)):
            notices.note(f"Not counted: {counted(n_outside, self.unit)} of weight 0.")
        return weights[weights > 0] / weights.max(), weights > 0

    def _check_design(self, notices: Notices) -> None:
        """A small fit, so that the design meets the very checks and messages of `regress`."""
        name = self.unused_name("probe")
        probe: Any = self.table.replace({name: Column(np.linspace(0, 1, self.table.n_rows))})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MrciWarning)
            fit = regress(f"{quote(name)} ~ 1", probe, se=None, **self.design)
        for message in fit.warnings:
            notices.warn(message, DataWarning)

    def _read_groups(self, by: Any, notices: Notices) -> TableGroups:
        column = group_column(self.source, by)
        if self._subjects is not None:
            column = self._subjects.constant(column, f'by="{by}"')
        if column.caution:
            notices.warn(column.caution, DataWarning)
        groups = read_groups(replace(column, values=column.values[self.inside]), by)
        if OVERALL in groups.labels:
            raise MrciError(
                f'by="{by}" has the label {quoted([OVERALL])}, which the table keeps for everyone '
                "together. Drop those rows if they are totals, or rename the label."
            )
        for note in groups.notes(self.unit):
            notices.note(note)
        return groups

    def members(self) -> dict[Hashable, BoolArray]:
        """Everyone, and then each group."""
        everyone: dict[Hashable, BoolArray] = {OVERALL: np.ones(len(self.weights), dtype=bool)}
        return everyone | (self.groups.members() if self.groups else {})

    def per_unit(self, name: str, column: Column) -> Column | None:
        """None if it changes within subjects, and no visit says which value to take."""
        if self._subjects is not None:
            own, changing = self._subjects.earliest(column)
            if len(changing) and self.first_visit is None:
                return None
            if len(changing) and name not in self.read_at_first_visit:
                self.read_at_first_visit.append(name)
            column = self._subjects.at_first_visit(column) if len(changing) else own
        return replace(column, values=column.values[self.inside])

    def in_table(self, values: FloatArray, outside: float) -> FloatArray:
        """Values for the rows of `table`."""
        every = np.full(self.table.n_rows, outside)
        every[self.inside] = values
        return every

    def unused_name(self, name: str) -> str:
        while name in self.source:
            name += "_"
        return name
