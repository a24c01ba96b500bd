"""An outcome model's own coefficients, beta_k, and its expected scores there."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Block, Moving, Products, root, weighted_sum
from mrci.core.glm import Linear
from mrci.core.linalg import inverse_of
from mrci.core.newton import TOLERANCE, Derivatives, Optimum, maximise
from mrci.core.predictions import Prediction
from mrci.core.tracing import Pull, Traced, deferred
from mrci.equations.base import Equation, ParameterMap, Pilot
from mrci.models.fitter import Fitter
from mrci.models.predictors import Predictors
from mrci.models.sample import Subset
from mrci.selection.moments import Moments


class CovarianceTerm(Protocol):
    """A total that joins the equation for β_k, for what the score at an expected design omits."""

    def derivatives(self, coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The total (P,), and minus its slope."""

    def trace(self, coef: FloatArray) -> Pull: ...


@dataclass(frozen=True)
class Scoring:
    """What every outcome model's scores are taken with."""

    predictors: Predictors
    equation: Equation
    pilot: Pilot
    fitter: Fitter

    def piece(self, design: Linear, y: Prediction, weights: FloatArray) -> Derivatives:
        """From β to Σ w E U over some rows, and minus its slope."""

        def derivatives(coef: FloatArray) -> tuple[FloatArray, FloatArray]:
            etas = self.equation.etas(design, coef)
            factors = self.equation.expected_factors(y, etas, self.pilot)
            return self.equation.totals(design, factors, weights)

        return derivatives

    def solve(self, pieces: Callable[[], Iterable[Derivatives]], start: Optimum | None) -> Optimum:
        """Where the pieces' expected scores sum to zero."""
        total = self.fitter.weights.value.sum()

        def derivatives(coef: FloatArray) -> tuple[FloatArray, FloatArray]:
            gradients, curvatures = zip(*(piece(coef) for piece in pieces()), strict=True)
            return sum(gradients) / total, sum(curvatures) / total

        first = start.point if start and start.converged else self.pilot.coef
        tolerance = TOLERANCE * self.pilot.loss_scale
        return maximise(derivatives, first, tolerance=tolerance, quadratic=self.equation.quadratic)

    def traced(self, optimum: Optimum, sums: Callable[[Traced], Sequence[Pull]]) -> Traced:
        weights = self.fitter.weights

        def trace() -> Pull:
            inverse = inverse_of(optimum.curvature * weights.value.sum())
            return root(sums(Traced(optimum.point)), inverse)

        return deferred(optimum.point, [weights], trace)

    def fit(
        self,
        parts: Sequence[tuple[Moving, Prediction, BoolArray]],
        start: Optimum | None,
        revealed: Sequence[CovarianceTerm] = (),
    ) -> tuple[Optimum, Traced]:
        """β_k, the root of Σ b E U(β) + the `revealed` covariances, with sampling weights b.

        Each of the `parts` is an expected design, a law of y, and the units that count.
        """
        weights = self.fitter.weights

        def pieces() -> Iterator[Derivatives]:
            yield from (self.piece(x, y, weights.value * rows) for x, y, rows in parts)
            yield from (each.derivatives for each in revealed)

        def sums(coef: Traced) -> list[Pull]:
            own = [weighted_sum(self.scores(x, y, coef), weights, rows) for x, y, rows in parts]
            return own + [each.trace(coef.value) for each in revealed]

        optimum = self.solve(pieces, start)
        return optimum, self.traced(optimum, sums)

    def scores(self, design: Moving, y: Prediction, coef: Traced) -> Products:
        return self.equation.expected(y, self.equation.indices(design, coef))[0]

    @cached_property
    def _parameters(self) -> ParameterMap:
        return self.equation.parameters(self.predictors)

    def moments(self, key: str, who: str, blocks: Sequence[Block]) -> list[Moments]:
        """A second block is that of a law with jumps."""
        parameters = self._parameters
        return [
            Moments(
                ("outcome", key),
                who,
                block,
                [f"{key}: {name}{' (at the jump)' * position}" for name in parameters.names],
                parameters.from_reported,
                self.pilot.score_scale,
                is_score=not position,
            )
            for position, block in enumerate(blocks)
        ]


@dataclass(frozen=True)
class ExpectedScores:
    moments: Callable[[Subset], list[Moments]]  # Of the selection that keeps these units.
    optimum: Optimum | None  # None where beta_k comes from an earlier pass.
