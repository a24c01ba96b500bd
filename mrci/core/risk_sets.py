"""Who is at risk at each event time, as running sums: never an array of rows by times."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray


def totals_by(codes: IntArray, values: FloatArray, count: int = 0) -> FloatArray:
    return np.asarray(np.bincount(codes, values, count), float)


@dataclass(frozen=True)
class EventTimes:
    """The G distinct pairs of a stratum and an event time, in order."""

    distinct: FloatArray  # The times of all the strata.
    keys: IntArray  # (G,): stratum * (1 + len(distinct)) + 1 + the position in `distinct`.

    @classmethod
    def of(cls, time: FloatArray, stratum: IntArray) -> tuple[EventTimes, IntArray]:
        """From the events. Also gives each one's position."""
        distinct, rank = np.unique(time, return_inverse=True)
        if not stratum.any():
            return cls(distinct, np.arange(1, len(distinct) + 1)), rank
        keys, own = np.unique(stratum * (len(distinct) + 1) + rank + 1, return_inverse=True)
        return cls(distinct, keys), own

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def strata(self) -> IntArray:
        return self.keys // (len(self.distinct) + 1)

    @property
    def times(self) -> FloatArray:
        return self.distinct[self.keys % (len(self.distinct) + 1) - 1]

    def latest(self, time: FloatArray, stratum: IntArray) -> IntArray:
        """The position of the stratum's last event time up to `time`; G if it has none."""
        order = np.lexsort([time]) if len(time) > 10_000 else slice(None)  # Sorted, it is faster.
        found, start = np.empty(len(time), np.intp), stratum[order] * (len(self.distinct) + 1)
        keys = start + np.searchsorted(self.distinct, time[order], "right")
        before = np.searchsorted(self.keys, keys, "right") - 1
        found[order] = np.where(np.append(self.keys, -1)[before] > start, before, len(self))
        return found

    def running(self, values: FloatArray, backwards: bool = False) -> FloatArray:
        """Cumulative sums within strata, along the last axis (..., G)."""
        step = -1 if backwards else 1
        strata, sums = self.strata[::step], values[..., ::step]
        if not len(self) or strata[0] == strata[-1]:
            return np.cumsum(sums, axis=-1)[..., ::step]
        # By doubling. Subtracting the earlier strata's total would lose a small stratum's digits.
        sums, reach = sums.copy(), 1
        while (same := strata[reach:] == strata[:-reach]).any():
            sums[..., reach:] += sums[..., :-reach] * same
            reach *= 2
        return sums[..., ::step]


class RiskSets:
    """A row is at risk at every event time of its stratum up to and including its own time."""

    def __init__(self, time: FloatArray, event: BoolArray, stratum: IntArray) -> None:
        self.events = np.flatnonzero(event)
        self.times, self.own = EventTimes.of(time[self.events], stratum[self.events])
        self.last = np.empty(len(time), np.intp)
        self.last[self.events] = self.own
        self.last[~event] = self.times.latest(time[~event], stratum[~event])
        self.ties = np.bincount(self.own, minlength=len(self.times))

    def at_risk(self, values: FloatArray) -> FloatArray:
        """(G,): the total of `values` (n,) over those at risk."""
        leaving = totals_by(self.last, values, len(self.times) + 1)[:-1]
        return self.times.running(leaving, backwards=True)

    def failing(self, values: FloatArray) -> FloatArray:
        """(G,): their total over those who have the event."""
        return totals_by(self.own, values.take(self.events), len(self.times))

    def so_far(self, increments: FloatArray) -> FloatArray:
        """(n,): the total of `increments` (G,) over the times at which each row is at risk."""
        return np.append(self.times.running(increments), 0.0).take(self.last)
