"""The result of Impute-SC, WCCQR and WCCQR-CV, which differ only in their folds and weights."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.checks import fit as checks
from mrci.core.intervals import Nested
from mrci.core.weights import effective_size
from mrci.errors import InfiniteIntervalWarning, counted, warn
from mrci.intervals.calibration import score_rows, weigh_scored
from mrci.intervals.imputed_scores import HeldOut
from mrci.models.sample import Sample
from mrci.problem import new_data
from mrci.problem.notices import Notices
from mrci.problem.problem import Problem
from mrci.report import Block, Facts, Grid, Remarks, Summary
from mrci.results import tables
from mrci.results.base import Result
from mrci.results.intervals import GivesIntervals
from mrci.selection.moments import Balanced
from mrci.selection.targets import EVERYONE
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
        self._free = fit.training.free_directions(problem.predictors)

    def summary(self) -> Summary:
        problem, description = self._problem, self._description
        rows = [(key, model.formula, model.kind) for key, model in problem.keyed_models]
        models = [Grid(["Model", "Formula", "Kind"], rows, "Working models", 3)] if rows else []
        whom = "new rows" if problem.adjusts else "new rows like the complete cases"
        aim = (
            f"The interval aims to hold {problem.response.name} for "
            f"{tables.percent(1 - self.alpha)} of {whom}, on average over those rows."
        )
        remarks = Remarks([aim, description.condition * problem.adjusts])
        blocks: list[Block] = [Facts(self._facts()), *models, remarks]
        return Summary(description.title, blocks + tables.remarks(self._notices))

    def _facts(self) -> list[tuple[str, str]]:
        problem, mask, weights = self._problem, self._fit.calibration_mask, self._fit.weights
        complete = problem.sample.complete
        facts = [
            ("Formula", problem.formula),
            ("Score", self._description.score),
            ("Rows", tables.count_of_rows(complete)),
        ]
        if mask.all():
            facts.append(("Calibration", f"all rows, in {counted(len(self._scores), 'fold')}"))
        else:
            facts.append(("Training rows", tables.count_of_rows(complete[~mask])))
            facts.append(("Calibration rows", tables.count_of_rows(complete[mask])))
        size = f"{len(weights):,}, with an effective sample size of {effective_size(weights):,.1f}"
        return [*facts, ("Scores", size), *tables.closing_facts(problem)]

    def _predictable(self, sample: Sample) -> BoolArray:
        predictors, models = self._problem.predictors, self._problem.propensity.values()
        columns = [*predictors.columns, *(name for model in models for name in model.columns)]
        usable = new_data.has_columns(sample, columns)
        return usable & new_data.estimable(predictors, self._free, sample)

    def _intervals(self, sample: Sample, alpha: float) -> tuple[FloatArray, FloatArray, FloatArray]:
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

    def _weigh_test_rows(self, sample: Sample) -> Balanced:
        models = self._fit.models

        def moments(key: str) -> tuple[FloatArray, FloatArray]:
            law = models.outcome[key].links[0].law(sample)
            chances = self._nested(sample, self.alpha).chance(law, 0.0)[:, None]
            return chances, chances

        rows = score_rows([HeldOut(sample, models, self._fit.folds[0].band)], EVERYONE)
        balanced = weigh_scored(self._problem, rows, EVERYONE, moments)
        checks.check_balance(balanced, "the test rows", Notices())
        return balanced
