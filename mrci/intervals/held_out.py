"""Units to calibrate or test on, each with a band that was fitted without it."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.blocks import Moving
from mrci.core.linalg import solve
from mrci.intervals.curves import Curve, LinearCurve
from mrci.intervals.scores import AnyBand
from mrci.models.fitter import Fits
from mrci.models.sample import Sample, Subset, stand_in
from mrci.models.seeds import Draws
from mrci.models.targets import OFFSET
from mrci.outcomes.base import Chance, FoldIntervals, OutcomeModel
from mrci.planning.problem import Problem
from mrci.selection.selection import Branch


@dataclass(frozen=True)
class HeldOut:
    problem: Problem
    training: Sample
    fits: Fits  # The working models of the training units.
    sample: Sample
    bands: Sequence[AnyBand]
    fold: IntArray  # Each unit's band.

    def on(self, sample: Sample, band: AnyBand) -> HeldOut:
        return replace(self, sample=sample, bands=[band], fold=np.zeros(len(sample), np.intp))

    def where(self, chosen: BoolArray) -> HeldOut:
        return replace(self, sample=self.sample.where(chosen), fold=self.fold[chosen])

    def parts(self) -> Iterator[tuple[IntArray, Sample, AnyBand]]:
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

    def folds(self, branch: Branch) -> list[FoldIntervals]:
        """Nested sets answer all that an outcome model asks of nested intervals."""
        fitter, guess = self.problem.fitter, self._at_expected
        return [
            FoldIntervals(
                at, fitter(part, self.fits), cast(Any, band.nested), partial(guess, band, branch)
            )
            for at, part, band in self.parts()
        ]

    def chances(
        self, outcome: OutcomeModel, branch: Branch, draws: Draws | None = None
    ) -> dict[Subset, Chance]:
        trainer = self.problem.fitter(self.training, self.fits)
        return outcome.chances(branch, self.folds(branch), trainer, draws)

    def _at_expected(
        self,
        band: AnyBand,
        branch: Branch,
        design: Moving,
        unknown: Collection[int],
        sample: Sample,
    ) -> Any:
        """The band at an expected `design`, whose `unknown` columns are at their fitted values."""
        predictors, rows = self.problem.predictors, sample.view(branch.view)
        own = predictors.design
        sources = [own.offset_sources if j == OFFSET else own.sources[j] for j in unknown]

        def value(curve: Curve) -> FloatArray:
            if isinstance(curve, LinearCurve) and curve.predictors is predictors:
                return curve.of_design(design)
            known = rows.has(curve.predictors.columns)
            if known.any() and all(used.isdisjoint(curve.predictors.columns) for used in sources):
                found = curve(rows.where(known))
                values = np.ones((len(rows), *found.shape[1:]))
                values[known] = found
                return stand_in(values, known)
            # Any other curve is stood in for by its linear projection on the formula's terms.
            cases, is_scale = branch.rows(self.training), curve is band.scale
            x, seen = cases.linear(predictors).x, curve(cases)
            projected = design.x @ solve(x.T @ x, x.T @ (np.log(seen) if is_scale else seen))
            return np.exp(projected) if is_scale else projected

        return band.from_values(value, len(sample))
