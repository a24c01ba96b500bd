"""Ranks columns by how they go with the gaps and the response, and picks some for a model."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import linalg, special

from mrci.arrays import BoolArray, FloatArray
from mrci.formula import Column
from mrci.gap_survey.raw_columns import MOST_LEVELS, is_identifier

_COPY, _NEAR_COPY = 0.9999, 0.5
# A copy of the response, or a marker of the gaps, is still one with a wrong cell in so many rows.
_ROWS_PER_SLIP, _FEWEST_FOR_A_SLIP = 500, 30
_MOST_TRIED, MOST_SUGGESTED = 30, 8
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
    return "an identifier" if is_identifier(column, name) else None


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


def giveaway(column: Column, gaps: BoolArray, targets: Sequence[FloatArray]) -> str | None:
    """Why a column that predicts very well would wreck a working model, if it would."""
    if any(_is_copy(column, target) for target in targets):
        return "a copy of the response"
    return "marks the gaps" if _marks(column, gaps) else None


def _n_slips(n_rows: int) -> int:
    return math.ceil(n_rows / _ROWS_PER_SLIP) if n_rows >= _FEWEST_FOR_A_SLIP else 0


def _is_copy(column: Column, target: FloatArray) -> bool:
    found = correlation(column, target)
    if not _NEAR_COPY < found <= _COPY or len(column.levels or ()) > 2:
        return found > _COPY
    rows = ~(np.isnan(column.values) | np.isnan(target))
    x, y = column.values[rows], target[rows]
    u, v = _standardised(x), _standardised(y)
    usual = np.argsort(np.abs(u - np.sign(u @ v) * v))[: len(x) - _n_slips(len(x))]
    return correlation(Column(x[usual]), y[usual]) > _COPY


def _marks(column: Column, gaps: BoolArray) -> bool:
    known = ~np.isnan(column.values)
    complete, others = np.sort(column.values[known & ~gaps]), np.sort(column.values[known & gaps])
    if not (len(complete) and len(others)):
        return False
    if not _varies(complete):
        return True
    # With a handful of gaps, some column will set them apart by chance.
    if (fewest := min(len(complete), len(others))) < 5:
        return False
    slips = _n_slips(fewest)
    if column.levels is None:
        return bool(complete[-1 - slips] < others[slips] or others[-1 - slips] < complete[slips])
    counts = [
        np.bincount(own.astype(int), minlength=len(column.levels)) for own in (complete, others)
    ]
    return bool(np.minimum(*counts).sum() <= slips)


def suggest(
    given: Sequence[Column], ranked: Mapping[str, Column], target: FloatArray, gaps: BoolArray
) -> list[str]:
    """Going down the ranking, the columns that add to the prediction of `target`.

    One that clearly goes with the gaps needs less evidence, since leaving it out costs bias.
    One with gaps of its own must explain a larger share than that of the rows it would cost.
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
    # A column that most incomplete rows lack cannot say what sets them apart.
    usable = [name for name, own in ranked.items() if np.isnan(own.values[gaps]).mean() < 0.5]
    for name in usable[:_MOST_TRIED]:
        new = _new_directions(ranked[name], rows, basis)
        df, left = new.shape[1], 1 - ((y @ basis) ** 2).sum()
        df_left = len(y) - basis.shape[1] - df
        if not 0 < df <= room or df_left < 1 or left < 1e-10:
            continue
        share = min(((y @ new) ** 2).sum() / left, 1)
        p_value = special.betainc(df_left / 2, df / 2, 1 - share)  # The partial F test.
        z = correlation(ranked[name], gaps.astype(float)) * math.sqrt(len(gaps))
        level = _FALSE_ALARM if z > _CLEAR_Z else _FALSE_ALARM / len(usable)
        cost = np.isnan(ranked[name].values[~gaps]).mean()
        if p_value < level and share >= max(_LEAST_PARTIAL_CORRELATION**2, cost):
            chosen.append(name)
            basis, room = np.hstack([basis, new]), room - df
        if len(chosen) == MOST_SUGGESTED:
            break
    return chosen


def _new_directions(column: Column, rows: BoolArray, basis: FloatArray) -> FloatArray:
    """An orthonormal basis of what the column adds to `basis`."""
    x = column.values[rows]
    known = ~np.isnan(x)
    if not _varies(x[known]):
        return np.empty((len(x), 0))
    codes = () if column.levels is None else np.unique(x[known])[1:]
    parts = [1.0 * (x == code) for code in codes] or [x]
    # A gap takes the mean, and so explains nothing.
    parts = [np.where(known, part, part[known].mean()) for part in parts]
    block = np.column_stack([_standardised(part) for part in parts])
    block -= basis @ (basis.T @ block)
    sizes, directions = linalg.eigh(block.T @ block)
    kept = sizes > 1e-8
    return block @ (directions[:, kept] / np.sqrt(sizes[kept]))
