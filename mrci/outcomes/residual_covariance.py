"""The covariances that a selection adds to the least squares equations for beta_k.

E[x (y - x'β)] = x̂ (ŷ - x̂'β) + Cov(x, y - x'β). The covariance is a sum over the selections still to
come, each measured on the changes Δ between what was expected before it and after it.
"""

from __future__ import annotations

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Columns, Push
from mrci.core.glm import Linear
from mrci.core.linalg import times, triangle
from mrci.core.tracing import Bars, Pull, Traced
from mrci.models.targets import OFFSET
from mrci.outcomes.sequential_path import Expectation


class ResidualCovariance:
    """(Σ_population b / Σ_kept b) Σ_kept b Δx (Δy - Δx'β), of shape (p,)."""

    def __init__(
        self,
        before: Expectation,
        after: Expectation,
        raw: Linear,
        forward: FloatArray,
        weights: Traced,
        kept: BoolArray,
        population: BoolArray,
    ) -> None:
        """`forward` maps the columns of the `raw` design to the orthonormal ones."""
        # Each change, with its slope in the design, and its sign in the response.
        none: FloatArray = np.zeros(forward.shape[1])
        parts = [(after.y.mean - before.y.mean, none, 1)] if before.lacks_response else []
        for j, column in before.fitted.items():
            later = after.fitted.get(j) or Traced(raw.offset if j == OFFSET else raw.x[:, j])
            if column != later and np.ndim(column.value):
                slope, sign = (none, -1) if j == OFFSET else (forward[j], 0)
                parts.append((later - column, slope, sign))
        self._columns = Columns(*(change.bare() for change, _, _ in parts))
        self._changes = np.array([change.value for change, _, _ in parts]).reshape(-1, len(kept))
        self._changes[:, np.flatnonzero(~kept)] = 0
        self._slopes = np.reshape([slope for _, slope, _ in parts], (-1, len(none)))
        self._signs = np.array([sign for _, _, sign in parts], dtype=float)
        self._weights, self._kept, self._population = weights, kept, population
        self._scale = (weights.value @ population) / (weights.value @ kept)
        # A root of their products. The products would lose all digits to nearly collinear columns.
        self._root = triangle(self._changes.T, weights.value) * np.sqrt(self._scale)

    def derivatives(self, coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        x = self._root @ self._slopes
        return (self._root @ self._signs - x @ coef) @ x, x.T @ x

    def trace(self, coef: FloatArray) -> Pull:
        """From the bar (k, p) of its score at `coef`."""
        weights, tilt = self._weights.value, self._signs - self._slopes @ coef
        residuals, score = tilt @ self._changes, self.derivatives(coef)[0]
        sizes = (self._population - self._kept * self._scale) / (weights @ self._population)

        def pull(bar: FloatArray) -> Bars:
            across = self._scale * bar @ self._slopes.T
            own = times(self._changes.T, across.T).T
            yield self._weights, own * residuals
            yield self._weights, np.multiply.outer(bar @ score, sizes)
            own *= weights
            yield from self._columns.pull(Push(weights * residuals, across, tilt, own))

        return pull
