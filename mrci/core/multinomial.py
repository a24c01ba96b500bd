"""The multinomial logit: log(p_k / p_0) = η_k = x'β_k, against the first level."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg, special

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Moving
from mrci.core.glm import Linear, separated_rows
from mrci.core.levels import LevelFactors, OfLevels
from mrci.core.linalg import gram
from mrci.core.tracing import Bars, Traced, derived
from mrci.thresholds import THRESHOLDS


def _softmax(etas: FloatArray | Sequence[FloatArray]) -> FloatArray:
    return special.softmax(np.vstack([np.zeros(len(etas[0])), etas]), axis=0)


def class_chances(x: FloatArray, coef: FloatArray) -> FloatArray:
    """Chances (K, n) from flat coefficients, p for each level after the first."""
    return _softmax(coef.reshape(-1, x.shape[1]) @ x.T)


def scores_and_curvature(
    x: FloatArray, shares: FloatArray, weights: FloatArray, coef: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Residuals (K - 1, n), and the negative Hessian of the weighted log-likelihood."""
    chances = class_chances(x, coef)[1:]
    k, p = len(chances), x.shape[1]
    curvature = linalg.block_diag(*(gram(x, weights * chance) for chance in chances))
    size = max(2**20 // (k * p), 1)
    for at in (slice(start, start + size) for start in range(0, len(x), size)):
        products = (chances[:, None, at] * (x[at].T * np.sqrt(weights[at]))).reshape(k * p, -1)
        curvature -= products @ products.T
    return shares[1:] - chances, curvature


def _pull_to_indices(chances: FloatArray, bar: FloatArray) -> FloatArray:
    """From the bar (k, K, n) of the chances to that of the indices."""
    bar *= chances
    return bar[:, 1:] - bar.sum(axis=1, keepdims=True) * chances[1:]


class Multinomial(OfLevels):
    """r_j = s_j - p_j, and b_jl = p_j (1{j = l} - p_l)."""

    name = "multinomial"

    def chances(self, design: Moving, coef: Traced) -> Traced:
        chances = class_chances(design.x, coef.value)

        def pull(bar: FloatArray) -> Bars:
            of_eta = _pull_to_indices(chances, bar)
            yield coef, (of_eta @ design.x).reshape(len(bar), -1)
            for j, own in enumerate(coef.value.reshape(len(chances) - 1, -1)):
                yield from design.pull(Traced(own), of_eta[:, j])

        return derived(chances, [design, coef], pull)

    def factors(self, shares: FloatArray, etas: Sequence[FloatArray]) -> LevelFactors:
        chances = _softmax(etas)[1:]
        bends = [[p * ((j == k) - q) for k, q in enumerate(chances)] for j, p in enumerate(chances)]
        return list(shares[1:] - chances), bends

    def scores(self, shares: Traced, etas: Sequence[Traced]) -> list[Traced]:
        """Without the K² bends, since a factor may have many levels."""
        chances = _softmax([each.value for each in etas])

        def pull(bar: FloatArray) -> Bars:
            if shares.live:
                yield shares, bar.copy()
            yield from zip(etas, -_pull_to_indices(chances, bar).swapaxes(0, 1), strict=True)

        residuals = derived(shares.value - chances, [shares, *etas], pull)
        return [residuals[j] for j in range(1, len(chances))]

    def derivatives(
        self, design: Linear, shares: FloatArray, weights: FloatArray, coef: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        residuals, curvature = scores_and_curvature(design.x, shares, weights, coef)
        return (residuals * weights @ design.x).ravel(), curvature

    def start(self, design: Linear, totals: FloatArray) -> FloatArray:
        return np.zeros((len(totals) - 1) * design.x.shape[1])

    def separated(self, design: Linear, shares: FloatArray, coef: FloatArray) -> BoolArray | None:
        at_edge = class_chances(design.x, coef) < THRESHOLDS.separated_within
        by_level = [separated_rows(design.x, rows) for rows in at_edge]
        separated = [rows for rows in by_level if rows is not None]
        return np.any(separated, axis=0) if separated else None
