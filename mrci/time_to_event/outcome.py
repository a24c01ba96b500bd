"""A Cox model of the event as an outcome model, at the arms' selections and at the censoring."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrci.arrays import BoolArray
from mrci.core.blocks import Columns, Moving
from mrci.core.newton import Optimum
from mrci.core.predictions import Prediction
from mrci.core.tracing import Traced
from mrci.equations.base import Equation
from mrci.models.fitter import Fitter
from mrci.models.sample import RESPONSE, Sample, Subset
from mrci.models.seeds import Draws
from mrci.outcomes.base import Chance, FoldIntervals, OutcomeModel, RowFunction
from mrci.outcomes.scoring import ExpectedScores, Scoring
from mrci.selection.moments import Moments
from mrci.selection.selection import Branch, Selection
from mrci.time_to_event.censoring import GROUP, CensoringSelection, Interval
from mrci.time_to_event.cox_model import ORIGIN, CoxModel, Hazards
from mrci.time_to_event.horizon import Horizon


@dataclass(frozen=True)
class Stage:
    """Where a Cox model has a say: a selection of a branch, whose units have T > `start`."""

    branch: Branch
    start: float

    @classmethod
    def of(cls, kept: Subset, branches: Sequence[Branch]) -> Stage | None:
        """None at a covariate's selection."""
        for branch in branches:
            if isinstance(kept, Interval) and kept.within is branch.kept:
                return cls(branch, kept.start)
            if any(each.is_arm and each.kept is kept for each in branch.path):
                return cls(branch, ORIGIN)
        return None


def starts_of(branch: Branch) -> list[float]:
    censoring = (each for each in branch.path if isinstance(each, CensoringSelection))
    return [ORIGIN, *(start for each in censoring for start in each.starts)]


@dataclass(frozen=True, eq=False)
class EventOutcome(OutcomeModel):
    """Its moments are a GLM's expected scores, x r(E[y | T > start], η) at its own β_k.

    A Cox model needs every covariate. So the covariates' own selections, which come first, get the
    moments of the planner's model `before`, in which the time's filled value is the response.
    """

    cox: Mapping[Branch, CoxModel]
    horizon: Horizon
    before: OutcomeModel | None
    before_equation: Equation
    planned: Mapping[Branch, Branch]  # Each branch as the planner made it.

    def needs_pilot(self, equation: Equation) -> bool:
        return equation is self.before_equation and self._before_needs_pilot

    @property
    def _before_needs_pilot(self) -> bool:
        return self.before is not None and self.before.needs_pilot(self.before_equation)

    def expected_scores(
        self, key: str, scoring: Scoring, at: Traced | None, start: Optimum | None
    ) -> ExpectedScores:
        earlier = None
        if self.before is not None:
            first = scoring.fitter.units.at(next(iter(self.planned.values())).kept)
            pilot = self.before_equation.pilot(
                first.linear(self.predictors), first.column(RESPONSE)
            )
            own = replace(scoring, equation=self.before_equation, pilot=pilot)
            earlier = self.before.expected_scores(key, own, at, None)
        by_stage = self._by_stage(key, scoring) if self.cox else {}

        def moments(kept: Subset) -> list[Moments]:
            if stage := Stage.of(kept, list(self.planned)):
                return by_stage.get(stage, [])
            return earlier.moments(kept) if earlier else []

        return ExpectedScores(moments, None)

    def _by_stage(self, key: str, scoring: Scoring) -> dict[Stage, list[Moments]]:
        fitter, expected, firsts = scoring.fitter, {}, []
        everyone = copy.copy(fitter)  # β_k is of all who have the covariates, as they are weighted.
        for branch, model in self.cox.items():
            design = fitter.sample.view(branch.view).moving(self.predictors)
            means = self.horizon.expected(model.hazards(fitter), starts := starts_of(branch))
            for start, mean in zip(starts, means, strict=True):
                expected[Stage(branch, start)] = design, Prediction.known(mean)
            everyone.weights = fitter.cases(model).weights
            firsts.append((*expected[Stage(branch, ORIGIN)], fitter.sample.mask(branch.population)))
        coef = replace(scoring, fitter=everyone).fit(firsts, None)[1]
        return {
            stage: scoring.moments(key, self.label, [scoring.scores(*each, coef)])
            for stage, each in expected.items()
        }

    def expectation(
        self, function: RowFunction, branch: Branch, selection: Selection, fitter: Fitter
    ) -> Iterator[tuple[Moving | None, Traced]]:
        if self.before is not None:
            yield from self.before.expectation(function, self.planned[branch], selection, fitter)

    def sandwich_obstacles(self, equation: Equation, sample: Sample) -> Iterator[str | None]:
        if self.before is not None:
            yield from self.before.sandwich_obstacles(self.before_equation, sample)

    def chances(
        self, branch: Branch, folds: Sequence[FoldIntervals], trainer: Fitter, draws: Draws | None
    ) -> dict[Subset, Chance]:
        raise NotImplementedError("A time has its own bound, in lower_bound.py.")

    def lost_responses(
        self, branch: Branch, fitter: Fitter
    ) -> Iterator[tuple[BoolArray, Moving, Traced]]:
        raise NotImplementedError("The results refuse sensitivity().")


@dataclass(frozen=True, eq=False)
class CurveOutcome(EventOutcome):
    """For what depends on the whole curve, its moments are the chances of lasting part of the way.

    Given T > start, every point of a Cox model's curve is a power of any other, so two points
    nearly span them all.
    """

    def expected_scores(
        self, key: str, scoring: Scoring, at: Traced | None, start: Optimum | None
    ) -> ExpectedScores:
        """None of them is the score of what is estimated, so none may be added to its equation."""
        own = super().expected_scores(key, scoring, at, start).moments
        return ExpectedScores(lambda kept: [replace(m, is_score=False) for m in own(kept)], None)

    def _by_stage(self, key: str, scoring: Scoring) -> dict[Stage, list[Moments]]:
        sample, found = scoring.fitter.sample, {}
        for branch, model in self.cox.items():
            law = model.hazards(scoring.fitter)
            for start in starts_of(branch):
                columns = _two_points(law, start)
                if start == ORIGIN:  # An arm's selection has all the groups at once.
                    codes = np.unique(sample.at(branch.kept).column(GROUP))
                    groups = [Traced((sample.column(GROUP) == code) * 1.0) for code in codes]
                    columns = [c * g for g in groups for c in (*columns, Traced(1.0))]
                labels = [f"{key}: survival {k + 1}" for k in range(len(columns))]
                own = Moments(("outcome", key), self.label, Columns(*columns), labels)
                found[Stage(branch, start)] = [own]
        return found


def _two_points(law: Hazards, start: float) -> list[Traced]:
    """The chance of lasting while the baseline hazard rises by a quarter, and three quarters, of
    what it does up to the last events."""
    logs = law.staying(start, law.late).clip(1e-300, 1.0).log()
    return [(logs * share).exp() for share in (0.25, 0.75)]
