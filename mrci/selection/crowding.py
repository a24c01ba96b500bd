"""Over many visits the expected scores multiply, though most nearly repeat each other.

Balancing the slight differences between them costs as much as balancing anything else, and
corrects next to nothing. So only their main directions become moments.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.equations import Block, Push
from mrci.core.linalg import gram
from mrci.core.tracing import Bars
from mrci.selection.selection import Branch

_MOST_SCORES = 24
# A direction is slight if an imbalance of one SD in it is under this many standard errors.
_SLIGHT = 0.5


def is_crowded(branches: Collection[Branch], n_scores: int) -> bool:
    return n_scores > _MOST_SCORES and any(branch.visit for branch in branches)


def main_directions(scores: Block, weights: FloatArray, error: float) -> Block:
    """`weights` are zero outside the units at risk; `error` is a mean score's standard error."""
    shares, values = weights / weights.sum(), scores.values()
    values = np.where(shares[:, None] > 0, values, 0.0)
    variances, vectors = np.linalg.eigh(gram(values - shares @ values, shares))
    main = vectors[:, variances > (_SLIGHT * error) ** 2]
    return _Projected(scores, main @ main.T)


@dataclass(frozen=True)
class _Projected(Block):
    """The projection counts as fixed: turning it only trades one slight direction for another."""

    block: Block
    projection: FloatArray

    @property
    def live(self) -> bool:
        return self.block.live

    def values(self) -> FloatArray:
        return self.block.values() @ self.projection

    def pull(self, push: Push) -> Bars:
        tilt = None if push.tilt is None else self.projection @ push.tilt
        return self.block.pull(replace(push, across=push.across @ self.projection, tilt=tilt))
