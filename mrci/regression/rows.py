"""The rows of the loss: each branch's kept units, one branch below the other."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.blocks import Moving
from mrci.core.glm import Linear
from mrci.core.linalg import null_space
from mrci.core.tracing import Traced
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample
from mrci.planning.problem import Problem


class KeptRows:
    def __init__(self, problem: Problem, sample: Sample) -> None:
        self.sample, self.branches = sample, problem.plan.branches
        self._predictors = problem.predictors

    def __getstate__(self) -> dict[str, Any]:
        return {name: self.__dict__[name] for name in ("sample", "branches", "_predictors")}

    @cached_property
    def masks(self) -> list[BoolArray]:
        return [self.sample.mask(branch.kept) for branch in self.branches]

    @property
    def parts(self) -> list[Sample]:
        return [branch.rows(self.sample) for branch in self.branches]

    @cached_property
    def units(self) -> IntArray:
        """Each row's position in the sample."""
        return np.concatenate([self.sample.positions(branch.kept) for branch in self.branches])

    @cached_property
    def y(self) -> FloatArray:
        return self._stacked([self.sample.column(branch.response) for branch in self.branches])

    def _stacked(self, columns: Sequence[FloatArray]) -> FloatArray:
        """From each branch's values on all units to a value per row."""
        pairs = zip(columns, self.branches, strict=True)
        parts = [self.sample.pick(column, branch.kept) for column, branch in pairs]
        return np.concatenate(parts) if len(parts) > 1 else parts[0]

    @cached_property
    def design(self) -> Linear:
        return self.linear(self._predictors)

    def linear(self, predictors: Predictors) -> Linear:
        designs = [part.linear(predictors) for part in self.parts]
        if len(designs) == 1:
            return designs[0]
        x = np.hstack([design.x.T for design in designs]).T
        return Linear(
            x, np.concatenate([d.offset for d in designs]) if predictors.has_offset else 0.0
        )

    @property
    def designs(self) -> list[Moving]:
        """Each branch's, for all units."""
        return [self.sample.view(b.view).moving(self._predictors) for b in self.branches]

    @cached_property
    def free_directions(self) -> FloatArray:
        return null_space(self.design.x)

    def shares(self, weights: Sequence[Traced]) -> FloatArray:
        """From each branch's weights on all units to the rows' shares of their total."""
        joined = self._stacked([each.value for each in weights])
        return joined / joined.sum()

    def spread(self, values: FloatArray) -> Iterator[FloatArray]:
        """From a value per row to each branch's values on all units, zero where not kept."""
        start = 0
        for branch in self.branches:
            whole, rows = np.zeros(len(self.sample)), self.sample.positions(branch.kept)
            whole[rows] = values[start : (start := start + len(rows))]
            yield whole
