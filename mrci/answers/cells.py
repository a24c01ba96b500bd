"""The units behind each mean: those whose own values are the cell's."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np

from mrci.answers.grid import Cell, is_discrete, matched
from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.inputs.groups import Groups
from mrci.models.sample import RESPONSE, Sample
from mrci.planning.problem import Problem


class CellCounts:
    """A continuous column that is set, such as an age of 50, or an offset's, picks nobody out."""

    def __init__(self, problem: Problem, sample: Sample) -> None:
        schedule = self._schedule = problem.layout.schedule
        visits = range(len(schedule.labels)) if schedule else ()
        self.visits = [sample.view(schedule.view(k)) for k in visits if schedule] or [sample]
        names = [schedule.at(RESPONSE, k) for k in visits if schedule] or [RESPONSE]
        self.y: FloatArray = np.array([sample.column(name) for name in names])  # (visits, units)
        self._problem = problem
        self._codes: dict[str, tuple[tuple[Hashable, ...], IntArray] | None] = {}

    def members(self, cell: Cell) -> BoolArray:
        """(visits, units)."""
        found, settings = np.ones(self.y.shape, dtype=bool), dict(cell.settings)
        design = self._problem.predictors.design
        for name, value in cell.settings + cell.group:
            if name not in self._codes:
                picks = name not in settings or is_discrete(self._problem, name)
                picks &= name not in settings or name not in design.offset_sources
                self._codes[name] = self._read(name) if picks else None
            if coded := self._codes[name]:
                labels, codes = coded
                label = matched(value, labels)
                found &= (codes == labels.index(label)) if label in labels else False
        return found

    def of(self, cell: Cell) -> tuple[int, int]:
        """The units, and those of them with a response."""
        members = self.members(cell)
        return int(members.any(axis=0).sum()), int((members & ~np.isnan(self.y)).any(axis=0).sum())

    def _read(self, name: str) -> tuple[tuple[Hashable, ...], IntArray]:
        if self._schedule and name == self._schedule.column:
            return tuple(self._schedule.labels), np.arange(len(self.y))[:, None]
        column = self._problem.rows.table.unchecked(name)
        if column.levels is not None:
            groups = Groups.of(self._problem.rows.table, name)
            return groups.labels, np.array([groups.codes(rows.table) for rows in self.visits])
        values = np.unique(column.values[~np.isnan(column.values)])
        codes = np.searchsorted(values, [rows.column(name) for rows in self.visits])
        return tuple(values.tolist()), codes
