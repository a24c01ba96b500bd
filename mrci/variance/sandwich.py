"""The sandwich: the cross-product of each unit's influence, ψ_i = ∂θ / ∂ log b_i."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.linalg import gram, times, triangle
from mrci.errors import MrciError
from mrci.models.sample import Sample
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.regression.estimate import Estimate, estimate
from mrci.selection.backward import backward
from mrci.selection.forward import WeightRules
from mrci.thresholds import THRESHOLDS
from mrci.variance import covariance
from mrci.variance.inference import Inference, Linearised, Uncertainty, Variance


@dataclass(frozen=True)
class Sandwich(Variance):
    """V = Σ_g ψ_g ψ_g' over units or clusters g, enlarged for leverage unless `"linearized"`."""

    name: str
    influence: FloatArray | None = None  # (n, P). Without it, the estimate is traced on demand.
    is_analytic = True

    def rules(self, problem: Problem) -> WeightRules:
        """With the allowance for leverage among the moments: HC2's, or HC3's where it compounds."""
        in_series = any(len(branch.losing) > 1 for branch in problem.plan.branches)
        power = 1.0 if in_series or not problem.options.equation.is_smooth else 0.5
        return replace(problem.rules, leverage_power=power * (self.name != "linearized"))

    def of_parameters(self, inference: Inference) -> Uncertainty:
        problem, found, influence = inference.problem, inference.estimate, self.influence
        if influence is None:
            influence = influence_of(problem, found, self.rules(problem))
        ids, mapping, effects = found.sample.ids, found.parameters.to_reported, None
        excused, description = inference.without_errors(), self._description(problem)
        if _is_broken(inference, influence, ~excused):
            influence = found.influence_with_known_weights()
            description = "sandwich, with the weights taken as known"
        if problem.sampling.columns:
            effects = covariance.design_effects(problem, ids, times(influence, mapping.T))
        if self.name == "linearized":
            deviations = covariance.plain_deviations(problem, ids, influence, corrected=False)
        else:
            leverages = inference.leverages
            deviations = covariance.corrected_deviations(problem, found, influence, leverages)
        root = np.where(excused, np.nan, triangle(deviations) @ mapping.T)
        return Uncertainty(root, description, deviations, design_effects=effects)

    def _description(self, problem: Problem) -> str:
        if self.name == "linearized":
            return "linearized, with no small-sample correction"
        kind = "HC3"
        if problem.layout.schedule:
            kind = "CR2 to " * (covariance.subjects_power(problem) < 1) + "CR3, by subject"
        kind = "CR2" if problem.sampling.is_clustered else kind
        if not problem.plan.adjusts:
            return f"sandwich ({kind})"
        return "stacked sandwich" + f" ({kind})" * (kind != "HC3")

    def of_statistic(self, inference: Inference, found: Linearised, notices: Notices) -> FloatArray:
        """Its influence is ψ_θ slopes' through the parameters, plus its own direct part."""
        ids, corrected = inference.estimate.sample.ids, self.name != "linearized"
        own = covariance.plain_deviations(inference.problem, ids, found.direct, corrected)
        return triangle(np.asarray(inference.uncertainty.deviations) @ found.slopes.T + own)


def influence_of(problem: Problem, found: Estimate, rules: WeightRules) -> FloatArray:
    """ψ (n, P), from making the estimate again with its derivatives."""
    if obstacle := obstacle_in_advance(problem, found.sample) or obstacle_found(problem, found):
        raise MrciError(
            f"The influence is not available here: {obstacle}. Read bootstrap_params instead."
        )
    fitter = problem.fitter(found.sample, found.fits, traced=True)
    traced = estimate(problem, fitter, found.equation, replace(rules, keeps_means=False), found)
    influence = backward(traced.coef, fitter.weights)
    fitter.units.forget()
    return influence


def _is_broken(inference: Inference, influence: FloatArray, judged: BoolArray) -> bool:
    """Whether the sandwich is so far above that of known weights that `se="auto"` gives it up.

    Fitting the weights seldom adds variance. Where it seems to add a lot, they are near the edge of
    what can be balanced, and their derivative holds only for tiny changes.
    """
    problem, found = inference.problem, inference.estimate
    if not (judged.any() and found.weighting.corrects):
        return False
    mapping = found.parameters.to_reported[judged]
    stacked, known = (
        np.sum(mapping @ gram(each, 1.0) * mapping, axis=1)
        for each in (influence, found.influence_with_known_weights())
    )
    # A perfect fit leaves both at rounding.
    floor = (1e-10 * np.abs(mapping).sum(axis=1) * np.abs(found.fit.coef).max()) ** 2
    excess = float(np.sqrt(np.max(stacked / np.maximum(known, floor + 1e-300))))
    if excess > THRESHOLDS.broken_sandwich and problem.options.se == "auto":
        rule = "known weights" + ", unused" * problem.options.predicts
        inference.notices.fire(rule, unit=problem.unit, excess=excess)
        return True
    if excess > THRESHOLDS.doubtful_sandwich:
        inference.doubt(
            f"the weights turn so sharply on a few {problem.unit}s that allowing for fitting them "
            f'multiplies one by {excess:,.1f}. They may be too large. Pass se="bootstrap", or use '
            "smaller working models."
        )
    return False


def obstacle_in_advance(problem: Problem, sample: Sample) -> str | None:
    """Why the estimate will have no derivative, as far as the plan shows."""
    plan, equation = problem.plan, problem.options.equation
    of_models = (model.sandwich_obstacle(False) for model in plan.models)
    others = (
        o for each in plan.outcome.values() for o in each.sandwich_obstacles(equation, sample)
    )
    return next(filter(None, of_models), None) or next(filter(None, others), None)


def obstacle_found(problem: Problem, found: Estimate) -> str | None:
    # Separated rows are fitted perfectly and have no influence, whenever the search stopped.
    fits = [fitted.fit for fitted in found.fits.values()]
    settled = [fit.converged or fit.separated is not None for fit in fits]
    if not all(settled + [optimum.converged for optimum in found.imputed.values()]):
        return "a working model did not converge"
    return found.equation.sandwich_obstacle(found.rows.y, found.eta, problem.predictors.rank)
