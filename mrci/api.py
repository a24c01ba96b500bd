"""`regress` and `conformal`: check the arguments, run the stages, return a result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Literal, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from mrci.arrays import Data
from mrci.checks.balance import check_correction
from mrci.checks.estimate import check_estimate
from mrci.checks.models import check_models
from mrci.checks.overlap import check_regions, check_weights
from mrci.errors import OutsideDomainError
from mrci.formula import Table, capture_namespace, read_table
from mrci.inputs.arguments import checked_options, checked_request
from mrci.inputs.request import Request
from mrci.intervals.fitting import fit_conformal
from mrci.intervals.prefit_scale import check_scale
from mrci.intervals.settings import Settings, checked_settings
from mrci.models.family_names import FamilyLike, LinkLike
from mrci.models.fitter import Fits
from mrci.models.specs import Estimator, Models, Prefit
from mrci.notices import Notices
from mrci.parallel import showing_steps
from mrci.planning.planner import prepare
from mrci.planning.problem import Missing, Options, Problem, StandardErrors
from mrci.results.conformal import ConformalResult
from mrci.results.regression import RegressionResult
from mrci.selection.forward import Taper
from mrci.variance.inference import Inference

Result = TypeVar("Result")


def regress(
    formula: str,
    data: Data,
    *,
    propensity: Models | None = None,
    outcome: Models | None = None,
    balance: str | None = None,
    family: FamilyLike = "gaussian",
    link: LinkLike | None = None,
    quantile: float | None = None,
    order: Sequence[str] | Literal["auto"] | None = None,
    subject: str | None = None,
    visit: str | None = None,
    weights: str | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    fpc: str | None = None,
    treatment: Models | None = None,
    target: Literal["all", "treated"] = "all",
    se: StandardErrors = "auto",
    n_boot: int = 500,
    taper: Taper = "auto",
    draws: int | None = None,
    missing: Missing = "weight",
    on_infeasible: Literal["relax", "raise"] = "relax",
    random_state: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    progress: bool | Literal["auto"] = "auto",
) -> RegressionResult:
    """Regression with gaps in any columns, right if any one working model is.

    Parameters
    ----------
    formula
        As in R: `"y ~ x + log(z)"`. `"y ~ 1"` is a population mean or quantile.
    data
        A pandas or polars frame, or a dict of arrays. It is never changed.
    propensity, outcome
        Working models for who is observed and for the incomplete columns: one, a list, or a dict
        that names them. Each is a formula, `mrci.glm`, `mrci.learner` or `mrci.chain`. With
        neither, and no `balance`, one of each is built from the formula. `[]` for both is a
        complete-case analysis.
    balance
        A one-sided formula whose columns are balanced too.
    family, link
        `"gaussian"`, `"binomial"`, `"poisson"`, `"gamma"`, `"inverse_gaussian"` or a statsmodels
        family. The last three names default to the log link.
    quantile
        Quantile regression at this level.
    order
        The incomplete columns, so that each one's gaps depend only on those before it. `"auto"`
        asks for a selection per column where one for all is the default.
    subject, visit
        The columns of long data that name each row's subject and visit.
    treatment, target
        Models of who gets which arm, such as `"arm ~ age + sex"`. The effect is then over `"all"`
        units, or over the `"treated"`.
    weights, strata, cluster, fpc
        The columns of a sampling design: sampling weights, strata, clusters, and the population's
        count of clusters in each stratum or the fraction sampled.
    se, n_boot
        `"sandwich"`, `"linearized"` as in R's survey, `"bootstrap"` with `n_boot` replicates, or
        None. `"auto"` takes the sandwich where it is available.
    taper
        The multiple of an equal weight from which weights grow more slowly. `"auto"` tapers only
        extreme ones, and None never does.
    draws
        Average over this many random draws instead of taking exact expectations.
    missing
        For gaps in a working model's predictor: `"weight"` them too, `"raise"`, or `"drop"` those
        rows and say so.
    on_infeasible
        When no weights balance every model: `"relax"` them with a warning, or `"raise"`.
    random_state
        An int or a NumPy Generator. Without it a seed is drawn, which the summary prints.
    n_jobs, progress
        joblib's number of workers, and whether to show progress (`"auto"`: on slow work).

    Examples
    --------
    >>> import mrci
    >>> data = mrci.simulate(2000, "AUX", random_state=1)
    >>> fit = mrci.regress("y ~ x + z", data, propensity="~ x + s", outcome="~ x + z + s")
    >>> fit.params.round().tolist()[:2]
    [2.0, 1.0]
    """
    given, table, notices = dict(locals()), read_table(data), Notices()
    options, request = checked_options(given), checked_request(given, table, capture_namespace())
    with showing_steps(progress):
        return _answer(_regression, request, table, options, notices)


def conformal(
    formula: str,
    data: Data,
    *,
    propensity: Models | None = None,
    outcome: Models | None = None,
    balance: str | None = None,
    family: FamilyLike = "gaussian",
    link: LinkLike | None = None,
    quantile: float | None = None,
    order: Sequence[str] | Literal["auto"] | None = None,
    subject: str | None = None,
    visit: str | None = None,
    weights: str | None = None,
    strata: str | None = None,
    cluster: str | None = None,
    fpc: str | None = None,
    treatment: Models | None = None,
    target: Literal["all", "missing", "treated"] = "all",
    alpha: float = 0.1,
    calibration: float | ArrayLike = 0.5,
    folds: int | None = None,
    score: Literal["absolute", "scaled", "cqr"] = "absolute",
    scale: str | None = None,
    side: Literal["both", "lower", "upper"] = "both",
    bounds: tuple[float | None, float | None] | None = None,
    by: str | None = None,
    predictor: Estimator | Prefit | None = None,
    correction: bool = True,
    imputed_score: Literal["expected", "averaged"] = "expected",
    se: StandardErrors = "auto",
    n_boot: int = 500,
    taper: Taper = "auto",
    draws: int | None = None,
    missing: Missing = "weight",
    on_infeasible: Literal["relax", "raise"] = "relax",
    random_state: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    progress: bool | Literal["auto"] = "auto",
) -> ConformalResult:
    """Prediction intervals from data with gaps, which cover if any one working model is right.

    Takes every argument of `mrci.regress`, and these.

    Parameters
    ----------
    alpha
        The miscoverage: 0.1 for a 90% interval.
    calibration
        The share of rows that calibrate, or a boolean mask of them.
    folds
        Cross-fit in this many folds instead of splitting.
    target
        Cover `"all"` rows, those whose response is `"missing"`, or the `"treated"`.
    score, scale
        `"absolute"` for one width; `"scaled"` for a width that follows the formula `scale`, by
        default the analysis formula's terms; `"cqr"` for two quantile regressions.
    side
        `"both"`, or only a `"lower"` or an `"upper"` bound.
    bounds
        The range of the formula's left side, such as `(0, None)`. Intervals are cut to it.
    by
        A column: cover within each of its groups.
    predictor
        A scikit-learn-style regressor as the centre, or `mrci.prefit(model)`.
    correction, imputed_score
        `False` and `"averaged"`, with `draws`, give the paper's Algorithm 1.

    Examples
    --------
    >>> import mrci
    >>> data = mrci.simulate(2000, "AUX", random_state=1)
    >>> fit = mrci.conformal("y ~ x + z", data, propensity="~ x + s", random_state=1)
    >>> list(fit.predict({"x": 0, "z": 0}))
    ['fit', 'lower', 'upper']
    """
    given, table, notices = dict(locals()), read_table(data), Notices()
    options, request = checked_options(given), checked_request(given, table, capture_namespace())
    settings = checked_settings(given, request.by, options, table.index, notices)
    options = replace(options, loss=settings.score.own_loss or options.loss)
    with showing_steps(progress):
        return _answer(partial(_intervals, settings), request, table, options, notices)


def _answer(
    fit: Callable[[Problem, Notices], Result],
    request: Request,
    table: Table,
    options: Options,
    notices: Notices,
) -> Result:
    """Where the default joint law proves unfit for the formula, each column gets a selection."""
    fresh = notices.copy()
    try:
        return fit(prepare(request, table, options, notices), notices)
    except OutsideDomainError:
        if not request.uses_defaults or options.draws or options.missing != "weight":
            raise
    fresh.raised = set(notices.warnings)
    fresh.note(
        "A normal law of the incomplete covariates gives values that the formula's terms cannot "
        'take, so the terms are modelled as they stand, as with order="auto".'
    )
    return fit(prepare(replace(request, order="auto"), table, options, fresh), fresh)


def _regression(problem: Problem, notices: Notices) -> RegressionResult:
    check_regions(problem, notices)
    fits: Fits = {}
    check_models(problem, problem.fitter(problem.sample, fits), notices)
    inference = Inference(problem, problem.sample, fits, problem.options.loss, notices)
    check_estimate(problem, inference.estimate, notices)
    check_weights(problem, inference.estimate.weighting, "beta_MR", notices)
    check_correction(problem, inference.estimate.weighting, notices)
    inference.settle()
    inference.measure()
    return RegressionResult(inference)


def _intervals(settings: Settings, problem: Problem, notices: Notices) -> ConformalResult:
    check_regions(problem, notices)
    fit = fit_conformal(problem, settings, notices)
    if fit.inference and problem.options.se != "auto":  # An interval needs no standard errors.
        fit.inference.measure()
    notices = notices.copy()
    calibrated = fit.calibrator.calibrate(settings.alpha, notices)
    if isinstance(settings.predictor, Prefit):
        check_scale(fit.centre, problem, settings.side, notices)
    return ConformalResult(problem, fit, calibrated, notices)
