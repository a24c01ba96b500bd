"""The rows of the equation: each branch's kept units, one branch below the other."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from mrci.arrays import FloatArray, IntArray
from mrci.core.blocks import Moving, Products, root, weighted_sum
from mrci.core.glm import Fit, Linear
from mrci.core.linalg import inverse_of, null_space, times
from mrci.core.sampling import sums_by
from mrci.core.tracing import Pull, Traced, deferred
from mrci.equations.base import Equation
from mrci.models.sample import Sample
from mrci.planning.problem import Problem
from mrci.thresholds import THRESHOLDS


class KeptRows:
    def __init__(self, problem: Problem, sample: Sample) -> None:
        self.sample, self.branches = sample, problem.plan.branches
        self.predictors, self._beside = problem.predictors, problem.options.equation.beside

    def __getstate__(self) -> dict[str, Any]:
        return {
            name: self.__dict__[name] for name in ("sample", "branches", "predictors", "_beside")
        }

    @property
    def parts(self) -> list[Sample]:
        return [branch.rows(self.sample) for branch in self.branches]

    @cached_property
    def units(self) -> IntArray:
        """Each row's position in the sample."""
        return np.concatenate([self.sample.positions(branch.kept) for branch in self.branches])

    @cached_property
    def y(self) -> FloatArray:
        """(m,), or (m, c) for a response of several columns."""
        y = self._stacked([self.sample.column(branch.response) for branch in self.branches])
        beside = ([part.column(name) for part in self.parts] for name in self._beside)
        return np.column_stack([y, *map(np.concatenate, beside)]) if self._beside else y

    def _stacked(self, columns: Sequence[FloatArray]) -> FloatArray:
        """From each branch's values on all units to a value per row."""
        pairs = zip(columns, self.branches, strict=True)
        parts = [self.sample.pick(column, branch.kept) for column, branch in pairs]
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    @cached_property
    def design(self) -> Linear:
        designs = [part.linear(self.predictors) for part in self.parts]
        if len(designs) == 1:
            return designs[0]
        x = np.hstack([design.x.T for design in designs]).T
        has_offset = self.predictors.has_offset
        return Linear(x, np.concatenate([d.offset for d in designs]) if has_offset else 0.0)

    @cached_property
    def free_directions(self) -> FloatArray:
        return null_space(self.design.x)

    def shares(self, weights: Sequence[Traced]) -> FloatArray:
        """From each branch's weights on all units to the rows' shares of their total."""
        joined = self._stacked([each.value for each in weights])
        return joined / joined.sum()

    def solved(
        self, equation: Equation, weights: Sequence[Traced], added: Traced, start: FloatArray | None
    ) -> tuple[Fit, Traced, bool]:
        """θ that solves Σ w U(θ) + added = 0; the same with its derivative, which is
        dθ = A⁻¹ (Σ U dw + d added); and False if it has no root until `added` is left out."""
        shares, total = self.shares(weights), sum(each.value.sum() for each in weights)
        fit, is_added = equation.solve(self.design, self.y, shares, start), True
        if np.any(added.value) and (fit.converged or fit.separated is not None):
            # Nothing can be added along coefficients that the rows leave free or send to infinity.
            free = self.undetermined(fit)
            axes = np.linalg.qr(equation.lifted(free))[0]
            added = added.mapped(np.eye(len(axes)) - axes @ axes.T)
            moved = equation.solve(self.design, self.y, shares, fit.coef, added.value / total)
            is_added = moved.converged and not self.has_run_away(equation, fit, moved)
            fit, added = (replace(fit, coef=moved.coef), added) if is_added else (fit, Traced(0.0))
        fit = replace(fit, coef=equation.settled(self.predictors, fit.coef, self.free_directions))

        def trace() -> Pull:
            factors, inverse = self._linearised(equation, shares, fit.coef)
            sums: list[Pull] = [lambda bar: [(added, bar.copy())]]
            stop = 0
            for branch, own in zip(self.branches, weights, strict=True):
                rows, whole = (
                    self.sample.positions(branch.kept),
                    np.zeros((len(factors), len(own.value))),
                )
                whole[:, rows] = factors[:, stop : (stop := stop + len(rows))]
                designs = equation.designs(self.sample.view(branch.view).moving(self.predictors))
                scores = designs.scores([Traced(each) for each in whole])
                if len(designs) > 1 and not scores.live:  # Each pass then reads one array.
                    scores = Products((Moving(scores.values()), Traced(1.0)))
                sums.append(weighted_sum(scores, own, self.sample.mask(branch.kept)))
            return root(sums, inverse / total)

        return fit, deferred(fit.coef, weights, trace), is_added

    def undetermined(self, fit: Fit) -> FloatArray:
        """Directions of the design's coefficients that the rows leave free or send to infinity."""
        if fit.separated is None:
            return self.free_directions
        return null_space(self.design.x[~fit.separated])

    def unpredictable(self, fit: Fit) -> FloatArray:
        """Those of them along which a prediction means nothing. At a separation it is the limit."""
        return self.free_directions

    def has_run_away(self, equation: Equation, before: Fit, after: Fit) -> bool:
        """Newton's method also comes to rest where an offset leaves a bounded score no root."""
        if (
            equation.quadratic
            or not equation.is_smooth
            or (equation.family and not equation.family.keeps_range)
        ):
            return False
        old, new = (np.array(equation.etas(self.design, each.coef)) for each in (before, after))
        change = new - old
        change = change if before.separated is None else change[:, ~before.separated]
        return bool(np.abs(change).max(initial=0) > THRESHOLDS.runaway)

    def _linearised(
        self, equation: Equation, shares: FloatArray, coef: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The factors r_j (indices, m), and the inverse of A = -Σ w ∂U/∂θ."""
        factors = equation.at_estimate(self.y, equation.etas(self.design, coef), shares)
        return np.array(factors[0]), inverse_of(equation.totals(self.design, factors, shares)[1])

    def known_influence(
        self, equation: Equation, shares: FloatArray, coef: FloatArray
    ) -> FloatArray:
        """Each unit's A⁻¹ w U (n, P): its influence if the weights were not fitted."""
        factors, inverse = self._linearised(equation, shares, coef)
        designs = equation.designs(self.design)
        scores = designs.scores([Traced(each * shares) for each in factors]).values()
        return times(sums_by(self.units, scores, len(self.sample)), inverse)
