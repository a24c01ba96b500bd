"""The multinomial logit: log(p_k / p_0) = η_k = x'β_k, against the first level."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Moving
from mrci.core.glm import Linear, separated_rows
from mrci.core.levels import OfLevels
from mrci.core.parts import CACHED_CELLS, Factors, Totals
from mrci.core.tracing import Bars, Traced, derived
from mrci.thresholds import THRESHOLDS


def _softmax(etas: FloatArray | Sequence[FloatArray]) -> FloatArray:
    """In one array, since on many rows new ones cost more than the arithmetic."""
    chances = np.zeros((len(etas) + 1, len(etas[0])))
    for row, eta in zip(chances[1:], etas, strict=True):
        row[:] = eta
    chances -= chances.max(axis=0)
    np.exp(chances, out=chances)
    chances /= chances.sum(axis=0)
    return chances


def class_chances(x: FloatArray, coef: FloatArray) -> FloatArray:
    """Chances (K, n) from flat coefficients, p for each level after the first."""
    return _softmax(coef.reshape(-1, x.shape[1]) @ x.T)


def scores_and_curvature(
    x: FloatArray, shares: FloatArray, weights: FloatArray, coef: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Residuals (K - 1, n), and the negative Hessian of the weighted log-likelihood.

    Its block for levels j and l is Σ w x x' p_j (1{j = l} - p_l).
    """
    k, p = len(shares) - 1, x.shape[1]
    residuals, own, crossed = np.empty((k, len(x))), np.zeros((k * p, p)), np.zeros((k * p, k * p))
    size = max(CACHED_CELLS // (k * p), 1024)
    for at in (slice(start, start + size) for start in range(0, len(x), size)):
        chances, scaled = class_chances(x[at], coef)[1:], x[at].T * np.sqrt(weights[at])
        residuals[:, at] = shares[1:, at] - chances
        products = (chances[:, None] * scaled).reshape(k * p, -1)
        own += products @ scaled.T
        crossed += products @ products.T
    return residuals, linalg.block_diag(*np.split(own, k)) - crossed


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

    def factors(self, shares: FloatArray, etas: Sequence[FloatArray]) -> Factors:
        chances = _softmax(etas)[1:]
        bends = [[chances[0]] * len(etas) for _ in etas]
        for j, k in combinations_with_replacement(range(len(etas)), 2):
            bends[j][k] = bends[k][j] = chances[j] * ((j == k) - chances[k])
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
    ) -> Totals:
        residuals, curvature = scores_and_curvature(design.x, shares, weights, coef)
        return (residuals * weights @ design.x).ravel(), curvature

    def start(self, design: Linear, totals: FloatArray) -> FloatArray:
        return np.zeros((len(totals) - 1) * design.x.shape[1])

    def separated(self, design: Linear, shares: FloatArray, coef: FloatArray) -> BoolArray | None:
        at_edge = class_chances(design.x, coef) < THRESHOLDS.separated_within
        by_level = [separated_rows(design.x, rows) for rows in at_edge]
        separated = [rows for rows in by_level if rows is not None]
        return np.any(separated, axis=0) if separated else None
