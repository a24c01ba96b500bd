"""How an outcome model's view of the unseen scores becomes moments for the calibration."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Columns
from mrci.core.crossing import crossing
from mrci.core.threshold import weighted_quantiles
from mrci.core.tracing import Traced
from mrci.intervals.chances import Chance, chances, over_nodes
from mrci.intervals.held_out import HeldOut
from mrci.models.sample import Subset
from mrci.outcomes.joint_nodes import JointLaw
from mrci.selection.moments import Moments
from mrci.selection.selection import Branch, Outcome

# A jump in fewer kept units than this is too small to matter and too thin to balance.
_SHARED_JUMP = 5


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
        self, key: str, outcome: Outcome, at: Subset, values: FloatArray, suffix: str = ""
    ) -> Moments:
        counts = self.held_out.sample.mask(self.branch.counted_at(at))
        return Moments.of_column(("outcome", key), outcome.label, Traced(values * counts), suffix)


class ImputedScore(ABC):
    name: ClassVar[str]
    needs_draws: ClassVar[bool] = False
    condition: ClassVar[str] = "any one working model is right"

    @abstractmethod
    def moments(
        self, rows: Scored, key: str, outcome: Outcome, tau: float
    ) -> dict[Subset, list[Moments]]:
        """By the units that each selection keeps."""


class ExpectedScore(ImputedScore):
    """The model's probability that each unit's interval holds its response."""

    name = "expected"

    def moments(
        self, rows: Scored, key: str, outcome: Outcome, tau: float
    ) -> dict[Subset, list[Moments]]:
        held_out, branch, draws = rows.held_out, rows.branch, rows.held_out.problem.options.draws
        exact = chances(held_out, outcome, branch)
        drawn = chances(held_out, outcome, branch, draws) if draws else {}
        below, at = self._own_quantile(rows, outcome, next(iter(exact.values())), tau)
        last = outcome.models[-1]
        may_jump = below != at and not (
            isinstance(outcome, JointLaw) and last.target.is_response and last.has_density
        )
        found: dict[Subset, list[Moments]] = {}
        for kept, chance in exact.items():
            values = {at: tau - chance(at)}
            if may_jump:
                lower = tau - chance(below)
                if np.sum((lower - values[at] > 1e-6) & held_out.sample.mask(kept)) >= _SHARED_JUMP:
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
        self, rows: Scored, outcome: Outcome, first: Chance, tau: float
    ) -> tuple[float, float]:
        """The point just below q_k, and q_k. Under a joint law, kept units count as they are."""
        weights, order = rows.weights, np.argsort(rows.scores)
        scores, cumulated = rows.scores[order], np.zeros(len(order) + 1)
        if isinstance(outcome, JointLaw):
            cumulated[1:] = np.cumsum(weights[rows.kept][order])
            weights = weights[~rows.kept]
            (first,) = chances(rows.held_out.where(~rows.kept), outcome, rows.branch).values()

        def covered(q: float) -> float:
            return float(cumulated[np.searchsorted(scores, q, side="right")] + weights @ first(q))

        return crossing(covered, tau * rows.target.sum(), scores)


class AveragedScore(ImputedScore):
    """The paper's form: whether the mean of a row's drawn scores is below the model's quantile."""

    name = "averaged"
    needs_draws = True
    condition = "a propensity model is right: with averaged scores an outcome model is not enough"

    def moments(
        self, rows: Scored, key: str, outcome: Outcome, tau: float
    ) -> dict[Subset, list[Moments]]:
        assert isinstance(outcome, JointLaw)  # draws= is refused with any other.
        held_out, kept = rows.held_out, rows.branch.path[0].kept
        averages = np.zeros(len(held_out.sample))
        for positions, nodes, band in over_nodes(held_out, outcome, held_out.problem.options.draws):
            averages[positions] = nodes.average(band.nested(nodes.sample).score(nodes.y.law.mean))
        filled = averages.copy()
        filled[rows.kept] = rows.scores
        quantile = weighted_quantiles(filled[rows.target], rows.weights[rows.target])(tau)
        return {kept: [rows.moment(key, outcome, kept, tau - (averages < quantile))]}


IMPUTED_SCORES = {form.name: form for form in (ExpectedScore(), AveragedScore())}
