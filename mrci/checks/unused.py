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
_MOST_CELLS, _FEWEST_ROWS, _MOST_ROWS, _MOST_TESTED, _MOST_GAPPY = 40_000, 100, 1_500, 6, 3
_MOST_LABELLED, _MOST_LEVELS, _MOST_UNLIKE_PANDAS = 10, 12, 30
_WORTH_A_TEST = 2.5  # As a z in the first look.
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
    used = {*problem.layout.columns, *problem.sampling.columns.values()}
    sample, is_pandas = problem.sample, isinstance(data, pd.DataFrame)
    if is_pandas and data.shape[1] <= len(used):
        return
    rows = _spread(len(sample), _MOST_ROWS)
    gaps = {c: np.isnan(sample.column(c).take(rows)) for c in (RESPONSE, *problem.incomplete)}
    enough = [c for c in sorted(gaps) if _FEWEST <= gaps[c].sum() <= len(rows) - _FEWEST]
    if not (gappy := sorted(enough, key=lambda c: -gaps[c].sum())[:_MOST_GAPPY]):
        return
    at = problem.positions.take(rows)
    frame, at = (data, at) if is_pandas else (_as_pandas(data, used, at), np.arange(len(at)))
    first = _spread(len(rows), max(_MOST_CELLS // max(frame.shape[1], 1), _FEWEST_ROWS))
    owners, values = _candidates(frame.take(at[first]))
    own = [sample.column(c).take(rows[first]) for c in problem.predictors.columns]
    known = np.column_stack([np.ones(len(first)), *(v for v in own if np.isfinite(v).all())])
    lacking = np.column_stack([gaps[c][first] for c in gappy]) * 1.0
    likeliest = _likeliest(owners, values, lacking, known, used)
    parts = {name: _coded(frame[name].array.take(at)) for name in likeliest}
    names = [name for name, part in parts.items() for _ in range(part.shape[1])]
    if not names:
        return
    critical = -special.ndtri(_LEVEL / 2 / len(owners) / len(gappy))
    tests = _Tests(problem, rows, gaps, np.hstack(list(parts.values())))
    explains, shifts = tests.of_response(critical)
    for column in gappy if explains.any() else ():
        predicts, differences = tests.of_gaps(column, critical)
        moves = np.abs(shifts * differences)
        for k in np.flatnonzero(explains & predicts & (moves > _MATTERS)).tolist():
            gone = data[names[k]].isna() if is_pandas else read_table(data).missing(names[k])
            if not (gone := np.asarray(gone)).any() or not gone[problem.positions].any():
                yield moves[k], names[k], problem.response.name if column == RESPONSE else column


def _spread(count: int, most: int) -> IntArray:
    """Rows at steps of the golden ratio, which no period in the data can match."""
    if count <= most:
        return np.arange(count)
    return np.unique((np.arange(most) * (np.sqrt(5) - 1) / 2 % 1 * count).astype(np.intp))


def _candidates(frame: pd.DataFrame) -> tuple[list[Any], FloatArray]:
    """Numbers, and the indicators of a few labelled columns, (rows, k), with their k names."""
    if not frame.columns.is_unique:
        frame = frame.loc[:, ~frame.columns.duplicated(keep=False)]
    numbers = frame.select_dtypes(["number", "bool"], exclude=["complex", "timedelta"])
    owners, parts = numbers.columns.tolist(), [numbers.to_numpy(dtype=float, na_value=np.nan)]
    if len(owners) < frame.shape[1]:
        taken = set(owners)
        for name in [c for c in frame.columns.tolist() if c not in taken][:_MOST_LABELLED]:
            parts.append(_coded(frame[name].array))
            owners += [name] * parts[-1].shape[1]
    return owners, np.hstack(parts)


def _coded(cells: Any) -> FloatArray:
    """(rows, k): a number, or the indicators of a few labels; no column if it is neither."""
    if cells.dtype.kind in "fiub":
        return cells.to_numpy(dtype=float, na_value=np.nan)[:, None]
    try:
        codes, levels = cells.factorize()
    except (TypeError, NotImplementedError):  # Cells can be any objects, such as lists.
        return np.zeros((len(cells), 0))
    is_usable = len(levels) <= _MOST_LEVELS and codes.min() >= 0
    return (codes[:, None] == np.arange(len(levels) * is_usable)) * 1.0


def _as_pandas(data: Any, used: set[str], rows: IntArray) -> pd.DataFrame:
    is_polars = hasattr(data, "get_columns")
    table = read_table(data[rows]) if is_polars else read_table(data).take(rows)
    names = [name for name in table.names if name not in used][:_MOST_UNLIKE_PANDAS]
    columns = {name: table.skim(name) for name in names if table.names.count(name) == 1}
    usable = {name: own.to_pandas() for name, own in columns.items() if not own.fault}
    return pd.DataFrame(usable, range(len(rows)))


def _likeliest(
    owners: list[Any], values: FloatArray, gaps: FloatArray, known: FloatArray, used: set[str]
) -> list[str]:
    """The complete columns that go most with what `known` leaves of any of the `gaps` (rows, g)."""
    with np.errstate(all="ignore"):
        left = _standard(gaps - known @ np.linalg.lstsq(known, gaps, rcond=None)[0])
        values -= values.mean(axis=0)
        z = np.abs(left.T @ values).max(axis=0) / np.sqrt(np.einsum("ij,ij->j", values, values))
    found: dict[str, None] = {}
    for k in np.argsort(-z).tolist():  # A gap or a constant makes it NaN, which sorts last.
        if len(found) == _MOST_TESTED or not z[k] > _WORTH_A_TEST:
            break
        name = owners[k]
        if isinstance(name, str) and name not in used and not _is_identifier(name, values[:, k]):
            found[name] = None
    return list(found)


def _is_identifier(name: str, values: FloatArray) -> bool:
    """By its name, or by values that are all different and whole steps apart."""
    steps = values - values[0]
    is_whole = bool(np.abs(steps - np.round(steps)).max() < 1e-6)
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
