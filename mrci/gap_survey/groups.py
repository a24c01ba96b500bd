"""Reads `by=`: the groups, such as a trial's arms, that a table sets side by side."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from mrci.arrays import BoolArray, IntArray
from mrci.errors import MrciError, counted
from mrci.formula import Column, Table
from mrci.gap_survey.raw_columns import MOST_LEVELS, as_labels

UNLABELLED = "(missing)"


@dataclass(frozen=True)
class TableGroups:
    """Each unit's position in `labels`. Units that lack a label form the last group."""

    column: str
    codes: IntArray
    labels: list[Hashable]
    n_unlabelled: int

    def members(self) -> dict[Hashable, BoolArray]:
        return {label: self.codes == code for code, label in enumerate(self.labels)}

    def heading(self, label: Hashable) -> str:
        """A bare 1 or True would not say what it is a value of."""
        is_word = isinstance(label, str) and label != UNLABELLED
        return str(label) if is_word else f"{self.column} = {label}".removesuffix(" 00:00:00")

    def notes(self, unit: str) -> list[str]:
        count = counted(self.n_unlabelled, unit)
        note = f'"{self.column}" is missing for {count}, shown as a group of their own.'
        return [note] if self.n_unlabelled else []


def group_column(table: Table, by: object) -> Column:
    if not isinstance(by, str):
        raise MrciError(
            f'by must be the name of one column, as in by="arm", not {type(by).__name__}. To cross '
            "two columns, join their labels in a new one."
        )
    table.require([by], "by=")
    column = table.unchecked(by).with_times_as_levels()
    if column.fault:
        raise MrciError(f'by= uses "{by}", which {column.fault}')
    return column


def read_groups(column: Column, name: str) -> TableGroups:
    column = as_labels(column)
    used = np.flatnonzero(column.level_counts())
    if not len(used):
        raise MrciError(f'by="{name}" is missing in every row. Name another column.')
    if len(used) > MOST_LEVELS:
        raise MrciError(
            f'by="{name}" has {len(used):,} different values, and a table has room for '
            f"{MOST_LEVELS} groups. Merge some, or cut numbers into bands with pd.cut."
        )
    labels = [(column.levels or ())[code] for code in used]
    n_unlabelled = int(np.isnan(column.values).sum())
    if n_unlabelled and UNLABELLED in labels:
        raise MrciError(
            f'by="{name}" has both gaps and the label "{UNLABELLED}". Make them alike with '
            f'data[{name!r}].fillna("{UNLABELLED}").'
        )
    codes = column.with_levels(labels).codes()
    return TableGroups(name, codes, labels + [UNLABELLED] * bool(n_unlabelled), n_unlabelled)
