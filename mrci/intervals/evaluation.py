"""Coverage, length and interval score on test rows, some of whose responses may be missing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.intervals import bound_score, interval_score
from mrci.intervals.calibration import variance_under
from mrci.intervals.scores import Side
from mrci.models.sample import Sample
from mrci.selection.moments import Balanced


@dataclass(frozen=True)
class Performance:
    n: int
    coverage: float = np.nan
    coverage_se: float = np.nan
    coverage_complete: float = np.nan
    length: float = np.nan
    interval_score: float = np.nan


def performance(
    sample: Sample,
    lower: FloatArray,
    upper: FloatArray,
    alpha: float,
    side: Side,
    weigh: Callable[[Sample], Balanced],
) -> Performance:
    """`weigh` carries the complete cases to the rows that the interval is meant to cover."""
    complete, lengths = sample.complete, upper - lower
    if not complete.any():
        return Performance(len(sample), length=float(lengths.mean()) if len(sample) else np.nan)
    balanced = weigh(sample)
    weights = balanced.weights.values
    y, lower, upper = sample.y[complete], lower[complete], upper[complete]
    covered = (lower <= y) & (y <= upper)
    coverage = _mean(covered, weights)
    if side.lower and side.upper:
        scores = interval_score(y, lower, upper, alpha)
    else:
        scores = bound_score(y - lower if side.lower else upper - y, alpha)
    # A length needs no response, so it needs the weights only when a covariate has gaps.
    lengths_known = not np.isnan(lengths).any()
    of_target = lengths if balanced.target is None else lengths[balanced.target]
    return Performance(
        n=len(sample),
        coverage=coverage,
        coverage_se=float(np.sqrt(variance_under(balanced)(covered - coverage))),
        coverage_complete=float(covered.mean()),
        length=float(of_target.mean()) if lengths_known else _mean(lengths[complete], weights),
        interval_score=_mean(scores, weights),
    )


def _mean(values: np.ndarray, weights: FloatArray) -> float:
    weights = weights / weights.max()  # Equal weights then give the plain mean, to the last bit.
    return float(np.average(values[weights > 0], weights=weights[weights > 0]))
