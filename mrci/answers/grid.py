"""The arguments of `means`: which columns are set to which values, and within which groups."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
import pandas as pd

from mrci.core.linalg import solve
from mrci.errors import MrciError, counted, quoted
from mrci.formula import Table, quote, read_table
from mrci.formula.data.labels import label_order, matching_levels
from mrci.formula.design.reference import reference_first
from mrci.inputs.groups import Groups
from mrci.planning.problem import Problem

# A column of numbers with more values than this is continuous, unless the formula says otherwise.
_MOST_VALUES = 6
_MOST_CELLS = 1000
_LONGEST_TYPED = 12  # Characters. A 32-bit 0.1 takes 19 to write out.


@dataclass(frozen=True)
class Cell:
    """One mean: with the columns of `settings` at those values, over the rows of a `group`."""

    settings: tuple[tuple[str, Hashable], ...]
    group: tuple[tuple[str, Hashable], ...]
    level: tuple[tuple[str, Hashable], ...] = ()  # The response and its level, for a share.

    def position(self, levels: Sequence[Hashable]) -> int:
        """Among the fitted values of an equation with these levels, or with none."""
        return levels.index(self.level[0][1]) if self.level else 0

    def value(self, column: str) -> Hashable:
        """As the user would type it."""
        return shown(dict(self.settings + self.group + self.level)[column])

    @property
    def name(self) -> str:
        pairs = self.group + self.settings + self.level
        return ", ".join(f"{column} = {shown(v)}" for column, v in pairs)


@dataclass(frozen=True)
class MeansGrid:
    """The last values of `at` change fastest, and the groups slowest."""

    column: str | None
    at: Mapping[str, Sequence[Hashable]]  # A `column` that is compared comes last.
    by: Mapping[str, Sequence[Hashable]]
    response: str | None = None  # The entry of `at` with the levels whose shares are wanted.

    @classmethod
    def checked(
        cls, problem: Problem, column: Any, at: Any, by: Any, compares: bool = False
    ) -> MeansGrid:
        """If it `compares`, the formula's reference level is first, unless `at` gives values."""
        if not isinstance(at, Mapping | None):
            raise MrciError(
                f'at must be a dict of columns and values, such as {{"age": 50}}, not {at!r}.'
            )
        at = dict(at or {})
        shares = _wanted_levels(problem, at)
        given = {settable(problem, name, "at="): each for name, each in at.items()}
        values = {name: _listed(problem, name, each) for name, each in given.items()}
        if compares:
            values |= shares
        if column is not None:
            column = settable(problem, column, "The first argument")
            own = values.pop(column, None) or list(_levels(problem, column))
            if compares and (column not in given or isinstance(given[column], set | frozenset)):
                own = reference_first(problem.predictors.design, column, own)
            values[column] = own
        values |= shares
        groups = dict(_groups(problem, name, column) for name in listed_names(by))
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
        return cls(column, values, groups, next(iter(shares), None))

    @property
    def cells(self) -> list[Cell]:
        cells = []
        for group, values in product(product(*self.by.values()), product(*self.at.values())):
            pairs = list(zip(self.at, values, strict=True))
            settings = tuple(pair for pair in pairs if pair[0] != self.response)
            level = tuple(pair for pair in pairs if pair[0] == self.response)
            cells.append(Cell(settings, tuple(zip(self.by, group, strict=True)), level))
        return cells

    @property
    def varying(self) -> list[str]:
        """The columns that tell the cells apart."""
        return [*self.by, *(c for c, own in self.at.items() if len(own) > 1 or c == self.column)]


def level_column(problem: Problem) -> str:
    """What tables call a response with levels: "y", for a left side such as `ordered(y)`."""
    first, *others = problem.response.columns
    return problem.response.name if others or first in problem.predictors.columns else first


def _wanted_levels(problem: Problem, at: dict[Any, Any]) -> dict[str, list[Hashable]]:
    """All of the response's, if it has any, or those that it takes out of `at`."""
    if not (levels := problem.options.equation.levels):
        return {}
    name = level_column(problem)
    given = at.pop(name if name in at else problem.response.name, levels)
    listed = list(given) if pd.api.types.is_list_like(given) else [given]
    found = [matched(each, levels) for each in listed if pd.api.types.is_hashable(each)]
    if not listed or sum(each in levels for each in found) < len(listed):
        raise MrciError(
            f'at= must give "{name}" one or more of its levels ({quoted(levels, 12)}), not '
            f"{given!r}."
        )
    return {name: [level for level in levels if level in found]}


def branch_labels(problem: Problem) -> dict[str, Sequence[Hashable]]:
    """The arms and the visits, by their columns."""
    layout = problem.layout
    return {each.column: list(each.labels) for each in (layout.arms, layout.schedule) if each}


def settable(problem: Problem, name: Any, who: str) -> str:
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
    if problem.options.equation.levels and name == level_column(problem):
        raise MrciError(
            f'{who} names the response, "{name}", whose levels each get a row anyway. Leave it '
            "out, or name a column on the right of the formula."
        )
    inside = [c for c in columns if re.search(rf"(?<!\w){re.escape(c)}(?!\w)", name)]
    way_out = f"Its columns are {quoted(columns, 12)}." if columns else "It has none."
    if inside:
        way_out = f'Give the name of a column, such as "{inside[-1]}", and not of a term.'
    raise MrciError(
        f'{who} names "{name}", which is not a column on the right of "{problem.formula}". '
        + way_out
    )


def listed_names(by: Any) -> list[Any]:
    if isinstance(by, set | frozenset):
        return sorted(by, key=label_order)
    return [] if by is None else list(by) if isinstance(by, list | tuple) else [by]


def shown(value: Hashable) -> Hashable:
    """A number that was stored in 32 bits, as it was typed."""
    if isinstance(value, float) and len(repr(value)) > _LONGEST_TYPED and abs(value) < 1e38:
        return float(str(np.float32(value))) if float(np.float32(value)) == value else value
    return value


def matched(value: Any, labels: Sequence[Hashable]) -> Hashable:
    """The label that a typed value stands for; or itself."""
    (value,) = matching_levels([value], labels)
    if value in labels:
        return value
    return next((label for label in labels if shown(label) == shown(value)), value)


def is_discrete(problem: Problem, name: str) -> bool:
    if name in branch_labels(problem):
        return True
    column = problem.rows.table.unchecked(name)
    is_factor = column.levels is not None or name in problem.predictors.design.factor_columns
    return is_factor or len(np.unique(column.values[~np.isnan(column.values)])) <= _MOST_VALUES


def _listed(problem: Problem, name: str, values: Any) -> list[Hashable]:
    listed = list(values) if pd.api.types.is_list_like(values) else [values]
    if not listed or not all(pd.api.types.is_scalar(v) and not pd.isna(v) for v in listed):
        raise MrciError(f'at= must give "{name}" a value or a list of values, not {values!r}.')
    listed = [v.item() if isinstance(v, np.number) else v for v in listed]
    if isinstance(values, set | frozenset):  # Its own order changes from run to run.
        listed.sort(key=label_order)
    if is_discrete(problem, name):
        levels = _levels(problem, name)
        listed = [matched(v, levels) if isinstance(v, float) else v for v in listed]
    return list(dict.fromkeys(listed))


def _levels(problem: Problem, name: str) -> Sequence[Hashable]:
    if labels := branch_labels(problem).get(name):
        return labels
    column = problem.rows.table.unchecked(name)
    seen = column.values[~np.isnan(column.values)]
    values = np.unique(seen)
    if column.levels is not None:
        return [column.levels[int(code)] for code in values]
    if not is_discrete(problem, name):
        quartiles = ", ".join(
            dict.fromkeys(f"{q:.4g}" for q in np.quantile(seen, [0.25, 0.5, 0.75]))
        )
        raise MrciError(
            f'"{name}" has {counted(len(values), "value")} and looks continuous. Say which to set '
            f'it to, such as its quartiles: at={{"{name}": [{quartiles}]}}.'
        )
    return [int(value) if value.is_integer() else value for value in values.tolist()]


def _groups(problem: Problem, name: Any, column: str | None) -> tuple[str, Sequence[Hashable]]:
    table, branches = problem.rows.table, branch_labels(problem)
    if isinstance(name, str):
        name = table.own_name(name)
        if name in branches:
            return name, branches[name]
        if problem.options.equation.levels and name == level_column(problem):
            settable(problem, name, "by=")  # Which refuses it.
        if name not in table:
            schedule = problem.layout.schedule
            roles = {**problem.sampling.columns, "subject": schedule and schedule.subject}
            if role := next((role for role in roles if roles[role] == name), None):
                raise MrciError(
                    f'by= names "{name}", which the fit uses only as {role}=, so its predictions '
                    "know nothing of those groups. Add that column to the formula"
                    + _as_in(problem, name, column)
                )
            usable = [c for c in problem.layout.columns if c not in problem.response.columns]
            raise MrciError(
                f'by= names "{name}", which the fit does not use. It keeps only '
                f"{quoted(dict.fromkeys([*usable, *branches]), 12) or 'the response'}. Check the "
                "spelling, or add that column to the formula" + _as_in(problem, name, column)
            )
    groups = Groups.of(table, name)
    if name not in problem.predictors.columns and not _formula_tells_apart(problem, groups):
        raise MrciError(
            f'by= names "{name}", which is not on the right of "{problem.formula}", so the '
            "predictions know nothing of those groups. Add that column to the formula"
            + _as_in(problem, name, column)
        )
    return name, groups.labels


def _as_in(problem: Problem, name: str, column: str | None) -> str:
    if column is None:
        return "."
    table = problem.rows.table
    is_number = name not in table or table.unchecked(name).levels is None
    term = f"factor({quote(name)})" if is_number else quote(name)
    return f', as in {quote(column)} * {term}; or use subgroups("{column}", by="{name}").'


def _formula_tells_apart(problem: Problem, groups: Groups) -> bool:
    """Whether the design spans the groups, as a term for the site does the regions."""
    views = [problem.sample.view(branch.view) for branch in problem.plan.branches]
    codes = np.concatenate([groups.codes(rows.table) for rows in views])
    x = np.vstack([rows.linear(problem.predictors).x for rows in views])
    known = ~np.isnan(x).any(axis=1)
    x, members = x[known], 1.0 * (codes[known, None] == np.arange(len(groups.labels)))
    left = members - x @ solve(x.T @ x, x.T @ members)
    return bool((codes >= 0).all() and np.abs(left).max(initial=0.0) < 1e-6)


def with_settings(problem: Problem, table: Table, settings: dict[str, Hashable]) -> Table:
    schedule = problem.layout.schedule
    by_visit = set(schedule.by_visit if schedule else ()) & set(problem.predictors.columns)
    if schedule and schedule.column in settings and (others := by_visit - set(settings)):
        raise MrciError(
            f'"{schedule.column}" has no visit {settings[schedule.column]!r}, so nothing says '
            f"what {quoted(sorted(others))} would be there. Name one of the visits "
            f"({quoted(schedule.labels)}), or set those columns too."
        )
    if not settings:
        return table
    one = read_table({name: [value] for name, value in settings.items()}, "at=")
    columns = {name: one.unchecked(name).with_times_as_levels() for name in settings}
    return table.replace(
        {name: replace(c, values=np.repeat(c.values, table.n_rows)) for name, c in columns.items()}
    )
