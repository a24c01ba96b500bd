"""The weights' part in the stacked sandwich for beta_MR.

With g = 1 / (1 + rho'v), the equations for the moments' means, rho and beta are
sum(h - mean) = 0, sum(R g v) = 0 and sum(R g U) = 0. Solving their linearisation for beta leaves
each row's own term, plus a linear function of the change that the working models' estimation
error makes in the moments h.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.linalg import alone, gram, leverage, solve, take_rows, times
from mrci.core.weights import Weights


@dataclass(frozen=True)
class Linearised:
    """How the weighted score sum(R g U), of length p, responds to the data."""

    own: FloatArray  # (n, p): each row's term with the working models held fixed
    row_weight: FloatArray  # (n,): g, centred
    row_residual: FloatArray  # (n, p): g^2 (U - B'v), centred
    regression: FloatArray  # (q, p): B, on the original moments
    rho: FloatArray  # (q,): on the original moments

    def response(self, change: FloatArray, columns: slice) -> FloatArray:
        """The change (p,) that follows a `change` (n, width) in those columns of the moments."""
        through_balance = (self.row_weight @ change) @ self.regression[columns]
        return -through_balance - (change @ self.rho[columns]) @ self.row_residual


def linearise(
    scores: FloatArray, deviations: FloatArray, complete: BoolArray, weights: Weights, power: float
) -> Linearised:
    """From the complete cases' `scores` U (m, p) and all rows' centred moments (n, q)."""
    n, rows = len(complete), np.flatnonzero(complete)
    g = weights.values * len(rows)
    v_all = times(deviations, weights.directions)
    v = take_rows(v_all, rows)
    regression = solve(gram(v, g * g), (v.T * g * g) @ scores)
    residuals = np.zeros((n, scores.shape[1]), order="F")
    residuals.T[:, rows] = (scores - times(v, regression)).T * g
    row_weight = np.zeros(n)
    row_weight[rows] = g
    row_residual = residuals * row_weight[:, None]
    mean_weight, mean_residual = row_weight.mean(), row_residual.mean(axis=0)
    through_means = mean_weight * regression + np.outer(weights.rho, mean_residual)
    # Regressing on the moments shrinks the residuals of heavy rows most. A `power` of 1/2
    # undoes that as HC2 does, and 1 as HC3 does.
    residuals.T[:, rows] *= _inflation(leverage(v, g * g)) ** power
    return Linearised(
        own=residuals + times(v_all, through_means),
        row_weight=row_weight - mean_weight,
        row_residual=row_residual - mean_residual,
        regression=weights.directions @ regression,
        rho=weights.directions @ weights.rho,
    )


def covariance_root(
    terms: FloatArray,
    complete: BoolArray,
    x: FloatArray,
    curvature: FloatArray,
    hat_weights: FloatArray,
) -> FloatArray:
    """A root L (p, p) of the covariance L'L, with each complete case's leverage allowed for.

    `terms` (n, p) are the rows' terms in the weighted score. `x` (m, p), `curvature` and
    `hat_weights` (m,) are the complete cases', already multiplied by g.
    """
    inflation = np.ones(len(complete))
    inflation[complete] = _inflation(leverage(x, hat_weights)) ** 2
    values, vectors = np.linalg.eigh(gram(terms, inflation))
    return solve(gram(x, curvature), vectors * np.sqrt(np.maximum(values, 0))).T


def _inflation(leverages: FloatArray) -> FloatArray:
    return 1 / np.where(alone(leverages), 1.0, 1 - leverages)
