"""Where a rising function with jumps first reaches a level, in as few evaluations as it can.

Each evaluation is a pass over every incomplete row's nodes, so the count matters.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import optimize

from mrci.arrays import FloatArray
from mrci.thresholds import THRESHOLDS


def crossing(
    count: Callable[[float], float], needed: float, scores: FloatArray
) -> tuple[float, float]:
    """The points just below and just above the jump at which `count` reaches `needed` rows.

    They are the same point if it gets there without a jump, and infinite if it never does.
    `count` may jump at the sorted `scores`, and anywhere else.
    """
    excess = cache(lambda q: count(q) - needed * (1 - 1e-12))
    width = float(scores[-1] - scores[0]) or abs(float(scores[0])) or 1.0
    nudge = 1e-9 * (float(scores[3 * len(scores) // 4] - scores[len(scores) // 4]) or width)
    low, high = _enclosing(excess, scores, width)
    if np.isinf(high):
        return high, high
    if excess(high - nudge) < 0:
        return high - nudge, high + nudge
    high -= nudge
    while excess(high) - excess(low) > THRESHOLDS.negligible_jump:
        middle = (low + high) / 2
        if high - low < nudge or middle in (low, high):
            return low - nudge, high + nudge
        low, high = (middle, high) if excess(middle) < 0 else (low, middle)
    point = low - excess(low) * (high - low) / (excess(high) - excess(low))
    return point, point


def _enclosing(
    excess: Callable[[float], float], scores: FloatArray, width: float
) -> tuple[float, float]:
    """Neighbouring scores with the crossing between them, or points beyond the last score."""
    low, high = float(scores[0]), float(scores[-1])
    if excess(low) < 0 <= excess(high):
        below, above = 0, len(scores) - 1

        def at_rank(rank: float) -> float:
            nonlocal below, above
            value = excess(float(scores[round(rank)]))
            if value < 0:
                below = max(below, round(rank))
            else:
                above = min(above, round(rank))
            return value

        # The count is close to linear in the rank, which Brent's method exploits. SciPy keeps its
        # function in a reference cycle, so the one that holds the rows goes in as an argument.
        optimize.brentq(lambda rank, f: f(rank), below, above, (at_rank,), xtol=0.5, disp=False)
        first = bisect_left(range(above), True, below + 1, key=lambda rank: at_rank(rank) >= 0)
        return float(scores[first - 1]), float(scores[first])
    for _ in range(40):
        if excess(low) >= 0:
            low, high = low - width, low
        elif excess(high) < 0:
            low, high = high, high + width
        else:
            return low, high
        width *= 4
    return np.inf, np.inf
