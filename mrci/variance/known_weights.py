"""The influence with the weights taken as known: a check on the sandwich, and a stand-in for it.

Fitting the weights seldom adds variance. Where the sandwich says that it adds a lot, the weights
are near the edge of what can be balanced, and their derivative holds only for tiny changes.
"""

from __future__ import annotations

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.linalg import gram, inverse_of, times
from mrci.core.sampling import sums_by
from mrci.regression.estimate import Estimate

# Multiples of the standard error with known weights.
DOUBTFUL, BROKEN = 2, 4


def _parts(estimate: Estimate) -> tuple[FloatArray, FloatArray]:
    """Each row's weighted score, and the inverse of the scores' slope."""
    rows, weights, x = estimate.rows, estimate.weights, estimate.rows.design.x
    eta = rows.design.eta(estimate.fit.coef)
    score, curvature = estimate.loss.sandwich_parts(rows.y, eta, weights)
    return score * weights, inverse_of(gram(x, weights * curvature))


def influence_with_known_weights(estimate: Estimate) -> FloatArray:
    """(n, rank)."""
    rows, (scores, inverse) = estimate.rows, _parts(estimate)
    return times(sums_by(rows.units, (rows.design.x.T * scores).T, len(estimate.sample)), inverse)


def _covariance(estimate: Estimate) -> FloatArray:
    if any(branch.visit for branch in estimate.rows.branches):
        return gram(influence_with_known_weights(estimate), 1.0)
    scores, inverse = _parts(estimate)  # With a row for each unit, no influence need be held.
    return inverse @ gram(estimate.rows.design.x, scores * scores) @ inverse


def excess(estimate: Estimate, influence: FloatArray, mapping: FloatArray, on: BoolArray) -> float:
    """The most by which `influence` multiplies the standard error of the coefficients `on`."""
    if not (on.any() and estimate.weighting.corrects):
        return 1.0
    stacked, known = (
        np.sum(mapping[on] @ covariance * mapping[on], axis=1)
        for covariance in (gram(influence, 1.0), _covariance(estimate))
    )
    # A perfect fit leaves both at rounding.
    floor = (1e-10 * np.abs(mapping[on]).sum(axis=1) * np.abs(estimate.fit.coef).max()) ** 2
    return float(np.sqrt(np.max(stacked / np.maximum(known, floor + 1e-300), initial=0.0)))
