"""The stacked sandwich for beta_MR, which need not know which working model is right.

A working model's parameters reach beta_MR only through its moments. That dependence is taken by
finite differences, so every law, link and chain gets it from the same few lines.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.laws import Known
from mrci.core.linalg import solve, times
from mrci.core.sandwich import Linearised, covariance_root, linearise
from mrci.models.base import Fitted, Parametric
from mrci.models.outcomes import FittedOutcome, Imputation
from mrci.models.sample import Sample
from mrci.models.steps import stepping_term
from mrci.parallel import step
from mrci.problem.problem import Problem
from mrci.regression.estimate import Estimate, expected_scores


def obstacle(problem: Problem, estimate: Estimate) -> str | None:
    """Why the sandwich is not available for this fit, if it is not."""
    loss, cases = estimate.loss, estimate.sample.complete_cases
    reasons = [model.sandwich_obstacle(False) for model in problem.propensity.values()]
    for outcome in estimate.models.outcome.values():
        for link in outcome.links:
            reasons.append(link.model.sandwich_obstacle(outcome.needs_law(link, loss.needs_law)))
        reasons.append(_term_with_steps(problem, outcome, cases))
        last = outcome.links[-1].model
        if loss.needs_law and not (outcome.ends_with_response and last.has_density):
            reasons.append(f"the quantile's moments under {last.label} are step functions")
        if problem.options.draws:
            reasons.append("draws= makes the moments random")
    converged = [fitted.fit.converged for fitted in estimate.models.all]
    if not all(converged + [optimum.converged for optimum in estimate.imputed.values()]):
        reasons.append("a working model did not converge")
    if not estimate.balanced.weights.balanced:
        reasons.append("the weights were relaxed")
    eta = cases.linear(problem.predictors).eta(estimate.fit.coef)
    reasons.append(loss.sandwich_obstacle(cases.y, eta, problem.predictors.rank))
    return next(filter(None, reasons), None)


def _term_with_steps(problem: Problem, outcome: FittedOutcome, cases: Sample) -> str | None:
    """A term that jumps as an imputed number moves has no derivative at the nodes."""
    used = [problem.predictors, *(p for link in outcome.links for p in link.model.designs)]
    for link in outcome.links:
        column = link.model.target.column
        if column is not None and link.model.target.support is None:
            for predictors in dict.fromkeys(used):
                if column in predictors.columns and (
                    term := stepping_term(predictors, cases, column)
                ):
                    return f"{term} is a step function of an incomplete column"
    return None


def sandwich(problem: Problem, estimate: Estimate) -> FloatArray:
    """A root L of the covariance L'L, in the design's orthonormal basis."""
    step("Computing the sandwich")
    sample, balanced = estimate.sample, estimate.balanced
    cases = sample.complete_cases
    design = cases.linear(problem.predictors)
    eta, g = design.eta(estimate.fit.coef), estimate.weights * len(cases)
    score, curvature, hat = estimate.loss.sandwich_parts(cases.y, eta, estimate.weights)
    scores = (design.x.T * score).T
    linear = linearise(
        scores, balanced.deviations, sample.complete, balanced.weights, estimate.loss.leverage_power
    )
    terms = linear.own
    useful = balanced.contributing()
    for key, fitted in estimate.models.propensity.items():
        if columns := useful.get(("propensity", key)):
            terms += _through_propensity(fitted, sample, linear, columns)
    for key in estimate.models.outcome:
        if columns := useful.get(("outcome", key)):
            terms += _through_outcome(problem, estimate, key, linear, columns)
    return covariance_root(terms, sample.complete, design.x, g * curvature, g * hat)


def _through_propensity(
    fitted: Fitted, sample: Sample, linear: Linearised, columns: slice
) -> FloatArray:
    assert isinstance(fitted, Parametric)
    influence = fitted.influence(sample, needs_law=False)

    def moments(params: FloatArray) -> FloatArray:
        return fitted.with_params(params).mean(sample)[:, None]

    changes = _slopes(moments, moments(fitted.params), fitted.params, influence)
    return times(influence, np.array([linear.response(d, columns) / h for d, h in changes]))


def _through_outcome(
    problem: Problem, estimate: Estimate, key: str, linear: Linearised, columns: slice
) -> FloatArray:
    sample, loss, predictors = estimate.sample, estimate.loss, problem.predictors
    outcome, imputed = estimate.models.outcome[key], estimate.imputed[key]
    cases, rows = sample.complete_cases, np.flatnonzero(sample.complete)
    imputation = Imputation(outcome, sample)
    values = expected_scores(imputation, predictors, loss, imputed.point)
    scale = estimate.pilot.score_scale

    # Each row's term in the equation for beta_k, to which the model's own error is then added.
    equation, expected_rows = values.copy(order="F"), np.ones(len(sample))
    if loss.keeps_observed:
        design = cases.linear(predictors)
        observed = loss.expected(Known(cases.y), design.eta(imputed.point))[0]
        equation.T[:, rows], expected_rows[rows] = design.x.T * observed, 0.0
    terms = np.zeros_like(equation)
    for position, link in enumerate(outcome.links):
        assert isinstance(link, Parametric)

        def moments(params: FloatArray, at: int = position, link: Parametric = link) -> FloatArray:
            step(f"Computing the sandwich: {key}")
            links = (*outcome.links[:at], link.with_params(params), *outcome.links[at + 1 :])
            moved = Imputation(replace(outcome, links=links), sample)
            return expected_scores(moved, predictors, loss, imputed.point)

        influence = link.influence(cases, outcome.needs_law(link, loss.needs_law))
        slopes = np.array(
            [
                [linear.response(change, columns) / (scale * size), expected_rows @ change / size]
                for change, size in _slopes(moments, values, link.params, influence)
            ]
        )
        terms.T[:, rows] += slopes[:, 0].T @ influence.T
        equation.T[:, rows] += slopes[:, 1].T @ influence.T

    influence = times(equation, solve(imputed.curvature * len(sample), np.eye(predictors.rank)))
    changes = _slopes(
        lambda coef: expected_scores(imputation, predictors, loss, coef),
        values,
        imputed.point,
        influence,
    )
    slopes = np.array(
        [linear.response(change, columns) / (scale * size) for change, size in changes]
    )
    return terms + times(influence, slopes)


def _slopes(
    function: Callable[[FloatArray], FloatArray],
    value: FloatArray,
    params: FloatArray,
    influence: FloatArray,
) -> Iterator[tuple[FloatArray, float]]:
    """The change in `function`, and the step taken, for each parameter that has an influence."""
    errors = np.sqrt(np.einsum("ij,ij->j", influence, influence))
    # A small part of the standard error suits any units. Beside a large intercept it must be
    # larger, to stay clear of rounding.
    sizes = np.clip(1e-10 * abs(params[0]), 1e-5 * errors, 1e-3 * errors)
    for position, size in enumerate(sizes):
        moved = params.copy()
        moved[position] += max(size, 1e-15 * abs(params[position]), 1e-150)
        yield function(moved) - value, moved[position] - params[position]
