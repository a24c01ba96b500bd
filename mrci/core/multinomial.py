"""Multinomial logistic regression on arrays, for an incomplete covariate with several levels."""

from __future__ import annotations

import numpy as np
from scipy import linalg, special

from mrci.arrays import FloatArray, IntArray
from mrci.core.glm import Fit, separated_rows
from mrci.core.linalg import gram
from mrci.core.newton import maximise
from mrci.thresholds import THRESHOLDS


def class_chances(x: FloatArray, coef: FloatArray) -> FloatArray:
    """Chances (k, n) from flat coefficients, p for each level after the first."""
    eta = coef.reshape(-1, x.shape[1]) @ x.T
    return special.softmax(np.vstack([np.zeros(len(x)), eta]), axis=0)


def scores_and_curvature(
    x: FloatArray, codes: IntArray, weights: FloatArray, coef: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Residuals (k - 1, n), and the negative Hessian of the weighted log-likelihood."""
    chances = class_chances(x, coef)[1:]
    k, p = len(chances), x.shape[1]
    residuals = (codes == np.arange(1, k + 1)[:, None]) - chances
    curvature = linalg.block_diag(*(gram(x, weights * chance) for chance in chances))
    size = max(2**20 // (k * p), 1)
    for at in (slice(start, start + size) for start in range(0, len(x), size)):
        products = (chances[:, None, at] * (x[at].T * np.sqrt(weights[at]))).reshape(k * p, -1)
        curvature -= products @ products.T
    return residuals, curvature


def fit_multinomial(
    x: FloatArray,
    codes: IntArray,
    weights: FloatArray,
    n_levels: int,
    start: FloatArray | None = None,
) -> Fit:
    """`weights` sum to 1."""

    def derivatives(coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        residuals, curvature = scores_and_curvature(x, codes, weights, coef)
        return (residuals * weights @ x).ravel(), curvature

    zero = np.zeros((n_levels - 1) * x.shape[1])
    optimum = maximise(derivatives, zero if start is None else start)
    at_edge = class_chances(x, optimum.point) < THRESHOLDS.separated_within
    by_level = [separated_rows(x, rows) for rows in at_edge]
    separated = [rows for rows in by_level if rows is not None]
    return Fit(optimum.point, optimum.converged, np.any(separated, axis=0) if separated else None)
