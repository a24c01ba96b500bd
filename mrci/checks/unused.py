"""A column that the default working models leave out, though it explains gaps and response."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.checks.balance import CORRECT_NOTHING
from mrci.core.linalg import gram
from mrci.errors import DataWarning
from mrci.formula import read_table
from mrci.models.sample import RESPONSE
from mrci.notices import Notices
from mrci.planning.problem import Problem

_LEVEL = 0.01  # The chance of a false alarm in each of the two tests, over all the columns.
_MATTERS = 1.0  # The shift that leaving the column out gives the residuals' mean, in its SEs.
_FEWEST = 15  # Rows with and without the gap.
# Limits on the work. Only the likeliest columns of a first look get the full tests.
_MOST_CELLS, _FEWEST_ROWS, _MOST_ROWS, _MOST_TESTED, _MOST_GAPPY = 60_000, 150, 2_500, 6, 3
_MOST_LABELLED, _MOST_LEVELS, _MOST_UNLIKE_PANDAS = 10, 12, 30
_IDENTIFIER = re.compile(r"(?i:(^|[_. ])id$|^id[_. ]|^(rownames|index|unnamed.*)$)|[a-z](ID|Id)$")


def check_unused(problem: Problem, data: Any, notices: Notices) -> None:
    """With visits or arms, the data's other columns may come after the gaps, so none is judged."""
    if problem.layout.branch_columns or not (problem.plan.losing and problem.plan.adjusts):
        return
    found = max(_findings(problem, data), default=None)
    if found is None:
        return
    _, name, gappy = found
    response = problem.response.name
    whose = "it" if gappy == response else f'"{gappy}"'
    message = (
        f'The default working models leave out "{name}", which predicts "{response}" and whether '
        f"{whose} is missing, beyond what the formula does. So the result may be biased. Pass "
        f'propensity= and outcome=, each with the terms of the formula and "{name}".'
    )
    if CORRECT_NOTHING in notices.warnings:  # The same cause, which has been raised.
        notices.reword(CORRECT_NOTHING, f"The working models correct nothing. {message}")
    else:
        notices.warn(message, DataWarning)


def _findings(problem: Problem, data: Any) -> Iterator[tuple[float, str, str]]:
    """The shift, the unused column, and the formula's column whose gaps it predicts."""
    table, sample = read_table(data), problem.sample
    used = {*problem.layout.columns, *problem.sampling.columns.values()}
    names = [name for name in table.names if name not in used]
    if not names:
        return
    most = int(np.clip(_MOST_CELLS // len(names), _FEWEST_ROWS, _MOST_ROWS))
    rows = _spread(len(sample), _MOST_ROWS)
    gaps = {c: np.isnan(sample.column(c)[rows]) for c in (RESPONSE, *problem.incomplete)}
    enough = [c for c in sorted(gaps) if _FEWEST <= gaps[c].sum() <= len(rows) - _FEWEST]
    gappy = sorted(enough, key=lambda c: -gaps[c].sum())[:_MOST_GAPPY]
    if not gappy:
        return
    first = _spread(len(rows), most)
    owners, values = _candidates(data, used, problem.positions[rows[first]])
    likeliest = _likeliest(owners, values, np.array([gaps[c][first] for c in gappy], float))
    if not likeliest:
        return
    critical = -special.ndtri(_LEVEL / 2 / len(owners) / len(gappy))
    if len(first) < len(rows):
        others = set(table.names) - set(likeliest)
        owners, values = _candidates(data, others, problem.positions[rows])
    picked = np.flatnonzero(np.isin(owners, likeliest))
    tests = _Tests(problem, rows, gaps, values[:, picked])
    explains, shifts = tests.of_response(critical)
    for column in gappy if explains.any() else ():
        predicts, differences = tests.of_gaps(column, critical)
        moves = np.abs(shifts * differences)
        for k in np.flatnonzero(explains & predicts & (moves > _MATTERS)).tolist():
            name = str(owners[picked[k]])
            if not table.missing(name)[problem.positions].any():
                yield moves[k], name, problem.response.name if column == RESPONSE else column


def _spread(count: int, most: int) -> IntArray:
    """Rows at steps of the golden ratio, which no period in the data can match."""
    if count <= most:
        return np.arange(count)
    return np.unique((np.arange(most) * (np.sqrt(5) - 1) / 2 % 1 * count).astype(np.intp))


def _candidates(data: Any, used: set[str], rows: IntArray) -> tuple[np.ndarray, FloatArray]:
    """Numbers, and the indicators of a few labelled columns, (rows, k), with their names (k,)."""
    frame = data if isinstance(data, pd.DataFrame) else _as_pandas(data, used, rows)
    labels = frame.columns
    is_new = ~(labels.isin(used) | labels.duplicated(keep=False))
    is_new &= np.array([isinstance(name, str) for name in labels.tolist()], dtype=bool)
    is_number = np.array([each.kind in "fiub" for each in frame.dtypes.tolist()], dtype=bool)
    if is_new.sum() < len(labels) / 2:  # Columns first, if that leaves few.
        frame, is_number = frame.take(np.flatnonzero(is_new), axis=1), is_number[is_new]
        is_new = is_new[is_new]
    frame = frame.take(rows) if isinstance(data, pd.DataFrame) else frame
    numbers = frame.take(np.flatnonzero(is_new & is_number), axis=1)
    owners, parts = numbers.columns.tolist(), [numbers.to_numpy(dtype=float, na_value=np.nan)]
    for position in np.flatnonzero(is_new & ~is_number)[:_MOST_LABELLED].tolist():
        try:
            codes, levels = pd.factorize(frame.iloc[:, position])
        except TypeError:  # Cells can be any objects, such as lists.
            continue
        if len(levels) <= _MOST_LEVELS and codes.min() >= 0:
            parts.append(codes[:, None] == np.arange(len(levels)))
            owners += [frame.columns[position]] * len(levels)
    return np.array(owners, dtype=object), np.hstack(parts)


def _as_pandas(data: Any, used: set[str], rows: IntArray) -> pd.DataFrame:
    is_polars = hasattr(data, "get_columns")
    table = read_table(data[rows]) if is_polars else read_table(data).take(rows)
    names = [name for name in table.names if name not in used and table.names.count(name) == 1]
    columns = {name: table.skim(name) for name in names[:_MOST_UNLIKE_PANDAS]}
    return pd.DataFrame({k: own.to_pandas() for k, own in columns.items() if not own.fault})


def _likeliest(owners: np.ndarray, values: FloatArray, gaps: FloatArray) -> list[str]:
    """The complete columns that go most with any of the `gaps` (g, rows), without identifiers."""
    with np.errstate(all="ignore"):
        gaps = (gaps - gaps.mean(axis=1, keepdims=True)) / gaps.std(axis=1, keepdims=True)
        centred = values - values.mean(axis=0)
        z = np.abs(np.nan_to_num(gaps) @ centred).max(axis=0)
        z /= np.sqrt(np.einsum("ij,ij->j", centred, centred))
    found: dict[str, None] = {}
    for k in np.argsort(-z).tolist():  # A gap or a constant makes it NaN, which sorts last.
        if len(found) == _MOST_TESTED or not z[k] > 2:
            break
        if not _is_identifier(owners[k], values[:, k]):
            found[owners[k]] = None
    return list(found)


def _is_identifier(name: str, values: FloatArray) -> bool:
    is_whole = bool((values == np.round(values)).all())
    return bool(_IDENTIFIER.search(name)) or (is_whole and len(np.unique(values)) == len(values))


@dataclass(frozen=True)
class _Partial:
    """Of a target with each candidate, both less their regressions on what is known: (k,) each."""

    z: FloatArray  # A robust score statistic.
    covariance: FloatArray
    variance: FloatArray  # The candidate's.
    own_variance: float


class _Tests:
    """Tests of each candidate, given the formula's own columns."""

    def __init__(
        self, problem: Problem, rows: IntArray, gaps: dict[str, BoolArray], values: FloatArray
    ) -> None:
        sample = problem.sample.take(rows) if len(rows) < len(problem.sample) else problem.sample
        design = sample.raw(problem.predictors)
        self._problem, self._sample, self._gaps = problem, sample, gaps
        self._sources = [*problem.predictors.design.sources, frozenset[str]()]
        self._x = np.column_stack([design.x, np.broadcast_to(design.offset, len(rows))])
        self._y = sample.column(RESPONSE)
        self._values = _standard(np.where(np.isfinite(values).all(axis=0), values, 0.0))

    def of_response(self, critical: float) -> tuple[BoolArray, FloatArray]:
        """Which predict the residual, and their slopes in standard errors of its mean."""
        rows = ~np.any(list(self._gaps.values()), axis=0)
        found = self._partial(self._y, self._x, rows)
        slopes = found.covariance / found.variance / np.sqrt(found.own_variance)
        is_copy = slopes**2 * found.variance > 0.998  # Of the response: no covariate is that good.
        count = rows.mean() * len(self._problem.sample)
        return (found.z > critical) & ~is_copy, slopes * np.sqrt(count)

    def of_gaps(self, column: str, critical: float) -> tuple[BoolArray, FloatArray]:
        """Which predict the gaps, and how far the gaps move their means."""
        rows = ~np.any([own & (name != column) for name, own in self._gaps.items()], axis=0)
        known = self._x[:, [column not in each for each in self._sources]]
        known = known if column == RESPONSE else np.column_stack([known, self._y])
        gaps = self._gaps[column]
        found = self._partial(gaps * 1.0, known, rows)
        return found.z > critical, found.covariance / (1 - gaps.mean())

    def _partial(self, target: FloatArray, known: FloatArray, rows: BoolArray) -> _Partial:
        """The square and cube of the target's fit are known too, since its link may bend."""
        known, count = known[rows], self._values.shape[1]
        known = known[:, np.isfinite(known).all(axis=0)]
        if rows.sum() < 2 * (known.shape[1] + _FEWEST):
            return _Partial(np.zeros(count), np.zeros(count), np.ones(count), 1.0)
        weights = self._sample.weights[rows] / self._sample.weights[rows].sum()
        x = np.column_stack([np.ones(len(known)), _standard(known)])
        own = np.column_stack([target[rows], self._values[rows]])

        def fitted(x: FloatArray, y: FloatArray) -> FloatArray:
            cross = gram(x, weights) + 1e-9 * np.eye(x.shape[1])
            return x @ np.linalg.solve(cross, x.T @ (y * weights[:, None]))

        index = _standard(fitted(x, own[:, :1]))
        left = own - fitted(np.hstack([x, index * index, index * index * index]), own)
        scores = left[:, 1:] * (left[:, 0] * weights)[:, None]
        sampling, variances = self._problem.sampling, weights @ left**2
        if sampling.is_clustered:
            scores = sampling.totals(scores, self._sample.ids[rows])
        z = np.abs(scores.sum(axis=0)) / np.maximum(np.linalg.norm(scores, axis=0), 1e-300)
        is_new = variances[1:] > 1e-8  # Else the formula holds it under another name.
        spread = np.maximum(variances, 1e-300)
        return _Partial(z * is_new, scores.sum(axis=0) * is_new, spread[1:], spread[0])


def _standard(values: FloatArray) -> FloatArray:
    spread = values.std(axis=0)
    return (values - values.mean(axis=0)) / np.where(spread > 0, spread, 1.0)
