"""Which gaps go together, whether they nest, and how many subjects each visit keeps."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, FloatArray

_MOST_PATTERNS = 20


@dataclass(frozen=True)
class Patterns:
    """Of rows over columns, or of subjects over visits.

    `n_missing` has the count of each label, in the order in which gaps would have to nest.
    """

    commonest: pd.DataFrame
    n_patterns: int
    n_units: int
    n_complete: int
    n_not_monotone: int
    n_missing: dict[Any, int]


def find_patterns(gaps: BoolArray, labels: Sequence[Any]) -> Patterns:
    """`gaps` has a row for each label, in the order that monotone gaps would follow."""
    n_units = gaps.shape[1]
    codes = np.zeros(n_units, dtype=np.int64)
    for start in range(0, len(gaps), 30):  # Thirty more bits always fit beside the codes so far.
        for row in gaps[start : start + 30]:
            codes <<= 1
            codes |= row
        codes = np.unique(codes, return_inverse=True)[1].astype(np.int64)
    counts = np.bincount(codes)
    example = np.empty(len(counts), dtype=np.intp)
    example[codes] = np.arange(n_units)
    top = np.argsort(-counts, kind="stable")[:_MOST_PATTERNS]
    missing = [tuple(compress(labels, gaps[:, unit])) for unit in example[top]]
    return Patterns(
        pd.DataFrame({"missing": missing, "count": counts[top], "share": counts[top] / n_units}),
        n_patterns=len(counts),
        n_units=n_units,
        n_complete=int((~gaps.any(axis=0)).sum()),
        n_not_monotone=int((gaps[:-1] > gaps[1:]).any(axis=0).sum()),
        n_missing=dict(zip(labels, gaps.sum(axis=1).tolist(), strict=True)),
    )


def retention(seen: BoolArray, labels: Sequence[Any], response: FloatArray | None) -> pd.DataFrame:
    """From arrays of visits by subjects. A subject is kept while a later visit is still to come."""
    kept = np.logical_or.accumulate(seen[::-1])[::-1]
    at_risk = np.vstack([np.ones_like(kept[:1]), kept[:-1]])
    groups = {"at_risk": at_risk, "kept": kept, "lost": at_risk & ~kept, "seen": seen}
    frame = pd.DataFrame(
        {name: group.sum(axis=1) for name, group in groups.items()},
        index=pd.Index(labels, name="visit"),
    )
    frame["share_seen"] = seen.mean(axis=1)
    if response is not None:
        latest = pd.DataFrame(response).ffill().shift().to_numpy()
        for name in ("kept", "lost"):
            values = np.where(groups[name], latest, np.nan)
            frame[f"last_response_{name}"] = [pd.Series(row).mean() for row in values]
    return frame
