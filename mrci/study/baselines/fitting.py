"""What the baselines fit on training rows, and the weighted scores of the rows held out."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.checks.estimate import check_estimate
from mrci.checks.models import check_models
from mrci.checks.overlap import uneven
from mrci.core.tracing import Traced
from mrci.core.weights import effective_size
from mrci.equations.quantile import QuantileEquation
from mrci.errors import MrciError, OverlapWarning, counted
from mrci.intervals.curves import Curve
from mrci.intervals.scores import SIDES, Band, QuantileBand
from mrci.intervals.splitting import calibration_mask, deal_folds
from mrci.intervals.training import Training
from mrci.models.fitter import Fits
from mrci.models.sample import RESPONSE, Sample
from mrci.notices import Notices
from mrci.parallel import run_all
from mrci.planning.problem import Problem, check_enough_cases
from mrci.study.baselines.known import KnownPropensity


@dataclass(frozen=True)
class Fold:
    """A band, and the scores and weights of rows that it was fitted without."""

    band: Band
    scores: FloatArray
    weights: FloatArray


@dataclass(frozen=True)
class BaselineFit:
    """`centre` and `models` are from the `training` rows, which with folds are all of them."""

    training: Sample
    centre: Curve
    models: Fits
    folds: list[Fold]
    calibration_mask: BoolArray

    @property
    def weights(self) -> FloatArray:
        weights = np.concatenate([fold.weights for fold in self.folds])
        return weights / weights.sum()


def inverse_propensities(problem: Problem, models: Fits, sample: Sample) -> FloatArray:
    """Each row's weight: 1 without a propensity model."""
    fitted = next((each for model, each in models.items() if model.target.selects), None)
    if fitted is None:
        return np.ones(len(sample))
    # A learner can predict exactly 0, and n rows cannot tell that from 1 / n.
    floor = 0 if isinstance(fitted.model, KnownPropensity) else 1 / len(problem.sample)
    return 1 / np.maximum(fitted.predict(sample).mean.value, floor)


def fit_imputed(problem: Problem, calibration: float | BoolArray, notices: Notices) -> BaselineFit:
    mask = calibration_mask(problem, calibration, notices)
    rows = problem.sample.where(~mask)
    models = _checked_models(problem, rows, notices)
    filled = _imputed(problem, models)
    training = _unweighted(problem, filled.where(~mask), notices)
    centre = training.centre
    _check_curves(training, notices)
    fold = _fold(problem, Band(centre, centre), models, filled.where(mask))
    return BaselineFit(rows, centre, models, [fold], mask)


def fit_weighted_split(
    problem: Problem, alpha: float, calibration: float | BoolArray, notices: Notices
) -> BaselineFit:
    mask = calibration_mask(problem, calibration, notices)
    if not problem.sample.has([RESPONSE])[mask].any():
        raise MrciError(
            f"There is no complete case among the {counted(mask.sum(), 'calibration row')}. "
            "Calibrate on more rows, or use wccqr_cv."
        )
    rows = problem.sample.where(~mask)
    models, training = _checked_models(problem, rows, notices), _unweighted(problem, rows, notices)
    centre, band = training.curve(QuantileEquation(0.5)), _quantile_band(training, alpha)
    _check_curves(training, notices)
    fold = _fold(problem, band, models, problem.sample.where(mask))
    return _with_weights_checked(BaselineFit(rows, centre, models, [fold], mask), notices)


def fit_weighted_cv(
    problem: Problem, alpha: float, n_folds: int, progress: bool | str, notices: Notices
) -> BaselineFit:
    sample, fold_of_row = problem.sample, deal_folds(problem, n_folds)
    models, whole = _checked_models(problem, sample, notices), _unweighted(problem, sample, notices)
    centre = whole.curve(QuantileEquation(0.5))
    _check_curves(whole, notices)

    def without(fold: int) -> Fold:
        others = sample.where(fold_of_row != fold)
        band = _quantile_band(whole.on(others), alpha)
        held_out = sample.where(fold_of_row == fold)
        return _fold(problem, band, _models(problem, others, models), held_out)

    used = np.unique(fold_of_row[sample.has([RESPONSE])]).tolist()
    folds = run_all(without, used, label="Folds", n_jobs=1, progress=progress)
    fit = BaselineFit(sample, centre, models, folds, np.ones(len(sample), dtype=bool))
    return _with_weights_checked(fit, notices)


def _checked_models(problem: Problem, rows: Sample, notices: Notices) -> Fits:
    check_enough_cases(problem, rows, "The training rows have")
    fitter = problem.fitter(rows, {})
    check_models(problem, fitter, notices)
    return fitter.fits


def _models(problem: Problem, rows: Sample, start: Fits) -> Fits:
    fitter = problem.fitter(rows, {}, start)
    return {model: fitter.fitted(model) for model in problem.plan.models}


def _unweighted(problem: Problem, rows: Sample, notices: Notices) -> Training:
    return Training(
        replace(problem, plan=replace(problem.plan, propensity={}, outcome={})), rows, None, notices
    )


def _check_curves(training: Training, notices: Notices) -> None:
    for estimate in training.estimates.values():
        check_estimate(training.problem, estimate, notices)


def _quantile_band(training: Training, alpha: float) -> Band:
    return QuantileBand().band(training, SIDES["both"], alpha)


def _imputed(problem: Problem, models: Fits) -> Sample:
    """All rows, with each gap filled by one draw from an outcome model chosen at random."""
    sample = problem.sample
    seen = sample.has([RESPONSE])
    if seen.all():
        return sample
    gaps, rng = sample.where(~seen), problem.options.seeds.stream("imputation")
    levels = rng.uniform(1e-16, 1, len(gaps))
    draws = np.array([fitted.predict(gaps).law.quantile(levels) for fitted in models.values()])
    y = sample.column(RESPONSE).copy()
    y[~seen] = draws[rng.integers(len(draws), size=len(gaps)), np.arange(len(gaps))]
    return sample.fill([RESPONSE], Traced(y))


def _fold(problem: Problem, band: Band, models: Fits, held_out: Sample) -> Fold:
    cases = held_out.where(held_out.has([RESPONSE]))
    scores = band.nested(cases).score(cases.column(RESPONSE))
    return Fold(band, scores, inverse_propensities(problem, models, cases))


def _with_weights_checked(fit: BaselineFit, notices: Notices) -> BaselineFit:
    weights = fit.weights
    if uneven(weights, np.ones(len(weights)))[1]:
        notices.warn(
            f"One of {counted(len(weights), 'calibration score')} has {weights.max():.0%} of the "
            f"weight, for an effective sample size of {effective_size(weights):.1f}, so a few rows "
            "decide the result. Use a smoother propensity model, or restrict the population.",
            OverlapWarning,
        )
    return fit
