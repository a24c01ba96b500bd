"""Differences, ratios and odds ratios of adjusted means."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import special

from mrci.answers.estimated import Estimated
from mrci.answers.grid import MeansGrid
from mrci.answers.scales import Ratio, ratio_of_link, ratio_of_logs
from mrci.errors import MrciError, one_of
from mrci.variance.inference import Inference


@dataclass(frozen=True)
class Pairs:
    """Each contrast's cell of the grid, and the cell that it is set against."""

    cells: list[int]
    references: list[int]

    @classmethod
    def checked(cls, grid: MeansGrid, kind: object, pairs: object) -> Pairs:
        one_of("kind", kind, ["difference", "ratio", "odds_ratio"])
        one_of("pairs", pairs, ["first", "all"])
        if grid.column is None:
            raise MrciError('contrasts needs the column to compare, as in contrasts("arm").')
        values: list[Hashable] = list(grid.at[grid.column])
        if len(values) < 2:
            raise MrciError(
                f'"{grid.column}" is only {values[0]!r} here, so there is nothing to compare. '
                "Give it two values or more in at=."
            )
        within = [p for p in combinations(range(len(values)), 2) if pairs == "all" or not p[0]]
        starts = range(0, len(grid.cells), len(values))
        return cls(*([start + pair[k] for start in starts for pair in within] for k in (1, 0)))

    def of(self, means: Estimated) -> Estimated:
        identity = np.eye(len(means.values))
        return means.combined(identity[self.cells] - identity[self.references])


def on_scale(means: Estimated, kind: str, inference: Inference) -> tuple[Estimated, Ratio | None]:
    """The means on the scale where `kind` is a difference, and the ratio that this stands for."""
    equation, response, values = (
        inference.estimate.equation,
        inference.problem.response,
        means.values,
    )
    if kind == "difference":
        return means, None
    if kind == "ratio" and (ratio := ratio_of_logs(equation, response)):
        return means, ratio
    outside = (values <= 0) | ((values >= 1) & (kind == "odds_ratio"))
    if outside.any():
        needs = "positive means" if kind == "ratio" else "means between 0 and 1"
        raise MrciError(
            f'kind="{kind}" needs {needs}, but one mean of "{response.name}" is '
            f'{values[outside][0]:.4g}. Pass kind="difference".'
        )
    if kind == "odds_ratio":
        return means.mapped(special.logit(values), 1 / (values * (1 - values))), Ratio("Odds ratio")
    family, ratio = equation.fitted_family, Ratio("Ratio of shares" if equation.levels else "Ratio")
    if family and not equation.levels:
        ratio = ratio_of_link(family.name, "log") or ratio
    return means.mapped(np.log(values), 1 / values), ratio
