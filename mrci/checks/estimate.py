"""Reasons to doubt the fit of the formula itself."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from mrci.checks.balance import check_balance
from mrci.checks.models import follows_from_regions
from mrci.checks.wording import models_named, terms_named
from mrci.core.linalg import depends_on
from mrci.equations.levels import LevelsEquation
from mrci.equations.negative_binomial import NegativeBinomialEquation
from mrci.errors import ConvergenceWarning, MrciError, NotEstimableWarning, counted, quoted
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.regression.estimate import Estimate

# Separated levels get only a note in a factor with so many, and up to this share of the rows.
_MANY_LEVELS, _FEW_ROWS = 10, 0.1
_USE_FEWER_TERMS = "Use fewer terms, and look for extreme values in the columns."
_USE_ANOTHER_LINK = (
    "This link lets the mean leave its range, and the best fit may lie on the edge. For ratios use "
    'family="poisson", and for differences family="gaussian": their standard errors are robust.'
)


def check_estimate(problem: Problem, estimate: Estimate, notices: Notices) -> None:
    check_balance(problem, estimate.weighted, "beta_MR", notices, problem.options.relax)
    _require_every_level(problem, estimate)
    if not estimate.fit.converged and estimate.fit.separated is None:
        raise MrciError(
            f"The fit of the formula ({estimate.equation.label}) did not converge. "
            + (_USE_FEWER_TERMS if problem.options.family.keeps_range else _USE_ANOTHER_LINK)
        )
    imputed = estimate.imputed.items()
    if stuck := [problem.plan.outcome[key].label for key, own in imputed if not own.converged]:
        notices.warn(
            f"{models_named(stuck)} imputes values on which the "
            "formula's fit did not converge, so that model may not protect the result. Check "
            "that its family keeps to the response's range.",
            ConvergenceWarning,
        )
    names, mapping = np.array(estimate.parameters.names), estimate.parameters.to_reported
    free = depends_on(mapping, estimate.equation.lifted(estimate.rows.free_directions))
    if free.any():
        columns = _columns_of(problem, names[free])
        message = (
            f"The complete cases cannot estimate {terms_named(names[free].tolist(), columns)}, as "
            "when a level has none. Those coefficients are NaN, and so are predictions that need "
            "them. Merge rare levels, or remove the term."
        )
        if follows_from_regions(problem, columns, notices):
            notices.note(message)
        else:
            notices.warn(message, NotEstimableWarning)
    if estimate.fit.separated is not None:
        infinite = depends_on(mapping, estimate.equation.lifted(estimate.undetermined())) & ~free
        rows = counted(estimate.fit.separated.sum(), "row")
        cause = f"it predicts {rows} with certainty, so there is no finite estimate of"
        if isinstance(estimate.equation, LevelsEquation):
            cause = (
                f'in {rows} it rules out a level of "{problem.response.name}", which sends some '
                "coefficients to infinity. So there is no estimate of"
            )
        lost = terms_named(names[infinite].tolist(), _columns_of(problem, names[infinite]))
        message = f"The formula separates the data: {cause} {lost}."
        if not infinite.all() and (column := _uniform_sites(problem, estimate)):
            notices.note(
                f'{message} Those rows are whole levels of "{column}" in which the response never '
                "varies, as happens by chance among many small sites. They say little about the "
                "other coefficients, which stand."
            )
        else:
            notices.warn(f"{message} Merge rare levels, or remove the term.", ConvergenceWarning)
    if isinstance(estimate.equation, NegativeBinomialEquation) and not estimate.fit.coef[-1]:
        notices.note(
            f'"{problem.response.name}" varies no more than Poisson counts do, so alpha is 0 and '
            'this is the Poisson fit. Pass family="poisson" to leave alpha out.'
        )


def _uniform_sites(problem: Problem, estimate: Estimate) -> str | None:
    """In a trial: a factor with many levels, a few of which are all that separates."""
    separated, schedule = estimate.fit.separated, problem.layout.schedule
    assert separated is not None
    if not schedule or estimate.equation.levels or separated.mean() > _FEW_ROWS:
        return None
    for name in problem.layout.steady(problem.predictors.columns):
        values = np.concatenate([part.column(name) for part in estimate.rows.parts])
        is_factor = name in problem.factor_columns or estimate.sample.table.unchecked(name).levels
        is_whole = np.array_equal(np.isin(values, values[separated]), separated)
        if is_factor and is_whole and len(np.unique(values)) >= _MANY_LEVELS:
            return name
    return None


def _columns_of(problem: Problem, names: Iterable[str]) -> set[str]:
    design = problem.predictors.design
    sources = dict(zip(design.names, design.sources, strict=True))
    return {column for name in names for column in sources.get(name, ())}


def _require_every_level(problem: Problem, estimate: Estimate) -> None:
    equation, name = estimate.equation, problem.response.name
    if estimate.fit.converged or not isinstance(equation, LevelsEquation):
        return
    if (absent := ~np.isin(equation.support, estimate.rows.y)).any():
        raise MrciError(
            f"No complete case of the fit has {quoted(np.array(equation.response.texts)[absent])} "
            f'for "{name}". Merge that level with another, or take out of the formula a column '
            "that those rows lack."
        )
