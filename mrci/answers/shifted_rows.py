"""The `where=` of a sensitivity analysis: which of the missing responses are shifted."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mrci.answers.kept_data import KeptData
from mrci.arrays import BoolArray, FloatArray
from mrci.equations.cox import TIME
from mrci.errors import DataWarning, MrciError, counted, quoted
from mrci.formula import Formula, Table, capture_namespace, read_table
from mrci.models.sample import RESPONSE
from mrci.notices import Notices
from mrci.planning.problem import Problem

NO_SHIFT_OF_TIMES = (
    "sensitivity() and assuming() shift a missing response, and are not offered for Surv(). To see "
    "how much the censoring matters, fit with horizon= and vary propensity= and outcome=."
)


def missing_responses(problem: Problem) -> BoolArray:
    """(visits, units), with the visits that have no row."""
    return np.isnan(np.append(problem.rows.column(RESPONSE), np.nan)[problem.units.row_at])


def require_missing(problem: Problem) -> BoolArray:
    if TIME in problem.sample.table:
        raise MrciError(NO_SHIFT_OF_TIMES)
    if not (missing := missing_responses(problem)).any():
        raise MrciError(
            f'"{problem.response.name}" is never missing, and a sensitivity analysis shifts '
            "missing responses. There is nothing to shift."
        )
    return missing


def shifted_rows(
    problem: Problem,
    where: Any,
    data: KeptData | None,
    notices: Notices,
    among: BoolArray | None = None,
) -> BoolArray:
    """(visits, units): those of the missing responses, or of `among`, that `where` picks."""
    missing, name = require_missing(problem) if among is None else among, problem.response.name
    if where is None:
        return missing
    is_text = isinstance(where, str)
    picked = _of_text(problem, where, data, notices) if is_text else _of_mask(problem, where)
    if (unknown := missing & np.isnan(picked)).any():
        raise MrciError(
            f'where= is unknown for {unknown.sum():,} of the missing values of "{name}". Use '
            "columns that are observed there, such as the arm, or fill in their gaps."
        )
    if not (chosen := missing & (picked == 1)).any():
        raise MrciError(
            f"where= picks {counted(int((picked == 1).sum()), 'row')}, but none of the "
            f'{missing.sum():,} in which "{name}" is missing'
            f"{'' if among is None else ' after leaving'}, so there is nothing to shift. Check "
            "the condition and how its values are spelt."
        )
    if is_text and not (picked == 0).any():
        notices.warn(
            f'where="{where}" is false in no row, so it limits nothing. Check how its values are '
            "spelt, or leave it out.",
            DataWarning,
        )
    return chosen


def _of_text(problem: Problem, where: str, data: KeptData | None, notices: Notices) -> FloatArray:
    """From the fit's own columns, which missed visits have too; failing that, from the data's."""
    formula = Formula(f"I({where}) ~ 1", "where=", capture_namespace())
    try:
        return np.array([_truth(formula, where, table, notices) for table in _visits(problem)])
    except MrciError as error:
        if "is not a column" not in str(error):
            raise
        if data is None or not data.is_at_hand:
            kept = dict.fromkeys([*problem.layout.columns, *problem.layout.branch_columns])
            raise MrciError(
                f'where="{where}" uses a column that the fit does not keep: it has only '
                f"{quoted(kept, 12)}. Put quotes around a label. For another column, pass a "
                'boolean Series, as in where=data["reason"] == "adverse event".'
            ) from error
    table = data.table(problem).take(problem.positions)
    return by_visit(problem, _truth(formula, where, table, notices), "where=")


def _truth(formula: Formula, where: str, table: Table, notices: Notices) -> FloatArray:
    condition = formula.response(table)
    values = condition.values(table)
    if condition.levels != (False, True) and not np.isin(values[~np.isnan(values)], (0, 1)).all():
        raise MrciError(f'where="{where}" must be true or false in each row, as "arm == 1" is.')
    if condition.levels not in (None, (False, True)):
        raise MrciError(f'where="{where}" gives labels. Compare it with one of them, using ==.')
    for caution in condition.cautions:
        notices.warn(caution, DataWarning)
    return values


def _visits(problem: Problem) -> list[Table]:
    """The units' columns as they are at each visit."""
    sample, schedule = problem.sample, problem.layout.schedule
    if schedule is None:
        return [sample.table]
    tables = [sample.view(schedule.view(k)).table for k in range(len(schedule.labels))]
    if schedule.column in tables[0]:
        return tables
    column = read_table({schedule.column: list(schedule.labels)}).unchecked(schedule.column)
    return [
        table.replace({schedule.column: replace(column, values=np.full(len(sample), value))})
        for table, value in zip(tables, column.values, strict=True)
    ]


def _n_given(problem: Problem) -> int:
    """The data's rows with those of weight 0, where the design has a cluster for each of them."""
    sampling = problem.sampling
    is_by_row = not (problem.layout.schedule or sampling.is_clustered)
    return len(sampling.stratum) if is_by_row else len(problem.rows)


def by_row(problem: Problem, given: Any) -> pd.Series | None:
    """An array or a Series as a value for each of the fit's rows; None if it does not match."""
    index = problem.rows.table.index
    if np.ndim(given) == 1 and len(given) == _n_given(problem):
        own = pd.Series(given).iloc[problem.positions]
        if not isinstance(given, pd.Series):
            given = own.set_axis(index)
        elif own.index.equals(index):
            given = own
    if isinstance(given, pd.Series) and not given.index.equals(index):
        is_aligned = given.index.is_unique and index.isin(given.index).all()
        given = given.reindex(index) if is_aligned else None
    is_matched = np.ndim(given) == 1 and len(given) == len(index)
    return pd.Series(given).infer_objects() if is_matched else None


def _of_mask(problem: Problem, where: Any) -> FloatArray:
    mask = by_row(problem, where)
    if mask is None or not pd.api.types.is_bool_dtype(mask):
        raise MrciError(
            'where= must be a condition such as "arm == 1", or true or false for each of the '
            f"fit's {counted(len(problem.rows), 'row')}: an array, or a Series with the data's "
            "index."
        )
    return by_visit(problem, mask.to_numpy(dtype=float, na_value=np.nan), "where=")


def by_visit(problem: Problem, values: FloatArray, who: str) -> FloatArray:
    """From a value for each row to (visits, units).

    A visit without a row has a value only if the subject, or the visit, settles every row's.
    """
    units = problem.units
    grid = np.append(values, np.nan)[units.row_at]
    if not (absent := units.row_at < 0).any():
        return grid
    for axis in (0, 1):
        low, high = (each.reduce(grid, axis, keepdims=True) for each in (np.fmin, np.fmax))
        if not (low < high).any():
            return np.where(absent, low, grid)
    raise MrciError(
        f"{who} is unknown for {counted(absent.sum(), 'missed visit')} without a row, because it "
        "differs both between subjects and between a subject's visits. Pick the rows by a "
        'condition on the fit\'s columns, such as where="arm == 1 & visit > 2", or give the data '
        "a row for each missed visit."
    )
