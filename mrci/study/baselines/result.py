"""The result of Impute-SC, WCCQR and WCCQR-CV, which differ only in their folds and weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.intervals import Nested
from mrci.core.tracing import Traced
from mrci.core.weights import effective_size
from mrci.errors import InfiniteIntervalWarning, counted, warn
from mrci.inputs import new_data
from mrci.intervals.held_out import HeldOut
from mrci.models.sample import Sample, Subset
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.report import Block, Facts, Grid, Remarks, Summary, format_number
from mrci.results import facts, tables
from mrci.results.base import Result
from mrci.results.estimates import percent
from mrci.results.intervals import GivesIntervals
from mrci.selection.moments import Moments
from mrci.selection.selection import Branch
from mrci.study.baselines.fitting import BaselineFit, inverse_propensities
from mrci.study.baselines.ranks import WeightedScores, upper_bounds


@dataclass(frozen=True)
class Description:
    title: str
    score: str
    condition: str  # Under which the intervals cover.


class BaselineResult(GivesIntervals, Result):
    """Prediction intervals from `impute_sc`, `wccqr` or `wccqr_cv`."""

    def __init__(
        self,
        description: Description,
        problem: Problem,
        fit: BaselineFit,
        alpha: float,
        notices: Notices,
    ) -> None:
        super().__init__(problem, notices)
        self._description, self._fit, self.alpha = description, fit, alpha
        self._scores = [WeightedScores(fold.scores, fold.weights) for fold in fit.folds]
        self._free = fit.training.free_directions(problem.predictors, problem.plan.branches[0].kept)

    def summary(self) -> Summary:
        problem, description = self._problem, self._description
        rows = [(line.key, line.first.formula, line.first.kind) for line in problem.plan.shown]
        models = [Grid(["Model", "Formula", "Kind"], rows, "Working models", 3)] if rows else []
        whom = "new rows" if problem.plan.adjusts else "new rows like the complete cases"
        aim = (
            f"The interval aims to hold {problem.response.name} for "
            f"{percent(1 - self.alpha)} of {whom}, on average over those rows."
        )
        remarks = Remarks([aim, description.condition * problem.plan.adjusts])
        blocks: list[Block] = [Facts(self._facts()), *models, remarks]
        return Summary(description.title, blocks + tables.remarks(self._notices))

    def _facts(self) -> list[tuple[str, str]]:
        problem, mask, weights = self._problem, self._fit.calibration_mask, self._fit.weights
        lines = [
            ("Formula", problem.formula),
            ("Score", self._description.score),
            ("Rows", facts.count_of_rows(problem, problem.sample)),
        ]
        if mask.all():
            lines.append(("Calibration", f"all rows, in {counted(len(self._scores), 'fold')}"))
        else:
            lines.append(("Training rows", facts.count_of_rows(problem, self._fit.training)))
            lines.append(
                ("Calibration rows", facts.count_of_rows(problem, problem.sample.where(mask)))
            )
        size = f"{len(weights):,}, with an effective sample size of {effective_size(weights):,.1f}"
        return [*lines, ("Scores", size), *facts.closing(problem)]

    def _compared(self, digits: int | None) -> dict[str, str]:
        rows, weights = self._problem.sample, self._fit.weights
        lower, upper = self._nested(rows.where(self._predictable(rows)), self.alpha).bounds(0.0)
        is_split = not self._fit.calibration_mask.all()
        return {
            "Calibration": "split" if is_split else counted(len(self._scores), "fold"),
            "Calibration scores": f"{len(weights):,}",
            "Effective calibration size": f"{effective_size(weights):,.1f}",
            "Mean length": format_number(float(np.mean(upper - lower)), decimals=digits),
        }

    def _predictable(self, sample: Sample) -> BoolArray:
        predictors, models = (
            self._problem.predictors,
            [m for m in self._fit.models if m.target.selects],
        )
        columns = [*predictors.columns, *(name for model in models for name in model.columns)]
        usable = new_data.has_columns(sample, columns)
        return usable & new_data.estimable(predictors, self._free, sample)

    def _intervals(
        self, sample: Sample, branches: IntArray, alpha: float
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        lower, upper = self._nested(sample, alpha).bounds(0.0)
        if infinite := np.isinf(upper).sum():
            warn(
                f"The bounds are infinite in {infinite:,} of {counted(len(sample), 'row')}: each "
                f"has more than alpha={alpha:g} of the weight that it shares with "
                f"{counted(len(self._fit.weights), 'calibration score')}. Use a larger alpha or "
                "more rows.",
                InfiniteIntervalWarning,
            )
        return self._fit.centre(sample), lower, upper

    def _nested(self, sample: Sample, alpha: float) -> Nested:
        weights = inverse_propensities(self._problem, self._fit.models, sample)
        bands = [fold.band.nested(sample) for fold in self._fit.folds]
        lows, highs = np.array([b.low for b in bands]), np.array([b.high for b in bands])
        return Nested(
            -upper_bounds(self._scores, -lows, weights, 1 - alpha),
            upper_bounds(self._scores, highs, weights, 1 - alpha),
        )

    def _as_held_out(self, sample: Sample) -> HeldOut:
        fit, fold = self._fit, np.zeros(len(sample), dtype=np.intp)
        return HeldOut(self._problem, fit.training, fit.models, sample, [fit.folds[0].band], fold)

    def _test_moments(self, held_out: HeldOut, branch: Branch) -> list[dict[Subset, list[Moments]]]:
        sample, found = held_out.sample, []
        for key, outcome in self._problem.plan.outcome.items():
            (model,) = outcome.models
            law = self._fit.models[model].predict(sample).law
            chances = Traced(self._nested(sample, self.alpha).chance(law, 0.0))
            found.append(
                {branch.path[0].kept: [Moments.of_column(("outcome", key), model.label, chances)]}
            )
        return found
