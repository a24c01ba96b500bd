"""Units to calibrate or test on, each with a band that was fitted without it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.intervals.scores import Band
from mrci.models.fitter import Fits
from mrci.models.sample import Sample
from mrci.planning.problem import Problem
from mrci.selection.selection import Branch


@dataclass(frozen=True)
class HeldOut:
    problem: Problem
    training: Sample
    fits: Fits  # The working models of the training units.
    sample: Sample
    bands: Sequence[Band]
    fold: IntArray  # Each unit's band.

    def on(self, sample: Sample, band: Band) -> HeldOut:
        return replace(self, sample=sample, bands=[band], fold=np.zeros(len(sample), np.intp))

    def where(self, chosen: BoolArray) -> HeldOut:
        return replace(self, sample=self.sample.where(chosen), fold=self.fold[chosen])

    def parts(self) -> Iterator[tuple[IntArray, Sample, Band]]:
        for fold, band in enumerate(self.bands):
            chosen = self.fold == fold
            if chosen.any():
                yield np.flatnonzero(chosen), self.sample.where(chosen), band

    def scores(self, branch: Branch) -> FloatArray:
        """Of the kept units."""
        scores = np.zeros(len(self.sample))
        for positions, part, band in self.parts():
            rows = branch.rows(part)
            if len(rows):
                own = band.nested(rows).score(rows.column(branch.response))
                scores[positions[part.mask(branch.kept)]] = own
        return scores[self.sample.mask(branch.kept)]
