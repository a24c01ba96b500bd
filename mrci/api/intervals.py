"""`mrci.conformal`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from mrci.api.times import lower_bound
from mrci.arrays import Data
from mrci.checks.overlap import check_regions
from mrci.equations.choice import chosen_equation
from mrci.errors import MrciError
from mrci.formula import Table, capture_namespace, read_table
from mrci.inputs.arguments import checked_alpha, checked_request, design_columns
from mrci.inputs.options import Missing, Options, StandardErrors
from mrci.inputs.request import Request
from mrci.intervals.classes import Classes, read_for_sets
from mrci.intervals.filled_problem import FilledProblem, filled_problem
from mrci.intervals.fitting import fit_conformal
from mrci.intervals.prefit_scale import check_scale
from mrci.intervals.settings import Covariates, Settings, checked_bounds, checked_score
from mrci.intervals.splitting import checked_calibration
from mrci.models.family_names import FamilyLike, LinkLike
from mrci.models.seeds import Seeds
from mrci.models.specs import Estimator, Models, Prefit
from mrci.notices import Notices
from mrci.parallel import showing_steps
from mrci.planning.planner import prepare
from mrci.planning.problem import Problem
from mrci.results.conformal import ConformalResult
from mrci.results.sets import SetResult
from mrci.selection.forward import Taper
from mrci.time_to_event.reading import has_surv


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
    order: Sequence[str] | Literal["auto", "joint"] | None = None,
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
    score: Literal["absolute", "scaled", "cqr", "lac", "aps"] = "absolute",
    scale: str | None = None,
    side: Literal["both", "lower", "upper"] = "both",
    bounds: tuple[float | None, float | None] | None = None,
    by: str | None = None,
    predictor: Estimator | Prefit | Sequence[Estimator | Prefit] | None = None,
    covariates: Covariates = "measured",
    horizon: float | None = None,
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

    Takes every argument of `mrci.regress`, and these. An interval needs no standard errors, so
    with `se="auto"` those of its `regression` are computed when they are first read.

    Parameters
    ----------
    alpha
        The share of rows that the interval may miss: 0.1 for a 90% interval.
    calibration
        The share of rows that are held out to set the width, or a boolean mask of them. A Series
        is matched by its index.
    folds
        Cross-fit in this many folds instead of splitting, so that every row does both jobs.
    target
        Cover `"all"` rows, those whose response is `"missing"`, or the `"treated"`.
    score
        `"absolute"` for one width, `"scaled"` for a width that follows `scale`, or `"cqr"` for two
        quantile regressions. `"lac"` and `"aps"` give sets of classes, by `predict_set`.
    scale
        For `"scaled"`, a one-sided formula of the spread. By default, the analysis formula's terms.
    side
        `"both"`, or only a `"lower"` or an `"upper"` bound.
    bounds
        The range of the formula's left side, such as `(0, None)`. Intervals are cut to it.
    by
        A column: cover within each of its groups. Gaps in it, or in a column that only `scale`
        uses, are an error unless `missing="drop"`.
    predictor
        A scikit-learn-style regressor as the centre, or `mrci.prefit(model)`. For sets a
        classifier, and for `"cqr"` a pair of models of the lower and the upper quantile.
    covariates
        What a complete new row stands for: any row once it is `"measured"`, or only the rows that
        come complete (`"as_seen"`). A new row with gaps is always taken as it is seen.
    horizon
        With `Surv(time, event)` on the left and `side="lower"`, the latest time that a bound can
        reach. Many subjects must have been followed that long.
    order
        As for `mrci.regress`, but the calibration takes even scattered gaps column by column, by
        default from fewest gaps to most.
    correction
        Raise the quantile a little, as a small sample needs for its coverage.
    imputed_score
        What an outcome model gives the weights to balance: the `"expected"` coverage, or its
        `"averaged"` imputed scores. `"averaged"`, with `draws`, `correction=False` and
        `taper=None`, is the paper's Algorithm 1.

    Examples
    --------
    >>> import mrci
    >>> data = mrci.simulate(2000, "AUX", random_state=1)
    >>> fit = mrci.conformal("y ~ x + z", data, propensity="~ x + s", random_state=1)
    >>> list(fit.predict({"x": 0, "z": 0}))
    ['fit', 'lower', 'upper']
    """
    if has_surv(formula) or horizon is not None:
        return lower_bound(**locals())  # type: ignore[return-value]
    table, notices, seeds = read_table(data), Notices(), Seeds(random_state)
    kinds, codes = checked_score(score, side, imputed_score), None
    design = design_columns(weights, strata, cluster, fpc)
    models = propensity, outcome, balance, treatment
    request = Request(formula, capture_namespace(), *models, order, subject, visit, design)
    if gives_sets := kinds[0].gives_sets and quantile is None:
        request, table, family, codes = read_for_sets(request, table, family, predictor is not None)
    equation, default_family = chosen_equation(family, link, quantile)
    how = se, n_boot, taper, draws, missing, on_infeasible, n_jobs, progress, target
    options = Options(equation, default_family, seeds, *how, predicts=True)
    request = checked_request(replace(request, scale=scale, by=by), table, options)
    split = checked_calibration(calibration, table.index)
    alpha, ends = checked_alpha(alpha, notices), checked_bounds(bounds)
    settings = Settings(alpha, split, folds, *kinds, request.by, predictor, correction, ends)
    settings = replace(settings, covariates=covariates)
    settings.check(options, request)
    if predictor is None:
        options = replace(options, equation=settings.score.own_equation or options.equation)
    with showing_steps(progress):
        problem, filled = _problems(request, table, options, settings, notices)
        check_regions(problem, notices)
        classes = Classes.of(problem, codes) if gives_sets else None
        if classes and isinstance(predictor, Prefit):
            classes = classes.with_those_of(predictor.model)
        fit = fit_conformal(problem, settings, notices, filled, classes)
        notices = notices.copy()
        calibrated = fit.calibrator.calibrate(alpha, notices)
        if isinstance(predictor, Prefit) and not classes:
            check_scale(fit.centre, problem, settings.side, notices)
        return (SetResult if classes else ConformalResult)(problem, fit, calibrated, notices)


def _problems(
    request: Request, table: Table, options: Options, settings: Settings, notices: Notices
) -> tuple[Problem, FilledProblem | None]:
    """The problem of the fit, and the one that calibrates rows with gaps, if the data allows."""
    if settings.covariates == "as_seen":
        filled = filled_problem(request, table, options, notices)
        return filled.problem if filled else prepare(request, table, options, notices), filled
    problem = prepare(request, table, options, notices)
    if not problem.incomplete or problem.layout.branch_columns:
        return problem, None
    try:
        filled = filled_problem(request, table, options, Notices(is_silent=True))
    except MrciError as error:  # It must not cost the complete rows their intervals.
        notices.note(f"Rows with gaps cannot be calibrated as they are seen. {error}")
        return problem, None
    is_alike = filled and np.array_equal(filled.problem.positions, problem.positions)
    return problem, filled if is_alike else None
