"""Adjusted means: set some columns in every row, predict, and average over the population."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from mrci.answers.cells import CellCounts
from mrci.answers.edges import Edges
from mrci.answers.estimated import Estimated
from mrci.answers.filled_population import SetDesign, three_steps
from mrci.answers.grid import Cell, MeansGrid, branch_labels, with_settings
from mrci.answers.population import Path, path_to, population_weights
from mrci.arrays import BoolArray
from mrci.core.blocks import Moving, glm_mean
from mrci.core.glm import Linear, mean_slope
from mrci.core.linalg import depends_on, solve, take_rows
from mrci.core.tracing import Traced
from mrci.equations.base import Equation
from mrci.errors import MrciError, NotEstimableWarning, quoted
from mrci.formula import Table
from mrci.inputs.groups import Groups
from mrci.models.fitter import Fitter
from mrci.models.store import patched
from mrci.notices import Notices
from mrci.outcomes.base import RowFunction
from mrci.planning.problem import Problem
from mrci.selection.selection import Branch
from mrci.variance.inference import Inference, Statistic

# The slope of a mean in its linear predictor, at the edge of its range.
_FLAT = 1e-5


@dataclass(frozen=True)
class _Part:
    """A cell in one branch. The arrays are of all the problem's units."""

    branch: Branch
    path: Path
    design: Linear
    group: BoolArray
    is_group_known: bool  # For everyone. If not, no selection can balance it.
    is_estimable: bool
    is_at_edge: bool  # Whether separation takes every prediction to the end of the range.
    # With gaps: the linear predictor as a function of a row's own design, for outcome models.
    through_own: Linear | None
    # With scattered gaps: the design under their law, and the columns that make the group.
    scattered: tuple[SetDesign, list[str]] | None = None


@dataclass(frozen=True)
class AdjustedMeans:
    """The `statistic` gives the means of the cells that are `computed`."""

    statistic: Statistic
    computed: BoolArray
    edges: Edges

    @classmethod
    def of(
        cls, inference: Inference, grid: MeansGrid, counts: CellCounts, notices: Notices
    ) -> AdjustedMeans:
        problem, cells, designs = inference.problem, grid.cells, _Designs(inference)
        parts = [[designs.part(cell, b) for b in _branches(problem, cell)] for cell in cells]
        parts = [[part for part in own if part.group.any()] for own in parts]
        usable = np.array([bool(own) and all(part.is_estimable for part in own) for own in parts])
        at_edge = usable & np.array([all(part.is_at_edge for part in own) for own in parts])
        offsets = {
            k: np.concatenate([(p.design.offset + 0.0 * p.group)[p.group] for p in parts[k]])
            for k in np.flatnonzero(at_edge).tolist()
        }
        edges = Edges.of(inference, cells, counts, offsets)
        computed = usable & ~at_edge
        if not (known := computed | edges.holds).all():
            names = [cell.name for cell, fine in zip(cells, known, strict=True) if not fine]
            message = (
                f"The mean is not estimable for {quoted(names)}: the group is empty, or some rows "
                "would be unlike any complete case, as when a level is separated or lies within "
                "another column's. Merge rare levels, or use by= for a column that cannot be set."
            )
            if not known.any():
                raise MrciError(message)
            notices.warn(message, NotEstimableWarning)
        chosen = [own for own, fine in zip(parts, computed, strict=True) if fine]
        return cls(partial(_means, problem, inference.estimate.equation, chosen), computed, edges)

    def in_cells(self, found: Estimated) -> Estimated:
        """From the statistic's results to one for each cell."""
        found = found.combined(np.eye(len(self.computed))[:, self.computed])
        values = np.where(self.computed, found.values, self.edges.values)
        return Estimated(values, found.root + 0 * values, found.slopes)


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
        groups = [name for name, _ in cell.group if name not in labels]
        # A complete-case analysis stands for the complete cases.
        path = path_to(problem, branch, needed) if problem.plan.adjusts else branch.path
        scattered = None
        if problem.plan.law and not rows.has([*needed, *groups]).all():
            table = with_settings(problem, rows.table, dict(settings))
            scattered = SetDesign.of(problem, table, dict(settings)), groups
        if (branch, settings) not in self._built:
            self._built[branch, settings] = self._design(
                with_settings(problem, rows.table, dict(settings))
            )
        design, unlike, at_edge = self._built[branch, settings]
        group = np.ones(len(rows), dtype=bool)
        for name, label in cell.group:
            if name not in labels:
                own = Groups.of(problem.rows.table, name)
                group &= own.codes(rows.table) == own.labels.index(label)
        kept = group & problem.sample.mask(path[-1].kept if path else branch.population)
        through_own = self._through_own(branch, design) if path else None
        group &= kept.any()
        is_estimable, is_at_edge = not (unlike & kept).any(), bool(at_edge[kept].all())
        is_known = bool(rows.has(groups).all())
        return _Part(
            branch, path, design, group, is_known, is_estimable, is_at_edge, through_own, scattered
        )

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
            if part.scattered:
                own, counted = _filled_total(problem, equation, part, coef, fitter)
                total, size = total + own, size + counted
                continue
            function = RowFunction(partial(_expected_fit, equation, part, ids, coef), [coef])
            group = part.group[ids]
            balanced = group if part.is_group_known else True
            weights = population_weights(
                problem, part.branch, part.path, fitter, notices, function, balanced
            )
            weights = weights if part.is_group_known else weights * (group * 1.0)
            offset = part.design.offset
            offset = offset if isinstance(offset, float) else offset[ids]
            design = Moving(take_rows(part.design.x, ids), offset)
            total += weights.dot(_fitted(equation, design.times(coef)))
            size += weights.dot(np.ones(len(ids)))
        if not size.value:
            raise MrciError("A group has no row.")
        yield total / size


def _filled_total(
    problem: Problem, equation: Equation, part: _Part, coef: Traced, fitter: Fitter
) -> tuple[Traced, Traced]:
    """The group's total of the predictions, and of the weights."""
    assert part.scattered is not None
    (design, groups), group = part.scattered, part.group[fitter.sample.ids] * 1.0
    total = size = Traced(0.0)
    for weights, filled in three_steps(problem, fitter, groups):
        own = design.given(filled)
        is_linear = equation.quadratic or not (equation.family and equation.family.keeps_range)
        nodes = [(1.0, own.mean.times(coef))] if is_linear else own.nodes(coef)
        mean = sum((_fitted(equation, eta) * mass for mass, eta in nodes), Traced(0.0))
        total, size = total + weights.dot(mean * group), size + weights.dot(group)
    return total, size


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
