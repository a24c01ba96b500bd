"""Standard errors for beta_MR: chooses the method, and says where it cannot give one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.linalg import alone, depends_on, leverage, solve
from mrci.errors import MrciError, StandardErrorWarning, counted, quoted
from mrci.problem.notices import Notices
from mrci.problem.problem import Problem
from mrci.regression.estimate import Estimate
from mrci.variance import sandwich
from mrci.variance.bootstrap import Replicates, bootstrap


@dataclass(frozen=True)
class Uncertainty:
    root: FloatArray  # (k, p): the covariance is root' root; NaN in columns that have none
    description: str
    replicates: Replicates | None = None


def choose_method(problem: Problem, estimate: Estimate, notices: Notices) -> str | None:
    asked = problem.options.se
    if asked not in ("auto", "sandwich"):
        return asked
    obstacle = sandwich.obstacle(problem, estimate)
    if obstacle is None:
        return "sandwich"
    if asked == "sandwich":
        raise MrciError(f'The sandwich is not available here: {obstacle}. Pass se="bootstrap".')
    notices.note(f"Standard errors need the bootstrap here: {obstacle}.")
    return "bootstrap"


def not_estimable(problem: Problem, estimate: Estimate) -> BoolArray:
    """Coefficients that are collinear, lack complete cases, or run to infinity."""
    basis = problem.predictors.basis
    free = estimate.undetermined(problem.predictors)
    return basis.dropped | depends_on(basis.to_coefficients, free)


def measure(
    problem: Problem, estimate: Estimate, method: str | None, notices: Notices
) -> Uncertainty:
    names = np.array(problem.predictors.design.names)
    if method is None:
        return Uncertainty(np.full((1, len(names)), np.nan), "none (se=None)")
    mapping = problem.predictors.basis.to_coefficients
    unknown = not_estimable(problem, estimate)
    single = depends_on(mapping, _resting_on_one_row(problem, estimate)) & ~unknown
    if single.any():
        notices.warn(
            f"No standard error for {quoted(names[single])}: the estimate rests on a single row "
            "(leverage 1), as with a level that has one complete case. Merge rare levels.",
            StandardErrorWarning,
        )
    if caveat := estimate.loss.inference_caveat(estimate.weights):
        notices.warn(f"The standard errors are unreliable: {caveat}", StandardErrorWarning)
    replicates = None
    root: FloatArray
    if method == "sandwich":
        root = sandwich.sandwich(problem, estimate) @ mapping.T
        description = "stacked sandwich" if problem.adjusts else "sandwich (HC3)"
    else:
        replicates = bootstrap(problem, estimate)
        root = replicates.covariance_root()
        description = _report(replicates, names, unknown | single, notices)
    return Uncertainty(np.where(unknown | single, np.nan, root), description, replicates)


def _resting_on_one_row(problem: Problem, estimate: Estimate) -> FloatArray:
    x = estimate.sample.complete_cases.linear(problem.predictors).x
    directions = solve(x.T @ x, np.eye(x.shape[1])) @ x[alone(leverage(x, np.ones(len(x))))].T
    return directions / np.linalg.norm(directions, axis=0)


def _report(replicates: Replicates, names: np.ndarray, excused: BoolArray, notices: Notices) -> str:
    succeeded, failed = len(replicates.coefs), replicates.failures.total()
    total = counted(succeeded + failed, "replicate")
    if failed:
        cause, count = replicates.failures.most_common(1)[0]
        notices.warn(
            f"{failed:,} of the bootstrap's {total} failed. The standard errors rest on the other "
            f"{succeeded:,} and may be too small. The commonest cause, in {count:,}: {cause}",
            StandardErrorWarning,
        )
    absent = np.isnan(replicates.coefs) & ~excused
    if absent.any():
        notices.warn(
            f"{absent.any(axis=1).sum():,} of the bootstrap's {total} could not estimate "
            f"{quoted(names[absent.any(axis=0)])}, from a lost level or separation. Those standard "
            "errors rest on the other replicates and may be too small. Merge rare levels.",
            StandardErrorWarning,
        )
    stuck = replicates.mostly_equal() & ~excused
    if stuck.any():
        notices.warn(
            f"Most of the bootstrap's {total} give one value for {quoted(names[stuck])}, as when "
            "a quantile falls on a tie. Normal limits and p-values do not apply there: read "
            "bootstrap_params instead.",
            StandardErrorWarning,
        )
    if replicates.relaxed:
        notices.note(
            f"The weights were relaxed in {replicates.relaxed:,} of the bootstrap's {total}."
        )
    return f"bootstrap, {total}" + (f" ({failed:,} failed)" if failed else "")
