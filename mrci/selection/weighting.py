"""The record of one forward pass that checks and diagnostics read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from mrci.arrays import FloatArray
from mrci.models.fitter import Fits
from mrci.models.sample import Sample
from mrci.selection.forward import Weighted
from mrci.selection.selection import Branch


@dataclass(frozen=True)
class Weighting:
    sample: Sample
    fits: Fits
    weighted: Sequence[Weighted]
    branches: Sequence[Branch]
    weights: Sequence[FloatArray]  # Each branch's last weights, on all units.

    @property
    def losing(self) -> list[Weighted]:
        return [each for each in self.weighted if each.selection.loses]

    @property
    def corrects(self) -> bool:
        """Whether any moment moves the weights."""
        return any(each.rank for each in self.weighted)

    @property
    def contributing(self) -> set[tuple[str, str]]:
        """The models whose moments are more than rounding at some selection."""
        return {key for each in self.weighted for key in each.contributing}
