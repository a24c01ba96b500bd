"""Each row's hidden cells as their expectation plus some axes times standard normals."""

from __future__ import annotations

import numpy as np

from mrci.arrays import IntArray
from mrci.core import traced_algebra as algebra
from mrci.core.tracing import Traced
from mrci.models.filled import NormalDesign


def cell_axes(design: NormalDesign) -> tuple[list[Traced], IntArray]:
    """The columns u_a (N,) of each row's Cholesky factor, and each row's number of them.

    Axis a belongs to the row's a-th hidden cell among those that move the design, so there are
    only as many as one row has gaps.
    """
    given, patterns = design.given, design.given.patterns
    moves = design.loadings.x.any(axis=1) | (np.asarray(design.loadings.offset) != 0)
    counts, places = np.zeros(patterns.n, dtype=np.intp), np.full(len(patterns.rows), -1)
    covariances = {}
    for column in np.flatnonzero(moves):
        cells = np.flatnonzero(patterns.columns == column)
        places[cells] = counts[patterns.rows[cells]]
        counts[patterns.rows[cells]] += 1
        covariances[column] = given.covariance_with(Traced(np.eye(patterns.q)[column]))
    axes: list[Traced] = []
    for place in range(counts.max(initial=0)):
        own = np.flatnonzero(places == place)
        pivots = np.full(patterns.n, -1)
        pivots[patterns.rows[own]] = own
        pivots = pivots[patterns.rows]  # For each cell, its row's cell in this place.
        columns = np.where(pivots < 0, -1, patterns.columns[pivots])
        left = algebra.total(
            covariances[c] * (1.0 * (columns == c)) for c in np.unique(patterns.columns[own])
        )
        pivots, has = np.maximum(pivots, 0), 1.0 * (pivots >= 0)
        for axis in axes:
            left = left - axis * axis.take(pivots) * has
        axes.append(left / (left.take(pivots) * has + (1 - has)).sqrt())
    return axes, counts
