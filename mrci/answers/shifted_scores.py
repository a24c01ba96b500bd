"""The weighted sums of scores that shifted coefficients set to zero, and their root."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrci.arrays import FloatArray
from mrci.core import glm
from mrci.core.blocks import Moving, Products, glm_mean, glm_score, root, total_of, weighted_sum
from mrci.core.families import Family
from mrci.core.linalg import gram, inverse_of, solve
from mrci.core.tracing import Traced, derived, source
from mrci.equations.glm import GlmEquation
from mrci.models.filled import NormalDesign
from mrci.selection.backward import jacobians


@dataclass(frozen=True)
class MeanScores:
    """Weighted scores of the means `y`, less those of the means `instead_of`."""

    weights: Traced
    design: Moving
    y: Traced
    instead_of: Traced | None = None

    def block(self, family: Family, coef: Traced) -> Products:
        eta = self.design.times(coef)
        score = glm_score(family, self.y, eta)
        less = glm_score(family, self.instead_of, eta) if self.instead_of else 0.0
        return Products((self.design, score - less))

    def parts(self, family: Family, coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The total, and minus its slope."""
        x, eta, weights = self.design.x, self.design.eta(coef), self.weights.value
        score, bend = glm.score_and_curvature(family, self.y.value, eta)
        if self.instead_of:
            less = glm.score_and_curvature(family, self.instead_of.value, eta)
            score, bend = score - less[0], bend - less[1]
        counts = weights != 0
        return np.where(counts, score, 0) * weights @ x, gram(
            x, np.where(counts, bend, 0) * weights
        )


@dataclass(frozen=True)
class FilledScores:
    """Σ w E[U(μ(θ); θ') | O], where x has gaps and θ is `fitted`.

    With a canonical link U(μ(θ); θ') = U(y; θ') - U(y; θ) for any y. Here y is μ(x̂'θ).
    """

    weights: Traced
    design: NormalDesign
    fitted: Traced

    def block(self, family: Family, coef: Traced) -> Products:
        equation, y = GlmEquation(family), glm_mean(family, self.design.mean.times(self.fitted))
        at, less = (equation.over_normal_design(y, self.design, c) for c in (coef, self.fitted))
        return Products(*at.terms, *less.scaled(Traced(-1.0)).terms)

    def parts(self, family: Family, coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The total, and minus its slope."""
        at, weights = source(coef), Traced(self.weights.value)
        fixed = FilledScores(weights, self.design.fixed(), Traced(self.fitted.value))
        everyone = np.ones(len(weights.value), dtype=bool)
        total = total_of(fixed.block(family, at), weights, everyone)
        return total.value, -jacobians(total, [at], len(everyone))[at]


Scores = MeanScores | FilledScores


@np.errstate(all="ignore")
def solve_scores(
    family: Family, terms: Sequence[Scores], start: FloatArray, delta: float
) -> Traced | None:
    """Newton's method, halving any step that does not bring the scores nearer to zero."""

    def totals(coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        scores, slopes = zip(*(term.parts(family, coef) for term in terms), strict=True)
        return np.sum(scores, axis=0), np.sum(slopes, axis=0)

    coef, (score, slope), length = start, totals(start), 1.0
    for _ in range(100 if np.isfinite(score).all() else 0):
        step = solve(slope, score)
        if np.abs(step).max() <= 1e-10 * max(np.abs(coef).max(), np.abs(delta)):
            everywhere = np.ones(len(terms[0].weights.value), dtype=bool)
            blocks = [term.block(family, Traced(coef)) for term in terms]
            sums = [
                weighted_sum(b, t.weights, everywhere) for t, b in zip(terms, blocks, strict=True)
            ]
            inputs = [*blocks, *(term.weights for term in terms)]
            return derived(coef, inputs, root(sums, inverse_of(slope)))
        tried = totals(coef + length * step)
        if np.linalg.norm(tried[0]) < np.linalg.norm(score):
            coef, (score, slope), length = coef + length * step, tried, 1.0
        else:
            length /= 2
    return None
