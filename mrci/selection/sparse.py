"""When no weights exist, gives up the moments of the levels that few kept units support."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass

import numpy as np

from mrci.arrays import BoolArray
from mrci.core.weights import Solution
from mrci.models.sample import Sample
from mrci.selection.selection import Selection
from mrci.selection.system import SelectionUnits, System
from mrci.thresholds import THRESHOLDS

Attempt = Callable[[BoolArray], tuple[System, Solution | None]]


@dataclass(frozen=True)
class Level:
    name: str
    rows: BoolArray
    n_kept: int


def sparse_levels(
    selection: Selection, sample: Sample, groups: SelectionUnits, factors: Collection[str]
) -> Iterator[Level]:
    table = sample.view(selection.known.view).table
    few = min(THRESHOLDS.sparse_level, THRESHOLDS.sparse_share * groups.kept.sum())
    for name in selection.known.columns:
        if name not in table:
            continue
        column = table.unchecked(name)
        codes = np.unique(column.values[groups.at_risk & ~np.isnan(column.values)])
        is_factor = column.levels is not None or name in factors or len(codes) == 2
        for code in codes if is_factor and len(codes) > 1 else ():
            rows = column.values == code
            if (count := int((rows & groups.kept).sum())) <= few:
                label = column.levels[int(code)] if column.levels else f"{code:g}"
                yield Level(f"{name} = {label}", rows, count)


def without_sparse(
    levels: list[Level], attempt: Attempt
) -> tuple[System, Solution, list[str]] | None:
    """Gives them all up, then takes back those that can be met, the best supported first."""

    def without(given_up: list[Level]) -> tuple[System, Solution | None]:
        return attempt(~np.any([level.rows for level in given_up], axis=0))

    given_up = sorted(levels, key=lambda level: -level.n_kept)
    if not given_up:
        return None
    system, solution = without(given_up)
    if solution is None:
        return None
    size = -(-len(given_up) // THRESHOLDS.sparse_attempts)
    for batch in [given_up[start : start + size] for start in range(0, len(given_up), size)]:
        fewer = [level for level in given_up if not any(level is each for each in batch)]
        if fewer and (found := without(fewer))[1] is not None:
            given_up, system, solution = fewer, found[0], found[1]
    return system, solution, [level.name for level in given_up]
