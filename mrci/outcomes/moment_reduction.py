"""Over many visits the expected scores multiply, though most nearly repeat each other.

Balancing the slight differences between them costs as much as balancing anything else, and
corrects next to nothing. So only their main directions become moments.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Block, Push
from mrci.core.linalg import gram
from mrci.core.tracing import Bars
from mrci.thresholds import THRESHOLDS


def main_directions(scores: Block, weights: FloatArray, kept: BoolArray, error: float) -> Block:
    """`weights` are zero outside the units at risk; `error` is a mean score's standard error."""
    shares, values = weights / weights.sum(), scores.values()
    values = np.where(shares[:, None] > 0, values, 0.0)
    variances, vectors = np.linalg.eigh(gram(values - shares @ values, shares))
    # By Cauchy and Schwarz, the most that the kept units' mean can differ from that of all.
    imbalances = np.sqrt(np.maximum(variances, 0) * (shares @ ~kept) / (shares @ kept))
    main = vectors[:, imbalances > THRESHOLDS.slight_imbalance * error]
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
