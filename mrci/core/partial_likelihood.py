"""Cox's partial likelihood with Efron's ties, under weights, in time linear in the rows."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.glm import Linear
from mrci.core.linalg import gram
from mrci.core.risk_sets import RiskSets, totals_by


class PartialLikelihood:
    """At one value of the coefficients.

    The d events of one time are d *steps* s, in which the share f_s = 0, 1/d, ... of each has left:

        D_s = Σ_risk w e^η - f_s Σ_events w e^η,    x̄_s = the mean of x under the same terms,
        U = Σ_events w x - Σ_s w̄_s x̄_s,             w̄_s = the mean weight of those events.

    A `factor` (G,) multiplies each time's terms, for covariates x g(t).
    """

    def __init__(
        self, sets: RiskSets, design: Linear, weights: FloatArray, coef: FloatArray
    ) -> None:
        self._sets, self._x, self._weights = sets, design.x, weights
        eta = design.eta(coef)
        self._risk = np.exp(eta - eta.max())
        self._weighted = weights * self._risk
        self._is_tied = len(sets.events) > len(sets.times)
        self._time = np.repeat(np.arange(len(sets.times)), sets.ties)  # Of each step.
        rank = np.arange(len(self._time)) - (np.cumsum(sets.ties) - sets.ties)[self._time]
        self._left = rank / sets.ties[self._time]
        self._size = self._in_steps(self._weighted)
        self._mass = (sets.failing(weights) / sets.ties)[self._time]

    def _in_steps(self, values: FloatArray) -> FloatArray:
        """The total of `values` (n,) over those still at risk in each step."""
        totals = self._sets.at_risk(values)
        if not self._is_tied:
            return totals
        return totals[self._time] - self._left * self._sets.failing(values)[self._time]

    def _over_steps(self, values: FloatArray) -> FloatArray:
        """(n,): the total of `values` over the steps, as far as each row is at risk in them."""
        sets = self._sets
        if not self._is_tied:
            return sets.so_far(values)
        totals = sets.so_far(totals_by(self._time, values))
        totals[sets.events] -= np.bincount(self._time, values * self._left)[sets.own]
        return totals

    @cached_property
    def _means(self) -> FloatArray:
        """x̄ (steps, p)."""
        return np.array([self._in_steps(self._weighted * x) / self._size for x in self._x.T]).T

    @cached_property
    def expected(self) -> FloatArray:
        """(n,): each row's e^η Λ(t), which is its expected number of events."""
        return self._parts(None)[2]

    def _parts(self, factor: FloatArray | None) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Each step's w̄, and each row's observed and expected number of events."""
        sets, observed = self._sets, np.zeros(len(self._risk))
        mass = self._mass if factor is None else self._mass * factor[self._time]
        observed[sets.events] = 1.0 if factor is None else factor[sets.own]
        return mass, observed, self._risk * self._over_steps(mass / self._size)

    def derivatives(self, factor: FloatArray | None = None) -> tuple[FloatArray, FloatArray]:
        """U (p,), and the information -∂U/∂β (p, p)."""
        mass, observed, expected = self._parts(factor)
        score = (self._weights * (observed - expected)) @ self._x
        return score, gram(self._x, self._weights * expected) - gram(self._means, mass)

    def centres(self) -> tuple[FloatArray, FloatArray]:
        """(n, p) each: x̄ at a row's own event, or else 0; and e^η ∫ x̄ dΛ over its time at risk."""
        sets, hazard = self._sets, self._mass / self._size
        own = np.zeros(self._x.T.shape)
        for row, means in zip(own, self._means.T, strict=True):
            row[sets.events] = (np.bincount(self._time, means) / sets.ties)[sets.own]
        return own.T, np.array([self._risk * self._over_steps(m * hazard) for m in self._means.T]).T

    def residuals(self, factor: FloatArray | None = None) -> FloatArray:
        """∂U/∂w (n, p): the score residuals."""
        sets, (mass, observed, expected) = self._sets, self._parts(factor)
        found = self._x.T * (observed - expected)
        for row, means in zip(found, self._means.T, strict=True):
            row += self._risk * self._over_steps(means * mass / self._size)
            own = (np.bincount(self._time, means) / sets.ties)[sets.own]
            row[sets.events] -= observed[sets.events] * own
        return found.T
