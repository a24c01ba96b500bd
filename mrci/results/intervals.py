"""`predict` and `evaluate`, the same for every method that gives intervals."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, FloatArray
from mrci.core.intervals import past_rounding
from mrci.core.weights import EmpiricalLikelihood
from mrci.errors import DataWarning, MrciError, counted, warn
from mrci.formula import Table, read_table
from mrci.intervals.evaluation import performance
from mrci.intervals.scores import SIDES, Side
from mrci.models.sample import Sample
from mrci.problem import new_data
from mrci.problem.arguments import checked_alpha
from mrci.problem.groups import Groups
from mrci.problem.problem import Problem
from mrci.problem.roles import any_missing
from mrci.selection.moments import Balanced, weigh


class GivesIntervals(ABC):
    _problem: Problem
    _side: Side = SIDES["both"]
    alpha: float

    @abstractmethod
    def _predictable(self, sample: Sample) -> BoolArray:
        """The rows that have all that an interval needs."""

    @abstractmethod
    def _intervals(self, sample: Sample, alpha: float) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The fit and the bounds for predictable rows."""

    @abstractmethod
    def _weigh_test_rows(self, sample: Sample) -> Balanced:
        """Weights that carry the complete test rows to the target, from the working models."""

    def predict(self, newdata: Any = None, alpha: float | None = None) -> pd.DataFrame:
        """`fit`, `lower` and `upper` for each row given, in its order and with its index.

        Without `newdata`, for the data of the fit. A row with a gap in a column that the interval
        needs gets NaN. Another `alpha` calibrates again without refitting.
        """
        alpha = self.alpha if alpha is None else checked_alpha(alpha)
        sample = self._problem.sample
        if newdata is not None:
            sample = new_data.as_sample(read_table(newdata, "newdata"))
        return pd.DataFrame(
            self._all_rows(sample, alpha).T, sample.table.index, ["fit", "lower", "upper"]
        )

    def _all_rows(self, sample: Sample, alpha: float) -> FloatArray:
        usable, values = self._predictable(sample), np.full((3, len(sample)), np.nan)
        if usable.any():
            fit, lower, upper = self._intervals(sample.where(usable), alpha)
            rounding = self._problem.response_rounding
            values[:, usable] = (
                fit,
                past_rounding(lower, -1, rounding),
                past_rounding(upper, 1, rounding),
            )
        return values

    def evaluate(self, data: Any, by: str | None = None) -> pd.DataFrame:
        """How the intervals do on test data, with a row for each group of `by`.

        The columns are `n`, `coverage`, `coverage_se`, `coverage_complete`, `length` and
        `interval_score`. Where test responses are missing, all but `coverage_complete` refer to
        the fit's target, which needs the working models' columns.
        """
        table = read_table(data, "data")
        sample, groups = self._test_sample(table), Groups.of(table, by)
        _, lower, upper = self._all_rows(sample, self.alpha)
        codes = groups.codes(sample)
        modelled_gap = any_missing(table, self._problem.incomplete)
        judged = (~np.isnan(lower) | modelled_gap) & (codes >= 0)
        if not judged.all():
            warn(
                f"Left out {(~judged).sum():,} of {counted(len(sample), 'test row')}, which have "
                "no interval or no group. Fill in the columns that they lack.",
                DataWarning,
            )
        weigh_rows = self._test_weigher(sample, judged)
        rows = []
        for code in range(len(groups.labels)):
            chosen = judged & (codes == code)
            bounds = lower[chosen], upper[chosen]
            rows.append(
                asdict(
                    performance(sample.where(chosen), *bounds, self.alpha, self._side, weigh_rows)
                )
            )
        return pd.DataFrame(rows, pd.Index(groups.labels, name=by))

    def _test_sample(self, table: Table) -> Sample:
        problem = self._problem
        table.require([*problem.response.columns, *problem.incomplete], "evaluate")
        y = problem.response.values(table)
        complete = ~np.isnan(y) & ~any_missing(table, problem.incomplete)
        if not complete.any():
            raise MrciError(
                f"The test data has no complete case among its {counted(table.n_rows, 'row')}, so "
                "there is nothing to measure coverage on. Use predict for intervals alone."
            )
        return new_data.as_sample(table, y, complete)

    def _test_weigher(self, sample: Sample, judged: BoolArray) -> Any:
        problem = self._problem
        if not sample.complete[judged].all():
            if problem.adjusts:
                self._check_test_columns(sample.where(judged))
                return lambda rows: (
                    _equally(rows) if rows.complete.all() else self._weigh_test_rows(rows)
                )
            warn(
                f"{counted((judged & ~sample.complete).sum(), 'test row')} are incomplete, and the "
                "fit has no working model to adjust for them. The figures are the complete cases'.",
                DataWarning,
            )
        return _equally

    def _check_test_columns(self, sample: Sample) -> None:
        problem = self._problem
        needs = [(model.label, model.columns) for model in problem.models]
        needs += [("balance=", problem.balance.columns)] if problem.balance else []
        if not np.isnan(problem.sample.y).any():
            needs.append(("A fit to a complete response", problem.response.columns))
        for who, columns in needs:
            sample.table.require(columns, f"{who}, which adjusts for incomplete test rows,")
            for name in set(columns) & set(problem.observed_columns):
                if (gaps := sample.table.missing(name)).any():
                    raise MrciError(
                        f'{who} needs "{name}" to adjust for incomplete test rows, but it is '
                        f"missing in {counted(gaps.sum(), 'row')}. Fill it in, or remove them."
                    )


def _equally(sample: Sample) -> Balanced:
    return weigh([], sample.complete, None, EmpiricalLikelihood())
