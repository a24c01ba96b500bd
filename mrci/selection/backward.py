"""The backward pass: each unit's influence on traced results."""

from __future__ import annotations

from collections.abc import Collection

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.tracing import Traced, propagate
from mrci.parallel import step

# Every traced column holds a row of n numbers per result, so results go a few at a time.
_CELLS, _MOST_PASSES = 2**16, 20


def backward(results: Traced, weights: Traced) -> FloatArray:
    """The derivative (n, k) of k results in the log of each unit's sampling weight."""
    n, k = len(weights.value), np.size(results.value)
    influence = jacobians(results, [weights], n).get(weights, np.zeros((k, n)))
    influence *= weights.value
    return influence.T


def jacobians(results: Traced, inputs: Collection[Traced], n: int) -> dict[Traced, FloatArray]:
    """The derivative (k, ...) of k results on n units, in each of the `inputs` that moves them."""
    k, found = np.size(results.value), dict[Traced, FloatArray]()
    seeds, size = (
        np.eye(k).reshape(k, *np.shape(results.value)),
        max(_CELLS // n, k / _MOST_PASSES, 1),
    )
    for at in np.array_split(np.arange(k), max(round(k / size), 1)) if results.live else ():
        step("Computing the standard errors")
        for node, bar in propagate([(results, seeds[at])], inputs).items():
            if node not in found:
                found[node] = np.zeros((k, *bar.shape[1:]))
            found[node][at] = bar
    return found
