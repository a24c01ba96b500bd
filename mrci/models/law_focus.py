"""The weights that the law of every cell is fitted under.

The correction is exact for a row with one gap. What it leaves comes from rows with several, so the
law should fit best in rows like those. A row's weight is about its chance of lacking two columns:

    a = p² + floor,    logit p = γ'x,

where p is the share of its columns that such a row lacks, and x its nearly complete columns. A law
that is right stays right, since only the distribution of x changes, and x is seldom filled.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from statsmodels.genmod.families import links

from mrci.arrays import FloatArray, IntArray
from mrci.core.blocks import Moving, Products, glm_mean, root, weighted_sum
from mrci.core.families import Binomial
from mrci.core.glm import fit_glm
from mrci.core.linalg import gram, inverse_of
from mrci.core.tracing import Pull, Traced, deferred
from mrci.models.base import towards_mean
from mrci.thresholds import THRESHOLDS


@dataclass(frozen=True)
class Focus:
    counts: FloatArray  # (D,): how much a gap in each of the law's columns counts. They sum to 1.
    drivers: IntArray  # The columns of x.
    says: FloatArray  # Each one's say in p, which fades as it gets gaps of its own.
    floor: float

    @classmethod
    def learn(cls, table: FloatArray, weights: FloatArray, unused: Collection[int]) -> Focus | None:
        """`table` (D, n) is the law's. Gaps in its `unused` columns cost their row anyway."""
        lacking = np.isnan(table) @ weights / weights.sum()
        says = 1 - lacking / THRESHOLDS.nearly_complete
        drivers, lacking[list(unused)] = np.flatnonzero(says > 0), 0
        if len(drivers) == 1 or not lacking.any():
            return None
        floor = THRESHOLDS.focus_floor * len(table) / weights.sum()
        return cls(lacking / lacking.sum(), drivers, says[drivers], floor)

    def weights(self, table: FloatArray, base: Traced) -> Traced:
        """The sampling weights times a, with the same total."""
        x, ones = Moving(np.nan_to_num(table[self.drivers]).T), np.ones(len(base.value))
        family = Binomial(links.Logit())
        share = towards_mean(
            Traced(self.counts @ np.isnan(table)), base, THRESHOLDS.propensity_prior
        )
        coef = fit_glm(family, x, share.value, base.value / base.value.sum()).coef

        def trace() -> Pull:
            fitted = family.mean(x.eta(coef))
            inverse = inverse_of(gram(x.x, base.value * family.variance(fitted)))
            return root([weighted_sum(Products((x, share - fitted)), base, ones > 0)], inverse)

        chance = glm_mean(family, x.times(deferred(coef, [base], trace) * self.says))
        weights = base * (chance * chance + self.floor)
        return weights * (base.dot(ones) / weights.dot(ones))
