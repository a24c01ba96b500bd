"""A row whose gaps were filled keeps a mark of each, so that it can still be seen as it came."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mrci.arrays import BoolArray
from mrci.models.sample import Sample

_START, _END = "<", " is missing>"


def mark_of(name: str) -> str:
    return _START + name + _END


def marks_in(sample: Sample, columns: Sequence[str]) -> BoolArray:
    """(n, columns): the cells that were filled."""
    marks = np.zeros((len(sample), len(columns)), dtype=bool, order="F")
    for k, name in enumerate(columns):
        if mark_of(name) in sample.table:
            marks[:, k] = sample.column(mark_of(name)) == 1
    return marks


def gaps_in(sample: Sample, columns: Sequence[str]) -> BoolArray:
    """(n, columns): the cells that are missing or were filled. An absent column is all gaps."""
    gaps = marks_in(sample, columns)
    for k, name in enumerate(columns):
        gaps[:, k] |= np.isnan(sample.column(name)) if name in sample.table else True
    return gaps


def blanked(sample: Sample, columns: Sequence[str], cells: BoolArray) -> Sample:
    changed = {
        name: np.where(own, np.nan, sample.column(name))
        for name, own in zip(columns, cells.T, strict=True)
        if name in sample.table and own.any()
    }
    return Sample(sample.ids, sample.weights, sample.store.fill(changed, "")) if changed else sample


def unfilled(sample: Sample) -> Sample:
    """With a gap again in each cell that was filled."""
    marks = [name for name in sample.table.names if str(name).endswith(_END)]
    columns = [name[len(_START) : -len(_END)] for name in marks]
    return blanked(sample, columns, marks_in(sample, columns))
