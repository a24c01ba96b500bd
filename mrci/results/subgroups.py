"""The result of `RegressionResult.subgroups`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mrci.answers.assuming import Assumed, assumed
from mrci.answers.cells import CellCounts
from mrci.answers.grid import MeansGrid, listed_names, shown
from mrci.answers.multiplicity import Testing
from mrci.answers.refitting import Recipe
from mrci.errors import MrciError, MrciWarning, counted, quoted
from mrci.formula import Table
from mrci.inputs.groups import Groups
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.report import Block, Facts, Grid, Notation, Summary, format_estimates, format_p
from mrci.results import tables
from mrci.results.display import ShowsScreen
from mrci.results.estimates import NOT_ESTIMABLE, percent
from mrci.results.hypotheses import joint_test
from mrci.results.question_tables import axis_label, facts_of
from mrci.results.questions import ContrastsQuestion
from mrci.variance.inference import Inference

_MOST_GROUPS = 30


@dataclass(frozen=True)
class _Section:
    """The rows of one column of `by`, or without one the overall rows."""

    by: str | None
    frame: pd.DataFrame
    formula: str


class Subgroups(ShowsScreen):
    """An effect overall and within subgroups, each column's from a fit with its interaction."""

    def __init__(
        self,
        inference: Inference,
        recipe: Recipe,
        column: Any,
        by: Any,
        at: Mapping[str, Any] | None,
        kind: str,
        alpha: float,
    ) -> None:
        problem, testing = inference.problem, Testing(alpha)
        grid = MeansGrid.checked(problem, column, at, None, compares=True)
        overall = ContrastsQuestion(inference, grid, kind, "first", testing)
        if grid.response in grid.varying:
            level = grid.cells[-1].value(str(grid.response))
            raise MrciError(
                f'A table of subgroups is of one level of "{grid.response}". Name it, as in '
                f"at={{{grid.response!r}: {level!r}}}."
            )
        if several := [name for name in grid.varying if name != grid.column]:
            raise MrciError(
                f'at= gives "{several[0]}" several values, but a table of subgroups is at one. '
                "Call subgroups once for each."
            )
        table, column = recipe.data.table(problem), str(grid.column)
        names = [_checked(problem, table, grid, name) for name in listed_names(by)]
        if not names:
            raise MrciError('by= needs a column whose groups to compare, as in by=["sex"].')
        self._like, self._notices = overall.estimates(overall.means), overall.notices
        self._facts, self._column = facts_of(overall), column
        self._response = problem.response.name
        self._sections = [_section(overall, None, np.nan)]
        for name in dict.fromkeys(names):
            notices = Notices(is_silent=True)
            try:
                wider = recipe.with_interaction(problem, table, column, name, notices)
                if isinstance(inference, Assumed):
                    wider = assumed(wider, inference.departure, notices)
                grid = MeansGrid.checked(wider.problem, column, at, name, compares=True)
                question = ContrastsQuestion(wider, grid, kind, "first", testing)
            except MrciError as error:
                raise MrciError(f'In the fit with "{name}": {error}') from error
            for message in question.notices.warnings:
                if message not in self._notices.warnings:
                    self._notices.warn(f'In the fit with "{name}": {message}', MrciWarning)
            self._sections.append(_section(question, name, _interaction(question, name)))
        if inference.method and any(
            s.frame["p_interaction"].isna().any() for s in self._sections[1:]
        ):
            self._notices.note(
                "An interaction has no test if one of its effects has no standard error, or rests "
                "on an arm with no events or only events."
            )
        self._notices.note(
            "Each column's groups come from a fit with its interaction added to the formula and "
            "the working models. The interaction's p-value tests whether the effects shown are "
            "equal, and is not adjusted for the number of columns."
        )

    @property
    def frame(self) -> pd.DataFrame:
        """`by`, `group` and `contrast`; the figures of `contrasts`; and `p_interaction`."""
        return pd.concat([each.frame for each in self._sections], ignore_index=True)

    @property
    def formulas(self) -> dict[str, str]:
        """The formula that was fitted for each column."""
        return {each.by: each.formula for each in self._sections if each.by}

    @property
    def warnings(self) -> list[str]:
        """The message of every warning that any of the fits gave."""
        return list(self._notices.warnings)

    def summary(self, *, digits: int | None = None) -> Summary:
        """Each group's effect and each interaction's test, with `digits` decimal places."""
        frame, like = self.frame, self._like
        cells = format_estimates(frame[["estimate", "conf_low", "conf_high"]], decimals=digits)
        is_first = ~frame["by"].duplicated()
        columns: dict[str, Any] = {
            "Subgroup": self._names(frame),
            "n": [f"{a:,} vs {b:,}" for a, b in zip(frame["n"], frame["n_reference"], strict=True)],
            like.heading: np.where(frame["estimate"].isna(), NOT_ESTIMABLE, cells["estimate"]),
            percent(like.alpha / 2): np.where(frame["conf_low"].isna(), "-", cells["conf_low"]),
            percent(1 - like.alpha / 2): np.where(
                frame["conf_high"].isna(), "-", cells["conf_high"]
            ),
            "Interaction P": [
                Notation(_p(p)) if first and by != "" else ""
                for p, first, by in zip(frame["p_interaction"], is_first, frame["by"], strict=True)
            ],
        }
        rows = list(zip(*(list(map(_text, own)) for own in columns.values()), strict=True))
        compared = ", ".join(dict.fromkeys(frame["contrast"]))
        blocks: list[Block] = [
            Facts([("Contrast", f"{self._column} = {compared}"), *self._facts]),
            Grid(list(columns), rows, rules=np.flatnonzero(is_first).tolist()),
        ]
        title = f"Subgroup analysis of {self._response}"
        return Summary(title, blocks + tables.remarks(self._notices))

    def plot(self, *, digits: int | None = None, ax: Any = None) -> Any:
        """A forest plot, with each group's counts and each interaction's p-value."""
        from mrci.report.plots.subgroup_forest import subgroup_forest

        frame, like = self.frame, self._like
        each = zip(self._names(frame, False), frame["n"], frame["n_reference"], strict=True)
        labels = [f"{name} (n = {a:,} vs {b:,})" for name, a, b in each]
        sections = [
            (f"{own.by}: interaction P {_p(own.frame['p_interaction'][0])}", len(own.frame))
            for own in self._sections
        ]
        compared = f", {frame['contrast'][0]}" * (frame["contrast"].nunique() == 1)
        return subgroup_forest(
            replace(like, frame=frame.assign(term=labels)).plotted,
            sections,
            xlabel=axis_label(like, self._response) + compared,
            log=like.ratio is not None,
            heading=like.heading,
            level=1 - like.alpha,
            decimals=digits,
            ax=ax,
        )

    def _names(self, frame: pd.DataFrame, with_column: bool = True) -> list[str]:
        several = frame["contrast"].nunique() > 1
        return [
            f"{f'{by} = ' * bool(by and with_column)}{group}{f': {contrast}' * several}"
            for by, group, contrast in frame[["by", "group", "contrast"]].to_numpy()
        ]


def _text(cell: Any) -> str:
    return cell if isinstance(cell, Notation) else str(cell)


def _p(value: float) -> str:
    return "-" if np.isnan(value) else format_p(value)


def _section(question: ContrastsQuestion, by: str | None, p_value: float) -> _Section:
    tidy = question.estimates(question.means).frame
    labels = {
        "by": by or "",
        "group": pd.Series(question.labels[by] if by else ["Overall"] * len(tidy), dtype=object),
        "contrast": question.labels[str(question.grid.column)],
    }
    figures = tidy.assign(df=question.degrees, **question.counts, p_interaction=p_value)
    frame = pd.concat([pd.DataFrame(labels), figures], axis=1)
    return _Section(by, frame, question.inference.problem.formula)


def _interaction(question: ContrastsQuestion, name: str) -> float:
    """The p-value of the hypothesis that each contrast is the same in every group."""
    found, groups = question.rows(question.means), len(question.grid.by[name])
    within = np.eye(len(found.values) // groups)
    differences = found.combined(np.kron(np.diff(np.eye(groups), axis=0), within))
    if question.at_edge.any() or not (found.errors > 0).all():
        return np.nan
    return joint_test("", differences, question.inference).pvalue


def _checked(problem: Problem, table: Table, grid: MeansGrid, name: Any) -> str:
    """A column of a few groups, fixed for each unit, in each of which every arm has a response."""
    rows, column = table.take(problem.positions), str(grid.column)
    groups = Groups.of(rows, name)
    name, codes, units = table.own_name(name), groups.codes(rows), problem.units
    if name in {*grid.at, *(set(problem.response.columns) - set(problem.predictors.columns))}:
        raise MrciError(
            f'by= names "{name}", which is compared, set in at= or the response. Subgroups need '
            "another column, from before the treatment."
        )
    if not 2 <= len(groups.labels) <= _MOST_GROUPS:
        raise MrciError(
            f'by= names "{name}", which has {counted(len(groups.labels), "value")}. Subgroups '
            f"need from 2 to {_MOST_GROUPS}: cut a continuous column first, as with pd.qcut."
        )
    of_unit = np.full(len(problem.sample), -1)
    np.maximum.at(of_unit, units.of_row, codes)
    if ((codes >= 0) & (codes != of_unit[units.of_row])).any():
        raise MrciError(
            f'by= names "{name}", which changes between a subject\'s visits. Subgroups need one '
            "value for each subject, such as that at baseline."
        )
    counts = CellCounts(problem, problem.sample)
    for cell in grid.cells:
        seen = (counts.members(cell) & ~np.isnan(counts.y)).any(axis=0)
        present = set(of_unit[seen].tolist())
        if present and (empty := [v for k, v in enumerate(groups.labels) if k not in present]):
            raise MrciError(
                f'Where "{name}" is {quoted(map(shown, empty))}, no {problem.unit} with '
                f'{cell.name} has a response, so "{column}" cannot be compared there. Merge that '
                f'group with another, or take "{name}" out of by=.'
            )
    return str(name)
