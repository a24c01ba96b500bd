"""The conformal fit: train on a split or on folds, and hand the held-out units to calibration."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrci.analysis import analyse
from mrci.arrays import BoolArray, IntArray
from mrci.checks.estimate import check_estimate
from mrci.checks.models import check_models
from mrci.errors import ConvergenceWarning, InfeasibleWarning, MrciError, counted
from mrci.inputs.groups import Groups
from mrci.intervals.calibration import Calibrator
from mrci.intervals.curves import Curve
from mrci.intervals.held_out import HeldOut
from mrci.intervals.held_out_weights import MISSING
from mrci.intervals.scores import Band
from mrci.intervals.settings import Settings
from mrci.intervals.splitting import calibration_mask, deal_folds
from mrci.intervals.training import Training
from mrci.models.binding import check_features
from mrci.models.sample import RESPONSE
from mrci.models.specs import Prefit
from mrci.notices import Notices
from mrci.parallel import run_all
from mrci.planning.problem import Problem
from mrci.variance.inference import Inference


@dataclass(frozen=True)
class ConformalFit:
    """What was fitted on the training units, or with folds on all, and how to calibrate it."""

    settings: Settings
    centre: Curve
    band: Band
    inference: Inference | None  # The regression whose weights fitted the centre.
    calibration_mask: BoolArray
    calibrator: Calibrator

    @property
    def problem(self) -> Problem:
        return self.calibrator.held_out.problem


def fit_conformal(problem: Problem, settings: Settings, notices: Notices) -> ConformalFit:
    _check_settings(problem, settings)
    sample, equation = problem.sample, problem.options.equation
    groups = Groups.of(sample.table, settings.by)
    if settings.folds:
        mask, rows = np.ones(len(sample), dtype=bool), sample
    else:
        mask = calibration_mask(problem, settings.calibration, notices)
        rows = sample.where(~mask)
    training, inference = Training(problem, rows, settings.predictor, notices), None
    if not isinstance(settings.predictor, Prefit) or settings.score.takes_scale:
        se = problem.options.se if settings.predictor is None else None
        own = replace(problem, options=replace(problem.options, se=se))
        inference = analyse(own, rows, training.fits, notices)
        training.estimates[equation] = inference.estimate
    centre, band = training.centre, settings.score.band(training, settings.side, settings.alpha)
    if not inference:
        check_models(problem, training.fitter, notices)
    for estimate in training.estimates.values():
        check_estimate(problem, estimate, notices)
    rows.forget()
    held_out = HeldOut(problem, rows, training.fits, sample, [], np.zeros(0, np.intp))
    if settings.folds:
        # The moments come from the working models of all rows. Those of the other folds would tie
        # a fold's moments to its own scores, which strong weights turn into undercoverage.
        fold = deal_folds(problem, settings.folds)
        held_out = replace(held_out, bands=_cross_fit(settings, training, fold, notices), fold=fold)
    else:
        held_out = held_out.on(sample.where(mask), band)
    calibrator = Calibrator(held_out, groups, settings.imputed_score, settings.correction)
    return ConformalFit(settings, centre, band, inference, mask, calibrator)


def _check_settings(problem: Problem, settings: Settings) -> None:
    if settings.predictor is not None and not isinstance(settings.predictor, Prefit):
        check_features(problem.predictors, "The predictor")
    if settings.by is not None and not problem.sample.has([settings.by]).all():
        raise MrciError(f'by uses "{settings.by}", which some subjects lack. Fill it in.')
    y, (low, high) = problem.rows.column(RESPONSE), settings.bounds
    if (outside := (y < low) | (y > high)).any():
        raise MrciError(
            f'"{problem.response.name}" is outside bounds= in {counted(outside.sum(), "row")} '
            f"(such as {y[outside][0]:g}). Give bounds on the scale of the formula's left side."
        )
    if problem.options.target != "missing":
        return
    if not problem.sample.mask(MISSING).any():
        what = "the response has no gaps" if problem.plan.losing else "nothing is missing"
        raise MrciError(f'target="missing" has no rows to cover: {what}. Use target="all".')
    first = problem.plan.losing[0]
    if not np.array_equal(problem.sample.mask(first.kept), ~problem.sample.mask(MISSING)):
        raise MrciError(
            'target="missing" needs a selection for the missing response alone, before any other. '
            'Put it first in order=, with missing="weight"; or use target="all".'
        )
    if not problem.plan.adjusts:
        raise MrciError(
            'target="missing" needs a working model to say how those rows differ from the complete '
            "cases. Give propensity=, outcome= or balance=."
        )


def _cross_fit(settings: Settings, whole: Training, fold: IntArray, notices: Notices) -> list[Band]:
    assert settings.folds is not None
    outcomes = run_all(
        partial(_fit_without, settings, whole, fold),
        range(settings.folds),
        label="Folds",
        n_jobs=whole.problem.options.n_jobs,
        progress=whole.problem.options.progress,
    )
    bands, converged, balanced = zip(*outcomes, strict=True)
    if not all(converged):
        notices.warn(
            f"A fit did not converge in {converged.count(False)} of the {settings.folds} folds. "
            "Use default links, or fewer terms.",
            ConvergenceWarning,
        )
    if not all(balanced):
        message = (
            f"No weights for beta_MR balance every moment in {balanced.count(False)} of the "
            f"{settings.folds} folds. Use fewer or smaller working models, or merge rare levels"
        )
        if not whole.problem.options.relax:
            raise MrciError(f'{message}; or pass on_infeasible="relax".')
        notices.warn(
            f"{message}. They were relaxed, so multiple robustness is lost for those centres; "
            "q_MR has its own weights.",
            InfeasibleWarning,
        )
    return [band.rebound(whole.problem) for band in bands]


def _fit_without(
    settings: Settings, whole: Training, fold: IntArray, left_out: int
) -> tuple[Band, bool, bool]:
    """The fold's band, whether every fit behind it converged, and whether the weights balanced."""
    training = whole.on(whole.sample.where(fold != left_out))
    band = settings.score.band(training, settings.side, settings.alpha)
    estimates = training.estimates.values()
    fits = [each.fit for each in estimates] + [each.fit for each in training.fits.values()]
    return band, all(fit.converged for fit in fits), all(each.balanced for each in estimates)
