"""Rows are calibrated apart by their number of gaps, in groups that each have enough scores."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrci.arrays import IntArray
from mrci.intervals.gap_marks import gaps_in
from mrci.models.sample import Sample
from mrci.thresholds import THRESHOLDS


@dataclass(frozen=True)
class GapGroups:
    columns: tuple[str, ...]
    with_complete: bool  # Whether rows without a gap are calibrated here too.

    def counts(self, sample: Sample) -> IntArray:
        return gaps_in(sample, self.columns).sum(axis=1)

    def merged(
        self, counts: IntArray, alpha: float, worth: Callable[[range], float]
    ) -> list[range]:
        """The groups, from the `counts` of the rows with a score. Some numbers may be in none.

        `worth` is a group's effective size. Rows that lack every column are never merged with
        others, which say more.
        """
        p, least = len(self.columns), THRESHOLDS.scores_in_the_tail / alpha - 1e-9
        tally, groups, stop = np.bincount(counts, minlength=p + 1), list[range](), p

        def is_enough(group: range) -> bool:
            return bool(tally[group].sum() >= least and worth(group) >= least)

        for start in range(min(THRESHOLDS.many_gaps, p - 1), 0, -1):
            if is_enough(range(start, stop)):
                groups, stop = [range(start, stop), *groups], start
        if groups or tally[1:p].sum() >= least:  # Uneven weights are better than an assumption.
            groups[:1] = [range(1, groups[0].stop if groups else p)]
        if self.with_complete and (not tally[1:p].any() or is_enough(range(1))):
            groups.insert(0, range(1))
        elif self.with_complete:
            groups[:1] = [range(groups[0].stop if groups else p)]
        return groups + [range(p, p + 1)] * bool(p and is_enough(range(p, p + 1)))


def gaps_label(counts: range) -> str:
    return str(counts[0]) if len(counts) == 1 else f"{counts[0]} to {counts[-1]}"
