"""Why a fit's standard errors cannot come from its influence, and need the bootstrap."""

from __future__ import annotations

from collections.abc import Iterator

from mrci.equations.base import Equation
from mrci.models.sample import Sample
from mrci.outcomes.joint_nodes import JointLaw, filled_by
from mrci.outcomes.step_functions import stepping_term
from mrci.planning.problem import Problem
from mrci.regression.estimate import Estimate


def obstacle_in_advance(problem: Problem, sample: Sample, loss: Equation) -> str | None:
    return next(filter(None, _in_advance(problem, sample, loss)), None)


def _in_advance(problem: Problem, sample: Sample, loss: Equation) -> Iterator[str | None]:
    plan = problem.plan
    yield from (model.sandwich_obstacle(False) for model in plan.models)
    for outcome in plan.outcome.values():
        if not isinstance(outcome, JointLaw):
            every = (each for path in outcome.expected.values() for each in path)
            laws = (each.response for each in every if each.has_law and each.response)
            yield from (model.sandwich_obstacle(loss.needs_law) for model in laws)
            continue
        for model in outcome.models:
            yield model.sandwich_obstacle(outcome.needs_law(model, loss.needs_law))
        yield _term_with_steps(problem, outcome, plan.branches[0].rows(sample))
        last = outcome.models[-1]
        if loss.needs_law and not (outcome.ends_with_response and last.has_density):
            yield f"the quantile's moments under {last.label} are step functions"
        if problem.options.draws:
            yield "draws= makes the moments random"


def _term_with_steps(problem: Problem, outcome: JointLaw, cases: Sample) -> str | None:
    """A term that jumps as an imputed number moves has no derivative at the nodes."""
    used = [problem.predictors, *(p for model in outcome.models for p in model.designs)]
    for model in (model for model in outcome.models if model.target.support is None):
        column = filled_by(model)[-1]
        for predictors in dict.fromkeys(used):
            if column in predictors.columns and (term := stepping_term(predictors, cases, column)):
                return f"{term} is a step function of an incomplete column"
    return None


def obstacle_found(problem: Problem, estimate: Estimate) -> str | None:
    # Separated rows are fitted perfectly and have no influence, whenever the search stopped.
    fits = [fitted.fit for fitted in estimate.fits.values()]
    settled = [fit.converged or fit.separated is not None for fit in fits]
    if not all(settled + [optimum.converged for optimum in estimate.imputed.values()]):
        return "a working model did not converge"
    rows = estimate.rows
    eta = rows.design.eta(estimate.fit.coef)
    return estimate.loss.sandwich_obstacle(rows.y, eta, problem.predictors.rank)
