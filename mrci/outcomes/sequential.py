"""An outcome model as regressions, from each branch's last selection back to its first."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from mrci.arrays import BoolArray, IntArray
from mrci.core.blocks import Columns, Moving, Products
from mrci.core.intervals import Nested
from mrci.core.laws import Law, Normal
from mrci.core.newton import Optimum
from mrci.core.tracing import Traced
from mrci.equations.base import Equation
from mrci.models.fitter import Fitter
from mrci.models.sample import Sample, Subset
from mrci.models.seeds import Draws
from mrci.outcomes.base import Chance, FoldIntervals, OutcomeModel, RowFunction, joined_chances
from mrci.outcomes.scoring import ExpectedScores, Scoring
from mrci.outcomes.sequential_path import (
    Expectation,
    RegressionStep,
    average,
    before_and_after,
    expectations,
    from_here_on,
)
from mrci.outcomes.sequential_scores import own_coefficients, scores_along
from mrci.selection.moments import Moments
from mrci.selection.selection import Branch, Selection


@dataclass(frozen=True, eq=False)
class SequentialRegressions(OutcomeModel):
    """E[z | known at s] = E[E[z | known at s + 1] | known at s], for y and each design column z."""

    steps: Mapping[Branch, list[RegressionStep]]

    @property
    def every_step(self) -> list[RegressionStep]:
        return [step for path in self.steps.values() for step in path]

    def _path(self, branch: Branch, fitter: Fitter) -> list[Expectation]:
        return expectations(self.steps[branch], branch, self.predictors, fitter)

    def needs_pilot(self, equation: Equation) -> bool:
        return not equation.quadratic and any(step.lacks_covariates for step in self.every_step)

    def _is_the_formula(self, step: RegressionStep, equation: Equation) -> bool:
        """Whether only the response is unknown, and its model is the analysis's own."""
        model, own = step.response, equation.family or getattr(equation, "model", None)
        if not (model and step.has_law and model.predictors is self.predictors):
            return False
        kinds = [
            (type(each), each.link_name, getattr(each, "alpha", None)) if each else None
            for each in (getattr(model, "family", None), own)
        ]
        return own is not None and kinds[0] == kinds[1]

    def expected_scores(
        self, key: str, scoring: Scoring, at: Traced | None, start: Optimum | None
    ) -> ExpectedScores:
        """A selection's moments sum the expected scores of every branch that passes through it."""
        fitter, optimum, scale = scoring.fitter, None, scoring.pilot.score_scale
        paths = {branch: self._path(branch, fitter) for branch in self.steps}
        if at is None or not self.needs_pilot(scoring.equation):
            optimum, at = own_coefficients(paths, scoring, start)
        terms: dict[Subset, dict[int, list[tuple[Moving, Traced]]]] = defaultdict(dict)
        companions: dict[Subset, list[Traced]] = defaultdict(list)
        for branch, path in paths.items():
            found = scores_along(path, scoring, at)
            for step, (blocks, others) in zip(self.steps[branch], found, strict=True):
                kept = step.selection.kept
                if optimum is None and self._is_the_formula(step, scoring.equation):
                    # It expects a score of 0. At the pilot, what would be balanced is only noise.
                    blocks = [block.scaled(Traced(0.0)) for block in blocks]
                if population := branch.counted_at(kept):
                    counts = fitter.sample.mask(population) * 1.0
                    blocks, others = (
                        [b.scaled(counts) for b in blocks],
                        [c * counts for c in others],
                    )
                for position, block in enumerate(blocks):
                    terms[kept].setdefault(position, []).extend(block.terms)
                companions[kept] += others

        def moments(kept: Subset) -> list[Moments]:
            blocks = [Products(*own) for own in terms[kept].values()]
            found = scoring.moments(key, self.label, blocks)
            if columns := companions[kept]:
                labels = [f"{key}: covariance {position + 1}" for position in range(len(columns))]
                block = Columns(*columns)
                found.append(Moments(("outcome", key), self.label, block, labels, scale=scale))
            return found

        return ExpectedScores(moments, optimum)

    def chances(
        self, branch: Branch, folds: Sequence[FoldIntervals], trainer: Fitter, draws: Draws | None
    ) -> dict[Subset, Chance]:
        """Unless only the response is unknown, the residual is taken as normal around its fit."""
        steps, trained = self.steps[branch], self._path(branch, trainer)
        pieces: list[list[tuple[IntArray, Chance]]] = [[] for _ in steps]
        for fold in folds:
            spreads: list[float] = []
            for stage, each in enumerate(self._path(branch, fold.fitter)[:-1]):
                law: Law = each.y.law
                if not steps[stage].has_law:
                    spreads = spreads or _spreads(trained, fold, trainer)
                    law = Normal(each.y.mean.value, spreads[stage])
                nested = _nested(each, fold, fold.fitter.units)
                pieces[stage].append((fold.positions, partial(nested.chance, law)))
        n, pairs = sum(len(fold.positions) for fold in folds), zip(steps, pieces, strict=True)
        return {step.selection.kept: joined_chances(n, own.__iter__) for step, own in pairs}

    def expectation(
        self, function: RowFunction, branch: Branch, selection: Selection, fitter: Fitter
    ) -> Iterator[tuple[Moving | None, Traced]]:
        own = [step for step in self.steps[branch] if step.selection is selection]
        for each in expectations(own, branch, self.predictors, fitter)[:-1]:
            yield each.design, function.of(each.design, slice(None))

    def lost_responses(
        self, branch: Branch, fitter: Fitter
    ) -> Iterator[tuple[BoolArray, Moving, Traced]]:
        mask = fitter.sample.mask
        for step, each in zip(self.steps[branch], self._path(branch, fitter), strict=False):
            lost = mask(step.selection.at_risk) & ~mask(step.selection.kept)
            yield lost, each.design, each.y.mean

    def sandwich_obstacles(self, equation: Equation, sample: Sample) -> Iterator[str | None]:
        laws = (step.response for step in self.every_step if step.has_law and step.response)
        return (model.sandwich_obstacle(equation.needs_law) for model in laws)


def _nested(each: Expectation, fold: FoldIntervals, sample: Sample) -> Nested:
    return fold.at_expected(each.design, each.fitted, sample)


def _spreads(path: Sequence[Expectation], fold: FoldIntervals, trainer: Fitter) -> list[float]:
    """At each selection, the root of the residual's variances from there on."""
    residuals = [each.y.mean.value - _nested(each, fold, trainer.units).middle for each in path]
    changes = (Traced((after - before) ** 2) for before, after in pairwise(residuals))
    pairs = zip(changes, before_and_after(path, trainer), strict=True)
    variances = from_here_on([average(change, kept, trainer) for change, (_, _, kept) in pairs])
    floor = 1e-8 * residuals[-1].std() + 1e-100
    return [max(float(np.sqrt(each.value)), floor) for each in variances]
