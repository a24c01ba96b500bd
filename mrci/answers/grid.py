"""The arguments of `means`: which columns are set to which values, and within which groups."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from mrci.errors import MrciError, counted, quoted
from mrci.formula.design.reference import reference_first
from mrci.inputs.groups import Groups
from mrci.planning.problem import Problem

# A column of numbers with more values than this is continuous, unless the formula says otherwise.
_MOST_VALUES = 6
_MOST_CELLS = 1000


@dataclass(frozen=True)
class Cell:
    """One mean: with the columns of `settings` at those values, over the rows of a `group`."""

    settings: tuple[tuple[str, Hashable], ...]
    group: tuple[tuple[str, Hashable], ...]

    def value(self, column: str) -> Hashable:
        return dict(self.settings + self.group)[column]


@dataclass(frozen=True)
class MeansGrid:
    """The values of `column` change fastest, and the groups slowest."""

    column: str | None
    at: Mapping[str, Sequence[Hashable]]  # With the `column` last.
    by: Mapping[str, Sequence[Hashable]]

    @classmethod
    def checked(
        cls, problem: Problem, column: Any, at: Any, by: Any, compares: bool = False
    ) -> MeansGrid:
        """If it `compares`, the formula's reference level is first, unless `at` gives values."""
        if not isinstance(at, Mapping | None):
            raise MrciError(
                f'at must be a dict of columns and values, such as {{"age": 50}}, not {at!r}.'
            )
        values = {
            _settable(problem, name, "at="): _listed(name, v) for name, v in (at or {}).items()
        }
        if column is not None:
            column = _settable(problem, column, "The first argument")
            if not (own := values.pop(column, [])):
                own = list(_levels(problem, column))
                own = reference_first(problem.predictors.design, column, own) if compares else own
            values[column] = own
        names = [] if by is None else by if isinstance(by, list | tuple) else [by]
        groups = dict(_groups(problem, name) for name in names)
        if both := [name for name in groups if name in values]:
            raise MrciError(
                f'"{both[0]}" cannot both be set and make the groups. Take it out of by=.'
            )
        count = prod(len(each) for each in (*values.values(), *groups.values()))
        if count > _MOST_CELLS:
            raise MrciError(
                f"That asks for {count:,} means, and the limit is {_MOST_CELLS:,}. Give fewer "
                "values in at=, or a column with fewer groups in by=."
            )
        return cls(column, values, groups)

    @property
    def cells(self) -> list[Cell]:
        return [
            Cell(tuple(zip(self.at, values, strict=True)), tuple(zip(self.by, group, strict=True)))
            for group in product(*self.by.values())
            for values in product(*self.at.values())
        ]

    @property
    def varying(self) -> list[str]:
        """The columns that tell the cells apart."""
        return [*self.by, *(c for c, own in self.at.items() if len(own) > 1 or c == self.column)]


def branch_labels(problem: Problem) -> dict[str, Sequence[Hashable]]:
    """The arms and the visits, by their columns."""
    layout = problem.layout
    return {each.column: list(each.labels) for each in (layout.arms, layout.schedule) if each}


def _settable(problem: Problem, name: Any, who: str) -> str:
    columns = problem.predictors.columns
    if not isinstance(name, str):
        raise MrciError(
            f"{who} must name one column, not {name!r}. To cross several, give the others' values "
            "in at=, or name them in by=."
        )
    name = problem.rows.table.own_name(name)
    schedule = problem.layout.schedule
    if name in columns or (
        schedule and name == schedule.column and set(schedule.by_visit) & {*columns}
    ):
        return name
    inside = [c for c in columns if re.search(rf"(?<!\w){re.escape(c)}(?!\w)", name)]
    way_out = f"Its columns are {quoted(columns, 12)}." if columns else "It has none."
    if inside:
        way_out = f'Give the name of a column, such as "{inside[-1]}", and not of a term.'
    raise MrciError(
        f'{who} names "{name}", which is not a column on the right of "{problem.formula}". '
        + way_out
    )


def _listed(name: str, values: Any) -> list[Hashable]:
    listed = list(values) if pd.api.types.is_list_like(values) else [values]
    if not listed or not all(pd.api.types.is_scalar(v) and not pd.isna(v) for v in listed):
        raise MrciError(f'at= must give "{name}" a value or a list of values, not {values!r}.')
    return list(dict.fromkeys(v.item() if isinstance(v, np.number) else v for v in listed))


def _levels(problem: Problem, name: str) -> Sequence[Hashable]:
    if labels := branch_labels(problem).get(name):
        return labels
    column = problem.rows.table.unchecked(name)
    seen = column.values[~np.isnan(column.values)]
    values = np.unique(seen)
    if column.levels is not None:
        return [column.levels[int(code)] for code in values]
    if len(values) > _MOST_VALUES and name not in problem.predictors.design.factor_columns:
        quartiles = ", ".join(
            dict.fromkeys(f"{q:.4g}" for q in np.quantile(seen, [0.25, 0.5, 0.75]))
        )
        raise MrciError(
            f'"{name}" has {counted(len(values), "value")} and looks continuous. Say which to set '
            f'it to, such as its quartiles: at={{"{name}": [{quartiles}]}}.'
        )
    return [int(value) if value.is_integer() else value for value in values.tolist()]


def _groups(problem: Problem, name: Any) -> tuple[str, Sequence[Hashable]]:
    table, branches = problem.rows.table, branch_labels(problem)
    if isinstance(name, str):
        name = table.own_name(name)
        if name in branches:
            return name, branches[name]
        if name not in table:
            schedule = problem.layout.schedule
            roles = {**problem.sampling.columns, "subject": schedule and schedule.subject}
            if role := next((role for role in roles if roles[role] == name), None):
                raise MrciError(
                    f'by= names "{name}", which the fit uses only as {role}=, so its predictions '
                    "know nothing of those groups. Add that column to the formula."
                )
            usable = [c for c in problem.layout.columns if c not in problem.response.columns]
            raise MrciError(
                f'by= names "{name}", which the fit does not use. It keeps only '
                f"{quoted(dict.fromkeys([*usable, *branches]), 12) or 'the response'}. Check the "
                "spelling, or add that column to the formula."
            )
    labels = Groups.of(table, name).labels
    if not all(problem.sample.view(b.view).has([name]).all() for b in problem.plan.branches):
        raise MrciError(
            f'by= names "{name}", which has gaps, so some rows have no group. If it is in the '
            f'formula, set it for every row instead: at={{"{name}": {list(labels[:4])!r}}}.'
        )
    return name, labels
