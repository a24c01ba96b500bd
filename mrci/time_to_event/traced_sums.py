"""Indexing and running sums of traced values, from which hazards are built."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mrci.arrays import FloatArray, IntArray
from mrci.core.blocks import Block, Push
from mrci.core.linalg import take_rows
from mrci.core.risk_sets import EventTimes, RiskSets
from mrci.core.sampling import sums_by
from mrci.core.tracing import Bars, Traced, derived


def taken(values: Traced, rows: IntArray) -> Traced:
    """`values[rows]`."""
    n, node = len(values.value), values.bare()
    return derived(
        values.value.take(rows), [values], lambda bar: [(node, sums_by(rows, bar.T, n).T)]
    )


def summed(values: Traced, codes: IntArray, count: int) -> Traced:
    """(count,): the total for each code."""
    totals, node = np.bincount(codes, values.value, count).astype(float), values.bare()
    return derived(totals, [values], lambda bar: [(node, bar.take(codes, axis=1))])


def padded(values: Traced) -> Traced:
    """With a zero at the end, for rows that come before every event time."""
    node = values.bare()
    return derived(np.append(values.value, 0.0), [values], lambda bar: [(node, bar[:, :-1])])


def running(values: Traced, times: EventTimes, backwards: bool = False) -> Traced:
    """Cumulative sums over each stratum's event times."""
    sums, node = times.running(values.value, backwards), values.bare()
    return derived(sums, [values], lambda bar: [(node, times.running(bar, not backwards))])


def hazard(sets: RiskSets, weights: Traced, risk: Traced | float = 1.0) -> Traced:
    """(G,): dΛ = Σ_events w / Σ_risk w e^η, which is Breslow's, or without η Nelson and Aalen's."""
    return failing(sets, weights) / at_risk(sets, weights * risk)


def failing(sets: RiskSets, values: Traced) -> Traced:
    return summed(taken(values, sets.events), sets.own, len(sets.times))


def at_risk(sets: RiskSets, values: Traced) -> Traced:
    count = len(sets.times)
    leaving = taken(summed(values, sets.last, count + 1), np.arange(count))
    return running(leaving, sets.times, backwards=True)


@dataclass(frozen=True)
class TakenRows(Block):
    """Some rows, which may repeat, of a block of `n`."""

    block: Block
    rows: IntArray
    n: int

    @property
    def live(self) -> bool:
        return self.block.live

    def values(self) -> FloatArray:
        return take_rows(self.block.values(), self.rows)

    def pull(self, push: Push) -> Bars:
        residual = None if push.residual is None else sums_by(self.rows, push.residual.T, self.n).T
        rows = np.bincount(self.rows, push.rows, self.n).astype(float)
        return self.block.pull(replace(push, rows=rows, residual=residual))
