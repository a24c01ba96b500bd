"""Fixed quasi-random nodes for integrating over incomplete covariates."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import special
from scipy.stats import qmc

from mrci.arrays import FloatArray
from mrci.thresholds import THRESHOLDS

_POINTS, _MASSES = special.roots_hermitenorm(THRESHOLDS.normal_nodes)
NORMAL_NODES = list(zip(_POINTS, _MASSES / _MASSES.sum(), strict=True))  # Gauss and Hermite's.


@cache
def quasi_random_levels(dimensions: int) -> FloatArray:
    """Probability levels (dimensions, nodes): Sobol' points, matched to a normal's covariance.

    Plain points understate a variance by 2%, which would bias a slope by as much at any sample
    size. After matching, a Gaussian chain's means and covariances are exact.
    """
    if not dimensions:
        return np.zeros((0, 1))
    count = THRESHOLDS.joint_nodes if dimensions <= 2 else THRESHOLDS.more_joint_nodes
    points = qmc.Sobol(dimensions, scramble=False).random(count) + 0.5 / count
    scores = special.ndtri(points).T
    values, vectors = np.linalg.eigh(scores @ scores.T / count)
    return special.ndtr((vectors / np.sqrt(values)) @ vectors.T @ scores)


def normal_points(dimensions: int) -> list[tuple[int, float, float]]:
    """Triples of an axis, a point on it and a mass, to integrate over a standard normal.

    In several dimensions they are exact for cubics, and in one for far more.
    """
    if dimensions == 1:
        return [(0, z, mass) for z, mass in NORMAL_NODES]
    ends = (-(dimensions**0.5), dimensions**0.5)
    return [(axis, z, 0.5 / dimensions) for axis in range(dimensions) for z in ends]
