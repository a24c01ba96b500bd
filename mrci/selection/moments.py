"""Gathers a stage's moments, weights the complete cases to match them, and records the balance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.weights import (
    REDUNDANT,
    Form,
    Weights,
    centred,
    independent_directions,
    solve_weights,
)
from mrci.errors import MrciError
from mrci.models.sample import Predictors, Sample


@dataclass(frozen=True)
class Moments:
    """One model's moments, each on its natural scale."""

    key: tuple[str, str]  # The argument that gave the model, and its key there.
    who: str  # As messages name the model.
    values: FloatArray  # (n, width)
    labels: Sequence[str]
    to_labelled: FloatArray | None = None  # (width, labels): from the orthonormal basis.


@dataclass(frozen=True)
class MomentMeans:
    """Each labelled moment's mean over the target, the complete cases and the weighted ones."""

    labels: list[str]
    target: FloatArray
    complete: FloatArray
    weighted: FloatArray
    sd: FloatArray  # Zero where the moment is nothing but rounding.


@dataclass(frozen=True)
class Balanced:
    blocks: list[Moments]
    deviations: FloatArray  # (n, q)
    complete: BoolArray
    target: BoolArray | None
    weights: Weights

    @property
    def columns(self) -> list[slice]:
        ends = np.cumsum([0, *(block.values.shape[1] for block in self.blocks)])
        return [slice(start, stop) for start, stop in pairwise(ends)]

    def contributing(self) -> dict[tuple[str, str], slice]:
        """The columns of each model whose moments are more than rounding."""
        pairs = zip(self.blocks, self.columns, strict=True)
        return {block.key: at for block, at in pairs if self.weights.directions[at].any()}

    def means(self) -> MomentMeans:
        n, parts = len(self.complete), [np.zeros((4, 0))]
        spread_weights = np.zeros(n)
        spread_weights[self.complete] = self.weights.values
        shares = np.array([np.full(n, 1 / n), self.complete / self.complete.sum(), spread_weights])
        for block, columns in zip(self.blocks, self.columns, strict=True):
            deviations = self.deviations[:, columns]
            mapping = np.eye(len(block.labels)) if block.to_labelled is None else block.to_labelled
            overall, complete, weighted = shares @ deviations @ mapping
            target = (block.values[0] - deviations[0]) @ mapping
            squares = np.einsum("ij,ij->j", mapping, deviations.T @ deviations @ mapping) / n
            sd = np.sqrt(np.maximum(squares - overall**2, 0))
            sd[sd <= REDUNDANT * np.linalg.norm(mapping, axis=0)] = 0
            parts.append(np.array([target, target + complete, target + weighted, sd]))
        labels = [label for block in self.blocks for label in block.labels]
        return MomentMeans(labels, *np.hstack(parts))

    def unbalanced(self) -> list[str]:
        """The models whose moments the weights miss."""
        if self.weights.balanced:
            return []
        sd = np.sqrt(np.mean(self.deviations**2, axis=0))
        misses = np.abs(self.weights.values @ self.deviations[self.complete])
        misses = np.where(sd > REDUNDANT, misses / np.maximum(sd, REDUNDANT), 0)
        worst = [misses[columns].max(initial=0) for columns in self.columns]
        cut = min(1e-3, max(worst))
        return [block.who for block, miss in zip(self.blocks, worst, strict=True) if miss >= cut]


def column_moments(balance: Predictors, sample: Sample) -> Moments:
    """The columns of `balance=`."""
    start = int(balance.design.has_intercept)
    labels = [f"balance: {name}" for name in balance.feature_names]
    x, mapping = sample.linear(balance).x, balance.basis.backward[:, start:]
    return Moments(("balance", ""), "balance=", x, labels, mapping)


def weigh(
    blocks: list[Moments],
    complete: BoolArray,
    target: BoolArray | None,
    form: Form,
    exact: list[Moments] | None = None,
) -> Balanced:
    """Solve for the weights. With random draws, the `exact` moments say which are redundant.

    Otherwise Monte Carlo noise would count as a constraint, however many draws were taken.
    """
    deviations = centred(_side_by_side(blocks, len(complete)), target)
    if not np.isfinite(deviations.sum()):
        who = next(block.who for block in blocks if not np.isfinite(block.values).all())
        raise MrciError(
            f"{who} gives values outside the range of the analysis family, so its moments are "
            "undefined. Use links that keep to the range, such as each family's default."
        )
    directions = None
    if exact is not None:
        directions = independent_directions(centred(_side_by_side(exact, len(complete)), target))
    weights = solve_weights(deviations, complete, form, directions)
    return Balanced(blocks, deviations, complete, target, weights)


def _side_by_side(blocks: list[Moments], n: int) -> FloatArray:
    return np.concatenate([np.zeros((0, n)), *(block.values.T for block in blocks)]).T


def infeasibility(balanced: Balanced, stage: str) -> str:
    return (
        f"No weights on the complete cases balance every moment for {stage}: some rows lie "
        "outside what the complete cases span. Left unbalanced: "
        f"{'; '.join(balanced.unbalanced())}."
    )


def require_balance(balanced: Balanced, stage: str) -> None:
    if not balanced.weights.balanced:
        raise MrciError(
            f"{infeasibility(balanced, stage)} Use fewer or smaller working models, merge rare "
            'levels, or pass on_infeasible="relax" for approximate balance.'
        )
