"""`predict` and `evaluate`, the same for every method that gives intervals."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import asdict, replace

import numpy as np
import pandas as pd

from mrci.answers.predictions import back_transformed
from mrci.arrays import BoolArray, Data, FloatArray, IntArray
from mrci.checks.balance import check_balance
from mrci.core.intervals import past_rounding
from mrci.errors import DataWarning, counted, warn
from mrci.formula import read_table
from mrci.inputs import new_data
from mrci.inputs.arguments import checked_alpha
from mrci.inputs.groups import Groups
from mrci.intervals import evaluation
from mrci.intervals.held_out import HeldOut
from mrci.intervals.held_out_weights import MISSING, HeldOutWeights
from mrci.intervals.scores import SIDES, Side
from mrci.models.sample import Sample, Subset
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.selection.moments import Moments
from mrci.selection.selection import Branch


class GivesIntervals(ABC):
    _problem: Problem
    _side: Side = SIDES["both"]
    _bounds: tuple[float, float] = (-np.inf, np.inf)
    alpha: float

    @abstractmethod
    def _predictable(self, sample: Sample) -> BoolArray:
        """The rows that have all that an interval needs."""

    @abstractmethod
    def _intervals(
        self, sample: Sample, branches: IntArray, alpha: float
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The fit and the bounds for predictable rows, each in the branch at that position."""

    @abstractmethod
    def _as_held_out(self, sample: Sample) -> HeldOut: ...

    @abstractmethod
    def _test_moments(self, held_out: HeldOut, branch: Branch) -> list[dict[Subset, list[Moments]]]:
        """Each outcome model's chance that a test unit is covered."""

    def _compared(self, digits: int | None) -> dict[str, str]:
        """A baseline's lines in `compare`."""
        return {}

    def predict(
        self,
        newdata: Data | None = None,
        alpha: float | None = None,
        *,
        back_transform: bool = False,
    ) -> pd.DataFrame:
        """`fit`, `lower` and `upper` for each row given, in its order and with its index.

        Without `newdata`, for the data of the fit. A row with a gap in a column that the interval
        needs gets NaN. Another `alpha` calibrates again without refitting.

        `back_transform` gives the interval for a left side such as `log(y)` or `sqrt(y)` in the
        units of `y`. It covers just the same, but `fit` is then not the mean of `y`.
        """
        alpha = self.alpha if alpha is None else checked_alpha(alpha)
        sample = self._problem.rows if newdata is None else new_data.as_sample(newdata)
        values = self._all_rows(sample, self._problem.layout.branch_of(sample.table), alpha)
        frame = pd.DataFrame(values.T, sample.table.index, ["fit", "lower", "upper"])
        return back_transformed(frame, self._problem.response) if back_transform else frame

    def _all_rows(self, sample: Sample, branches: IntArray, alpha: float) -> FloatArray:
        usable = self._predictable(sample) & (branches >= 0)
        values = np.full((3, len(sample)), np.nan)
        if usable.any():
            fit, lower, upper = self._intervals(sample.where(usable), branches[usable], alpha)
            rounding = self._problem.response_rounding
            values[:, usable] = (
                fit,
                past_rounding(lower, -1, rounding),
                past_rounding(upper, 1, rounding),
            )
        return values.clip(*self._bounds)

    def evaluate(self, data: Data, by: str | None = None) -> pd.DataFrame:
        """How the intervals do on test data, with a row for each arm, visit and group of `by`.

        The columns are `n`, `coverage`, `coverage_se`, `coverage_complete`, `length`,
        `interval_score`, and Wilson's 95% limits `coverage_low` and `coverage_high`. Where test
        rows have gaps, all but `coverage_complete` refer to the fit's target, which needs the
        working models' columns.
        """
        table = read_table(data, "data")
        problem, sample, units = evaluation.on_test_data(self._problem, table)
        by = None if by in problem.layout.branch_columns else by
        groups = Groups.of(table, by)
        codes, rows, left_out = groups.codes(table), {}, np.zeros(len(sample), dtype=bool)
        evaluation.require_one_group_each(codes, units, by)
        codes = codes[units.first_rows]
        for position, branch in enumerate(problem.plan.branches):
            view = sample.view(branch.view)
            bounds = self._all_rows(view, np.full(len(sample), position), self.alpha)[1:]
            changing = problem.layout.schedule.varying if problem.layout.schedule else ()
            modelled = [
                c for c in problem.predictors.columns if c in (*problem.incomplete, *changing)
            ]
            judged = (~np.isnan(bounds[0]) | ~view.has(modelled)) & (codes >= 0)
            left_out |= ~judged
            for code, label in enumerate(groups.labels):
                chosen = judged & (codes == code)
                key = (
                    *(value for _, value in branch.labels),
                    *[label] * (by is not None or not branch.labels),
                )
                rows[key] = asdict(
                    self._judge(problem, branch, sample.where(chosen), bounds[:, chosen])
                )
        if left_out.any():
            warn(
                f"Left out {left_out.sum():,} of {counted(len(sample), f'test {problem.unit}')}, "
                "which have no interval or no group. Fill in the columns that they lack.",
                DataWarning,
            )
        names = [*problem.layout.branch_columns, *[by] * (by is not None)] or [None]
        return pd.DataFrame(rows.values(), labelled(list(rows), names))

    def _judge(
        self, problem: Problem, branch: Branch, sample: Sample, bounds: FloatArray
    ) -> evaluation.Performance:
        complete = sample.mask(evaluation.complete_in(problem, branch))
        if not complete.any():
            length = float((bounds[1] - bounds[0]).mean()) if len(sample) else np.nan
            return evaluation.Performance(len(sample), length=length)
        held_out = replace(self._as_held_out(sample), problem=problem)
        if complete.all() or not evaluation.can_adjust(problem, branch, sample):
            plain, own = evaluation.unadjusted(problem, branch)
            weighted_rows = HeldOutWeights(replace(held_out, problem=plain), own, [])
        elif not sample.mask(branch.kept).any():
            return evaluation.Performance(len(sample))
        else:
            to_missing = problem.options.target == "missing" and bool(sample.mask(MISSING).any())
            weighted_rows = HeldOutWeights(
                held_out, branch, self._test_moments(held_out, branch), to_missing
            )
            check_balance(problem, weighted_rows.weighting.weighted, "the test rows", Notices())
        y = sample.column(branch.response)
        return evaluation.performance(weighted_rows, complete, y, bounds, self.alpha, self._side)


def labelled(keys: list[tuple[object, ...]], names: list) -> pd.Index:
    index = pd.MultiIndex.from_tuples(keys, names=names)
    return index if len(names) > 1 else index.get_level_values(0)
