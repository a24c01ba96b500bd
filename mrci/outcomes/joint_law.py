"""An outcome model as the joint law of a row's incomplete columns, for a single selection."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.blocks import Moving
from mrci.core.laws import PointMass
from mrci.core.newton import Optimum
from mrci.core.tracing import Bars, Traced, derived, propagate
from mrci.equations.base import Equation
from mrci.errors import MrciError
from mrci.models.fitter import Fitter
from mrci.models.sample import Sample, Subset
from mrci.models.seeds import Draws
from mrci.outcomes.base import (
    Chance,
    FoldIntervals,
    OutcomeModel,
    Reach,
    RowFunction,
    joined_chances,
)
from mrci.outcomes.joint_nodes import Imputation, Nodes, filled_by, is_linear_in
from mrci.outcomes.joint_scores import solved_scores
from mrci.outcomes.scoring import ExpectedScores, Scoring
from mrci.outcomes.step_functions import stepping_term
from mrci.selection.selection import Branch, Selection

_KEPT_NODES = 2**24


@dataclass(frozen=True, eq=False)
class JointLaw(OutcomeModel):
    """A model for each incomplete column, each of which may use the earlier ones.

    An expectation is E g = Σ_nodes mass × g, with the design rebuilt at each node. A response that
    comes last needs no nodes: given the rest, its law is exact.
    """

    branch: Branch
    draws: Draws | None
    uses_seen_scores = True

    def expected_scores(
        self, key: str, scoring: Scoring, at: Traced | None, start: Optimum | None
    ) -> ExpectedScores:
        nodes = partial(Imputation, self.models, scoring.fitter, scoring.fitter.sample)
        quadratic = scoring.equation.quadratic and is_linear_in(self.models, self.predictors)
        optimum, blocks = solved_scores(nodes(quadratic=quadratic), self.branch, scoring, start)
        moments = scoring.moments(key, self.label, blocks)
        if self.draws:
            optimum, blocks = solved_scores(nodes(self.draws), self.branch, scoring, start)
            pairs = zip(moments, blocks, strict=True)
            moments = [replace(each, block=block, exact=each.block) for each, block in pairs]
        return ExpectedScores(lambda kept: moments, optimum)

    def _nodes(
        self, folds: Sequence[FoldIntervals], draws: Draws | None
    ) -> Iterator[tuple[IntArray, Nodes, FoldIntervals]]:
        for fold in folds:
            for nodes in Imputation(self.models, fold.fitter, fold.fitter.sample, draws):
                yield fold.positions[nodes.rows], nodes, fold

    def chances(
        self, branch: Branch, folds: Sequence[FoldIntervals], trainer: Fitter, draws: Draws | None
    ) -> dict[Subset, Chance]:
        """The search for q_k asks many times, so the nodes' intervals are kept if they fit."""
        kept: list[tuple[IntArray, Chance]] = []

        def pieces() -> Iterator[tuple[IntArray, Chance]]:
            count, found = 0, list[tuple[IntArray, Chance]]()
            for positions, nodes, fold in self._nodes(folds, draws):
                nested, y, size = fold.of_rows(nodes.sample), nodes.y.law, len(nodes.sample)
                own: Chance = partial(nested.chance, y)
                if isinstance(y, PointMass):
                    own = partial(np.less_equal, nested.score(y.mean))
                piece = (
                    positions,
                    partial(_averaged, own, nodes.weights.value, len(positions), size),
                )
                found = [*found, piece] if (count := count + size) <= _KEPT_NODES else []
                yield piece
            kept.extend(found)

        n = sum(len(fold.positions) for fold in folds)
        return {branch.path[0].kept: joined_chances(n, lambda: iter(kept) if kept else pieces())}

    @property
    def chances_may_jump(self) -> bool:
        return not (self.models[-1].target.is_response and self.models[-1].has_density)

    def mean_scores(self, folds: Sequence[FoldIntervals], draws: Draws | None) -> FloatArray:
        means = np.zeros(sum(len(fold.positions) for fold in folds))
        for positions, nodes, fold in self._nodes(folds, draws):
            means[positions] = nodes.average(fold.of_rows(nodes.sample).score(nodes.y.law.mean))
        return means

    def expectation(
        self, function: RowFunction, branch: Branch, selection: Selection, fitter: Fitter
    ) -> Iterator[tuple[Moving | None, Traced]]:
        """The nodes are made again for the backward pass, a block at a time, to bound memory."""
        imputation = Imputation(self.models, fitter, fitter.sample)
        inputs = [*imputation.inputs, *function.inputs]

        def on(nodes: Nodes) -> Traced:
            return function.of(nodes.sample.moving(self.predictors), nodes.positions)

        def pull(bar: FloatArray) -> Bars:
            for nodes in imputation:
                seeds = [(on(nodes) * nodes.weights, bar[:, nodes.positions])]
                yield from propagate(seeds, inputs).items()

        values = np.concatenate([nodes.average(on(nodes).value) for nodes in imputation])
        yield None, derived(values, inputs, pull)

    def lost_responses(
        self, branch: Branch, fitter: Fitter
    ) -> Iterator[tuple[BoolArray, Moving, Traced]]:
        if len(self.models) > 1:
            raise MrciError(
                "With gaps in the covariates too, a sensitivity analysis needs a selection for "
                'each column. Fit with order="auto".'
            )
        design = fitter.sample.moving(self.predictors)
        yield ~fitter.sample.mask(branch.kept), design, fitter.mean(self.models[0])

    def sandwich_obstacles(self, equation: Equation, sample: Sample) -> Iterator[str | None]:
        last = self.models[-1]
        for model in self.models:
            is_mean_enough = model is last and model.target.is_response and not equation.needs_law
            yield model.sandwich_obstacle(needs_law=not is_mean_enough)
        used = dict.fromkeys([self.predictors, *(p for m in self.models for p in m.designs)])
        for column in (filled_by(m)[-1] for m in self.models if m.target.support is None):
            for predictors in (each for each in used if column in each.columns):
                if term := stepping_term(predictors, self.branch.rows(sample), column):
                    yield f"{term} is a step function of an incomplete column"
        if not equation.is_smooth and self.chances_may_jump:
            yield f"the quantile's moments under {last.label} are step functions"
        if self.draws:
            yield "draws= makes the moments random"


def _averaged(chance: Chance, weights: Reach, n_rows: int, n_nodes: int, q: Reach) -> FloatArray:
    own = chance(q if np.ndim(q) == 0 else np.tile(q, n_nodes // n_rows))
    if np.ndim(weights) == 0:
        kind = np.int32 if own.dtype == bool else float  # The default for bool is slower.
        return own.reshape(-1, n_rows).sum(axis=0, dtype=kind) * weights
    return (own * weights).reshape(-1, n_rows).sum(axis=0)
