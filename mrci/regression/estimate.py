"""beta_MR on one sample: the outcome models' moments, the weights, and the fit under them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.glm import Fit
from mrci.core.linalg import depends_on
from mrci.core.newton import Optimum
from mrci.core.tracing import Traced
from mrci.equations.base import Equation, ParameterMap
from mrci.models.fitter import Fits, Fitter
from mrci.models.sample import Sample
from mrci.outcomes.scoring import ExpectedScores, Scoring
from mrci.parallel import step
from mrci.planning.problem import Problem
from mrci.regression.every_cell import Correction, solve_with_every_cell
from mrci.regression.filled_rows import FilledRows
from mrci.regression.rows import KeptRows
from mrci.selection.forward import Weighted, WeightRules, final_weights, forward
from mrci.selection.moments import Moments
from mrci.selection.selection import Selection
from mrci.selection.weighting import Weighting
from mrci.thresholds import THRESHOLDS


@dataclass(frozen=True)
class Estimate:
    """θ, which is beta_MR on the design's orthonormal basis, and what led to it."""

    rows: KeptRows
    fits: Fits
    equation: Equation
    imputed: Mapping[str, Optimum]  # Each outcome model's own coefficients, beta_k.
    weighted: list[Weighted]
    branch_weights: list[Traced]
    fit: Fit
    coef: Traced
    correction: Correction | None = None  # With scattered gaps.
    is_added: bool = True  # False if what the weights leave unbalanced could not be added.

    @property
    def sample(self) -> Sample:
        return self.rows.sample

    @cached_property
    def parameters(self) -> ParameterMap:
        return self.equation.parameters(self.rows.predictors)

    @cached_property
    def weights(self) -> FloatArray:
        """Of the kept rows, summing to 1."""
        return self.rows.shares(self.branch_weights)

    @property
    def eta(self) -> FloatArray:
        """The kept rows' linear predictor."""
        return self.equation.etas(self.rows.design, self.fit.coef)[0]

    @property
    def balanced(self) -> bool:
        return all(each.balanced for each in self.weighted)

    @property
    def weighting(self) -> Weighting:
        weighted, weights = self.weighted, [each.value for each in self.branch_weights]
        return Weighting(self.sample, self.fits, weighted, self.rows.branches, weights)

    def undetermined(self) -> FloatArray:
        return self.rows.undetermined(self.fit)

    def reported(self) -> FloatArray:
        """The parameters that users see: NaN if collinear, without complete cases, or infinite."""
        mapping, free = self.parameters.to_reported, self.equation.lifted(self.undetermined())
        unknown = self.parameters.dropped | depends_on(mapping, free)
        return np.where(unknown, np.nan, mapping @ self.fit.coef)

    def limits(self, values: FloatArray, margins: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The lower and the upper confidence limits of those `values`."""
        return self.equation.limits(values, margins, self.rows.y, self.weights)

    def influence_with_known_weights(self) -> FloatArray:
        if self.correction:
            return self.correction.known_influence
        return self.rows.known_influence(self.equation, self.weights, self.fit.coef)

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
    equation: Equation,
    rules: WeightRules,
    start: Estimate | None = None,
) -> Estimate:
    """θ that solves Σ_kept w U(θ) + Σ_selections [Σ_target b h - Σ_kept w h] = 0.

    h is an outcome model's E[U(β_k) | known]. Where the weights balance it, the bracket is zero.

    `start` is the estimate on similar units, which only saves iterations.
    """
    plan, rules = problem.plan, replace(rules, adds=not problem.plan.law)
    rows = FilledRows(problem, fitter) if plan.law else KeptRows(problem, fitter.units)
    scoring = Scoring(problem.predictors, equation, equation.pilot(rows.design, rows.y), fitter)

    def expected_at(coef: Traced | None) -> dict[str, ExpectedScores]:
        step("Averaging over the outcome models")
        firsts = start.imputed if start else {}
        return {
            key: outcome.expected_scores(key, scoring, coef, firsts.get(key))
            for key, outcome in plan.outcome.items()
        }

    def weighted_fit(expected: dict[str, ExpectedScores], near: Estimate | None) -> Estimate:
        def moments(selection: Selection) -> list[Moments]:
            return [own for each in expected.values() for own in each.moments(selection.kept)]

        weighted = forward(
            plan, [s for s in plan.selections if s not in plan.beside], fitter, rules, moments
        )
        weights = [final_weights(weighted, fitter.weights, branch.kept) for branch in plan.branches]
        step("Fitting the formula")
        first = near.fit.coef if near and near.fit.converged else None
        correction, is_added = None, True
        if isinstance(rows, FilledRows):
            fit, coef, beside, correction = solve_with_every_cell(
                plan, rows, scoring, rules, weights[0], first
            )
            weighted += beside
        else:
            added = sum((each.shortfall for each in weighted if each.shortfall), Traced(0.0))
            fit, coef, is_added = rows.solved(equation, weights, added, first)
        optima = {key: each.optimum for key, each in expected.items() if each.optimum}
        return Estimate(
            rows, fitter.fits, equation, optima, weighted, weights, fit, coef, correction, is_added
        )

    if not any(outcome.needs_pilot(equation) for outcome in plan.outcome.values()):
        return weighted_fit(expected_at(None), start)
    # The propensities alone give a first beta_k. It is biased if they are wrong, so it is refined.
    latest = weighted_fit({}, start)
    for _ in range(THRESHOLDS.refinements):
        usable = latest.fit.converged and latest.fit.separated is None
        at = latest.coef if usable else Traced(scoring.pilot.coef)
        latest = weighted_fit(expected_at(at), latest)
    return latest
