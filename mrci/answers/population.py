"""Weights for averaging a function of the covariates over the population of a branch.

Without gaps in the covariates these are the sampling weights. With gaps, the selections run again,
and balance what each outcome model expects of that function.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from mrci.arrays import BoolArray
from mrci.core.blocks import Products
from mrci.core.tracing import Traced
from mrci.errors import InfeasibleWarning
from mrci.models.fitter import Fitter
from mrci.notices import Notices
from mrci.outcomes.base import RowFunction
from mrci.planning.problem import Problem
from mrci.selection.forward import forward
from mrci.selection.moments import Moments
from mrci.selection.selection import Branch, Selection

Path = Sequence[Selection]


def path_to(problem: Problem, branch: Branch, columns: Collection[str]) -> Path:
    """The fewest of the branch's selections after which every kept unit has these columns.

    With scattered gaps there are none: see `filled_population`.
    """
    if problem.plan.law:
        return ()
    sample = problem.sample
    lacking = ~sample.view(branch.view).has(columns)
    kept = [None, *(selection.kept for selection in branch.path)]
    enough = next(k for k, each in enumerate(kept) if not (lacking & sample.mask(each)).any())
    return branch.path[:enough]


def population_weights(
    problem: Problem,
    branch: Branch,
    path: Path,
    fitter: Fitter,
    notices: Notices,
    function: RowFunction | None = None,
    group: BoolArray | bool = True,
) -> Traced:
    """Zero outside the `group`."""
    sample = fitter.sample
    if not path:
        return fitter.weights * (sample.mask(branch.population) * group * 1.0)

    def moments(selection: Selection) -> list[Moments]:
        counted = Traced(sample.mask(branch.counted_at(selection.kept)) * group * 1.0)
        found = [Moments.of_column(("group", ""), "", counted)]
        for design, values in (
            each
            for outcome in problem.plan.outcome.values()
            if function
            for each in outcome.expectation(function, branch, selection, fitter)
        ):
            own = Moments.of_column(("outcome", ""), "", values * counted)
            if function and function.by_design and design is not None:
                block = Products((design, values * counted))
                own = replace(own, block=block, labels=[""] * design.x.shape[1])
            found.append(replace(own, scale=float(np.abs(values.value).mean()) or 1.0))
        return found if problem.plan.adjusts else []

    weighted = forward(
        problem.plan, path, fitter, replace(problem.rules, keeps_means=False), moments
    )
    if not all(each.balanced for each in weighted):
        notices.warn(
            "No weights on the rows that have the covariates stand exactly for the whole "
            "population, so the averages use relaxed ones. Use fewer working models or groups.",
            InfeasibleWarning,
        )
    return weighted[-1].weights * (sample.mask(branch.counted_at(path[-1].kept)) * group * 1.0)
