"""An outcome model's own coefficients, beta_k, and its expected scores there."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Block, Moving, Products, root, weighted_sum
from mrci.core.glm import Linear
from mrci.core.laws import Law
from mrci.core.linalg import gram, inverse_of
from mrci.core.newton import TOLERANCE, Derivatives, Optimum, maximise
from mrci.core.predictions import Prediction
from mrci.core.tracing import Pull, Traced, deferred
from mrci.equations.base import Equation, Pilot
from mrci.models.fitter import Fitter
from mrci.models.predictors import Predictors
from mrci.models.sample import Subset
from mrci.outcomes.residual_covariance import ResidualCovariance
from mrci.selection.moments import Moments


@dataclass(frozen=True)
class Scoring:
    """What every outcome model's scores are taken with."""

    predictors: Predictors
    loss: Equation
    pilot: Pilot
    fitter: Fitter

    def piece(self, design: Linear, law: Law, weights: FloatArray) -> Derivatives:
        """Those of the weighted sum of some rows' expected loss."""

        def derivatives(coef: FloatArray) -> tuple[FloatArray, FloatArray]:
            score, curvature = self.loss.derivatives(law, design.eta(coef), self.pilot)
            return (score * weights) @ design.x, gram(design.x, curvature * weights)

        return derivatives

    def solve(self, pieces: Callable[[], Iterable[Derivatives]], start: Optimum | None) -> Optimum:
        """Where the pieces' expected scores sum to zero."""
        total = self.fitter.weights.value.sum()

        def derivatives(coef: FloatArray) -> tuple[FloatArray, FloatArray]:
            gradients, curvatures = zip(*(piece(coef) for piece in pieces()), strict=True)
            return sum(gradients) / total, sum(curvatures) / total

        first = start.point if start and start.converged else self.pilot.coef
        tolerance = TOLERANCE * self.pilot.loss_scale
        return maximise(derivatives, first, tolerance=tolerance, quadratic=self.loss.quadratic)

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
        revealed: Sequence[ResidualCovariance] = (),
    ) -> tuple[Optimum, Traced]:
        """beta_k, from designs and responses that are at hand, and the units that count in each."""
        weights = self.fitter.weights

        def pieces() -> Iterator[Derivatives]:
            yield from (self.piece(x, y.law, weights.value * rows) for x, y, rows in parts)
            yield from (each.derivatives for each in revealed)

        def sums(coef: Traced) -> list[Pull]:
            own = [weighted_sum(self.scores(x, y, coef), weights, rows) for x, y, rows in parts]
            return own + [each.trace(coef.value) for each in revealed]

        optimum = self.solve(pieces, start)
        return optimum, self.traced(optimum, sums)

    def scores(self, design: Moving, y: Prediction, coef: Traced) -> Products:
        return Products((design, self.loss.expected(y, design.times(coef))[0]))

    def moments(self, key: str, who: str, blocks: Sequence[Block]) -> list[Moments]:
        """A second block is that of a law with jumps."""
        names, mapping = self.predictors.design.names, self.predictors.basis.backward
        return [
            Moments(
                ("outcome", key),
                who,
                block,
                [f"{key}: {name}{' (at the jump)' * position}" for name in names],
                mapping,
                self.pilot.score_scale,
            )
            for position, block in enumerate(blocks)
        ]


@dataclass(frozen=True)
class Imputed:
    moments: Callable[[Subset], list[Moments]]  # Of the selection that keeps these units.
    optimum: Optimum | None  # None where beta_k comes from an earlier pass.
