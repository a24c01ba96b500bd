"""What a selection balances: each working model's moments, and a record of their means."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.blocks import Block, Columns, Products
from mrci.core.tracing import Traced
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample
from mrci.thresholds import THRESHOLDS


@dataclass(frozen=True)
class Moments:
    """One model's moments. Over `scale`, each is on its natural scale."""

    key: tuple[str, str]  # The argument that gave the model, and its key there.
    who: str  # As messages name the model.
    block: Block
    labels: Sequence[str]
    to_labelled: FloatArray | None = None  # (width, labels): from the orthonormal basis.
    scale: float = 1.0
    # With random draws, the exact moments. They say which are redundant: otherwise Monte Carlo
    # noise would count as a constraint, however many draws were taken.
    exact: Block | None = None
    is_score: bool = False  # Whether these are expected scores (n, P), which can be added instead.

    @classmethod
    def of_column(cls, key: tuple[str, str], who: str, column: Traced, suffix: str = "") -> Moments:
        return cls(key, who, Columns(column), [key[1] + suffix])

    @classmethod
    def of_balance(cls, balance: Predictors, sample: Sample) -> Moments:
        labels = [f"balance: {name}" for name in balance.feature_names]
        block = Products((sample.moving(balance), Traced(np.ones(len(sample)))))
        mapping = balance.basis.backward[:, int(balance.design.has_intercept) :]
        return cls(("balance", ""), "balance=", block, labels, mapping)

    @property
    def mapping(self) -> FloatArray:
        """From the scaled moments to the labelled ones."""
        given = self.to_labelled
        return self.scale * (np.eye(len(self.labels)) if given is None else given)


@dataclass(frozen=True)
class MomentMeans:
    """Each labelled moment's mean over the target, the kept units and the weighted ones."""

    labels: list[str]
    who: list[str]
    figures: FloatArray  # (4, labels). The last row is the SD: zero where it is only rounding.

    @classmethod
    def of(
        cls,
        moments: Sequence[Moments],
        centre: FloatArray,
        means: FloatArray,
        root: FloatArray,
    ) -> MomentMeans:
        """From the scaled moments less their `centre`.

        `means` (3, q) are over the units at risk, the kept and the weighted; over the first of
        those, root'root has their mean products.
        """
        parts, start = [np.zeros((4, 0))], 0
        for each in moments:
            mapping = each.mapping
            at = slice(start, start := start + len(mapping))
            overall, kept, weighted = means[:, at] @ mapping
            squares = np.sum((root[:, at] @ mapping) ** 2, axis=0)
            sd = np.sqrt(np.maximum(squares - overall**2, 0))
            sd[sd <= THRESHOLDS.redundant * np.linalg.norm(mapping, axis=0)] = 0
            target = centre[at] @ mapping
            parts.append(np.array([target, target + kept, target + weighted, sd]))
        labels = [label for each in moments for label in each.labels]
        return cls(labels, [each.who for each in moments for _ in each.labels], np.hstack(parts))

    def unbalanced(self) -> list[str]:
        """The models whose moments the weights miss."""
        target, _, weighted, sd = self.figures
        misses = np.abs(weighted - target) / np.where(sd > 0, sd, np.inf)
        cut = min(1e-3, misses.max(initial=0))
        return list(dict.fromkeys(np.array(self.who)[misses >= cut]))
