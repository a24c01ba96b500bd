"""Standard errors where missing responses count as failures or successes.

Those rows then pull the fit as any others do, so the allowances for a small sample must count them.
With every gap settled so, the standard errors and degrees of freedom are the completed data's.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrci.answers.estimated import Estimated
from mrci.answers.shifts import Shifts, to_arm
from mrci.arrays import FloatArray
from mrci.core.linalg import triangle
from mrci.core.tracing import Traced, source
from mrci.notices import Notices
from mrci.planning.plan import Plan
from mrci.planning.problem import Problem
from mrci.regression.estimate import Estimate
from mrci.regression.rows import KeptRows
from mrci.selection.backward import jacobians
from mrci.selection.forward import final_weights
from mrci.variance import covariance
from mrci.variance.inference import Inference, Statistic
from mrci.variance.leverage import Leverages


@dataclass(frozen=True)
class CompletedRows:
    """The design of every row, seen or not, at the shifted coefficients."""

    problem: Problem
    estimate: Estimate

    @classmethod
    def of(cls, base: Inference, coef: FloatArray) -> CompletedRows:
        plan, found = base.problem.plan, base.estimate
        branches = tuple(replace(each, path=tuple(to_arm(each))) for each in plan.branches)
        problem = replace(base.problem, plan=Plan(plan.selections, branches))
        rows, everyone = KeptRows(problem, found.sample), Traced(found.sample.weights)
        weights = [final_weights(found.weighted, everyone, each.kept) for each in branches]
        fit = replace(found.fit, coef=coef)
        return cls(problem, replace(found, rows=rows, branch_weights=weights, fit=fit))

    @cached_property
    def _leverages(self) -> Leverages:
        return covariance.leverages_of(self.problem, self.estimate)

    def deviations(self, influence: FloatArray) -> FloatArray:
        problem, estimate = self.problem, self.estimate
        return covariance.corrected_deviations(problem, estimate, influence, self._leverages)

    def degrees(self, contrasts: FloatArray) -> FloatArray:
        exact = np.zeros(len(self.estimate.weights), dtype=bool)
        return covariance.degrees_of_freedom(
            self.problem, self.estimate, self._leverages, contrasts, exact
        )


def with_settled_rows(
    base: Inference, shifts: Shifts, statistic: Statistic, notices: Notices
) -> Estimated:
    """The statistic at each of the shifts' points, by the sandwich.

    θ' has the influence of θ and a direct one. The share of the gaps that are settled is the share
    of the direct one that is enlarged for leverage. The statistic's own direct part is not.
    """
    problem, fitted, share = base.problem, base.estimate, shifts.settled
    fitter, ids = problem.fitter(fitted.sample, dict(fitted.fits), traced=True), fitted.sample.ids

    def linearised(result: Traced, coef: Traced) -> tuple[FloatArray, FloatArray]:
        """The slopes (k, P) and the direct influence (n, k)."""
        bars, k = jacobians(result, [coef, fitter.weights], len(ids)), np.size(result.value)
        direct = bars.get(fitter.weights, np.zeros((k, 1))) * fitter.weights.value
        return bars.get(coef, np.zeros((k, len(coef.value)))), direct.T

    coef, values, roots, every_slope = source(fitted.fit.coef), [], [], []
    for shifted in shifts.coefficients(coef, fitter, notices):
        slopes, direct = linearised(shifted, coef)
        deviations = np.asarray(base.uncertainty.deviations) @ slopes.T
        deviations += (1 - share) * covariance.plain_deviations(problem, ids, direct)
        deviations += share * CompletedRows.of(base, shifted.value).deviations(direct)
        for result in statistic(at := source(shifted.value), fitter, notices):
            slopes, direct = linearised(result, at)
            values.append(np.ravel(result.value))
            roots.append(deviations @ slopes.T + covariance.plain_deviations(problem, ids, direct))
            every_slope.append(slopes)
    fitted.sample.forget()
    return Estimated(np.concatenate(values), triangle(np.hstack(roots)), np.vstack(every_slope))
