"""The backward pass: each unit's influence on traced results."""

from __future__ import annotations

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.tracing import Traced, propagate
from mrci.parallel import step

# Every traced column holds a row of n numbers per result, so results go a few at a time.
_CELLS, _MOST_PASSES = 2**17, 20


def backward(results: Traced, weights: Traced) -> FloatArray:
    """The derivative (n, k) of k results in the log of each unit's sampling weight."""
    n, k = len(weights.value), np.size(results.value)
    influence, size = np.zeros((k, n)), max(_CELLS // n, k / _MOST_PASSES, 1)
    seeds = np.eye(k).reshape(k, *np.shape(results.value))
    for at in np.array_split(np.arange(k), max(round(k / size), 1)):
        step("Computing the standard errors")
        influence[at] = propagate([(results, seeds[at])], [weights]).get(weights, 0.0)
    influence *= weights.value
    return influence.T
