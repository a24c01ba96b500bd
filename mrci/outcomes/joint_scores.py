"""Expected scores under a joint law of the incomplete columns."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.blocks import Block, Moving, Products, Push, weighted_sum
from mrci.core.glm import Linear
from mrci.core.laws import PointMass
from mrci.core.newton import Derivatives, Optimum
from mrci.core.predictions import Prediction
from mrci.core.tracing import Bars, Pull, Traced, pointwise, propagate
from mrci.inputs.units import RESPONSE
from mrci.models.sample import stand_in
from mrci.outcomes.joint_nodes import Draws, Imputation, JointLaw, Nodes
from mrci.outcomes.loadings import Loadings
from mrci.outcomes.scoring import Imputed, Scoring
from mrci.parallel import step
from mrci.selection.selection import Branch


def joint_scores(
    key: str,
    law: JointLaw,
    branch: Branch,
    scoring: Scoring,
    draws: Draws | None,
    start: Optimum | None,
) -> Imputed:
    step(f"Averaging over {key}")
    fitter, who = scoring.fitter, law.label
    quadratic = scoring.loss.quadratic and law.is_linear_in(scoring.predictors)
    exact = Imputation(law, fitter, fitter.sample, quadratic=quadratic)
    optimum, blocks = _solved(exact, branch, scoring, start)
    moments = scoring.moments(key, who, blocks)
    if draws:
        drawn = Imputation(law, fitter, fitter.sample, draws)
        optimum, blocks = _solved(drawn, branch, scoring, start)
        pairs = zip(moments, blocks, strict=True)
        moments = [replace(each, block=block, exact=each.block) for each, block in pairs]
    return Imputed(lambda kept: moments, optimum)


def _solved(
    imputation: Imputation, branch: Branch, scoring: Scoring, start: Optimum | None
) -> tuple[Optimum, list[Block]]:
    """beta_k is the fit with each incomplete row's score replaced by its expectation."""
    sample, weights, predictors = scoring.fitter.sample, scoring.fitter.weights, scoring.predictors
    complete = sample.mask(branch.kept)
    if scoring.loss.keeps_observed and not imputation.has_nodes:
        mean = next(iter(imputation)).y.mean  # The score is linear in the response.
        filled = np.where(complete, sample.column(branch.response), mean.value)
        y = Prediction.known(pointwise(filled, (mean, ~complete)))
        optimum, coef = scoring.fit([(sample.moving(predictors), y, sample.mask(None))], start)
        return optimum, _expected(imputation, scoring, coef)
    observed = complete & scoring.loss.keeps_observed
    y = Prediction.known(Traced(stand_in(sample.column(branch.response), complete)))
    own, others = weights.value * observed, weights.value * ~observed

    def pieces() -> Iterator[Derivatives]:
        for nodes in imputation:
            shares = others.take(nodes.positions) * nodes.weights.value
            yield scoring.piece(nodes.sample.moving(predictors), nodes.y.law, shares)
            yield from (_as_rows(noise, scoring, shares) for noise in nodes.noises)
        if observed.any():
            yield scoring.piece(sample.moving(predictors), y.law, own)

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
    design, weights = nodes.sample.moving(scoring.predictors), nodes.weights
    factors = scoring.loss.expected(nodes.y, design.times(coef))
    is_one = len(nodes.sample) == len(nodes.rows)
    covariances = [
        term for noise in nodes.noises for term in _covariance(noise, nodes, scoring, coef)
    ]
    return [
        Products((design, factor if is_one else factor * weights), *covariances)
        for factor in factors
    ]


def _covariance(
    noise: Loadings, nodes: Nodes, scoring: Scoring, coef: Traced
) -> Iterator[tuple[Moving, Traced]]:
    """The design's with the residual: all that the noise adds to the score of least squares."""
    residual = noise.on_column(RESPONSE) - noise.on_predictor(scoring.predictors, coef)
    for change, slope in noise.on_design(scoring.predictors):
        yield Moving(slope), change * residual * nodes.weights


def _as_rows(noise: Loadings, scoring: Scoring, shares: FloatArray) -> Derivatives:
    """That is the score of rows that hold the noise alone. One serves if its size is constant."""
    if not any(np.ndim(change.value) for change in noise.changes.values()):
        shares = shares.sum(keepdims=True)
    x = np.zeros((scoring.predictors.rank, len(shares)))
    for change, slope in noise.on_design(scoring.predictors):
        x += slope[:, None] * change.value
    return scoring.piece(Linear(x.T), PointMass(noise.on_column(RESPONSE).value), shares)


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
