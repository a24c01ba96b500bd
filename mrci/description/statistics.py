"""Weighted means, spreads and quartiles, and the standardised differences between groups."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import combinations

import numpy as np

from mrci.arrays import FloatArray

QUARTILES = (0.25, 0.5, 0.75)


def mean(values: FloatArray, weights: FloatArray) -> float:
    if not len(values):
        return math.nan
    # About a value of the data, so that a constant has no rounding error to pass for spread.
    return float(values[0] + np.average(values - values[0], weights=weights))


def standard_deviation(values: FloatArray, weights: FloatArray) -> float:
    """As R's `svyvar`, which with equal weights is the usual one."""
    if (n := len(values)) < 2:
        return math.nan
    return math.sqrt(mean((values - mean(values, weights)) ** 2, weights) * n / (n - 1))


def quartiles(values: FloatArray, weights: FloatArray | None) -> list[float]:
    """Without weights, as pandas and R give them.

    With weights, the value at which their running share reaches each level; if it lands exactly on
    the level, the mean of that value and the next.
    """
    if not len(values):
        return [math.nan] * len(QUARTILES)
    if weights is None:
        return np.quantile(values, QUARTILES).tolist()
    order = np.argsort(values)
    shares = np.cumsum(weights[order]) / weights.sum()
    sides = [order[np.searchsorted(shares, np.add(QUARTILES, slack))] for slack in (-1e-10, 1e-10)]
    return values[sides].mean(axis=0).tolist()


def difference_of_means(means: Sequence[float], deviations: Sequence[float]) -> float:
    """The largest between any two groups, over the root of their average variance."""
    pairs = combinations(zip(means, deviations, strict=True), 2)
    return _largest(
        [
            _distance(np.array([a - b]), np.array([[(s * s + t * t) / 2]]))
            for (a, s), (b, t) in pairs
        ]
    )


def difference_of_shares(shares: Sequence[FloatArray]) -> float:
    """The same for each group's shares of the levels, as a Mahalanobis distance."""
    distances = []
    for one, other in combinations(shares, 2):
        covariance = sum(np.diag(own) - np.outer(own, own) for own in (one, other)) / 2
        distances.append(_distance((one - other)[1:], np.asarray(covariance)[1:, 1:]))
    return _largest(distances)


def _distance(difference: FloatArray, covariance: FloatArray) -> float:
    if not (np.isfinite(difference).all() and np.isfinite(covariance).all()):
        return math.nan
    variances, directions = np.linalg.eigh(covariance) if len(difference) else ([], np.eye(0))
    variances, along = np.asarray(variances), difference @ directions
    varies = variances > 1e-12 * variances.max(initial=0)
    # Groups that differ in a way that none of their members do have nothing in common.
    if (np.abs(along[~varies]) > 1e-6 * np.abs(along).max(initial=0)).any():
        return math.inf
    return math.sqrt((along[varies] ** 2 / variances[varies]).sum())


def _largest(distances: Sequence[float]) -> float:
    """Unknown if any is, since that one might be the largest."""
    return float(np.max(distances)) if distances else math.nan
