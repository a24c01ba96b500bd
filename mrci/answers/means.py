"""Adjusted means: set some columns in every row, predict, and average over the population."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from mrci.answers.cells import CellCounts
from mrci.answers.edges import Edges
from mrci.answers.estimated import Estimated
from mrci.answers.filled_population import SetDesign, filled_and_corrected
from mrci.answers.grid import Cell, MeansGrid, branch_labels, with_settings
from mrci.answers.population import Path, path_to, population_weights
from mrci.arrays import BoolArray
from mrci.core.blocks import Moving
from mrci.core.glm import Linear, mean_slope, rows_of
from mrci.core.linalg import depends_on, solve, take_rows
from mrci.core.traced_algebra import total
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
    # For each level, or just one: whether separation takes every prediction to the range's end.
    is_at_edge: BoolArray
    # With gaps: the θ and the added offset that give these predictions from a row's own design.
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
        equation = inference.estimate.equation
        # The cells that differ only in the response's level share their parts.
        keys = [replace(cell, level=()) for cell in cells]
        shared = {key: designs.parts(key) for key in dict.fromkeys(keys)}
        parts, levels = [shared[key] for key in keys], [c.position(equation.levels) for c in cells]
        usable = np.array([bool(own) and all(part.is_estimable for part in own) for own in parts])
        at_edge = usable & np.array(
            [all(p.is_at_edge[k] for p in own) for own, k in zip(parts, levels, strict=True)]
        )
        offsets = {
            k: np.concatenate([(p.design.offset + 0.0 * p.group)[p.group] for p in parts[k]])
            for k in np.flatnonzero(at_edge).tolist()
        }
        edges = Edges.of(inference, cells, counts, offsets)
        computed = usable & ~at_edge
        if not (known := computed | edges.holds).all():
            names = [c.name or "All" for c, fine in zip(cells, known, strict=True) if not fine]
            message = (
                f"The mean is not estimable for {quoted(names)}: the group is empty, or some rows "
                "would be unlike any complete case, as when a level is separated or lies within "
                "another column's. Merge rare levels, or use by= for a column that cannot be set."
            )
            if not known.any():
                raise MrciError(message)
            notices.warn(message, NotEstimableWarning)
        order = list(shared)
        chosen = [(order.index(keys[k]), levels[k]) for k in np.flatnonzero(computed)]
        return cls(partial(_means, problem, equation, [*shared.values()], chosen), computed, edges)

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

    def parts(self, cell: Cell) -> list[_Part]:
        parts = (self._part(cell, branch) for branch in _branches(self._problem, cell))
        return [part for part in parts if part.group.any()]

    def _part(self, cell: Cell, branch: Branch) -> _Part:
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
        is_estimable, is_at_edge = not (unlike & kept).any(), np.all(at_edge[:, kept], axis=1)
        is_known = bool(rows.has(groups).all())
        return _Part(
            branch, path, design, group, is_known, is_estimable, is_at_edge, through_own, scattered
        )

    def _design(self, table: Table) -> tuple[Linear, BoolArray, BoolArray]:
        """With a stand-in where there are gaps; the rows that the fit cannot predict; and those
        that separation takes to the edge of the range (levels or 1, n), which can count in an
        average of others.
        """
        predictors, fitted = self._problem.predictors, self._estimate
        matrix = predictors.design.build(table)
        design = patched(predictors.linear(matrix))
        undetermined, equation = depends_on(design.x, self._undetermined), fitted.equation
        at_edge = np.tile(undetermined, (len(equation.levels) or 1, 1))
        if undetermined.any():
            at_edge &= ~depends_on(design.x, fitted.rows.free_directions)
            if family := equation.fitted_family:
                means = equation.traced_fitted(Moving.of(design), Traced(fitted.fit.coef))
                with np.errstate(all="ignore"):
                    slopes = np.array([mean_slope(family, family.link(m.value)) for m in means])
                at_edge &= ~(abs(slopes) >= _FLAT)
        unlike = undetermined & ~at_edge.any(axis=0)
        unlike |= predictors.basis.breaks_collinearity(matrix.values)
        return design, unlike, at_edge

    def _through_own(self, branch: Branch, design: Linear) -> Linear:
        """Exact if the formula has the margins of its interactions."""
        sample = self._problem.sample
        own = sample.view(branch.view).linear(self._problem.predictors)
        rows = sample.positions(branch.kept)
        x = take_rows(own.x, rows)
        mapping = solve(x.T @ x, x.T @ take_rows(design.x, rows))
        lifted = self._estimate.equation.lifted
        places = lifted(np.eye(len(mapping)))  # Of the design's coefficients, in θ.
        of_coef = np.eye(len(places)) + (lifted(mapping) - places) @ places.T
        return Linear(of_coef, np.nan_to_num(design.offset - own.offset + np.zeros(len(sample))))


def _means(
    problem: Problem,
    equation: Equation,
    cells: list[list[_Part]],
    chosen: list[tuple[int, int]],
    coef: Traced,
    fitter: Fitter,
    notices: Notices,
) -> Iterator[Traced]:
    """The `chosen` pairs of a position among the `cells` and one among the levels."""

    # Each holds its rows for the backward pass, so it is kept only for other levels to use.
    @lru_cache(maxsize=len(cells) if equation.levels else 0)
    def of_cell(position: int) -> list[Traced]:
        by_part = [
            _filled_totals(problem, equation, part, coef, fitter)
            if part.scattered
            else _weighted_totals(problem, equation, part, coef, fitter, notices)
            for part in cells[position]
        ]
        means = []
        for pairs in zip(*by_part, strict=True):
            summed, size = map(total, zip(*pairs, strict=True))
            if not size.value:
                raise MrciError("A group has no row.")
            means.append(summed / size)
        # With gaps each share has its own weights, which leave their sum a little off 1.
        return [each / total(means) for each in means] if equation.levels else means

    return (of_cell(position)[level] for position, level in chosen)


def _weighted_totals(
    problem: Problem,
    equation: Equation,
    part: _Part,
    coef: Traced,
    fitter: Fitter,
    notices: Notices,
) -> list[tuple[Traced, Traced]]:
    """For each level, the group's total of the predictions, and of the weights."""
    ids, found = fitter.sample.ids, []
    group = part.group[ids]
    balanced = group if part.is_group_known else True
    design = Moving.of(rows_of(part.design, ids))
    for level, fitted in enumerate(equation.traced_fitted(design, coef)):
        function = RowFunction(partial(_expected_fit, equation, part, ids, coef, level), [coef])
        weights = population_weights(
            problem, part.branch, part.path, fitter, notices, function, balanced
        )
        weights = weights if part.is_group_known else weights * (group * 1.0)
        found.append((weights.dot(fitted), weights.dot(np.ones(len(ids)))))
    return found


def _filled_totals(
    problem: Problem, equation: Equation, part: _Part, coef: Traced, fitter: Fitter
) -> list[tuple[Traced, Traced]]:
    """The same with scattered gaps."""
    assert part.scattered is not None
    (design, groups), group = part.scattered, part.group[fitter.sample.ids] * 1.0
    steps, size = [], Traced(0.0)
    for weights, filled in filled_and_corrected(problem, fitter, groups):
        means = equation.averaged_fitted(design.given(filled), coef)
        steps.append([weights.dot(mean * group) for mean in means])
        size += weights.dot(group)
    return [(total(each), size) for each in zip(*steps, strict=True)]


def _expected_fit(
    equation: Equation,
    part: _Part,
    ids: np.ndarray,
    coef: Traced,
    level: int,
    own: Moving,
    units: np.ndarray | slice,
) -> Traced:
    assert part.through_own is not None
    design = replace(own, offset=own.offset + np.asarray(part.through_own.offset)[ids][units])
    return equation.traced_fitted(design, coef.mapped(part.through_own.x))[level]
