"""With scattered gaps: how much of the response's weights each incomplete column explains."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.linalg import gram, solve
from mrci.models.fitter import Fitter
from mrci.models.sample import hidden_in
from mrci.planning.plan import Plan


class WeightShares:
    """The part of the response's weights w that a column explains, beyond the others.

    Rows that lack the column go without that part. So it is scaled from those that have it to them.
    """

    def __init__(self, plan: Plan, fitter: Fitter, weights: FloatArray) -> None:
        assert plan.law is not None
        first, self._law, self._sample = plan.branches[0].path[0], plan.law, fitter.sample
        self._base, self.loses = fitter.weights.value * (weights > 0), first.loses
        self._response = hidden_in(first.known.view)
        selected = {*self._response, *(c for each in plan.selections for c in each.columns)}
        self.auxiliaries = sorted(plan.law.incomplete - selected)
        if first.loses:
            self._table = fitter.filled(self._response).given.table
            self._gram, self._with_w = gram(self._table.T, self._base), self._table @ weights
            self._on_all = self._regressed(self._response)

    def of(self, columns: Collection[str]) -> FloatArray:
        having = self._base * self._sample.has(columns)
        if not (self.loses and having.any()):
            return np.zeros(len(having))
        slopes = self._on_all - self._regressed([*self._response, *columns])
        return slopes @ self._table * having * (self._base.sum() / having.sum() - 1)

    def _regressed(self, without: Collection[str]) -> FloatArray:
        used, slopes = ~self._law.made_from(without), np.zeros(self._law.size)
        slopes[used] = solve(self._gram[np.ix_(used, used)], self._with_w[used])
        return slopes
