"""beta_MR on one sample: working models, their moments, the weights and the weighted fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.glm import Fit
from mrci.core.laws import Known
from mrci.core.linalg import gram, null_space
from mrci.core.losses import Loss, Pilot
from mrci.core.newton import TOLERANCE, Optimum, maximise
from mrci.core.weights import EmpiricalLikelihood
from mrci.models.base import Fitted
from mrci.models.outcomes import FittedOutcome, Imputation, Nodes
from mrci.models.sample import Predictors, Sample
from mrci.parallel import step
from mrci.problem.problem import Problem
from mrci.selection.moments import Balanced, Moments, column_moments, require_balance, weigh


@dataclass(frozen=True)
class FittedModels:
    propensity: dict[str, Fitted]
    outcome: dict[str, FittedOutcome]

    @property
    def all(self) -> list[Fitted]:
        return [*self.propensity.values(), *(k for o in self.outcome.values() for k in o.links)]


def fit_models(problem: Problem, sample: Sample, start: FittedModels | None = None) -> FittedModels:
    propensity, outcome = {}, {}
    for key, model in problem.propensity.items():
        step(f"Fitting {key}")
        propensity[key] = model.fit(sample, start and start.propensity[key])
    for key, chain in problem.outcome.items():
        step(f"Fitting {key}")
        outcome[key] = chain.fit(sample, start.outcome[key] if start else None)
    return FittedModels(propensity, outcome)


@dataclass(frozen=True)
class Estimate:
    """beta_MR in the design's orthonormal basis, and what led to it."""

    sample: Sample
    models: FittedModels
    loss: Loss
    pilot: Pilot
    imputed: dict[str, Optimum]  # Each outcome model's own coefficients, beta_k.
    balanced: Balanced
    fit: Fit

    @property
    def weights(self) -> FloatArray:
        return self.balanced.weights.values

    def undetermined(self, predictors: Predictors) -> FloatArray:
        """Directions of the coefficients that the complete cases leave free or send to infinity."""
        if self.fit.separated is None:
            return self.sample.free_directions(predictors)
        return null_space(self.sample.complete_cases.linear(predictors).x[~self.fit.separated])


def estimate(
    problem: Problem,
    sample: Sample,
    models: FittedModels,
    loss: Loss,
    start: Estimate | None = None,
) -> Estimate:
    """`start` is the estimate on similar rows, which only saves iterations."""
    predictors, draws = problem.predictors, problem.options.draws
    cases = sample.complete_cases
    design = cases.linear(predictors)
    pilot = loss.pilot(design, cases.y)
    blocks = [
        Moments(("propensity", key), fitted.model.label, fitted.mean(sample)[:, None], [key])
        for key, fitted in models.propensity.items()
    ]
    exact, imputed = list(blocks), {}

    def outcome_moments(key: str, imputation: Imputation) -> Moments:
        step(f"Averaging over {key}")
        first = start.imputed[key].point if start and start.imputed[key].converged else pilot.coef
        imputed[key] = _solve_imputed(imputation, sample, predictors, loss, pilot, first)
        values = expected_scores(imputation, predictors, loss, imputed[key].point)
        return _labelled(key, models.outcome[key], predictors, values, pilot.score_scale)

    for key, outcome in models.outcome.items():
        exact.append(outcome_moments(key, Imputation(outcome, sample)))
        blocks.append(
            outcome_moments(key, Imputation(outcome, sample, draws)) if draws else exact[-1]
        )
    columns = [column_moments(problem.balance, sample)] if problem.balance else []
    step("Solving for the weights")
    form = EmpiricalLikelihood()
    balanced = weigh(
        blocks + columns, sample.complete, None, form, exact + columns if draws else None
    )
    if not problem.options.relax:
        require_balance(balanced, "beta_MR")
    step("Fitting the formula")
    coef = start.fit.coef if start and start.fit.converged else None
    fit = loss.fit(design, cases.y, balanced.weights.values, coef)
    fit = replace(fit, coef=predictors.basis.settle(fit.coef, design.x))
    return Estimate(sample, models, loss, pilot, imputed, balanced, fit)


def expected_scores(
    imputation: Imputation, predictors: Predictors, loss: Loss, coef: FloatArray
) -> FloatArray:
    """E_k U(Y, x; coef) for every row (n, p), followed by the loss's companions if it has any."""

    def scores(nodes: Nodes) -> FloatArray:
        design = nodes.sample.linear(predictors)
        parts = [design.x.T * factor for factor in loss.expected(nodes.law, design.eta(coef))]
        return (parts[0] if len(parts) == 1 else np.concatenate(parts)).T

    return imputation.expect(scores)


def _solve_imputed(
    imputation: Imputation,
    sample: Sample,
    predictors: Predictors,
    loss: Loss,
    pilot: Pilot,
    start: FloatArray,
) -> Optimum:
    """beta_k: the fit with each incomplete row's score replaced by its expectation."""
    cases = sample.complete_cases
    observed = Nodes(cases, 1.0, Known(cases.y), len(cases))

    def summed(
        nodes: Nodes, weights: FloatArray | float, coef: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        design = nodes.sample.linear(predictors)
        score, curvature = loss.derivatives(nodes.law, design.eta(coef), pilot)
        return (score * weights) @ design.x, gram(design.x, curvature * weights)

    def derivatives(coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        if loss.keeps_observed:
            sums = [
                summed(nodes, nodes.weights * ~nodes.sample.complete, coef) for nodes in imputation
            ]
            sums.append(summed(observed, 1.0, coef))
        else:
            sums = [summed(nodes, nodes.weights, coef) for nodes in imputation]
        gradient, curvature = (np.sum(parts, axis=0) for parts in zip(*sums, strict=True))
        return gradient / len(sample), curvature / len(sample)

    tolerance = TOLERANCE * pilot.loss_scale
    return maximise(derivatives, start, tolerance=tolerance, quadratic=loss.quadratic)


def _labelled(
    key: str, outcome: FittedOutcome, predictors: Predictors, values: FloatArray, scale: float
) -> Moments:
    sets = values.shape[1] // predictors.rank
    names = predictors.design.names
    labels = [f"{key}: {name}{' (at the jump)' * k}" for k in range(sets) for name in names]
    mapping = predictors.basis.backward * scale
    mapping = mapping if sets == 1 else np.kron(np.eye(sets), mapping)
    return Moments(("outcome", key), outcome.links[0].model.label, values / scale, labels, mapping)
