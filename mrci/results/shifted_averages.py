"""The result of `sensitivity` on means or contrasts."""

from __future__ import annotations

from dataclasses import replace
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mrci.answers.estimated import Estimated
from mrci.answers.kept_data import KeptData
from mrci.answers.sensitivity import along, checked_delta
from mrci.answers.shifted_rows import shifted_rows
from mrci.arrays import FloatArray
from mrci.errors import MrciError
from mrci.report import Block, Facts, Grid, Remarks, Summary, format_column
from mrci.results import tables
from mrci.results.display import ShowsScreen
from mrci.results.estimates import Estimates
from mrci.results.question_tables import axis_label, facts_of, framed, row_named
from mrci.results.questions import Question
from mrci.results.screen import TIPPING_POINTS
from mrci.results.sensitivity import TITLE, rows_in_words, units_of_delta, with_unshifted_label

_MOST_IN_FULL = 4
_HALVINGS = 30


class ShiftedAverages(ShowsScreen):
    """Means or contrasts if the missing responses were shifted by each `delta`.

    Its methods' `term` picks a row: by its term, or by a value that only it has, such as a visit.
    """

    def __init__(self, question: Question, delta: Any, where: Any, data: KeptData) -> None:
        inference, problem = question.inference, question.inference.problem
        self._question, self._notices = question, question.notices.copy()
        self._delta, self._units = checked_delta(delta, problem), units_of_delta(inference)
        rows = shifted_rows(problem, where, data, self._notices)
        self._shifted = along(inference, question.plan.statistic, self._delta, rows, self._notices)
        self._rows = rows_in_words(problem, rows, where)
        self._where = f" where {where}" * isinstance(where, str)
        self._each = [question.estimates(self._means(delta)) for delta in self._delta]

    @property
    def frame(self) -> pd.DataFrame:
        """A row for each `delta` and each row of the unshifted frame, with its columns."""
        frames = [framed(self._question, each.frame) for each in self._each]
        frame = pd.concat(frames, ignore_index=True)
        frame.insert(0, "delta", np.repeat(self._delta, len(frames[0])))
        return frame

    @property
    def warnings(self) -> list[str]:
        """The message of every warning that the fit or this analysis gave."""
        return list(self._notices.warnings)

    def tipping_point(self, term: Any = None, *, null: float | None = None) -> float:
        """The shift nearest zero at which the test against `null` changes its conclusion.

        For a contrast `null` is no effect, unless you give a margin. A mean needs one.
        """
        row, null = self._row(term), self._null(null)
        name, knots = self._question.terms[row], self._shifted.knots
        if np.isnan(self._question.conclusions(self._means(0.0), null)[row]):
            raise MrciError(f'"{name}" has no test in this fit, so it has no conclusion to tip.')
        if not np.isnan(point := self._tipping_points([row], null)[0]):
            return point
        never = f'The limits of "{name}" do not reach {null:g}'
        if self._is_unbounded:
            raise MrciError(
                f"{never} at any delta: shifting these rows cannot change the conclusion."
            )
        raise MrciError(
            f"{never} for delta from {knots[0]:g} to {knots[-1]:g}. Pass a wider delta=, on both "
            "sides of zero, to look further."
        )

    def summary(self, term: Any = None, *, digits: int | None = None) -> Summary:
        """Without a `term`, the last four rows in full and every row's tipping point."""
        question = self._question
        rows = list(range(len(question.terms))) if term is None else [self._row(term)]
        shift = ("Shifted", self._rows), ("delta", f"in {self._units}")
        blocks: list[Block] = [Facts(facts_of(question, *shift))]
        for row in rows[-_MOST_IN_FULL:]:
            estimates = _of_row(self._each, row)
            labels = [("delta", [f"{delta:g}" for delta in self._delta])]
            blocks.append(replace(estimates, labels=labels).grid(question.terms[row], digits))
        blocks += self._tipping_blocks(rows, digits) if question.has_tests else []
        return Summary(TITLE, blocks + tables.remarks(self._notices))

    def plot(self, term: Any = None, *, null: float | None = None, ax: Any = None) -> Any:
        """One row against the shift; by default the last."""
        from mrci.report import plots

        question, delta = self._question, self._delta
        row = len(question.terms) - 1 if term is None else self._row(term)
        null = self._null(null) if question.has_tests or null is not None else None
        shifts = np.union1d(np.linspace(min(delta[0], 0), max(delta[-1], 0), 40), 0.0)
        estimates = _of_row([question.estimates(self._means(each)) for each in shifts], row)
        label = axis_label(estimates, question.inference.problem.response.name)
        units = self._units.partition(":")[0]
        ax = plots.sensitivity(
            estimates.plotted.assign(delta=shifts),
            tipping_point=None if null is None else self._tipping_points([row], null),
            xlabel=f"Shift δ of the missing values{self._where}, in {units}",
            ylabel=f"{label}: {question.terms[row]}",
            log=estimates.ratio is not None,
            reference=null,
            level=1 - estimates.alpha,
            ax=ax,
        )
        return with_unshifted_label(ax, question.inference)

    def _means(self, delta: float) -> Estimated:
        return self._question.plan.in_cells(self._shifted.at(delta))

    def _row(self, term: Any) -> int:
        return row_named(term, self._question.terms, self._question.labels)

    def _null(self, null: Any) -> float:
        if null is None and self._question.has_tests:
            return 1.0 if self._each[0].ratio else 0.0
        if not (isinstance(null, Real) and np.isfinite(float(null))):
            raise MrciError(
                "Give the number that the limits should stay clear of, as in null=0. Only a "
                "contrast has one by default."
            )
        return float(null)

    @property
    def _is_unbounded(self) -> bool:
        """Far enough out a ratio has a negative mean in it, so its search keeps to the knots."""
        return self._shifted.is_linear and not self._each[0].ratio

    def _tipping_points(self, rows: list[int], null: float) -> list[float]:
        """Steps outwards on each side until the conclusion changes, and halves the last step."""

        @cache
        def conclusions(delta: float) -> FloatArray:
            return self._question.conclusions(self._means(delta), null)

        def first_change(row: int, steps: FloatArray) -> float:
            near, start = 0.0, conclusions(0.0)[row]
            for far in steps.tolist() if not np.isnan(start) else ():
                try:
                    is_same = conclusions(far)[row] == start
                except MrciError:  # A mean has left the range in which it has a ratio.
                    break
                if is_same:
                    near = far
                    continue
                for _ in range(_HALVINGS):
                    middle = (near + far) / 2
                    near, far = (
                        (middle, far) if conclusions(middle)[row] == start else (near, middle)
                    )
                return (near + far) / 2
            return np.inf

        sides = self._shifted.outwards
        points = [min((first_change(row, steps) for steps in sides), key=abs) for row in rows]
        return [point if np.isfinite(point) else np.nan for point in points]

    def _tipping_blocks(self, rows: list[int], digits: int | None) -> list[Block]:
        null, knots = self._null(None), self._shifted.knots
        start = self._question.conclusions(self._means(0.0), null)
        if not (rows := [row for row in rows if not np.isnan(start[row])]):
            return []
        points = self._tipping_points(rows, null)
        never = "none" if self._is_unbounded else f"none from {knots[0]:g} to {knots[-1]:g}"
        cells = format_column(points, 3, decimals=digits)
        lines = [
            (
                self._question.terms[row],
                "significant" if start[row] else "not significant",
                never if np.isnan(point) else cell,
            )
            for row, point, cell in zip(rows, points, cells, strict=True)
        ]
        meaning = (
            "The tipping point is the delta nearest 0 at which the p-value crosses "
            f"{self._question.testing.alpha:g}, so that the conclusion changes."
        )
        header = ["Contrast", "At delta = 0", "Tips at delta"]
        return [Grid(header, lines, TIPPING_POINTS, 2), Remarks([meaning])]


def _of_row(each: list[Estimates], row: int) -> Estimates:
    """One row's figures at every shift."""
    frame = pd.concat([own.frame.iloc[[row]] for own in each], ignore_index=True)
    return replace(each[0], frame=frame, degrees=np.repeat(each[0].degrees[row], len(each)))
