"""How an outcome model's view of the unseen scores becomes moments for the calibration."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Columns
from mrci.core.conformal_quantile import weighted_quantiles
from mrci.core.crossing import crossing
from mrci.core.tracing import Traced
from mrci.intervals.held_out import HeldOut
from mrci.models.sample import Subset
from mrci.outcomes.base import Chance, OutcomeModel
from mrci.selection.moments import Moments
from mrci.selection.selection import Branch
from mrci.thresholds import THRESHOLDS


@dataclass(frozen=True)
class Scored:
    """Held-out units, the scores of those that a branch keeps, and those that it must cover."""

    held_out: HeldOut
    branch: Branch
    scores: FloatArray
    target: BoolArray

    @property
    def kept(self) -> BoolArray:
        return self.held_out.sample.mask(self.branch.kept)

    @property
    def weights(self) -> FloatArray:
        """Those of the target, averaging 1 there."""
        weights = self.held_out.sample.weights
        return weights * self.target / weights[self.target].mean()

    def moment(
        self, key: str, outcome: OutcomeModel, at: Subset, values: FloatArray, suffix: str = ""
    ) -> Moments:
        counts = self.held_out.sample.mask(self.branch.counted_at(at))
        return Moments.of_column(("outcome", key), outcome.label, Traced(values * counts), suffix)


class ImputedScore(ABC):
    name: ClassVar[str]
    needs_draws: ClassVar[bool] = False
    condition: ClassVar[str] = "any one working model is right"

    @abstractmethod
    def moments(
        self, rows: Scored, key: str, outcome: OutcomeModel, tau: float
    ) -> dict[Subset, list[Moments]]:
        """By the units that each selection keeps."""


class ExpectedScore(ImputedScore):
    """The moment τ - F(q_k), where F(q) = P(y is in I(x, q) | known) has a mean of τ at q_k."""

    name = "expected"

    def moments(
        self, rows: Scored, key: str, outcome: OutcomeModel, tau: float
    ) -> dict[Subset, list[Moments]]:
        held_out, branch, draws = rows.held_out, rows.branch, rows.held_out.problem.options.draws
        exact = held_out.chances(outcome, branch)
        drawn = held_out.chances(outcome, branch, draws) if draws else {}
        below, at = self._own_quantile(rows, outcome, next(iter(exact.values())), tau)
        found: dict[Subset, list[Moments]] = {}
        for kept, chance in exact.items():
            values = {at: tau - chance(at)}
            if below != at and outcome.chances_may_jump:
                lower = tau - chance(below)
                jumps = (lower - values[at] > 1e-6) & held_out.sample.mask(kept)
                if jumps.sum() >= THRESHOLDS.shared_jump:
                    values[below] = lower
            found[kept] = []
            for (q, own), suffix in zip(values.items(), ("", " (below the jump)"), strict=False):
                moment = rows.moment(key, outcome, kept, own, suffix)
                if draws:
                    noisy = Columns(Traced(tau - drawn[kept](q)))
                    moment = replace(moment, block=noisy, exact=moment.block)
                found[kept].append(moment)
        return found

    def _own_quantile(
        self, rows: Scored, outcome: OutcomeModel, first: Chance, tau: float
    ) -> tuple[float, float]:
        """The point just below q_k, and q_k. Under a joint law, kept units count as they are."""
        weights, order = rows.weights, np.argsort(rows.scores)
        scores, cumulated = rows.scores[order], np.zeros(len(order) + 1)
        if outcome.uses_seen_scores:
            cumulated[1:] = np.cumsum(weights[rows.kept][order])
            weights = weights[~rows.kept]
            (first,) = rows.held_out.where(~rows.kept).chances(outcome, rows.branch).values()

        def covered(q: float) -> float:
            return float(cumulated[np.searchsorted(scores, q, side="right")] + weights @ first(q))

        return crossing(covered, tau * rows.target.sum(), scores)


class AveragedScore(ImputedScore):
    """The paper's form: whether the mean of a row's drawn scores is below the model's quantile."""

    name = "averaged"
    needs_draws = True
    condition = "a propensity model is right: with averaged scores an outcome model is not enough"

    def moments(
        self, rows: Scored, key: str, outcome: OutcomeModel, tau: float
    ) -> dict[Subset, list[Moments]]:
        held_out, kept = rows.held_out, rows.branch.path[0].kept
        averages = outcome.mean_scores(held_out.folds(rows.branch), held_out.problem.options.draws)
        filled = averages.copy()
        filled[rows.kept] = rows.scores
        quantile = weighted_quantiles(filled[rows.target], rows.weights[rows.target])(tau)
        return {kept: [rows.moment(key, outcome, kept, tau - (averages < quantile))]}


IMPUTED_SCORES = {form.name: form for form in (ExpectedScore(), AveragedScore())}
