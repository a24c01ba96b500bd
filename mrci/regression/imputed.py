"""An outcome model's own coefficients, beta_k, and its expected scores there."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.equations import Block, Moving, Products, Sum, root
from mrci.core.glm import Linear
from mrci.core.laws import Law
from mrci.core.linalg import gram, inverse_of
from mrci.core.losses import Loss, Pilot
from mrci.core.newton import TOLERANCE, Optimum, maximise
from mrci.core.predictions import Prediction
from mrci.core.tracing import Pull, Traced, deferred
from mrci.models.fitter import Fitter
from mrci.models.predictors import Predictors
from mrci.models.sample import Subset
from mrci.selection.moments import Moments

Piece = tuple[Linear, Law, FloatArray]  # Rows of a design, the response's law and their weights.


@dataclass(frozen=True)
class Scoring:
    """What every outcome model's scores are taken with."""

    predictors: Predictors
    loss: Loss
    pilot: Pilot
    fitter: Fitter

    def solve(self, pieces: Callable[[], Iterable[Piece]], start: Optimum | None) -> Optimum:
        """Where the pieces' expected scores sum to zero."""
        total = self.fitter.weights.value.sum()

        def each(coef: FloatArray) -> Iterator[tuple[FloatArray, FloatArray]]:
            for design, law, weights in pieces():
                score, curvature = self.loss.derivatives(law, design.eta(coef), self.pilot)
                yield (score * weights) @ design.x, gram(design.x, curvature * weights)

        def derivatives(coef: FloatArray) -> tuple[FloatArray, FloatArray]:
            gradient, curvature = (np.sum(parts, axis=0) for parts in zip(*each(coef), strict=True))
            return gradient / total, curvature / total

        first = start.point if start and start.converged else self.pilot.coef
        tolerance = TOLERANCE * self.pilot.loss_scale
        return maximise(derivatives, first, tolerance=tolerance, quadratic=self.loss.quadratic)

    def traced(self, optimum: Optimum, sums: Callable[[Traced], Sequence[Sum]]) -> Traced:
        weights = self.fitter.weights

        def trace() -> Pull:
            inverse = inverse_of(optimum.curvature * weights.value.sum())
            return root(sums(Traced(optimum.point)), inverse)

        return deferred(optimum.point, [weights], trace)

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
