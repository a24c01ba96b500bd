"""Weights for averaging a function of the covariates over the population of a branch.

Without gaps in the covariates these are the sampling weights. With gaps, the selections run again,
and balance what each outcome model expects of that function.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Moving, Products
from mrci.core.tracing import Bars, Traced, derived, propagate
from mrci.errors import InfeasibleWarning
from mrci.models.fitter import Fitter
from mrci.notices import Notices
from mrci.outcomes.joint_nodes import Imputation, JointLaw, Nodes
from mrci.outcomes.sequential_path import expectations
from mrci.planning.problem import Problem
from mrci.selection.forward import forward
from mrci.selection.moments import Moments
from mrci.selection.selection import Branch, Selection

Path = Sequence[Selection]


@dataclass(frozen=True)
class Function:
    """From a design, and the units that its rows belong to, to a value for each row."""

    of: Callable[[Moving, np.ndarray | slice], Traced]
    inputs: Sequence[Traced]  # What else it depends on.
    by_design: bool = False  # Whether it is x times the value that will be averaged.


def path_to(problem: Problem, branch: Branch, columns: Collection[str]) -> Path:
    """The fewest of the branch's selections after which every kept unit has these columns."""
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
    function: Function | None = None,
    group: BoolArray | bool = True,
) -> Traced:
    """Zero outside the `group`."""
    sample = fitter.sample
    if not path:
        return fitter.weights * (sample.mask(branch.population) * group * 1.0)

    def moments(selection: Selection) -> list[Moments]:
        counted = Traced(sample.mask(branch.counted_at(selection.kept)) * group * 1.0)
        found = [Moments.of_column(("group", ""), "", counted)]
        for design, values in _expected(problem, branch, selection, fitter, function):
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


def _expected(
    problem: Problem,
    branch: Branch,
    selection: Selection,
    fitter: Fitter,
    function: Function | None,
) -> Iterator[tuple[Moving | None, Traced]]:
    """Each outcome model's expectation of the `function`, given what is known at the selection."""
    if function is None:
        return
    for outcome in problem.plan.outcome.values():
        if isinstance(outcome, JointLaw):
            yield None, _over_nodes(problem, Imputation(outcome, fitter, fitter.sample), function)
            continue
        own = [each for each in outcome.expected[branch] if each.selection is selection]
        for each in expectations(own, branch, problem.predictors, fitter)[:-1]:
            yield each.design, function.of(each.design, slice(None))


def _over_nodes(problem: Problem, imputation: Imputation, function: Function) -> Traced:
    """The nodes are made again for the backward pass, a block at a time, to bound the memory."""
    inputs = [*imputation.inputs, *function.inputs]

    def on(nodes: Nodes) -> Traced:
        return function.of(nodes.sample.moving(problem.predictors), nodes.positions)

    def pull(bar: FloatArray) -> Bars:
        for nodes in imputation:
            seeds = [(on(nodes) * nodes.weights, bar[:, nodes.positions])]
            yield from propagate(seeds, inputs).items()

    values = np.concatenate([nodes.average(on(nodes).value) for nodes in imputation])
    return derived(values, inputs, pull)
