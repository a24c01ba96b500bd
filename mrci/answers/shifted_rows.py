"""The `where=` of a sensitivity analysis: which of the missing responses are shifted."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, FloatArray
from mrci.errors import MrciError, counted, quoted
from mrci.formula import Formula, Table, capture_namespace, read_table
from mrci.models.sample import RESPONSE
from mrci.planning.problem import Problem


def missing_responses(problem: Problem) -> BoolArray:
    """(visits, units), with the visits that have no row."""
    return np.isnan(np.append(problem.rows.column(RESPONSE), np.nan)[problem.units.row_at])


def shifted_rows(problem: Problem, where: Any) -> BoolArray:
    """(visits, units)."""
    missing, name = missing_responses(problem), problem.response.name
    if not missing.any():
        raise MrciError(
            f'"{name}" is never missing, and a sensitivity analysis shifts missing responses. '
            "There is nothing to shift."
        )
    if where is None:
        return missing
    picked = _of_text(problem, where) if isinstance(where, str) else _of_mask(problem, where)
    if (unknown := missing & np.isnan(picked)).any():
        raise MrciError(
            f'where= is unknown for {unknown.sum():,} of the missing values of "{name}". Use '
            "columns that are observed there, such as the arm."
        )
    if not (chosen := missing & (picked == 1)).any():
        raise MrciError(
            f"where= picks {counted(int((picked == 1).sum()), 'row')}, but none of the "
            f'{missing.sum():,} in which "{name}" is missing, so there is nothing to shift. Check '
            "the condition and how its values are spelt."
        )
    return chosen


def _of_text(problem: Problem, where: str) -> FloatArray:
    formula, found = Formula(f"I({where}) ~ 1", "where=", capture_namespace()), []
    for table in _visits(problem):
        try:
            condition = formula.response(table)
        except MrciError as error:
            if "is not a column" not in str(error):
                raise
            kept = dict.fromkeys([*problem.layout.columns, *problem.layout.branch_columns])
            raise MrciError(
                f'where="{where}" uses a column that the fit does not keep: it has only '
                f"{quoted(kept, 12)}. Put quotes around a label. For another column, pass a "
                'boolean Series, as in where=data["reason"] == "adverse event".'
            ) from error
        values = condition.values(table)
        if (
            condition.levels != (False, True)
            and not np.isin(values[~np.isnan(values)], (0, 1)).all()
        ):
            raise MrciError(f'where="{where}" must be true or false in each row, as "arm == 1" is.')
        if condition.levels not in (None, (False, True)):
            raise MrciError(f'where="{where}" gives labels. Compare it with one of them, using ==.')
        found.append(values)
    return np.array(found)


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


def _of_mask(problem: Problem, where: Any) -> FloatArray:
    """A visit without a row has a value only if the subject, or the visit, settles every row's."""
    index, units = problem.rows.table.index, problem.units
    if np.ndim(where) == 1 and len(where) == _n_given(problem):
        own = pd.Series(where).iloc[problem.positions]
        if not isinstance(where, pd.Series):
            where = own.set_axis(index)
        elif own.index.equals(index):
            where = own
    if isinstance(where, pd.Series) and not where.index.equals(index):
        is_aligned = where.index.is_unique and index.isin(where.index).all()
        where = where.reindex(index) if is_aligned else None
    mask = pd.Series(where).infer_objects() if np.ndim(where) == 1 else None
    if mask is None or len(mask) != len(index) or not pd.api.types.is_bool_dtype(mask):
        raise MrciError(
            'where= must be a condition such as "arm == 1", or true or false for each of the '
            f"fit's {counted(len(index), 'row')}: an array, or a Series with the data's index."
        )
    picked = np.append(mask.to_numpy(dtype=float, na_value=np.nan), np.nan)[units.row_at]
    if not (absent := units.row_at < 0).any():
        return picked
    for axis in (0, 1):
        low, high = (each.reduce(picked, axis, keepdims=True) for each in (np.fmin, np.fmax))
        if not (low < high).any():
            return np.where(absent, low, picked)
    raise MrciError(
        f"where= is unknown for {counted(absent.sum(), 'missed visit')} without a row, because it "
        "differs both between subjects and between a subject's visits. Write it as a condition, "
        'such as "arm == 1 & visit > 2", or give the data a row for each missed visit.'
    )
