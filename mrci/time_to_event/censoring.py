"""Censoring as a selection, which is taken one interval of time after another.

In an interval those still under observation are at risk, with weights b, and those who are not
censored within it are kept. They start from their product-limit weights s = b / G(own time), where
G is Kaplan and Meier's chance of staying uncensored so far in the interval. Then w = s φ(η'H), with
η such that Σ_kept w H = Σ_risk b H. Whoever has had the event keeps its weight.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, partial

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.risk_sets import RiskSets
from mrci.core.tracing import Traced
from mrci.core.weights import EmpiricalLikelihood, Solution
from mrci.equations.cox import EVENT, TIME
from mrci.errors import MrciError
from mrci.models.fitter import Fitter
from mrci.models.sample import Subset
from mrci.notices import Notices
from mrci.parallel import step
from mrci.selection.forward import OutcomeMoments, Weighted, WeightRules, weigh
from mrci.selection.moments import Moments
from mrci.selection.selection import Selection, SelectionModels
from mrci.selection.system import SelectionUnits
from mrci.thresholds import THRESHOLDS
from mrci.time_to_event.cox_model import CensoringModel, censoring_times, just_before
from mrci.time_to_event.traced_sums import TakenRows, hazard, padded, running, summed, taken

GROUP = "<group>"  # Units with one code stand only for each other.


@dataclass(frozen=True, eq=False)
class Interval(Subset):
    """Names an interval to the outcome models, which know that T > `start`."""

    start: float = field(kw_only=True)


@dataclass(frozen=True, eq=False)
class CensoringSelection(Selection):
    starts: tuple[float, ...] = field(kw_only=True)  # Each interval's first censoring time.
    outcome_rank: int = field(kw_only=True)  # How many outcome moments can differ within a group.


@dataclass(frozen=True)
class CensoringWeights(Weighted):
    thinned: int = 0  # The censored units in intervals that kept too few for every moment.


def interval_starts(censored: FloatArray, has_models: bool) -> tuple[float, ...]:
    """So that about equally many of these times fall in each."""
    count = (
        min(int(np.ceil(np.sqrt(len(censored)))), THRESHOLDS.censoring_intervals)
        if has_models
        else 1
    )
    if not len(censored):
        return ()
    return tuple(np.unique(np.sort(censored)[np.arange(count) * len(censored) // count]).tolist())


def through_intervals(
    plan: SelectionModels,
    selection: CensoringSelection,
    fitter: Fitter,
    groups: SelectionUnits,
    rules: WeightRules,
    outcome_moments: OutcomeMoments,
) -> CensoringWeights:
    sample, lost = fitter.sample, groups.at_risk & ~groups.kept
    time, group = (
        censoring_times(sample.column(TIME), sample.column(EVENT) == 1),
        sample.column(GROUP),
    )
    models = plan.propensity.get(selection.kept, {})
    laws = {k: (m, m.hazards(fitter)) for k, m in models.items() if isinstance(m, CensoringModel)}
    balance = plan.balance.get(selection.kept)

    def moments_between(start: float, stop: float) -> tuple[list[Moments], list[Moments]]:
        chances = [
            Moments.of_column(
                ("propensity", key), model.label, law.staying(just_before(start), just_before(stop))
            )
            for key, (model, law) in laws.items()
        ]
        interval = replace(selection, kept=Interval(selection.kept, start=start))
        others = outcome_moments(interval) if selection.outcome_rank else []
        return chances, others + ([Moments.of_balance(balance, sample)] if balance else [])

    weights, parts, thinned = groups.base, list[Weighted](), 0
    rules = replace(rules, leverage_power=0.0)  # It would compound over the intervals.
    for start, stop in zip(selection.starts, [*selection.starts[1:], np.inf], strict=True):
        step("Weighting for the censoring")
        at_risk, moments = (
            groups.at_risk & (time >= start),
            cache(partial(moments_between, start, stop)),
        )
        leaving = lost & at_risk & (time < stop)
        for code in np.unique(group[leaving]):
            own = at_risk & (group == code)
            rows = np.flatnonzero(own)
            base, stay = taken(weights, rows), np.flatnonzero(~leaving[rows])
            after = taken(_product_limit(base, time[rows], leaving[rows]), stay)
            chances, others = moments()
            wanted = len(chances) + selection.outcome_rank + (balance.rank - 1 if balance else 0)
            room = len(stay) // THRESHOLDS.censoring_per_moment - 1
            chosen = chances + others if wanted <= room else chances[: max(room, 0)]
            thinned += (len(rows) - len(stay)) * (len(chosen) < len(chances + others))
            if chosen:
                parts.append(_calibrated(selection, fitter, rows, base, stay, after, chosen, rules))
                after = taken(parts[-1].weights, len(rows) + np.arange(len(stay)))
                parts[-1] = replace(parts[-1].untraced(), shortfall=parts[-1].shortfall)
            weights = weights * (~own * 1.0) + summed(after, rows[stay], len(sample))
    return _joined(selection, groups, weights, parts, thinned)


def note_thinned(weighted: Sequence[Weighted], notices: Notices) -> None:
    own = [each for each in weighted if isinstance(each, CensoringWeights)]
    if thinned := sum(each.thinned for each in own):
        lost = sum(int((each.groups.at_risk & ~each.groups.kept).sum()) for each in own)
        notices.note(
            f"{thinned:,} of the {lost:,} censored left when too few remained to balance every "
            f"working model, which takes {THRESHOLDS.censoring_per_moment} for each moment. "
            "There the weights use "
            "the censoring models alone, or are Kaplan and Meier's."
        )


def _product_limit(base: Traced, time: FloatArray, leaving: BoolArray) -> Traced:
    """b / G: each censored unit hands its weight on to those who outlast it."""
    if leaving[time == time.max()].all():
        raise MrciError(
            f"Follow-up ends with censoring at {time.max():g} in some group of these rows, so "
            "nobody there can stand for the censored. Use an earlier horizon."
        )
    sets = RiskSets(time, leaving, np.zeros(len(time), np.intp))
    logs = running((Traced(1.0) - hazard(sets, base)).log(), sets.times)
    return base / taken(padded(logs), sets.last).exp()


def _calibrated(
    selection: Selection,
    fitter: Fitter,
    rows: IntArray,
    base: Traced,
    stay: IntArray,
    starting: Traced,
    moments: Sequence[Moments],
    rules: WeightRules,
) -> Weighted:
    """A kept unit is listed twice: as a target under its `base`, and kept under its `starting`."""
    listed, n, m = np.concatenate([rows, rows[stay]]), len(fitter.sample), len(rows)
    second = np.arange(m, len(listed))
    both = summed(base, np.arange(m), len(listed)) + summed(starting, second, len(listed))
    kept = np.arange(len(listed)) >= m
    units = SelectionUnits(np.ones(len(listed), dtype=bool), kept, ~kept, both, second)
    own = [replace(each, block=TakenRows(each.block, listed, n)) for each in moments]
    need = max(_needs(own, units), default=1.0)
    return weigh(selection, Fitter(fitter.sample.take(listed), {}), units, own, need, rules)


def _needs(moments: Sequence[Moments], units: SelectionUnits) -> Iterator[float]:
    """The largest multiple of an equal weight that each censoring model asks for."""
    for each in moments:
        if each.key[0] == "propensity":
            chances = each.block.values()[:, 0]
            mean = np.average(chances, weights=units.on_target)
            yield float(mean / max(chances[units.kept].min(), 1e-300))


def _joined(
    selection: Selection,
    groups: SelectionUnits,
    weights: Traced,
    parts: Sequence[Weighted],
    thinned: int,
) -> CensoringWeights:
    """One record for all the intervals. Its moments are those of the one that fared worst."""
    factors = weights.value[groups.kept] / groups.base.value[groups.kept]
    solution = Solution(EmpiricalLikelihood(), np.ones(1), factors, True, 0, 0.0)
    if not parts:  # The product-limit weights count as one moment.
        return CensoringWeights(selection, groups, weights, solution, 1, thinned=thinned)
    worst = max(parts, key=lambda each: (not each.balanced, each.solution.slack, each.rank))
    solution = replace(
        worst.solution,
        form=min((each.solution.form for each in parts), key=lambda form: form.taper),
        factors=factors,
        converged=all(each.solution.converged for each in parts),
    )
    contributing = frozenset().union(*(each.contributing for each in parts))
    facts = max(worst.rank, 1), contributing, worst.means, worst.balanced
    missed = [each.shortfall for each in parts if each.shortfall]
    shortfall = sum(missed[1:], missed[0]) if missed else None
    return CensoringWeights(selection, groups, weights, solution, *facts, shortfall, thinned)
