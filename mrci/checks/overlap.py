"""Warnings that some units have few kept ones like them. Every threshold for that is here."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.sampling import Sampling
from mrci.core.weights import effective_size
from mrci.counting import tally
from mrci.errors import OverlapWarning, counted, quoted
from mrci.formula import Column
from mrci.models.fitter import Fitter
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.selection.selection import Branch, Selection
from mrci.selection.weighting import Weighting

# A propensity under this share of the overall rate counts as next to none.
THIN_OVERLAP = 0.05
# One unit is too heavy with this share of the weight, if that is this many times its own share.
_HEAVY_SHARE, _HEAVY_RATIO = 0.1, 4
# The same for a sampling weight, beside an equal share.
_DOMINANT_SHARE, _DOMINANT_RATIO = 0.25, 10


@dataclass(frozen=True)
class EmptyRegions:
    """Where a selection keeps nobody. What follows from that is a note, not a further warning."""

    columns: frozenset[str] = frozenset()
    ids: IntArray | tuple[()] = ()


def empty_regions(selection: Selection, notices: Notices) -> EmptyRegions:
    return notices.regions.get(selection.label, EmptyRegions())


def uneven(weights: FloatArray, base: FloatArray) -> tuple[bool, bool]:
    """Whether the effective size is too small, and whether one unit is too heavy.

    Both are beside the `base` weights, since the method is not to blame for the design's.
    """
    own, heaviest = effective_size(base), int(weights.argmax())
    share = weights[heaviest] / weights.sum()
    return (
        effective_size(weights) < min(max(own / 10, 30), own / 2),
        bool(share > max(_HEAVY_SHARE, _HEAVY_RATIO * base[heaviest] / base.sum())),
    )


def check_regions(problem: Problem, notices: Notices) -> None:
    """Levels and ranges of the known columns that hold no kept unit."""
    sample, found = problem.sample, list[tuple[Selection, str, int]]()
    for selection in problem.plan.losing:
        kept = sample.mask(selection.kept)
        target = sample.mask(selection.at_risk) & sample.mask(selection.target)
        table, rows = sample.view(selection.known.view).table, sample.positions(selection.kept)
        for name in selection.known.columns:
            column = table.unchecked(name).with_many_dates_as_years()
            regions = _empty_regions(name, column, name in problem.factor_columns, rows, target)
            for where, inside in regions:
                found.append((selection, where, int(inside.sum())))
                known = empty_regions(selection, notices)
                ids = np.union1d(known.ids, sample.ids[inside]).astype(np.intp)
                notices.regions[selection.label] = EmptyRegions(known.columns | {name}, ids)
        strata = problem.sampling.columns.get("strata")
        is_new = strata is not None and strata not in selection.known.columns
        if is_new and len(lost := _in_empty_strata(problem.sampling, kept, target)):
            notices.warn_once(
                "empty strata",
                selection.label,
                f"There is no {selection.wording.case} among the {counted(len(lost), problem.unit)}"
                f' in some strata of "{strata}", such as that of {problem.unit} '
                f"{problem.units.index[lost[0]]}. No weights can stand in for them, so the result "
                "can only assume that they are like the others. Merge those strata with similar "
                "ones, or give them a weight of 0.",
                OverlapWarning,
            )
    if not found:
        return
    # The largest few of them, since one cause often empties a region for several selections.
    found.sort(key=lambda each: -each[2])
    places = [
        f"no {selection.wording.case} among the {counted(count, problem.unit)} where {where}"
        for selection, where, count in found
    ]
    places = list(dict.fromkeys(places))
    rest = f" The same holds in {counted(len(places) - 3, 'more place')}." * (len(places) > 3)
    notices.warn(
        f"There is {'; '.join(places[:3])}.{rest} No weights can stand in for them, so the result "
        "can only assume that they are like the others, and a coefficient that needs them is NaN. "
        "Merge them with similar rows, or leave them out.",
        OverlapWarning,
    )


def _in_empty_strata(sampling: Sampling, kept: BoolArray, target: BoolArray) -> IntArray:
    """The target's units in strata that are too large to have lost everyone by chance."""
    stratum = sampling.stratum.take(sampling.cluster)
    if (seen := np.bincount(stratum, kept)).all():
        return stratum[:0]
    wanted = np.bincount(stratum, target)
    by_chance = (1 - kept.sum() / (kept | target).sum()) ** wanted * len(wanted)
    return np.flatnonzero(((seen == 0) & (by_chance < 0.01))[stratum] & target)


def _empty_regions(
    name: str, column: Column, is_factor: bool, kept: IntArray, target: BoolArray
) -> Iterator[tuple[str, BoolArray]]:
    values, seen = column.values, column.values.take(kept)
    if (gaps := np.isnan(values)).any():  # Where they are filled.
        seen, target = seen.compress(~np.isnan(seen)), target & ~gaps
    if not (len(seen) and (count := np.count_nonzero(target))):
        return
    low, high = seen.min(), seen.max()
    if column.levels is not None or is_factor or low == high:
        unseen = ~np.isin(values, tally(seen)[0]) & target
        if unseen.any():
            labels = [
                column.levels[int(code)] if column.levels else f"{code:g}"
                for code in np.unique(values[unseen])
            ]
            yield f'"{name}" is {quoted(labels)}', unseen
        return
    # A few rows beyond the last kept one are chance, unless they are most of those lost.
    by_chance = max(0.02 * count, min(15 * count / len(seen), max(10, (count - len(seen)) / 2)))
    for outside, words in ((values < low, f"below {low:g}"), (values > high, f"above {high:g}")):
        if np.count_nonzero(beyond := outside & target) > by_chance:
            yield f'"{name}" is {words}', beyond


def thin_units(
    selection: Selection, fitter: Fitter, chances: FloatArray
) -> tuple[BoolArray, float]:
    """The target's units with next to no chance of being kept, and the chance that counts as so."""
    sample = fitter.sample
    at_risk = sample.mask(selection.at_risk)
    rate = (sample.weights @ sample.mask(selection.kept)) / (sample.weights @ at_risk)
    floor = THIN_OVERLAP * float(rate)
    return (chances < floor) & at_risk & sample.mask(selection.target), floor


def check_weights(problem: Problem, weighting: Weighting, stage: str, notices: Notices) -> None:
    """One warning of each kind: for the worst arm or visit, naming the others."""
    sample, found = weighting.sample, list[tuple[float, Branch, str]]()
    for branch, whole in zip(weighting.branches, weighting.weights, strict=True):
        kept, base = sample.positions(branch.kept), sample.pick(sample.weights, branch.kept)
        weights = whole.take(kept) / whole.sum()
        is_small, is_heavy = uneven(weights, base)
        findings = []
        if is_small:
            findings.append(
                f"an effective sample size of {effective_size(weights):.1f} among "
                f"{counted(len(kept), 'complete case')}"
            )
        if is_heavy:
            label = problem.units.index[sample.ids[kept[weights.argmax()]]]
            findings.append(f"{weights.max():.0%} of their total on {problem.unit} {label}")
        if (largest := base.max() / base.sum()) > max(_DOMINANT_SHARE, _DOMINANT_RATIO / len(base)):
            label = problem.units.index[sample.ids[kept[base.argmax()]]]
            notices.warn_once(
                ("sampling weight", label),
                branch.label or stage,
                f"{problem.unit.capitalize()} {label} has {largest:.0%} of the sampling weight, "
                "so it decides the result and the standard errors cannot be trusted. Check that "
                "weight, or trim it.",
                OverlapWarning,
            )
        if findings:
            found.append((effective_size(weights), branch, " and ".join(findings)))
    if not found:
        return
    (_, branch, what), *others = sorted(found, key=lambda each: each[0])
    where = stage + f" where {branch.label}" * bool(branch.labels)
    also = f" Likewise where {quoted((each[1].label for each in others), 3)}." * bool(others)
    notices.warn_once(
        "uneven weights",
        where,
        f"The weights for {where} have {what}, so a few rows decide the result.{also} "
        f"{_likely_cause(weighting, branch)} See diagnostics.heaviest.",
        OverlapWarning,
    )


def _likely_cause(weighting: Weighting, branch: Branch) -> str:
    gaps: dict[str, float] = {}
    on_path = {selection.kept for selection in branch.path}
    own = [each for each in weighting.losing if each.selection.kept in on_path]
    for each in own:
        known, groups = each.selection.known, each.groups
        for name in known.columns:
            values = weighting.sample.view(known.view).column(name)
            values = np.where(np.isnan(values), np.nanmean(values), values)
            gap = abs(values[groups.kept].mean() - values[groups.target].mean())
            gaps[name] = max(gaps.get(name, 0.0), gap / (values[groups.at_risk].std() or 1.0))
    worst = max(gaps, key=gaps.__getitem__, default=None)
    if worst is not None and gaps[worst] > 0.25:
        return f'The likely cause is "{worst}", in which the complete cases are least typical.'
    rank = sum(each.rank for each in own)
    return f"The likely cause is too many moments ({rank}) for these rows."
