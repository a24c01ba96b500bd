"""Distinct values. Whole numbers in a short range, as codes are, are counted without sorting."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mrci.arrays import IntArray


def tally(values: np.ndarray) -> tuple[np.ndarray, IntArray]:
    """The sorted distinct values and their counts. There must be no NaN."""
    if (steps := _steps(values)) is None:
        return np.unique(values, return_counts=True)
    counts = np.bincount(steps)
    present = np.flatnonzero(counts)
    return present + values.min(), counts[present]


def factorize(values: np.ndarray) -> tuple[IntArray, np.ndarray]:
    """Each value's position among the sorted distinct ones, -1 for NaN; and those."""
    if (steps := _steps(values)) is None:
        return pd.factorize(values, sort=True)
    present = np.bincount(steps) > 0
    return (present.cumsum() - 1).take(steps), np.flatnonzero(present) + values.min()


def _steps(values: np.ndarray) -> IntArray | None:
    """The distances from the smallest value, if they are small whole numbers."""
    if not len(values):
        return None
    low, high = values.min().item(), values.max().item()
    if not (high - low <= 4 * len(values) and max(-low, high) < 2**52):
        return None
    whole = values.astype(np.intp)
    if not (values.dtype.kind == "i" or (whole == values).all()):
        return None
    whole -= int(low)
    return whole
