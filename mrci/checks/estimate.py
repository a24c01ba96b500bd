"""Reasons to doubt the fit of the formula itself."""

from __future__ import annotations

import numpy as np

from mrci.checks.balance import check_balance
from mrci.core.linalg import depends_on
from mrci.errors import ConvergenceWarning, MrciError, NotEstimableWarning, counted, quoted
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.regression.estimate import Estimate

_USE_FEWER_TERMS = "Use fewer terms, and look for extreme values in the columns."
_USE_ANOTHER_LINK = (
    "This link lets the mean leave its range, and the best fit may lie on the edge. For ratios use "
    'family="poisson", and for differences family="gaussian": their standard errors are robust.'
)


def check_estimate(problem: Problem, estimate: Estimate, notices: Notices) -> None:
    check_balance(problem, estimate.weighted, "beta_MR", notices, problem.options.relax)
    if not estimate.fit.converged and estimate.fit.separated is None:
        raise MrciError(
            f"The fit of the formula ({estimate.equation.label}) did not converge. "
            + (_USE_FEWER_TERMS if problem.options.family.keeps_range else _USE_ANOTHER_LINK)
        )
    for key, optimum in estimate.imputed.items():
        if not optimum.converged:
            notices.warn(
                f"{problem.plan.outcome[key].label} imputes values on which the "
                "formula's fit did not converge, so that model may not protect the result. Check "
                "that its family keeps to the response's range.",
                ConvergenceWarning,
            )
    names, mapping = np.array(estimate.parameters.names), estimate.parameters.to_reported
    free = depends_on(mapping, estimate.equation.lifted(estimate.rows.free_directions))
    if free.any():
        notices.warn(
            f"The complete cases cannot estimate {quoted(names[free])}, as when a level has none. "
            "Those coefficients are NaN, and so are predictions that need them. Merge rare "
            "levels, or remove the term.",
            NotEstimableWarning,
        )
    if estimate.fit.separated is not None:
        infinite = depends_on(mapping, estimate.equation.lifted(estimate.undetermined())) & ~free
        certain = counted(estimate.fit.separated.sum(), "row")
        notices.warn(
            f"The formula separates the data: it predicts {certain} with certainty, so there is "
            f"no finite estimate of {quoted(names[infinite])}. Merge rare levels, or remove the "
            "term.",
            ConvergenceWarning,
        )
