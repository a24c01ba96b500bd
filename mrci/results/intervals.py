"""`predict` and `evaluate`, the same for every method that gives intervals."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import asdict, replace
from functools import cached_property

import numpy as np
import pandas as pd

from mrci.answers.predictions import back_transformed
from mrci.arrays import BoolArray, Data, FloatArray, IntArray
from mrci.checks.balance import check_balance
from mrci.core.intervals import past_rounding
from mrci.errors import DataWarning, counted, one_of, quoted, warn
from mrci.formula import Table, read_table
from mrci.inputs import new_data
from mrci.inputs.arguments import checked_alpha
from mrci.inputs.groups import Groups
from mrci.inputs.layout import Layout
from mrci.inputs.named_columns import cautions_about
from mrci.inputs.units import Units
from mrci.intervals import evaluation
from mrci.intervals.as_seen import gap_columns
from mrci.intervals.gap_marks import gaps_in
from mrci.intervals.held_out import HeldOut
from mrci.intervals.held_out_weights import HeldOutWeights, has_missing
from mrci.intervals.scores import SIDES, Side
from mrci.intervals.settings import Covariates
from mrci.models.sample import Sample, Subset
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.selection.moments import Moments
from mrci.selection.selection import Branch
from mrci.thresholds import THRESHOLDS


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

    @cached_property
    def _layout(self) -> Layout:
        return self._problem.layout

    @cached_property
    def _rounding(self) -> float:
        return self._problem.response_rounding

    def _test_units(self, table: Table, as_seen: bool) -> tuple[Problem, Sample, Units]:
        return evaluation.on_test_data(self._problem, table)

    def _verdicts(self, y: FloatArray, answers: FloatArray) -> evaluation.Verdicts:
        return evaluation.Verdicts.of_bounds(y, answers[1:], self.alpha, self._side)

    def _classes_in(self, y: FloatArray) -> dict[Hashable, BoolArray]:
        """The classes that `evaluate` has a row for."""
        return {}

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

        Without `newdata`, for the data of the fit. A row with gaps gets a wider interval, but
        NaN from `impute_sc` and `wccqr`. Another `alpha` calibrates again without refitting.

        `back_transform` gives the interval for a left side such as `log(y)` or `sqrt(y)` in the
        units of `y`. It covers just the same, but `fit` is then not the mean of `y`.
        """
        values, index = self._answers(newdata, alpha)
        frame = pd.DataFrame(values.T, index, ["fit", "lower", "upper"])
        return back_transformed(frame, self._layout.response) if back_transform else frame

    def _answers(self, newdata: Data | None, alpha: float | None) -> tuple[FloatArray, pd.Index]:
        alpha = self.alpha if alpha is None else checked_alpha(alpha)
        sample = self._problem.rows if newdata is None else new_data.as_sample(newdata)
        branches = self._layout.branch_of(sample.table)
        if (branches < 0).any():
            warn(
                f"There is no answer for {counted((branches < 0).sum(), 'row')} with a gap in "
                f"{quoted(self._layout.branch_columns)}. Fill it in, to say what is asked.",
                DataWarning,
            )
        return self._all_rows(sample, branches, alpha), sample.table.index

    def _all_rows(self, sample: Sample, branches: IntArray, alpha: float) -> FloatArray:
        """(figures, n), with NaN for a row that has no answer."""
        usable = self._predictable(sample) & (branches >= 0)
        values = np.full((3, len(sample)), np.nan)
        if usable.any():
            fit, lower, upper = self._intervals(sample.where(usable), branches[usable], alpha)
            values[:, usable] = (
                fit,
                past_rounding(lower, -1, self._rounding),
                past_rounding(upper, 1, self._rounding),
            )
        return values.clip(*self._bounds)

    def evaluate(
        self, data: Data, by: str | None = None, *, covariates: Covariates = "as_seen"
    ) -> pd.DataFrame:
        """How the intervals do on test data, with a row for each arm, visit and group of `by`.

        `by` is a column, or `"gaps"` for the number of covariates that a row lacks. Rows are judged
        as `predict` answers them. With `covariates="measured"`, the complete ones are weighted to
        stand for those with gaps instead.

        The columns are `n`, `coverage`, `coverage_se`, `coverage_complete`, `length`,
        `interval_score`, and Wilson's 95% limits `coverage_low` and `coverage_high`. Where test
        rows lack the response, all but `coverage_complete` refer to the fit's target, which needs
        the working models' columns.
        """
        table = read_table(data, "data")
        one_of("covariates", covariates, ["as_seen", "measured"])
        problem, sample, units = self._test_units(table, covariates == "as_seen")
        by = None if by in problem.layout.branch_columns else by
        labels, codes = _test_groups(problem, table, sample, units, by)
        rows: dict[tuple[object, ...], dict[str, float]] = {}
        left_out = np.zeros(len(sample), dtype=bool)
        # A covariate of a missed visit is a gap for the weights, not for an interval.
        changing = problem.layout.schedule.varying if problem.layout.schedule else ()
        needed = [
            c for c in problem.predictors.columns if c in changing or covariates == "measured"
        ]
        weighted = [c for c in needed if c in (*changing, *problem.incomplete)]
        for position, branch in enumerate(problem.plan.branches):
            view = sample.view(branch.view)
            answers = self._all_rows(view, np.where(view.has(needed), position, -1), self.alpha)
            judged = (~np.isnan(answers[0]) | ~view.has(weighted)) & (codes >= 0)
            left_out |= ~judged
            for code, label in enumerate(labels):
                chosen = judged & (codes == code)
                found = self._judge(problem, branch, sample.where(chosen), answers[:, chosen])
                key = (*(value for _, value in branch.labels), *[label] * (by is not None))
                rows |= {(*key, *own) or ("all",): asdict(each) for own, each in found.items()}
        if gappy := sum(_seen_without(needed, b, sample) for b in problem.plan.branches) * (
            covariates == "as_seen"
        ):
            warn(
                f"In {counted(gappy, 'test row')} with a response, a covariate that changes "
                "between visits is missing. Their own intervals are not judged: the complete "
                "visits are weighted to stand for them.",
                DataWarning,
            )
        if left_out.any():
            warn(
                f"Left out {left_out.sum():,} of {counted(len(sample), f'test {problem.unit}')}, "
                "which have no interval or no group. Fill in the columns that they lack.",
                DataWarning,
            )
        names = [*problem.layout.branch_columns, *[by] * (by is not None)]
        names += ["class"] * bool(self._classes_in(np.zeros(0)))
        return pd.DataFrame(rows.values(), labelled(list(rows), names or [None]))

    def _judge(
        self, problem: Problem, branch: Branch, sample: Sample, answers: FloatArray
    ) -> dict[tuple[Hashable, ...], evaluation.Performance]:
        """For all the units, and then for each class if there are any."""
        y = sample.column(branch.response)
        verdicts, classes = self._verdicts(y, answers), self._classes_in(y)
        whole = ("all",) * bool(classes)
        complete = sample.mask(evaluation.complete_in(problem, branch))
        if not complete.any():
            length = float(verdicts.lengths.mean()) if len(sample) else np.nan
            return {whole: evaluation.Performance(len(sample), length=length)}
        held_out = replace(self._as_held_out(sample), problem=problem)
        if complete.all() or not evaluation.can_adjust(problem, branch, sample):
            plain, own = evaluation.unadjusted(problem, branch)
            weighted_rows = HeldOutWeights(replace(held_out, problem=plain), own, [])
        elif not sample.mask(branch.kept).any():
            return {whole: evaluation.Performance(len(sample))}
        else:
            to_missing = problem.options.target == "missing" and has_missing(branch, sample)
            weighted_rows = HeldOutWeights(
                held_out, branch, self._test_moments(held_out, branch), to_missing
            )
            check_balance(problem, weighted_rows.weighting.weighted, "the test rows", Notices())
        found: dict[tuple[Hashable, ...], evaluation.Performance] = {
            whole: evaluation.performance(weighted_rows, complete, verdicts)
        }
        for label, among in classes.items():
            key = f"{label} (the class)" if (label,) == whole else label
            found[key,] = evaluation.performance(weighted_rows, complete, verdicts, among)
        return found


def _seen_without(columns: Sequence[str], branch: Branch, sample: Sample) -> int:
    """The number of units that have the branch's response, but not these columns."""
    return int(np.sum(sample.has([branch.response]) & ~sample.view(branch.view).has(columns)))


def _test_groups(
    problem: Problem, table: Table, sample: Sample, units: Units, by: str | None
) -> tuple[Sequence[Hashable], IntArray]:
    """The groups' labels, and each unit's position among them."""
    if by == "gaps" and by not in table:
        counts = gaps_in(sample, problem.layout.steady(gap_columns(problem))).sum(axis=1)
        present, own = np.unique(np.minimum(counts, THRESHOLDS.many_gaps), return_inverse=True)
        return [
            f"{count}{' or more' * (count == THRESHOLDS.many_gaps)}" for count in present.tolist()
        ], own
    groups = Groups.of(table, by)
    for caution in cautions_about(table, {"by": by}):
        warn(caution, DataWarning)
    codes = groups.codes(table)
    evaluation.require_one_group_each(codes, units, by)
    return groups.labels, codes[units.first_rows]


def labelled(keys: list[tuple[object, ...]], names: list) -> pd.Index:
    index = pd.MultiIndex.from_tuples(keys, names=names)
    return index if len(names) > 1 else index.get_level_values(0)
