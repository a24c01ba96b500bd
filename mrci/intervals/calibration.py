"""q_MR from held-out rows: the one routine behind every score, side, target, group and fold."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrci.arrays import FloatArray, IntArray
from mrci.checks import fit as checks
from mrci.core.linalg import times
from mrci.core.threshold import Threshold, calibrated_variance, find_threshold
from mrci.errors import DataWarning, InfiniteIntervalWarning, counted
from mrci.intervals.imputed_scores import HeldOut, ImputedScore, Scored
from mrci.parallel import step
from mrci.problem.groups import Groups
from mrci.problem.notices import Notices
from mrci.problem.problem import Problem
from mrci.selection.moments import Balanced, Moments, column_moments, require_balance, weigh
from mrci.selection.targets import EVERYONE, Population
from mrci.selection.weighting import Weighting

# From an outcome model's key to its moments, and the same without Monte Carlo noise.
OutcomeMoments = Callable[[str], tuple[FloatArray, FloatArray]]


@dataclass(frozen=True)
class Calibrated:
    """One group's result. It has no `weighting` if none of its held-out rows is complete."""

    label: Hashable
    threshold: Threshold
    ids: IntArray
    scores: FloatArray
    weighting: Weighting | None

    @property
    def weights(self) -> FloatArray:
        return self.weighting.weights.values if self.weighting else np.zeros(0)


@dataclass(frozen=True)
class Calibrator:
    problem: Problem
    parts: Sequence[HeldOut]
    groups: Groups
    population: Population
    imputed_score: ImputedScore
    correction: bool

    def calibrate(self, alpha: float, notices: Notices) -> list[Calibrated]:
        codes = [self.groups.codes(part.sample) for part in self.parts]
        results, untargeted = [], []
        for code, label in enumerate(self.groups.labels):
            step("Calibrating")
            parts = [part.where(rows == code) for part, rows in zip(self.parts, codes, strict=True)]
            parts = [part for part in parts if len(part.sample)]
            population = self.population
            if parts and not any(population.rows(part.sample.complete).any() for part in parts):
                population = EVERYONE
                untargeted.append(label)
            results.append(self._group(label, parts, population, 1 - alpha, notices))
        if untargeted:
            notices.warn(
                f"No calibration row has a missing response{self.groups.within(untargeted)}, so "
                "there the interval is calibrated to all rows instead. That is harmless if such "
                "rows are always observed; otherwise pass folds=10.",
                DataWarning,
            )
        self._check_finite(results, alpha, notices)
        return results

    def _group(
        self,
        label: Hashable,
        parts: list[HeldOut],
        population: Population,
        tau: float,
        notices: Notices,
    ) -> Calibrated:
        if not any(part.sample.complete.any() for part in parts):
            return Calibrated(
                label, Threshold(np.inf, np.inf), np.zeros(0, np.intp), np.zeros(0), None
            )
        rows = score_rows(parts, population)
        draws = self.problem.options.draws
        moments = partial(self.imputed_score.moments, rows, tau=tau, draws=draws)
        balanced = weigh_scored(self.problem, rows, population, moments)
        stage = f"q_MR{self.groups.within([label])}"
        if not self.problem.options.relax:
            require_balance(balanced, stage)
        checks.check_balance(balanced, stage, notices)
        weighting = Weighting.of(balanced, [(part.sample, part.models) for part in parts])
        checks.check_weights(self.problem, weighting, stage, notices)
        weights = balanced.weights.values
        threshold = find_threshold(
            rows.scores, weights, variance_under(balanced), tau, self.correction
        )
        return Calibrated(label, threshold, weighting.ids[rows.complete], rows.scores, weighting)

    def _check_finite(self, results: list[Calibrated], alpha: float, notices: Notices) -> None:
        infinite = [result for result in results if result.threshold.value == np.inf]
        if not infinite:
            return
        sizes = ", ".join(
            f"{result.weighting.weights.ess if result.weighting else 0:.1f} from "
            f"{counted(len(result.scores), 'score')}"
            for result in infinite[:6]
        )
        needed = int(np.ceil((1 - alpha) / alpha - 1e-9))
        notices.warn(
            f"The bounds are infinite{self.groups.within([result.label for result in infinite])}: "
            f"a {100 * (1 - alpha):g}% interval needs an effective sample size of {needed:,} "
            f"calibration scores, and it is {sizes}. Use a larger alpha, folds=10 or more rows"
            f"{', or merge small groups' * (self.groups.column is not None)}.",
            InfiniteIntervalWarning,
        )


def score_rows(parts: Sequence[HeldOut], population: Population) -> Scored:
    complete = np.concatenate([part.sample.complete for part in parts])
    cases = [
        (part.sample.complete_cases, part.band) for part in parts if part.sample.complete.any()
    ]
    scores = np.concatenate([band.nested(rows).score(rows.y) for rows, band in cases])
    return Scored(parts, complete, population.rows(complete), scores)


def weigh_scored(
    problem: Problem, rows: Scored, population: Population, outcome_moments: OutcomeMoments
) -> Balanced:
    """Weights that carry the complete cases among `rows` to the target population."""
    if rows.complete.all():
        return weigh([], rows.complete, None, population.form)
    blocks = []
    for key, model in problem.propensity.items():
        chances = np.concatenate([p.models.propensity[key].mean(p.sample) for p in rows.parts])
        moment = population.propensity_moment(chances, len(problem.sample))
        blocks.append(Moments(("propensity", key), model.label, moment[:, None], [key]))
    if problem.balance:
        columns = [column_moments(problem.balance, part.sample) for part in rows.parts]
        blocks.append(replace(columns[0], values=np.concatenate([c.values for c in columns])))
    exact = list(blocks)
    for key, outcome in problem.outcome.items():
        values, noiseless = outcome_moments(key)
        labels = [key, f"{key} (below the jump)"][: values.shape[1]]
        blocks.append(Moments(("outcome", key), outcome.links[0].label, values, labels))
        exact.append(replace(blocks[-1], values=noiseless))
    reference = exact if problem.options.draws else None
    return weigh(blocks, rows.complete, rows.target, population.form, reference)


def variance_under(balanced: Balanced) -> Callable[[FloatArray], float]:
    """The variance of a weighted mean, as a function of its residuals on the complete cases."""
    complete = balanced.complete
    return partial(
        calibrated_variance,
        weights=balanced.weights.values,
        v=times(balanced.deviations, balanced.weights.directions),
        complete=complete,
        target=np.ones_like(complete) if balanced.target is None else balanced.target,
    )
