"""beta_MR on one sample: the outcome models' moments, the weights, and the fit under them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from mrci.arrays import FloatArray
from mrci.core.blocks import Products, root, weighted_sum
from mrci.core.glm import Fit
from mrci.core.linalg import gram, inverse_of, null_space
from mrci.core.newton import Optimum
from mrci.core.tracing import Pull, Traced, deferred
from mrci.equations.base import Equation
from mrci.models.fitter import Fits, Fitter
from mrci.models.sample import Sample
from mrci.outcomes.joint_nodes import JointLaw
from mrci.outcomes.joint_scores import joint_scores
from mrci.outcomes.scoring import Imputed, Scoring
from mrci.outcomes.sequential_scores import needs_pilot, stepwise_scores
from mrci.parallel import step
from mrci.planning.problem import Problem
from mrci.regression.rows import KeptRows
from mrci.selection.forward import Weighted, WeightRules, final_weights, forward
from mrci.selection.weighting import Weighting


@dataclass(frozen=True)
class Estimate:
    """beta_MR in the design's orthonormal basis, and what led to it."""

    rows: KeptRows
    fits: Fits
    loss: Equation
    imputed: Mapping[str, Optimum]  # Each outcome model's own coefficients, beta_k.
    weighted: list[Weighted]
    branch_weights: list[Traced]
    fit: Fit
    coef: Traced

    @property
    def sample(self) -> Sample:
        return self.rows.sample

    @cached_property
    def weights(self) -> FloatArray:
        """Of the kept rows, summing to 1."""
        return self.rows.shares(self.branch_weights)

    @property
    def balanced(self) -> bool:
        return all(each.balanced for each in self.weighted)

    @property
    def weighting(self) -> Weighting:
        weighted, weights = self.weighted, [each.value for each in self.branch_weights]
        return Weighting(self.sample, self.fits, weighted, self.rows.branches, weights)

    def undetermined(self) -> FloatArray:
        """Directions of the coefficients that the kept rows leave free or send to infinity."""
        if self.fit.separated is None:
            return self.rows.free_directions
        return null_space(self.rows.design.x[~self.fit.separated])

    def untraced(self) -> Estimate:
        """Only the numbers, for a result to keep."""
        self.sample.forget()
        return replace(
            self,
            weighted=[each.untraced() for each in self.weighted],
            branch_weights=[Traced(each.value) for each in self.branch_weights],
            coef=Traced(self.coef.value),
        )


def estimate(
    problem: Problem,
    fitter: Fitter,
    loss: Equation,
    rules: WeightRules,
    start: Estimate | None = None,
) -> Estimate:
    """`start` is the estimate on similar units, which only saves iterations."""
    plan, rows = problem.plan, KeptRows(problem, fitter.units)
    scoring = Scoring(problem.predictors, loss, loss.pilot(rows.design, rows.y), fitter)

    def imputed_at(coef: Traced | None) -> dict[str, Imputed]:
        found = {}
        for key, outcome in plan.outcome.items():
            first = start.imputed.get(key) if start else None
            found[key] = (
                joint_scores(key, outcome, plan.branches[0], scoring, problem.options.draws, first)
                if isinstance(outcome, JointLaw)
                else stepwise_scores(key, outcome, scoring, coef, first)
            )
        return found

    def weighted_fit(imputed: dict[str, Imputed], near: Estimate | None) -> Estimate:
        weighted = forward(
            plan,
            plan.selections,
            fitter,
            rules,
            lambda selection: [
                m for each in imputed.values() for m in each.moments(selection.kept)
            ],
        )
        weights = [final_weights(weighted, fitter.weights, branch.kept) for branch in plan.branches]
        step("Fitting the formula")
        coef = near.fit.coef if near and near.fit.converged else None
        fit = loss.fit(rows.design, rows.y, rows.shares(weights), coef)
        fit = replace(fit, coef=problem.predictors.basis.settle(fit.coef, rows.free_directions))
        optima = {key: each.optimum for key, each in imputed.items() if each.optimum}
        traced = _traced(rows, loss, weights, fit.coef)
        return Estimate(rows, fitter.fits, loss, optima, weighted, weights, fit, traced)

    if not any(needs_pilot(outcome, loss) for outcome in plan.outcome.values()):
        return weighted_fit(imputed_at(None), start)
    # The propensities alone give a first beta_k. It is biased if they are wrong, so go round twice.
    latest = weighted_fit({}, start)
    for _ in range(2):
        usable = latest.fit.converged and latest.fit.separated is None
        latest = weighted_fit(
            imputed_at(latest.coef if usable else Traced(scoring.pilot.coef)), latest
        )
    return latest


def _traced(rows: KeptRows, loss: Equation, weights: list[Traced], coef: FloatArray) -> Traced:
    def trace() -> Pull:
        design, shares = rows.design, rows.shares(weights)
        score, curvature = loss.sandwich_parts(rows.y, design.eta(coef), shares)
        total = sum(each.value.sum() for each in weights)
        branches = zip(weights, rows.masks, rows.designs, rows.spread(score), strict=True)
        sums = [weighted_sum(Products((x, Traced(own))), w, kept) for w, kept, x, own in branches]
        return root(sums, inverse_of(gram(design.x, shares * curvature) * total))

    return deferred(coef, weights, trace)
