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
        self, equation: Equation, weights: Sequence[Traced], start: FloatArray | None
    ) -> tuple[Fit, Traced]:
        """θ that solves Σ w U(θ) = 0, and the same with its derivative, dθ = A⁻¹ Σ U dw."""
        fit = equation.solve(self.design, self.y, self.shares(weights), start)
        fit = replace(fit, coef=equation.settled(self.predictors, fit.coef, self.free_directions))

        def trace() -> Pull:
            factors, inverse = self._linearised(equation, self.shares(weights), fit.coef)
            sums, stop = [], 0
            for branch, own in zip(self.branches, weights, strict=True):
                rows, whole = (
                    self.sample.positions(branch.kept),
                    np.zeros((len(factors), len(own.value))),
                )
                whole[:, rows] = factors[:, stop : (stop := stop + len(rows))]
                designs = equation.designs(self.sample.view(branch.view).moving(self.predictors))
                scores = Products(*zip(designs, map(Traced, whole), strict=True))
                sums.append(weighted_sum(scores, own, self.sample.mask(branch.kept)))
            return root(sums, inverse / sum(each.value.sum() for each in weights))

        return fit, deferred(fit.coef, weights, trace)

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
        designs = equation.designs(Moving.of(self.design))
        scores = Products(*zip(designs, map(Traced, factors * shares), strict=True)).values()
        return times(sums_by(self.units, scores, len(self.sample)), inverse)
