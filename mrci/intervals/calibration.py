"""q_MR from held-out units: the one routine behind every score, side, target, group and fold."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from mrci.arrays import FloatArray, IntArray
from mrci.checks.balance import check_balance
from mrci.checks.order import check_order
from mrci.checks.overlap import check_weights
from mrci.core.conformal_quantile import Threshold, find_threshold
from mrci.core.weights import effective_size
from mrci.errors import DataWarning, InfiniteIntervalWarning, counted
from mrci.inputs.groups import Groups
from mrci.intervals.gap_groups import GapGroups, gaps_label
from mrci.intervals.held_out import HeldOut
from mrci.intervals.held_out_weights import MISSING, HeldOutWeights, has_missing, held_out_weights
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
    gaps: range | None = None  # The numbers of gaps in its rows, if they are taken as seen.

    def without_rows(self) -> Calibrated:
        nothing = np.zeros(0)
        return replace(
            self, ids=np.zeros(0, np.intp), scores=nothing, weights=nothing, weighting=None
        )


@dataclass(frozen=True)
class Calibrator:
    held_out: HeldOut
    groups: Groups
    imputed_score: ImputedScore
    correction: bool
    gaps: GapGroups | None = None

    def calibrate(self, alpha: float, notices: Notices) -> list[Calibrated]:
        """By branch, and within each by group and then by the number of gaps."""
        problem, sample = self.held_out.problem, self.held_out.sample
        codes = self.groups.codes(problem.sample.table)[sample.ids]
        parts = [self.held_out.where(codes == code) for code in range(len(self.groups.labels))]
        wanted = problem.options.target == "missing"
        first = problem.plan.branches[0]
        cells = [
            (label, gaps, part, wanted and has_missing(first, part.sample))
            for label, whole in zip(self.groups.labels, parts, strict=True)
            for gaps, part in self._by_gaps(whole, alpha)
        ]
        results = [
            self._group(branch, *cell, 1 - alpha, notices)
            for branch in problem.plan.branches
            for cell in cells
        ]
        if untargeted := [
            (label, gaps)
            for label, gaps, part, has in cells
            if wanted and len(part.sample) and not has
        ]:
            notices.warn(
                f"No calibration row has a missing response{self._within(untargeted)}, so "
                "there the interval is calibrated to all rows instead. That is harmless if such "
                "rows are always observed; otherwise pass folds=10.",
                DataWarning,
            )
        self._check_finite(results, alpha, notices)
        sample.forget()
        return results

    def _by_gaps(self, held_out: HeldOut, alpha: float) -> list[tuple[range | None, HeldOut]]:
        if self.gaps is None:
            return [(None, held_out)]
        counts, (branch,) = self.gaps.counts(held_out.sample), held_out.problem.plan.branches

        def worth(group: range) -> float:
            """Under the propensities alone."""
            part = held_out.where(np.isin(counts, group))
            aims = part.problem.options.target == "missing" and has_missing(branch, part.sample)
            return effective_size(HeldOutWeights(part, branch, [], aims).weights)

        groups = self.gaps.merged(counts[held_out.sample.mask(branch.kept)], alpha, worth)
        return [(own, held_out.where(np.isin(counts, own))) for own in groups]

    def _within(self, cells: list[tuple[Hashable, range | None]]) -> str:
        gaps = list(dict.fromkeys(gaps_label(own) for _, own in cells if own))
        where = self.groups.within(list(dict.fromkeys(label for label, _ in cells)))
        return where + f" with {' or '.join(gaps)} gap{'s' * (gaps != ['1'])}" * bool(gaps)

    def _group(
        self,
        branch: Branch,
        label: Hashable,
        gaps: range | None,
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
            nobody = np.zeros(0, np.intp)
            return Calibrated(branch, label, infinite, nobody, nothing, nothing, None, gaps)
        rows = Scored(held_out, branch, held_out.scores(branch), target)
        outcomes = problem.plan.outcome.items() if branch.losing and not rows.kept.all() else ()
        moments = [self.imputed_score.moments(rows, key, each, tau) for key, each in outcomes]
        weighted_rows = held_out_weights(held_out, branch, moments, to_missing, notices)
        stage = f"q_MR{self._within([(label, gaps)])}"
        check_balance(
            problem, weighted_rows.weighting.weighted, stage, notices, problem.options.relax
        )
        if problem.centre_plan:  # Otherwise the fit of the centre has tested this chain.
            # The test needs weights that stand for everyone, whatever the target.
            to_all = HeldOutWeights(held_out, branch, moments) if to_missing else weighted_rows
            check_order(problem, to_all.weighting, notices)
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
            gaps,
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
        where = self._within([(result.label, result.gaps) for result in infinite])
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
