"""The rows of a fit with scattered gaps, and what their observed cells can estimate."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.glm import Fit, Linear, rows_of
from mrci.core.linalg import null_space
from mrci.equations.base import Equation
from mrci.models.fitter import Fitter
from mrci.planning.problem import Problem
from mrci.regression.rows import KeptRows


@dataclass(frozen=True)
class _SeparatedFit(Fit):
    directions: FloatArray = field(kw_only=True)  # Along which the observed cells set no limit.


class FilledRows(KeptRows):
    """The rows that have a response, with the gaps in their design at what the law expects.

    Filled cells give every coefficient a finite value and a small error, even where no observed
    cell says anything. So the rows that have each column are asked what can be estimated.
    """

    def __init__(self, problem: Problem, fitter: Fitter) -> None:
        super().__init__(problem, fitter.units)
        whole = fitter.filled().design(self.predictors)
        self.design = rows_of(Linear(whole.x, whole.offset), self.units)
        gappy = [name for name in self.predictors.columns if name in fitter.filled().law.incomplete]
        self._having = [self.sample.has([name])[self.units] for name in gappy]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "design": self.design, "_having": self._having}

    @cached_property
    def free_directions(self) -> FloatArray:
        x = self.design.x
        if self._having and not (free := null_space(x, np.all(self._having, axis=0))).size:
            return free
        return _span([null_space(x), *(null_space(x, having) for having in self._having)])

    def undetermined(self, fit: Fit) -> FloatArray:
        return _span([self.unpredictable(fit), super().undetermined(fit)])

    def unpredictable(self, fit: Fit) -> FloatArray:
        """Where only the observed cells are separated, the coefficients stop short of the limit."""
        own = [fit.directions] if isinstance(fit, _SeparatedFit) else []
        return _span([self.free_directions, *own])

    def with_separation(self, equation: Equation, fit: Fit, shares: FloatArray) -> Fit:
        """The `fit`, marked as separated if the rows that have some column are."""
        if not equation.is_smooth or (equation.family and equation.family.has_dispersion):
            return fit
        separated, directions = np.zeros(len(shares), dtype=bool), []
        for rows in map(np.flatnonzero, self._having):
            design, own = rows_of(self.design, rows), shares[rows] / shares[rows].sum()
            found = equation.solve(design, self.y[rows], own, fit.coef).separated
            if found is not None and (fit.separated is None or (found > fit.separated[rows]).any()):
                separated[rows[found]] = True
                directions.append(null_space(design.x[~found]))
        if not directions:
            return fit
        separated |= False if fit.separated is None else fit.separated
        return _SeparatedFit(fit.coef, fit.converged, separated, directions=_span(directions))


def _span(each: Iterable[FloatArray]) -> FloatArray:
    """Orthonormal directions (p, k) that span all of these."""
    if not (stacked := np.hstack([*each])).size:
        return stacked
    axes, sizes, _ = np.linalg.svd(stacked, full_matrices=False)
    return axes[:, sizes > 1e-6]
