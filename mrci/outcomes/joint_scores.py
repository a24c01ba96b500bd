"""Expected scores under a joint law of the incomplete columns."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.blocks import Block, Moving, Products, Push, weighted_sum
from mrci.core.glm import Linear
from mrci.core.newton import Derivatives, Optimum
from mrci.core.predictions import Prediction
from mrci.core.tracing import Bars, Pull, Traced, pointwise, propagate
from mrci.models.sample import RESPONSE, stand_in
from mrci.outcomes.joint_nodes import Imputation, Nodes
from mrci.outcomes.loadings import Loadings
from mrci.outcomes.scoring import Scoring
from mrci.selection.selection import Branch


def solved_scores(
    imputation: Imputation, branch: Branch, scoring: Scoring, start: Optimum | None
) -> tuple[Optimum, list[Block]]:
    """β_k and E[U(β_k) | known] (n, P), where β_k solves Σ_complete b U + Σ_others b E U = 0.

    An equation with jumps takes E U in the complete cases too.
    """
    sample, weights, predictors = scoring.fitter.sample, scoring.fitter.weights, scoring.predictors
    complete = sample.mask(branch.kept)
    if not (scoring.equation.needs_law or imputation.has_nodes):
        mean = next(iter(imputation)).y.mean  # The score is linear in the response.
        filled = np.where(complete, sample.column(branch.response), mean.value)
        y = Prediction.known(pointwise(filled, (mean, ~complete)))
        optimum, coef = scoring.fit([(sample.moving(predictors), y, sample.mask(None))], start)
        return optimum, _expected(imputation, scoring, coef)
    observed = complete & scoring.equation.is_smooth
    y = Prediction.known(Traced(stand_in(sample.column(branch.response), complete)))
    own, others = weights.value * observed, weights.value * ~observed

    def pieces() -> Iterator[Derivatives]:
        for nodes in imputation:
            shares = others.take(nodes.positions) * nodes.weights.value
            yield scoring.piece(nodes.sample.moving(predictors), nodes.y, shares)
            yield from (_as_rows(noise, scoring, shares) for noise in nodes.noises)
        if observed.any():
            yield scoring.piece(sample.moving(predictors), y, own)

    def sums(coef: Traced) -> list[Pull]:
        expected = weighted_sum(_expected(imputation, scoring, coef)[0], weights, ~observed)
        if not observed.any():
            return [expected]
        scores = scoring.scores(sample.moving(predictors), y, coef)
        return [expected, weighted_sum(scores, weights, observed)]

    optimum = scoring.solve(pieces, start)
    return optimum, _expected(imputation, scoring, scoring.traced(optimum, sums))


def _expected(imputation: Imputation, scoring: Scoring, coef: Traced) -> list[Block]:
    first = next(iter(imputation))
    blocks = _on_nodes(first, scoring, coef)
    if len(first.sample) == len(first.rows) == len(scoring.fitter.sample):
        return list(blocks)
    return [_Averaged(imputation, scoring, coef, position) for position in range(len(blocks))]


def _on_nodes(nodes: Nodes, scoring: Scoring, coef: Traced) -> list[Products]:
    equation, design = scoring.equation, nodes.sample.moving(scoring.predictors)
    blocks = equation.expected(nodes.y, equation.indices(design, coef))
    if len(nodes.sample) > len(nodes.rows):
        blocks = [block.scaled(nodes.weights) for block in blocks]
    extras = [term for noise in nodes.noises for term in _covariance(noise, nodes, scoring, coef)]
    return [Products(*block.terms, *extras) for block in blocks]


def _covariance(
    noise: Loadings, nodes: Nodes, scoring: Scoring, coef: Traced
) -> Iterator[tuple[Moving, Traced]]:
    """Cov(x, y - x'β) = l_x (l_y - l_x'β), where l is what one normal noise adds to a column."""
    residual = noise.on_column(RESPONSE) - noise.on_predictor(scoring.predictors, coef)
    for change, slope in noise.on_design(scoring.predictors):
        yield Moving(slope), change * residual * nodes.weights


def _as_rows(noise: Loadings, scoring: Scoring, shares: FloatArray) -> Derivatives:
    """That covariance is the score of a row (l_x, l_y). One row serves all if l is constant."""
    if not any(np.ndim(change.value) for change in noise.changes.values()):
        shares = shares.sum(keepdims=True)
    x = np.zeros((scoring.predictors.rank, len(shares)))
    for change, slope in noise.on_design(scoring.predictors):
        x += slope[:, None] * change.value
    return scoring.piece(Linear(x.T), Prediction.known(noise.on_column(RESPONSE)), shares)


class _Averaged(Block):
    """Each row's sum over its nodes. Their bars go back to the parameters a block at a time."""

    def __init__(self, nodes: Imputation, scoring: Scoring, coef: Traced, position: int) -> None:
        self._nodes, self._scoring, self._coef, self._position = nodes, scoring, coef, position
        self._values: FloatArray | None = None

    @property
    def live(self) -> bool:
        return self._scoring.fitter.weights.live

    def _block(self, nodes: Nodes) -> Products:
        return _on_nodes(nodes, self._scoring, self._coef)[self._position]

    def values(self) -> FloatArray:
        if self._values is None:
            parts = ((self._block(nodes).values().T, len(nodes.rows)) for nodes in self._nodes)
            self._values = np.hstack([v.reshape(len(v), -1, n).sum(axis=1) for v, n in parts]).T
        return self._values

    def pull(self, push: Push) -> Bars:
        wanted = [self._coef, *self._nodes.inputs]
        for nodes in self._nodes:
            yield from propagate(
                self._block(nodes).pull(push.take(nodes.positions)), wanted
            ).items()
