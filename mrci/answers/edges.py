"""Risks of 0 or 1 and rates of 0: they have no standard error, but they do have a limit.

Among m rows without an event, the score test at z standard errors leaves risks up to
z² / (m + z²), and rates up to z² / m. A difference joins the distances from its two means to their
own limits as the sides of a right angle, which is Newcombe's hybrid method.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from mrci.answers.cells import CellCounts
from mrci.answers.estimated import Estimated
from mrci.answers.grid import Cell
from mrci.answers.level_chances import level_indicators
from mrci.arrays import BoolArray, FloatArray
from mrci.core.families import Binomial, Family, Poisson
from mrci.core.glm import mean_slope
from mrci.core.weights import effective_size
from mrci.variance.inference import Inference

_LARGEST_Z = 40.0  # Its p-value is below the smallest float.


@dataclass(frozen=True)
class Edges:
    values: FloatArray  # For each cell: 0 or 1, or NaN if it is not at an edge.
    sizes: FloatArray  # m
    family: Family | None

    @classmethod
    def of(
        cls,
        inference: Inference,
        cells: Sequence[Cell],
        counts: CellCounts,
        offsets: Mapping[int, FloatArray],
    ) -> Edges:
        """`offsets` are those of the predictions, for each cell that separation took to an edge."""
        equation, problem = inference.estimate.equation, inference.problem
        family = equation.fitted_family
        ys = level_indicators(equation, counts.y) if equation.levels else counts.y[None]
        values, sizes = np.full((2, len(cells)), np.nan)
        for k in offsets if isinstance(family, Binomial | Poisson) else ():
            seen = counts.members(cells[k]) & ~np.isnan(counts.y)
            y = ys[cells[k].position(equation.levels)]
            if len(own := np.unique(y[seen])) != 1 or own[0] not in (0, 1):
                continue
            sample, units = inference.estimate.sample, seen.any(axis=0)
            weights = sample.weights[units]
            if problem.sampling.is_clustered:  # At worst, a cluster's rows all fare alike.
                weights = 1.0 * np.bincount(problem.sampling.cluster[sample.ids[units]], weights)
            values[k], sizes[k] = own[0], effective_size(weights)
            if problem.response.trials(problem.rows.table) is not None:
                is_plain = not problem.sampling.columns
                sizes[k] = weights.sum() if is_plain else sizes[k]
            if problem.predictors.has_offset:
                linear = (rows.linear(problem.predictors) for rows in counts.visits)
                exposure = np.exp(np.array([each.offset for each in linear]))[seen]
                sizes[k] *= np.nanmean(exposure) / np.exp(offsets[k]).mean()
        return cls(values, sizes, family)

    @property
    def holds(self) -> BoolArray:
        return ~np.isnan(self.values)

    def distances(self, means: Estimated, cell: int, z: float) -> FloatArray:
        """From a mean down to its lower limit and up to its upper one."""
        family, value = self.family, means.values[cell : cell + 1]
        assert family is not None
        if self.holds[cell]:
            reach = z**2 / (self.sizes[cell] + z**2 * isinstance(family, Binomial))
            return reach * np.array([value[0], 1 - value[0]])
        eta = family.link(value)
        margin = z * means.errors[cell] / mean_slope(family, eta)
        return np.abs(family.mean(eta + margin * [-1, 1]) - value)

    def around_difference(self, means: Estimated, pair: tuple[int, int], z: float) -> FloatArray:
        """The same for the first cell's mean less the second's."""
        one, other = (self.distances(means, cell, z) for cell in pair)
        return np.hypot(one, other[::-1])

    def statistic(self, means: Estimated, pair: tuple[int, int]) -> float:
        """The z at which a limit of the difference is zero."""
        difference = means.values[pair[0]] - means.values[pair[1]]

        def excess(z: float) -> float:
            return self.around_difference(means, pair, z)[int(difference < 0)] - abs(difference)

        if not difference or np.isnan(excess(1.0)):
            return 0.0 * excess(1.0)
        z = optimize.brentq(excess, 0, _LARGEST_Z) if excess(_LARGEST_Z) > 0 else _LARGEST_Z
        return float(np.sign(difference) * z)
