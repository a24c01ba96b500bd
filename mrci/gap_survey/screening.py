"""Ranks columns by how they go with the gaps and the response, and picks some for a model."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import linalg, special

from mrci.arrays import BoolArray, FloatArray
from mrci.formula import Column

MOST_LEVELS = 20
_ROW_LABEL = re.compile(r"row[._ ]?names?|unnamed: 0|index|(.*[._ ])?id", re.IGNORECASE)
_COPY = 0.9999
_MOST_TRIED, _MOST_SUGGESTED = 30, 8
_LEAST_PARTIAL_CORRELATION, _FALSE_ALARM = 0.05, 0.05
_CLEAR_Z = 2.58
_CASES_PER_COEFFICIENT = 5


def unfit(column: Column, name: str) -> str | None:
    """Why a column cannot be ranked, if it cannot."""
    values = column.values[~np.isnan(column.values)]
    if column.levels is not None and len(column.levels) > MOST_LEVELS:
        return f"more than {MOST_LEVELS} labels"
    if column.fault or column.doubt:
        return "neither numbers nor plain labels"
    if np.isinf(values).any():
        return "infinite values"
    if not _varies(values):
        return "constant or empty"
    is_named_so = _ROW_LABEL.fullmatch(name) and len(pd.unique(values)) == len(values)
    if is_named_so or (column.levels is None and _is_serial(values)):
        return "an identifier"
    return None


def _is_serial(values: FloatArray) -> bool:
    """Distinct whole numbers that are in order, or that leave few numbers unused."""
    if len(values) < 20 or (values % 1).any():
        return False
    is_dense = np.ptp(values) < 2 * len(values) and len(pd.unique(values)) == len(values)
    return bool(is_dense or (np.diff(values) > 0).all())


def _varies(values: FloatArray) -> bool:
    return bool(len(values) and values.min() < values.max())


def rank(
    columns: Mapping[str, Column], gaps: BoolArray, response: FloatArray | None
) -> pd.DataFrame:
    """Each column's correlations, with the largest product first."""
    targets = {"gaps": gaps.astype(float), "response": response}
    frame = pd.DataFrame(
        {
            name: [math.nan if y is None else correlation(c, y) for c in columns.values()]
            for name, y in targets.items()
        },
        index=pd.Index(list(columns), name="column"),
        dtype=float,
    )
    ordering = frame.assign(both=frame["gaps"] * frame["response"])
    return frame.loc[ordering.sort_values(["both", "response", "gaps"], ascending=False).index]


def correlation(column: Column, target: FloatArray) -> float:
    """Pearson's, without its sign, in the rows that have both.

    For labels it is the multiple correlation, less what their number alone would add by chance.
    """
    rows = ~(np.isnan(column.values) | np.isnan(target))
    x, y = column.values[rows], target[rows]
    if len(x) < 3 or not (_varies(x) and _varies(y)):
        return math.nan
    y = _standardised(y)
    if column.levels is None:
        return min(abs(float(_standardised(x) @ y)), 1.0)
    counts, sums = np.bincount(x.astype(np.intp)), np.bincount(x.astype(np.intp), y)
    explained = float((sums[counts > 0] ** 2 / counts[counts > 0]).sum())
    inflation = (len(x) - 2) / max(len(x) - int(np.count_nonzero(counts)), 1)
    return math.sqrt(min(max(1 - (1 - explained) * inflation, 0), 1))


def _standardised(values: FloatArray) -> FloatArray:
    centred = values - values.mean()
    centred /= np.abs(centred).max()
    return centred / np.linalg.norm(centred)


def giveaway(column: Column, gaps: BoolArray, with_response: float) -> str | None:
    """Why a column that predicts very well would wreck a working model, if it would."""
    if with_response > _COPY:
        return "a copy of the response"
    if np.isnan(column.values).any():
        return None
    complete, others = column.values[~gaps], column.values[gaps]
    if column.levels is None:
        apart = complete.max() < others.min() or others.max() < complete.min()
    else:
        apart = not np.isin(others, np.unique(complete)).any()
    # With a handful of gaps, some column will set them apart by chance.
    is_flag = not _varies(complete) or (apart and min(len(complete), len(others)) >= 5)
    return "marks the gaps" if is_flag else None


def suggest(
    given: Sequence[Column], ranked: Mapping[str, Column], target: FloatArray, gaps: BoolArray
) -> list[str]:
    """Going down the ranking, the columns that add to the prediction of `target`.

    One that clearly goes with the gaps needs less evidence, since leaving it out costs bias.
    """
    rows = ~np.isnan(target)
    y, chosen = target[rows], list[str]()
    if not _varies(y):
        return chosen
    y = _standardised(y)
    basis = np.full((len(y), 1), len(y) ** -0.5)
    for column in given:
        basis = np.hstack([basis, _new_directions(column, rows, basis)])
    room = max(int(min(gaps.sum(), (~gaps).sum())) // _CASES_PER_COEFFICIENT, 1)
    for name in list(ranked)[:_MOST_TRIED]:
        new = _new_directions(ranked[name], rows, basis)
        df, left = new.shape[1], 1 - ((y @ basis) ** 2).sum()
        df_left = len(y) - basis.shape[1] - df
        if not 0 < df <= room or df_left < 1 or left < 1e-10:
            continue
        share = min(((y @ new) ** 2).sum() / left, 1)
        p_value = special.betainc(df_left / 2, df / 2, 1 - share)  # The partial F test.
        z = correlation(ranked[name], gaps.astype(float)) * math.sqrt(len(gaps))
        level = _FALSE_ALARM if z > _CLEAR_Z else _FALSE_ALARM / len(ranked)
        if p_value < level and share >= _LEAST_PARTIAL_CORRELATION**2:
            chosen.append(name)
            basis, room = np.hstack([basis, new]), room - df
        if len(chosen) == _MOST_SUGGESTED:
            break
    return chosen


def _new_directions(column: Column, rows: BoolArray, basis: FloatArray) -> FloatArray:
    """An orthonormal basis of what the column adds to `basis`."""
    x = column.values[rows]
    if not _varies(x):
        return np.empty((len(x), 0))
    parts = [x] if column.levels is None else [1.0 * (x == code) for code in np.unique(x)[1:]]
    block = np.column_stack([_standardised(part) for part in parts])
    block -= basis @ (basis.T @ block)
    sizes, directions = linalg.eigh(block.T @ block)
    kept = sizes > 1e-8
    return block @ (directions[:, kept] / np.sqrt(sizes[kept]))
