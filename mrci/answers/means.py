"""Adjusted means: set some columns in every row, predict, and average over the population."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrci.answers.estimated import Estimated, estimated
from mrci.answers.grid import Cell, MeansGrid, branch_labels
from mrci.answers.population import Path, path_to, population_weights
from mrci.arrays import BoolArray
from mrci.core.blocks import Moving, glm_mean
from mrci.core.glm import Linear, mean_slope
from mrci.core.linalg import depends_on, solve, take_rows
from mrci.core.tracing import Traced
from mrci.equations.base import Equation
from mrci.errors import MrciError, NotEstimableWarning, quoted
from mrci.formula import Table, read_table
from mrci.inputs.groups import Groups
from mrci.models.fitter import Fitter
from mrci.models.store import patched
from mrci.notices import Notices
from mrci.outcomes.base import RowFunction
from mrci.planning.problem import Problem
from mrci.selection.selection import Branch
from mrci.variance.inference import Inference

# The slope of a mean in its linear predictor, at the edge of its range.
_FLAT = 1e-5


@dataclass(frozen=True)
class _Part:
    """A cell in one branch. The arrays are of all the problem's units."""

    branch: Branch
    path: Path
    design: Linear
    group: BoolArray
    is_estimable: bool
    # With gaps: the linear predictor as a function of a row's own design, for outcome models.
    through_own: Linear | None


def adjusted_means(inference: Inference, grid: MeansGrid, notices: Notices) -> Estimated:
    cells, designs = grid.cells, _Designs(inference)
    parts = [[designs.part(cell, b) for b in _branches(inference.problem, cell)] for cell in cells]
    parts = [[part for part in own if part.group.any()] for own in parts]
    usable = np.array([bool(own) and all(part.is_estimable for part in own) for own in parts])
    if not usable.all():
        names = [
            ", ".join(f"{column} = {value}" for column, value in cell.group + cell.settings)
            for cell, fine in zip(cells, usable, strict=True)
            if not fine
        ]
        message = (
            f"The mean is not estimable for {quoted(names)}: the group is empty, or some rows "
            "would be unlike any complete case, as when a level is separated or lies within "
            "another column's. Merge rare levels, or use by= for a column that cannot be set."
        )
        if not usable.any():
            raise MrciError(message)
        notices.warn(message, NotEstimableWarning)
    chosen = [own for own, fine in zip(parts, usable, strict=True) if fine]
    statistic = partial(_means, inference.problem, inference.estimate.equation, chosen)
    found = estimated(inference, statistic, notices).combined(np.eye(len(cells))[:, usable])
    unknown = np.where(usable, 1.0, np.nan)
    return Estimated(found.values * unknown, found.root * unknown, found.slopes)


def _branches(problem: Problem, cell: Cell) -> list[Branch]:
    """A cell that names an arm or a visit is that branch's. Otherwise the branches count alike."""
    labels = branch_labels(problem)
    named = [pair for pair in cell.settings + cell.group if pair[1] in labels.get(pair[0], ())]
    return [b for b in problem.plan.branches if all(pair in b.labels for pair in named)]


class _Designs:
    def __init__(self, inference: Inference) -> None:
        self._problem, self._estimate = inference.problem, inference.estimate
        self._undetermined = inference.estimate.undetermined()
        self._built: dict[Hashable, tuple[Linear, BoolArray, BoolArray]] = {}

    def part(self, cell: Cell, branch: Branch) -> _Part:
        problem = self._problem
        rows, labels = problem.sample.view(branch.view), branch_labels(problem)
        settings = tuple(pair for pair in cell.settings if pair not in branch.labels)
        needed = [c for c in problem.predictors.columns if c not in dict(settings)]
        # A complete-case analysis stands for the complete cases.
        path = path_to(problem, branch, needed) if problem.plan.adjusts else branch.path
        if (branch, settings) not in self._built:
            self._built[branch, settings] = self._design(_with(problem, rows.table, dict(settings)))
        design, unlike, at_edge = self._built[branch, settings]
        group = np.ones(len(rows), dtype=bool)
        for name, label in cell.group:
            if name not in labels:
                groups = Groups.of(problem.rows.table, name)
                group &= groups.codes(rows.table) == groups.labels.index(label)
        kept = group & problem.sample.mask(path[-1].kept if path else branch.population)
        through_own = self._through_own(branch, design) if path else None
        group &= kept.any()
        is_estimable = not (unlike & kept).any() and not at_edge[kept].all()
        return _Part(branch, path, design, group, is_estimable, through_own)

    def _design(self, table: Table) -> tuple[Linear, BoolArray, BoolArray]:
        """With a stand-in where there are gaps; the rows that the fit cannot predict; and those
        that separation takes to the edge of the range, which can count in an average of others.
        """
        predictors, fitted = self._problem.predictors, self._estimate
        matrix = predictors.design.build(table)
        design = patched(predictors.linear(matrix))
        at_edge = undetermined = depends_on(design.x, self._undetermined)
        if undetermined.any():
            at_edge = undetermined & ~depends_on(design.x, fitted.rows.free_directions)
            if fitted.equation.family:
                at_edge &= (
                    abs(mean_slope(fitted.equation.family, design.eta(fitted.fit.coef))) < _FLAT
                )
        unlike = (undetermined & ~at_edge) | predictors.basis.breaks_collinearity(matrix.values)
        return design, unlike, at_edge

    def _through_own(self, branch: Branch, design: Linear) -> Linear:
        """Exact if the formula has the margins of its interactions."""
        sample = self._problem.sample
        own = sample.view(branch.view).linear(self._problem.predictors)
        rows = sample.positions(branch.kept)
        x = take_rows(own.x, rows)
        mapping = solve(x.T @ x, x.T @ take_rows(design.x, rows))
        return Linear(mapping, np.nan_to_num(design.offset - own.offset + np.zeros(len(sample))))


def _with(problem: Problem, table: Table, settings: dict[str, Hashable]) -> Table:
    schedule = problem.layout.schedule
    by_visit = set(schedule.by_visit if schedule else ()) & set(problem.predictors.columns)
    if schedule and schedule.column in settings and (others := by_visit - set(settings)):
        raise MrciError(
            f'"{schedule.column}" has no visit {settings[schedule.column]!r}, so nothing says '
            f"what {quoted(sorted(others))} would be there. Name one of the visits "
            f"({quoted(schedule.labels)}), or set those columns too."
        )
    if not settings:
        return table
    one = read_table({name: [value] for name, value in settings.items()}, "at=")
    columns = {name: one.unchecked(name).with_times_as_levels() for name in settings}
    return table.replace(
        {name: replace(c, values=np.repeat(c.values, table.n_rows)) for name, c in columns.items()}
    )


def _means(
    problem: Problem,
    equation: Equation,
    cells: list[list[_Part]],
    coef: Traced,
    fitter: Fitter,
    notices: Notices,
) -> Iterator[Traced]:
    ids = fitter.sample.ids
    for parts in cells:
        total = size = Traced(0.0)
        for part in parts:
            function = RowFunction(partial(_expected_fit, equation, part, ids, coef), [coef])
            weights = population_weights(
                problem, part.branch, part.path, fitter, notices, function, group=part.group[ids]
            )
            offset = part.design.offset
            offset = offset if isinstance(offset, float) else offset[ids]
            design = Moving(take_rows(part.design.x, ids), offset)
            total += weights.dot(_fitted(equation, design.times(coef)))
            size += weights.dot(np.ones(len(ids)))
        if not size.value:
            raise MrciError("A group has no row.")
        yield total / size


def _expected_fit(
    equation: Equation,
    part: _Part,
    ids: np.ndarray,
    coef: Traced,
    own: Moving,
    units: np.ndarray | slice,
) -> Traced:
    assert part.through_own is not None
    eta = own.times(Moving(part.through_own.x).times(coef))
    return _fitted(equation, eta + np.asarray(part.through_own.offset)[ids][units])


def _fitted(equation: Equation, eta: Traced) -> Traced:
    return glm_mean(equation.family, eta) if equation.family else eta
