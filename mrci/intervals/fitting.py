"""The conformal fit: train on a split or on folds, and hand the held-out units to calibration."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrci.analysis import analyse
from mrci.arrays import BoolArray, IntArray
from mrci.checks.estimate import check_estimate
from mrci.checks.models import check_models
from mrci.errors import (
    ConvergenceWarning,
    DataWarning,
    InfeasibleWarning,
    MrciError,
    counted,
    quoted,
)
from mrci.inputs.groups import Groups
from mrci.intervals.as_seen import AsSeen, design_filler
from mrci.intervals.calibration import Calibrator
from mrci.intervals.classes import Classes
from mrci.intervals.curves import Curve
from mrci.intervals.filled_problem import FilledProblem
from mrci.intervals.held_out import HeldOut
from mrci.intervals.held_out_weights import MISSING, has_missing, revealing
from mrci.intervals.scores import AnyBand
from mrci.intervals.settings import Settings
from mrci.intervals.splitting import calibration_mask, deal_folds
from mrci.intervals.training import Training, is_prefit
from mrci.models.binding import check_features
from mrci.models.sample import RESPONSE
from mrci.notices import Notices
from mrci.parallel import run_all
from mrci.planning.problem import Problem
from mrci.thresholds import THRESHOLDS
from mrci.variance.inference import Inference


@dataclass(frozen=True)
class ConformalFit:
    """What was fitted on the training units, or with folds on all, and how to calibrate it."""

    settings: Settings
    centre: Curve
    band: AnyBand
    inference: Inference | None  # The regression whose weights fitted the centre.
    calibration_mask: BoolArray
    calibrator: Calibrator
    as_seen: AsSeen  # For rows with gaps.
    classes: Classes | None

    @property
    def problem(self) -> Problem:
        return self.calibrator.held_out.problem


def fit_conformal(
    problem: Problem,
    settings: Settings,
    notices: Notices,
    filled: FilledProblem | None = None,
    classes: Classes | None = None,
) -> ConformalFit:
    """`filled` calibrates the rows with gaps; and all rows, if it is the `problem` itself."""
    _check_settings(problem, settings, notices)
    filler = design_filler(problem) if filled and filled.problem is problem else None
    if filler:
        filler.provide(problem.sample)
    sample, equation = problem.sample, problem.options.equation
    groups = Groups.of(sample.table, settings.by)
    if settings.predictor is not None:  # It is fitted to the complete rows.
        problem = replace(problem, centre_plan=None) if problem.centre_plan else problem
    if settings.folds:
        mask, rows = np.ones(len(sample), dtype=bool), sample
    else:
        mask = calibration_mask(problem, settings.calibration, notices)
        rows = sample.where(~mask)
    training, inference = Training(problem, rows, settings.predictor, notices, None, classes), None
    if not is_prefit(settings.predictor) or settings.score.takes_scale:
        se = problem.options.se if settings.predictor is None and not filler else None
        own = replace(problem.for_centre, options=replace(problem.options, se=se))
        inference = analyse(own, rows, training.fits, notices)
        training.estimates[equation] = inference.estimate
    centre, band = training.centre, settings.score.band(training, settings.side, settings.alpha)
    if not inference or problem.centre_plan:
        check_models(problem, training.fitter, notices)
    for estimate in training.estimates.values():
        check_estimate(problem.for_centre, estimate, notices)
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
    as_seen = AsSeen(centre, band, calibrator, mask, filled, filler)
    if filler:
        calibrator = as_seen.calibrator or calibrator
    if classes:
        _check_classes(classes, held_out, notices)
    return ConformalFit(settings, centre, band, inference, mask, calibrator, as_seen, classes)


def _check_classes(classes: Classes, held_out: HeldOut, notices: Notices) -> None:
    sample, branches = held_out.sample, held_out.problem.plan.branches
    y = np.concatenate([branch.rows(sample).column(branch.response) for branch in branches])
    pairs = zip(classes.labels, classes.values, strict=True)
    if absent := [label for label, value in pairs if value not in y]:
        notices.warn(
            f"No calibration row has the class {quoted(absent)}, so the sets may seldom hold it "
            "when it is true. Use folds=10 or more rows, or merge it with another class.",
            DataWarning,
        )


def _check_settings(problem: Problem, settings: Settings, notices: Notices) -> None:
    if settings.predictor is not None and not is_prefit(settings.predictor):
        check_features(problem.predictors, "The predictor")
    if settings.by is not None and not problem.sample.has([settings.by]).all():
        raise MrciError(f'by uses "{settings.by}", which some subjects lack. Fill it in.')
    y, (low, high) = problem.rows.column(RESPONSE), settings.bounds
    if (outside := (y < low) | (y > high)).any():
        raise MrciError(
            f'"{problem.response.name}" is outside bounds= in {counted(outside.sum(), "row")} '
            f"(such as {y[outside][0]:g}). Give bounds on the scale of the formula's left side."
        )
    if not settings.score.gives_sets and np.isin(y[~np.isnan(y)], [0, 1]).all():
        notices.note(
            f'"{problem.response.name}" has two values, of which an interval says little. '
            'score="lac" gives sets of classes instead, by predict_set.'
        )
    if problem.options.target == "missing":
        _check_target(problem, notices)


def _check_target(problem: Problem, notices: Notices) -> None:
    if not problem.sample.mask(MISSING).any():
        what = "the response has no gaps" if problem.plan.losing else "nothing is missing"
        raise MrciError(f'target="missing" has no rows to cover: {what}. Use target="all".')
    (branch,), mask = problem.plan.branches, problem.sample.mask
    own = revealing(branch)
    before, at_risk = branch.path[: branch.path.index(own)], mask(own.at_risk)
    of_response = set(problem.response.columns) - set(problem.predictors.columns)
    is_split = any(each.loses and set(each.columns) & of_response for each in before)
    if is_split or not np.array_equal(mask(own.kept), at_risk & ~mask(MISSING)):
        raise MrciError(
            'target="missing" needs a selection for the missing response alone. Give it one column '
            'and pass order="auto", with missing="weight"; or use target="all".'
        )
    earlier = quoted(name for each in before if each.loses for name in each.columns)
    way_out = 'Put the response first in order=, or pass covariates="as_seen".'
    if not has_missing(branch, problem.sample):
        raise MrciError(
            f'target="missing" has no rows to stand for it: every row that has {earlier} has the '
            f"response. {way_out}"
        )
    if (mask(MISSING) & ~at_risk).sum() > THRESHOLDS.mostly_lost * mask(MISSING).sum():
        notices.warn(
            f'Most rows that lack the response lack {earlier} too, and target="missing" takes '
            f"them to be like the others that lack it. {way_out}",
            DataWarning,
        )
    if not problem.plan.adjusts:
        raise MrciError(
            'target="missing" needs a working model to say how those rows differ from the complete '
            "cases. Give propensity=, outcome= or balance=."
        )


def _cross_fit(
    settings: Settings, whole: Training, fold: IntArray, notices: Notices
) -> list[AnyBand]:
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
) -> tuple[AnyBand, bool, bool]:
    """The fold's band, whether every fit behind it converged, and whether the weights balanced."""
    training = whole.on(whole.sample.where(fold != left_out))
    band = settings.score.band(training, settings.side, settings.alpha)
    estimates = training.estimates.values()
    fits = [each.fit for each in estimates] + [each.fit for each in training.fits.values()]
    return band, all(fit.converged for fit in fits), all(each.balanced for each in estimates)
