"""The conformal fit: train on a split or on folds, and hand the held-out rows to calibration."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mrci.arrays import BoolArray, IntArray
from mrci.checks import fit as checks
from mrci.errors import ConvergenceWarning, InfeasibleWarning, MrciError
from mrci.intervals.calibration import Calibrator
from mrci.intervals.curves import Curve
from mrci.intervals.imputed_scores import HeldOut, ImputedScore
from mrci.intervals.scores import Band, Score, Side
from mrci.intervals.splitting import calibration_mask, deal_folds
from mrci.intervals.training import Training
from mrci.models.binding import check_features
from mrci.models.specs import Prefit
from mrci.parallel import run_all
from mrci.problem.groups import Groups
from mrci.problem.notices import Notices
from mrci.problem.problem import Problem
from mrci.regression.estimate import Estimate, FittedModels
from mrci.selection.targets import Population


@dataclass(frozen=True)
class Plan:
    """The checked arguments that only `conformal` has."""

    alpha: float
    calibration: float | BoolArray
    folds: int | None
    population: Population
    score: Score
    side: Side
    by: str | None
    predictor: Any
    correction: bool
    imputed_score: ImputedScore


@dataclass(frozen=True)
class ConformalFit:
    """What was fitted on the training rows, or with folds on all rows, and how to calibrate it."""

    plan: Plan
    centre: Curve
    band: Band
    models: FittedModels
    estimate: Estimate | None  # The regression whose weights fitted the centre.
    calibration_mask: BoolArray
    calibrator: Calibrator


def fit_conformal(problem: Problem, plan: Plan, notices: Notices) -> ConformalFit:
    _check_plan(problem, plan)
    sample = problem.sample
    groups = Groups.of(sample.table, plan.by)
    if plan.folds:
        mask, rows = np.ones(len(sample), dtype=bool), sample
    else:
        mask = calibration_mask(problem, plan.calibration, notices)
        rows = sample.where(~mask)
    training = Training(problem, rows, plan.predictor, notices)
    centre, band = training.centre, plan.score.band(training, plan.side, plan.alpha)
    checks.check_models(training.models, rows, notices)
    for estimate in training.estimates.values():
        checks.check_estimate(problem, estimate, notices)
    if plan.folds:
        parts = _cross_fit(problem, plan, training, notices)
    else:
        parts = [HeldOut(sample.where(mask), training.models, band)]
    calibrator = Calibrator(
        problem, parts, groups, plan.population, plan.imputed_score, plan.correction
    )
    behind_centre = training.estimates.get(problem.options.loss)
    return ConformalFit(plan, centre, band, training.models, behind_centre, mask, calibrator)


def _check_plan(problem: Problem, plan: Plan) -> None:
    if plan.predictor is not None and not isinstance(plan.predictor, Prefit):
        check_features(problem.predictors, "The predictor")
    if not plan.population.needs_missing_response:
        return
    if problem.sample.complete.all():
        raise MrciError(
            'target="missing" has no rows to cover: nothing is missing. Use target="all".'
        )
    if problem.incomplete:
        raise MrciError(
            'target="missing" is for a missing response alone. A row with a gap in '
            f'"{problem.incomplete[0]}" has no interval to be covered by. Use target="all".'
        )
    if not problem.adjusts:
        raise MrciError(
            'target="missing" needs a working model to say how those rows differ from the complete '
            "cases. Give propensity=, outcome= or balance=."
        )


def _cross_fit(problem: Problem, plan: Plan, whole: Training, notices: Notices) -> list[HeldOut]:
    assert plan.folds is not None
    fold_of_row = deal_folds(problem, plan.folds)
    outcomes = run_all(
        partial(_fit_without, plan, whole, fold_of_row),
        range(plan.folds),
        label="Folds",
        n_jobs=problem.options.n_jobs,
        progress=problem.options.progress,
    )
    bands, converged, balanced = zip(*outcomes, strict=True)
    if not all(converged):
        notices.warn(
            f"A fit did not converge in {converged.count(False)} of the {plan.folds} folds. Use "
            "default links, or fewer terms.",
            ConvergenceWarning,
        )
    if not all(balanced):
        notices.warn(
            f"The weights for beta_MR were relaxed in {balanced.count(False)} of the {plan.folds} "
            "folds, so multiple robustness is lost for those centres; q_MR has its own weights. "
            "Use fewer or smaller working models, or merge rare levels.",
            InfeasibleWarning,
        )
    # The moments come from the working models of all rows. Those of the other folds would tie a
    # fold's moments to its own scores, and strong weights would turn that into undercoverage.
    return [
        HeldOut(problem.sample.where(fold_of_row == fold), whole.models, band)
        for fold, band in enumerate(bands)
    ]


def _fit_without(
    plan: Plan, whole: Training, fold_of_row: IntArray, fold: int
) -> tuple[Band, bool, bool]:
    """The fold's band, whether every fit behind it converged, and whether the weights balanced."""
    training = whole.on(whole.sample.where(fold_of_row != fold))
    band, estimates = plan.score.band(training, plan.side, plan.alpha), training.estimates.values()
    fits = [each.fit for each in estimates] + [m.fit for each in estimates for m in each.models.all]
    converged = all(fit.converged for fit in fits)
    return band, converged, all(each.balanced.weights.balanced for each in estimates)
