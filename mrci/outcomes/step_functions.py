"""Finds terms that jump as a column changes, however they are written."""

from __future__ import annotations

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.tracing import Traced
from mrci.errors import MrciError
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample

_ROWS, _COARSE, _FINE = 5, 100, 2000


def stepping_term(predictors: Predictors, cases: Sample, column: str) -> str | None:
    """The first column of the design whose largest change does not shrink on a finer grid."""
    if predictors.constant_slope(column) is not None:
        return None
    rows = np.linspace(0, len(cases) - 1, _ROWS).astype(np.intp)
    # The tails are left out: there a smooth term such as log(x) can be as steep as a jump.
    low, high = np.quantile(cases.column(column), [0.002, 0.998])

    def largest_changes(points: int) -> FloatArray:
        grid = np.linspace(low, high, points)
        moved = cases.take(np.repeat(rows, points)).fill([column], Traced(np.tile(grid, _ROWS)))
        x = predictors.design.build(moved.table).values.reshape(_ROWS, points, -1)
        return np.abs(np.diff(x, axis=1)).max(axis=(0, 1))

    try:
        coarse, fine = largest_changes(_COARSE), largest_changes(_FINE)
    except MrciError:  # A term is undefined between two observed values.
        return "a term"
    jumps = np.flatnonzero(fine > 0.8 * coarse)
    return f'"{predictors.design.names[jumps[0]]}"' if len(jumps) else None
