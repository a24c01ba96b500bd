"""The results of `means` and `contrasts`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from mrci.answers.kept_data import KeptData
from mrci.core.ordinal import Ordinal
from mrci.report import Block, Facts, Summary
from mrci.results import tables
from mrci.results.display import ShowsScreen
from mrci.results.question_tables import axis_label, facts_of, framed
from mrci.results.questions import Question, named
from mrci.results.shift_grid import ShiftGrid, grid_of_averages
from mrci.results.shifted_averages import ShiftedAverages

_FEWEST_FOR_A_CURVE = 3


class Averages(ShowsScreen):
    """Adjusted means, or contrasts of them. Made by `RegressionResult.means` and `.contrasts`."""

    def __init__(self, question: Question, data: KeptData) -> None:
        problem = question.inference.problem
        self._question, self._data = question, data
        self._column, self._labels = question.grid.column, question.labels
        self._estimates = question.estimates(question.means)
        schedule = problem.layout.schedule
        self._visit = schedule.column if schedule else None
        self._factors = problem.factor_columns | {
            *problem.layout.branch_columns,
            question.grid.response,
        }
        self._response = question.response

    @property
    def frame(self) -> pd.DataFrame:
        """The columns that tell the rows apart, those of `tidy()`, `df` and the counts.

        `n` counts the rows or subjects that have the cell's values themselves, and `n_observed`
        those of them with a response. A contrast has both for its reference too.
        """
        return framed(self._question, self._estimates.frame)

    @property
    def warnings(self) -> list[str]:
        """The message of every warning that the fit or these estimates gave."""
        return list(self._question.notices.warnings)

    def sensitivity(
        self, delta: ArrayLike | Mapping[str, ArrayLike], where: str | ArrayLike | None = None
    ) -> ShiftedAverages | ShiftGrid:
        """These estimates if the missing responses that `where` picks were shifted by `delta`.

        A dict of two conditions and their shifts, such as `{"drug == 1": [0, 1, 2], "drug == 0":
        [-1, 0, 1]}`, gives every combination.
        """
        if isinstance(delta, Mapping):
            return grid_of_averages(self._question, delta, where, self._data)
        return ShiftedAverages(self._question, delta, where, self._data)

    def summary(self, *, digits: int | None = None) -> Summary:
        """The table with its notes. `digits` is the number of decimal places."""
        question = self._question
        blocks: list[Block] = [Facts(facts_of(question)), self._estimates.grid("", digits)]
        return Summary(question.title, [*blocks, *tables.remarks(question.notices)])

    @property
    def _are_whole_bars(self) -> bool:
        grid, levels = self._question.grid, self._question.inference.estimate.equation.levels
        has_all = grid.response is not None and len(grid.at[grid.response]) == len(levels)
        return has_all and len(self._labels) > 1 and not self._question.has_tests

    def plot(self, *, digits: int | None = None, ax: Any = None) -> Any:
        """Lines over the visits or along a column of numbers; otherwise a row for each estimate.

        The shares of all a response's levels are a divided bar for each arm or group.
        """
        from mrci.report import plots

        estimates, labels = self._estimates, self._labels
        label = axis_label(estimates, self._response)
        reference: Any = "auto" if estimates.has_tests else None
        curves = [
            name
            for name, own in labels.items()
            if name not in self._factors
            if pd.Series(own).dtype.kind in "iuf" and len(set(own)) >= _FEWEST_FOR_A_CURVE
        ]
        if self._are_whole_bars and not curves:
            rest = {name: own for name, own in labels.items() if name != self._response}
            bars = [named(rest, row) for row in range(len(estimates.frame))]
            frame = estimates.plotted.assign(bar=bars, level=labels[self._response])
            is_ordered = isinstance(self._question.inference.problem.options.family, Ordinal)
            label = f"Share at each level of {self._response}"
            return plots.shares(frame, xlabel=label, ordered=is_ordered, decimals=digits, ax=ax)
        x = self._visit if self._visit in labels else curves[-1] if curves else None
        if x is None or (x == self._column and estimates.has_tests):
            return estimates.forest(label, digits, ax, reference=reference)
        others = {name: own for name, own in labels.items() if name != x}
        series = [named(others, row) for row in range(len(labels[x]))]
        return plots.profiles(
            estimates.plotted.assign(x=labels[x], series=series),
            x="x",
            by="series" if others else None,
            xlabel=x,
            ylabel=label,
            log=estimates.ratio is not None,
            reference=reference,
            level=1 - estimates.alpha,
            ax=ax,
        )
