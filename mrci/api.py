"""`regress` and `conformal`: check the arguments, run the stages, return a result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mrci.checks import fit as checks
from mrci.formula import capture_namespace, read_table
from mrci.intervals.fitting import fit_conformal
from mrci.intervals.splitting import checked_calibration
from mrci.parallel import showing_steps
from mrci.problem.arguments import checked_options, checked_plan
from mrci.problem.notices import Notices
from mrci.problem.preparation import prepare
from mrci.problem.problem import Problem
from mrci.problem.roles import Request
from mrci.regression.estimate import Estimate, estimate, fit_models
from mrci.results.conformal import ConformalResult
from mrci.results.regression import RegressionResult
from mrci.selection.weighting import Weighting


def regress(
    formula: str,
    data: Any,
    *,
    propensity: Any = None,
    outcome: Any = None,
    balance: str | None = None,
    family: Any = "gaussian",
    link: Any = None,
    quantile: float | None = None,
    se: str | None = "auto",
    n_boot: int = 500,
    draws: int | None = None,
    missing: str = "raise",
    on_infeasible: str = "relax",
    random_state: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> RegressionResult:
    """Regression with gaps in the response or covariates, right if any one working model is.

    Parameters
    ----------
    formula
        As in R: `"y ~ x + log(z)"`. `"y ~ 1"` is a population mean or quantile.
    data
        A pandas or polars frame, or a dict of arrays. It is never changed.
    propensity, outcome
        Working models for who is complete and for the incomplete columns: one, a list, or a dict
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
    se, n_boot
        `"sandwich"`, `"bootstrap"` with `n_boot` replicates, or None. `"auto"` takes the
        sandwich where it is available.
    draws
        Average over this many random draws instead of taking exact expectations.
    missing
        For gaps in a working model's predictor: `"raise"`, or `"drop"` those rows and say so.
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
    options = checked_options(
        family=family,
        link=link,
        quantile=quantile,
        se=se,
        n_boot=n_boot,
        draws=draws,
        missing=missing,
        on_infeasible=on_infeasible,
        random_state=random_state,
        n_jobs=n_jobs,
        progress=progress,
    )
    request, notices = (
        Request(formula, capture_namespace(), propensity, outcome, balance),
        Notices(),
    )
    with showing_steps(progress):
        problem = prepare(request, read_table(data), options, notices)
        checks.check_regions(problem, notices)
        models = fit_models(problem, problem.sample)
        checks.check_models(models, problem.sample, notices)
        fitted = estimate(problem, problem.sample, models, options.loss)
        checks.check_estimate(problem, fitted, notices)
        return _regression_result(problem, fitted, notices, defer_bootstrap=False)


def conformal(
    formula: str,
    data: Any,
    *,
    propensity: Any = None,
    outcome: Any = None,
    balance: str | None = None,
    family: Any = "gaussian",
    link: Any = None,
    quantile: float | None = None,
    alpha: float = 0.1,
    calibration: Any = 0.5,
    folds: int | None = None,
    target: str = "all",
    score: str = "absolute",
    scale: str | None = None,
    side: str = "both",
    by: str | None = None,
    predictor: Any = None,
    correction: bool = True,
    imputed_score: str = "expected",
    se: str | None = "auto",
    n_boot: int = 500,
    draws: int | None = None,
    missing: str = "raise",
    on_infeasible: str = "relax",
    random_state: int | np.random.Generator | None = None,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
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
        Cover `"all"` rows, or those whose response is `"missing"`.
    score, scale
        `"absolute"` for one width; `"scaled"` for a width that follows the formula `scale`, by
        default the analysis formula's terms; `"cqr"` for two quantile regressions.
    side
        `"both"`, or only a `"lower"` or an `"upper"` bound.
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
    options = checked_options(
        family=family,
        link=link,
        quantile=quantile,
        se=se,
        n_boot=n_boot,
        draws=draws,
        missing=missing,
        on_infeasible=on_infeasible,
        random_state=random_state,
        n_jobs=n_jobs,
        progress=progress,
    )
    table, notices = read_table(data), Notices()
    plan = checked_plan(
        options,
        notices,
        alpha=alpha,
        calibration=checked_calibration(calibration, table.index),
        folds=folds,
        target=target,
        score=score,
        scale=scale,
        side=side,
        by=by,
        predictor=predictor,
        correction=correction,
        imputed_score=imputed_score,
    )
    options = replace(options, loss=plan.score.own_loss or options.loss)
    request = Request(formula, capture_namespace(), propensity, outcome, balance, scale, by)
    with showing_steps(progress):
        problem = prepare(request, table, options, notices)
        checks.check_regions(problem, notices)
        fit = fit_conformal(problem, plan, notices)
        training = None
        if fit.estimate is not None:
            # An interval needs no standard errors, so it does not wait for a bootstrap unasked.
            unasked = se == "auto"
            of_centre = (
                problem
                if predictor is None
                else replace(problem, options=replace(options, se=None))
            )
            training = _regression_result(of_centre, fit.estimate, notices, defer_bootstrap=unasked)
        notices = notices.copy()
        calibrated = fit.calibrator.calibrate(plan.alpha, notices)
        return ConformalResult(problem, fit, training, calibrated, notices)


def _regression_result(
    problem: Problem, fitted: Estimate, notices: Notices, defer_bootstrap: bool
) -> RegressionResult:
    weighting = Weighting.of_estimate(fitted)
    checks.check_weights(problem, weighting, "beta_MR", notices)
    return RegressionResult(problem, fitted, weighting, notices, defer_bootstrap)
