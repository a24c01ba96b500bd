"""The record of one weighting that a result keeps for its diagnostics."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.weights import Weights
from mrci.models.sample import Sample
from mrci.regression.estimate import Estimate, FittedModels
from mrci.selection.moments import Balanced, MomentMeans


@dataclass(frozen=True)
class Weighting:
    """`parts` are its rows, in order, each with the working models that were applied to them."""

    parts: Sequence[tuple[Sample, FittedModels]]
    complete: BoolArray
    target: BoolArray
    weights: Weights
    means: MomentMeans

    @classmethod
    def of(cls, balanced: Balanced, parts: Sequence[tuple[Sample, FittedModels]]) -> Weighting:
        target = np.ones_like(balanced.complete) if balanced.target is None else balanced.target
        return cls(parts, balanced.complete, target, balanced.weights, balanced.means())

    @classmethod
    def of_estimate(cls, estimate: Estimate) -> Weighting:
        return cls.of(estimate.balanced, [(estimate.sample, estimate.models)])

    @property
    def ids(self) -> IntArray:
        return np.concatenate([sample.ids for sample, _ in self.parts])

    def propensities(self) -> dict[str, FloatArray]:
        return {
            key: np.concatenate([models.propensity[key].mean(rows) for rows, models in self.parts])
            for key in self.parts[0][1].propensity
        }
