"""The weights that the law of every cell is fitted under.

The correction is exact for a row with one gap. What it leaves comes from rows with several, so the
law should fit best in rows like those. A row's weight is about its chance of lacking two columns:

    a = p² + floor,    logit p = γ'x,

where p is the share of its columns that such a row lacks, and x its nearly complete columns. A law
that is right stays right, since only the distribution of x changes, and x is seldom filled.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special
from statsmodels.genmod.families import links

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Moving, Products, glm_mean, root, weighted_sum
from mrci.core.families import Binomial
from mrci.core.linalg import gram, inverse_of
from mrci.core.newton import maximise
from mrci.core.tracing import Pull, Traced, deferred
from mrci.models.base import towards_mean
from mrci.thresholds import THRESHOLDS

_USUAL_VARIANCE = 0.1  # Of a gap's indicator. With it the ridge fades a slope about evenly.


def focused(table: FloatArray, counted: BoolArray, base: Traced) -> Traced:
    """The sampling weights times a, with the same total.

    `table` (D, n) is the law's. Only the gaps in its `counted` columns go into p.
    """
    gaps, ones = np.isnan(table), np.ones(table.shape[1])
    size = base.dot(ones)
    lacking = base.mapped(gaps * 1.0) / size
    drivers = np.flatnonzero(lacking.value < THRESHOLDS.nearly_complete)
    counts = lacking * (counted * 1.0)
    if len(drivers) == 1 or not counts.value.any():
        return base
    share = (counts / counts.dot(np.ones(len(table)))).mapped(gaps.T * 1.0)
    share = towards_mean(share, base, THRESHOLDS.propensity_prior)
    # A column's slope fades as it gets gaps of its own, so that no one cell decides it.
    own = lacking.take(drivers)
    ridges = own / (Traced(THRESHOLDS.nearly_complete) - own) * _USUAL_VARIANCE
    x = Moving(np.where(gaps[drivers], 0, table[drivers]).T)
    chance = _logistic(x, share, base / size, ridges)
    weights = base * (chance * chance + Traced(THRESHOLDS.focus_floor * len(table)) / size)
    return weights * (size / weights.dot(ones))


def _logistic(x: Moving, y: Traced, shares: Traced, ridges: Traced) -> Traced:
    """The fitted p (n,), where γ solves Σ shares x (y - p) = ridges γ."""
    family, w = Binomial(links.Logit()), shares.value

    def derivatives(coef: FloatArray) -> tuple[FloatArray, Callable[[], FloatArray]]:
        p = family.mean(x.eta(coef))
        total = (w * (y.value - p)) @ x.x - ridges.value * coef
        return total, lambda: gram(x.x, w * family.variance(p)) + np.diag(ridges.value)

    coef = maximise(derivatives, x.level(float(special.logit(w @ y.value)))).point

    def trace() -> Pull:
        scores = Products((x, y - family.mean(x.eta(coef))))
        sums = weighted_sum(scores, shares, np.ones(len(w), dtype=bool))
        return root([sums, lambda bar: [(ridges, -bar * coef)]], inverse_of(derivatives(coef)[1]()))

    return glm_mean(family, x.times(deferred(coef, [shares], trace)))
