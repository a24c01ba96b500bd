"""`regress` with `Surv()` on the left: Cox's model, or a regression at a horizon."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from mrci.analysis import analyse
from mrci.core.families import Binomial
from mrci.equations.cox import CoxEquation, FlatLikelihood
from mrci.equations.glm import GlmEquation
from mrci.errors import DataWarning, MrciError, quoted
from mrci.formula import Table
from mrci.inputs.options import Options
from mrci.inputs.request import Request
from mrci.notices import Notices
from mrci.results.regression import RegressionResult
from mrci.time_to_event.censoring import note_thinned
from mrci.time_to_event.cox_inference import analyse_cox
from mrci.time_to_event.follow_up import check_reach
from mrci.time_to_event.horizon import RestrictedMean, Risk, checked_horizon
from mrci.time_to_event.planning import plan_plainly, with_censoring, with_cox_outcomes
from mrci.time_to_event.reading import EventFormula, read_formula, refuse_horizon
from mrci.time_to_event.regression_results import CoxResult, HorizonResult
from mrci.time_to_event.working_formulas import read_gap_models, read_models


def regress_times(
    request: Request, table: Table, options: Options, horizon: Any, notices: Notices
) -> RegressionResult:
    refuse_horizon(request.formula)
    formula = read_formula(request, table)
    if horizon is None:
        return _cox(request, formula, table, options, notices)
    if type(options.equation) is not GlmEquation:
        raise MrciError(
            'horizon= regresses the restricted mean, or with family="binomial" the risk. It takes '
            "no quantile= and no family of categories. For medians, use mrci.survival."
        )
    limit = checked_horizon(horizon, formula.time, formula.event)
    at = Risk(limit) if isinstance(options.family, Binomial) else RestrictedMean(limit)
    models = read_models(request, formula, table, notices)
    response = at.name(formula.time_name), at.filled(formula.time, formula.event)
    problem = plan_plainly(formula, models, response, options, notices)
    problem = with_censoring(problem, models, at, notices)
    inference = analyse(problem, problem.sample, {}, notices)
    note_thinned(inference.estimate.weighted, notices)
    check_reach(problem.plan, problem.fitter(problem.sample, inference.estimate.fits), notices)
    return HorizonResult(inference, formula, at)


def _cox(
    request: Request, formula: EventFormula, table: Table, options: Options, notices: Notices
) -> CoxResult:
    if not options.equation.quadratic:
        raise MrciError(
            "Surv() without horizon= is a Cox regression, which takes no family=, link= or "
            'quantile=. For the risk by some time, pass horizon= with family="binomial".'
        )
    if not formula.terms.columns:
        raise MrciError(
            f'The formula ("{formula.text}") has no covariate, so there is no hazard ratio. For '
            "the curve use mrci.survival; for the mean or the risk, pass horizon=."
        )
    if request.treatment is None:
        models = read_gap_models(request, formula, table, notices)
    else:
        models = read_models(request, formula, table, notices)
    response = formula.left, formula.event - formula.hazard  # The martingale residual.
    problem = plan_plainly(formula, models, response, options, notices, chained=False)
    if not problem.predictors.design.has_intercept:
        raise MrciError(
            'A Cox model has no intercept to remove. Leave out the "0 +" or "- 1" of the formula.'
        )
    if not problem.plan.losing:
        _check_no_models(request, notices)
    problem = with_cox_outcomes(problem, models, RestrictedMean(float(formula.time.max())), notices)
    problem = replace(problem, options=replace(options, equation=CoxEquation()))
    notices.assume(
        "Censoring may depend on the formula's columns, but on nothing else that predicts the "
        "event. If it may, pass horizon= and name those columns in propensity= and outcome=."
    )
    notices.assume(
        "The hazard ratios are the same at all times. proportional_hazards() tests that."
    )
    try:
        return CoxResult(analyse_cox(problem, notices), formula)
    except FlatLikelihood as error:
        parameters = CoxEquation().parameters(problem.predictors)
        reach = np.linalg.norm(parameters.to_reported @ error.directions, axis=1)
        own = reach > 1e-3 * np.linalg.norm(parameters.to_reported, axis=1)
        raise MrciError(_no_peak(np.array(parameters.names)[own], error.is_monotone)) from None


def _check_no_models(request: Request, notices: Notices) -> None:
    if request.propensity or request.outcome or request.balance:
        notices.warn(
            "No covariate has a gap, so the working models are not used: a Cox regression does not "
            "weight for censoring. To correct for censoring with them, pass horizon=.",
            DataWarning,
        )


def _no_peak(names: Any, is_monotone: bool) -> str:
    if is_monotone:
        return (
            f"The likelihood is monotone: the hazard ratio of {quoted(names)} is 0 or infinite. "
            "That happens when a level has no events, or when a column puts the events in perfect "
            "order. Merge rare levels, or remove the term."
        )
    return (
        f"No hazard ratio can be estimated for {quoted(names)}: it does not vary among those at "
        "risk of any event, as when it is constant within each stratum. Remove the term."
    )
