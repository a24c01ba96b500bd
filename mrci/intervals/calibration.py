"""q_MR from held-out units: the one routine behind every score, side, target, group and fold."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from mrci.arrays import FloatArray, IntArray
from mrci.checks.balance import check_balance
from mrci.checks.overlap import check_weights
from mrci.core.threshold import Threshold, find_threshold
from mrci.core.weights import effective_size
from mrci.errors import DataWarning, InfiniteIntervalWarning, counted
from mrci.inputs.groups import Groups
from mrci.intervals.held_out import HeldOut
from mrci.intervals.held_out_weights import MISSING, held_out_weights
from mrci.intervals.imputed_scores import ImputedScore, Scored
from mrci.notices import Notices
from mrci.parallel import step
from mrci.selection.selection import Branch
from mrci.selection.weighting import Weighting


@dataclass(frozen=True)
class Calibrated:
    """One branch's result in one group. It has no `weighting` if no held-out unit is kept."""

    branch: Branch
    label: Hashable  # The group's.
    threshold: Threshold
    ids: IntArray
    scores: FloatArray
    weights: FloatArray
    weighting: Weighting | None


@dataclass(frozen=True)
class Calibrator:
    held_out: HeldOut
    groups: Groups
    imputed_score: ImputedScore
    correction: bool

    def calibrate(self, alpha: float, notices: Notices) -> list[Calibrated]:
        """By branch, and within each by group."""
        problem, sample = self.held_out.problem, self.held_out.sample
        codes = self.groups.codes(problem.sample.table)[sample.ids]
        parts = [self.held_out.where(codes == code) for code in range(len(self.groups.labels))]
        wanted = problem.options.target == "missing"
        to_missing = [wanted and bool(part.sample.mask(MISSING).any()) for part in parts]
        cells = list(zip(self.groups.labels, parts, to_missing, strict=True))
        results = [
            self._group(branch, *cell, 1 - alpha, notices)
            for branch in problem.plan.branches
            for cell in cells
        ]
        if untargeted := [
            label for label, part, has in cells if wanted and len(part.sample) and not has
        ]:
            notices.warn(
                f"No calibration row has a missing response{self.groups.within(untargeted)}, so "
                "there the interval is calibrated to all rows instead. That is harmless if such "
                "rows are always observed; otherwise pass folds=10.",
                DataWarning,
            )
        self._check_finite(results, alpha, notices)
        sample.forget()
        return results

    def _group(
        self,
        branch: Branch,
        label: Hashable,
        held_out: HeldOut,
        to_missing: bool,
        tau: float,
        notices: Notices,
    ) -> Calibrated:
        step("Calibrating")
        problem, sample = held_out.problem, held_out.sample
        target = sample.mask(MISSING if to_missing else branch.population)
        if not (sample.mask(branch.kept).any() and target.any()):
            nothing, infinite = np.zeros(0), Threshold(np.inf, np.inf)
            return Calibrated(branch, label, infinite, np.zeros(0, np.intp), nothing, nothing, None)
        rows = Scored(held_out, branch, held_out.scores(branch), target)
        outcomes = problem.plan.outcome.items() if branch.losing and not rows.kept.all() else ()
        moments = [self.imputed_score.moments(rows, key, each, tau) for key, each in outcomes]
        weighted_rows = held_out_weights(held_out, branch, moments, to_missing, notices)
        stage = f"q_MR{self.groups.within([label])}"
        check_balance(
            problem, weighted_rows.weighting.weighted, stage, notices, problem.options.relax
        )
        check_weights(problem, weighted_rows.weighting, stage, notices)
        clustered = problem.sampling.is_clustered
        threshold = find_threshold(
            rows.scores,
            weighted_rows.weights,
            weighted_rows.variance,
            tau,
            self.correction,
            clustered,
        )
        ids = sample.ids[rows.kept]
        return Calibrated(
            branch,
            label,
            threshold,
            ids,
            rows.scores,
            weighted_rows.weights,
            weighted_rows.weighting,
        )

    def _check_finite(self, results: list[Calibrated], alpha: float, notices: Notices) -> None:
        infinite = [result for result in results if result.threshold.value == np.inf]
        if not infinite:
            return
        problem = self.held_out.problem
        sizes = ", ".join(
            f"{effective_size(result.weights):.1f} from {counted(len(result.scores), 'score')}"
            for result in infinite[:6]
        )
        where = self.groups.within(list(dict.fromkeys(result.label for result in infinite)))
        if branches := list(dict.fromkeys(filter(None, (each.branch.label for each in infinite)))):
            where += f" for {'; '.join(branches[:6])}"
        needed = int(np.ceil((1 - alpha) / alpha - 1e-9))
        share = len(self.held_out.sample) / len(problem.sample)
        each = " in each group" * (self.groups.column is not None)
        way_out = f"That takes {needed:,} complete cases{each}. Use a larger alpha or more rows"
        if min(len(result.scores) for result in infinite) > 2 * needed:
            way_out = (
                "A few rows or clusters carry most of the weight: see diagnostics.heaviest. Use "
                f"{'folds=10, ' * (share < 1)}smaller working models or a larger alpha"
            )
        elif share < 1:
            way_out = (
                f"That takes about {int(np.ceil(needed / share)):,} complete cases{each} with this "
                f"split, but only {needed:,} with folds=10, where every row calibrates. Or use a "
                "larger alpha"
            )
        notices.warn(
            f"The bounds are infinite{where}: a {100 * (1 - alpha):g}% interval needs an effective "
            f"sample size of {needed:,} calibration scores, and it is {sizes}"
            f"{', before allowing for clusters' * problem.sampling.is_clustered}. "
            f"{way_out}{', or merge small groups' * bool(each)}.",
            InfiniteIntervalWarning,
        )
