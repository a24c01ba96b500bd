"""A two-way sensitivity analysis: every combination of shifts in two groups of missing values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mrci.answers.estimated import Estimated, as_coefficients, parameters
from mrci.answers.kept_data import KeptData
from mrci.answers.sensitivity import checked_delta, over_grid
from mrci.answers.shifted_rows import shifted_rows
from mrci.arrays import BoolArray, FloatArray
from mrci.errors import MrciError, counted
from mrci.notices import Notices
from mrci.report import Block, Facts, Grid, Notation, Remarks, Summary, format_column, format_p
from mrci.results import facts, tables
from mrci.results.base import departures, inherited_notices
from mrci.results.display import ShowsScreen
from mrci.results.estimates import Estimates, tidy_frame
from mrci.results.question_tables import axis_label, facts_of, framed, row_named
from mrci.results.questions import Question
from mrci.results.sensitivity import TITLE, not_effects, units_of_delta, usual_terms
from mrci.variance.inference import Inference, Statistic

_MOST_POINTS = 10_000
_MOST_ROWS_SHOWN, _MOST_COLUMNS_SHOWN = 11, 7


@dataclass(frozen=True)
class TwoShifts:
    conditions: list[str]
    shifts: list[FloatArray]
    groups: list[BoolArray]

    @classmethod
    def checked(
        cls, inference: Inference, delta: Any, where: Any, data: KeptData, notices: Notices
    ) -> TwoShifts:
        if len(delta) != 2 or not all(isinstance(key, str) for key in delta):
            raise MrciError(
                "A dict in sensitivity has two conditions, each with its shifts, as in "
                '{"drug == 1": [0, 1, 2], "drug == 0": [-1, 0, 1]}. For one group, pass a list '
                "and where=; for a shift at each visit, use assuming(delta=...)."
            )
        if where is not None:
            raise MrciError("The dict's conditions pick the rows. Put where= into them, with &.")
        problem = inference.problem
        shifts = [checked_delta(each, problem, may_be_zero=True) for each in delta.values()]
        if (count := len(shifts[0]) * len(shifts[1])) > _MOST_POINTS:
            raise MrciError(
                f"That grid has {count:,} points, and the limit is {_MOST_POINTS:,}. Give fewer "
                "shifts."
            )
        groups = [shifted_rows(problem, each, data, notices) for each in delta]
        if both := int((groups[0] & groups[1]).sum()):
            raise MrciError(
                f"{counted(both, 'missing value')} would get both shifts. Write conditions that "
                "exclude each other, such as one for each arm."
            )
        return cls(list(delta), shifts, groups)

    @property
    def points(self) -> FloatArray:
        """(m, 2). The second shift changes fastest."""
        return np.array(list(product(*self.shifts)))

    def results(
        self, inference: Inference, statistic: Statistic, notices: Notices
    ) -> list[Estimated]:
        return over_grid(inference, statistic, self.points, self.groups, notices)

    def facts(self, inference: Inference) -> list[tuple[str, str]]:
        each = enumerate(zip(self.conditions, self.groups, strict=True), 1)
        lines = [
            (f"delta_{k}", f"shifts {counted(int(rows.sum()), 'missing value')}, where {where}")
            for k, (where, rows) in each
        ]
        return [*lines, ("Shifts", f"in {units_of_delta(inference)}")]


@dataclass(frozen=True, repr=False, eq=False)
class ShiftGrid(ShowsScreen):
    """Estimates at every pair of shifts. Each method's `term` picks one row of the first table."""

    _shifts: TwoShifts
    _frame: pd.DataFrame  # Each point's rows in turn.
    _like: Estimates  # Any one point's.
    _labels: Mapping[str, Sequence[Any]]
    _usual: int  # The row that tables and plots show by default.
    _axis: str
    _facts: list[tuple[str, str]]
    _notices: Notices
    _is_one_sided: bool = False

    @property
    def frame(self) -> pd.DataFrame:
        """`delta_1` and `delta_2`, for the dict's conditions in turn, and the usual columns."""
        points = np.repeat(self._shifts.points, len(self._terms), axis=0)
        return pd.concat(
            [pd.DataFrame(points, columns=["delta_1", "delta_2"]), self._frame], axis=1
        )

    @property
    def warnings(self) -> list[str]:
        """The message of every warning that the fit or this analysis gave."""
        return list(self._notices.warnings)

    def tipping_point(self, term: Any = None) -> pd.Series:
        """For each `delta_2`, the `delta_1` nearest zero at which the p-value crosses alpha.

        It is interpolated between the shifts of the grid, and NaN if it does not lie among them.
        """
        row, (first, second) = self._row(term), self._shifts.shifts
        if not self._like.has_tests:
            raise MrciError(
                "Means have no test to tip. Use contrasts, or one list of shifts and "
                "tipping_point(null=...)."
            )
        z, level = self._evidence(row)
        points = [
            min((x for at in level for x in _crossings(first, own - at)), key=abs, default=np.nan)
            for own in z.T
        ]
        return pd.Series(points, pd.Index(second, name="delta_2"), name="delta_1")

    def summary(self, term: Any = None, *, digits: int | None = None) -> Summary:
        """The estimates and p-values of one row, at up to 11 by 7 of the shifts."""
        row = self._usual if term is None else self._row(term)
        name, (first, second) = self._terms[row], self._shifts.shifts
        across, down = _thinned(first, _MOST_COLUMNS_SHOWN), _thinned(second, _MOST_ROWS_SHOWN)
        header = ["delta_2", *(f"{first[k]:.3g}" for k in across)]

        def shown(column: str) -> FloatArray:
            return self._figure(row, column)[np.ix_(across, down)].T.ravel()

        def table(cells: Sequence[str], title: str, *more: Sequence[str]) -> Grid:
            columns = [[f"{second[k]:.3g}" for k in down]]
            columns += [list(cells[k :: len(across)]) for k in range(len(across))]
            lines = list(zip(*columns, *more, strict=True))
            title = f"{title} of {name}, with a column for each delta_1"
            return Grid(header + ["Tips at"] * len(more), lines, title)

        estimates = format_column(shown("estimate"), 3, decimals=digits)
        blocks: list[Block] = [Facts(self._facts), table(estimates, self._like.heading)]
        if self._like.has_tests and not np.isnan(shown("p_value")).all():
            points = self.tipping_point(name).to_numpy()[down]
            tips = zip(points, format_column(points, 3, decimals=digits), strict=True)
            p_values = [Notation(format_p(p)) for p in shown("p_value")]
            blocks.append(table(p_values, "P-value", ["-" if np.isnan(x) else c for x, c in tips]))
            meaning = f"the delta_1 nearest 0 at which the p-value crosses {self._like.alpha:g}"
            blocks.append(Remarks([f'"Tips at" is {meaning}, if that is within the grid.']))
        return Summary(TITLE, blocks + tables.remarks(self._notices))

    def plot(self, term: Any = None, *, ax: Any = None) -> Any:
        """A map of one row's estimate, with the boundary of significance."""
        from mrci.report.plots.shift_map import shift_map

        row = self._usual if term is None else self._row(term)
        if min(map(len, self._shifts.shifts)) < 2:
            raise MrciError("A map needs two shifts or more for each condition. Give more.")
        return shift_map(
            self._shifts.shifts,
            self._figure(row, "estimate"),
            self._evidence(row) if self._like.has_tests else None,
            labels=[f"Shift of the missing values where {c}" for c in self._shifts.conditions],
            name=f"{self._axis}: {self._terms[row]}",
            alpha=self._like.alpha,
            ax=ax,
        )

    @property
    def _terms(self) -> list[str]:
        return self._like.frame["term"].tolist()

    def _row(self, term: Any) -> int:
        return row_named(term, self._terms, self._labels)

    def _figure(self, row: int, column: str) -> FloatArray:
        """(first shifts, second shifts)."""
        values = self._frame[column].to_numpy()[row :: len(self._terms)]
        return np.reshape(values, [len(each) for each in self._shifts.shifts])

    def _evidence(self, row: int) -> tuple[FloatArray, list[float]]:
        """The p-values as normal deviates, which are nearly linear in the shifts; and alpha's."""
        p, alpha = self._figure(row, "p_value").clip(1e-300, 1 - 1e-16), self._like.alpha
        if self._is_one_sided:
            return -special.ndtri(p), [-special.ndtri(alpha)]
        z = -special.ndtri(p / 2) * np.sign(self._figure(row, "statistic"))
        return z, [special.ndtri(alpha / 2), -special.ndtri(alpha / 2)]


def _crossings(x: FloatArray, y: FloatArray) -> list[float]:
    at = np.flatnonzero((y[:-1] * y[1:] <= 0) & (y[:-1] != y[1:]))
    return (x[at] - y[at] * np.diff(x)[at] / np.diff(y)[at]).tolist()


def _thinned(shifts: FloatArray, most: int) -> list[int]:
    """Evenly spaced positions, with both ends and the shift nearest zero."""
    if len(shifts) <= most:
        return list(range(len(shifts)))
    even = np.linspace(0, len(shifts) - 1, most - 1).round().astype(int)
    return sorted({*even.tolist(), int(np.abs(shifts).argmin())})


def grid_of_averages(question: Question, delta: Any, where: Any, data: KeptData) -> ShiftGrid:
    inference, notices = question.inference, question.notices.copy()
    shifts = TwoShifts.checked(inference, delta, where, data, notices)
    found = shifts.results(inference, question.plan.statistic, notices)
    tidy = question.tidy([question.figures(question.plan.in_cells(means)) for means in found])
    like = question.estimates(question.means)
    return ShiftGrid(
        shifts,
        framed(question, tidy),
        like,
        question.labels,
        len(question.terms) - 1,
        axis_label(like, inference.problem.response.name),
        facts_of(question, *shifts.facts(inference)),
        notices,
        question.testing.alternative != "two-sided",
    )


def grid_of_coefficients(
    inference: Inference, delta: Any, where: Any, alpha: float, data: KeptData
) -> ShiftGrid:
    notices, names = inherited_notices(inference), list(inference.estimate.parameters.names)
    shifts = TwoShifts.checked(inference, delta, where, data, notices)
    fitted = Estimated.coefficients(inference)
    degrees, rounding = (
        inference.reference(inference.coefficient_degrees),
        fitted.rounding(inference),
    )
    results = shifts.results(inference, parameters, notices)
    found = (as_coefficients(each, inference).without_rounding(rounding) for each in results)
    values, errors = np.hstack([[each.values, each.errors] for each in found])
    frame = tidy_frame(names * len(results), values, errors, np.tile(degrees, len(results)), alpha)
    usual = usual_terms(inference, " ".join(shifts.conditions))
    for remark in not_effects(inference, usual):
        notices.note(remark)
    lines = [
        ("Formula", inference.problem.formula),
        *departures(inference),
        *shifts.facts(inference),
        *facts.weights_of(inference),
        *facts.precision(inference, degrees),
    ]
    like = Estimates(frame[: len(names)], degrees, alpha)
    return ShiftGrid(shifts, frame, like, {}, names.index(usual[-1]), "Estimate", lines, notices)
