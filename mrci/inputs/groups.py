"""The groups of `by=`, matched by label between the data of the fit and new data."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from mrci.arrays import IntArray
from mrci.counting import factorize
from mrci.errors import MrciError, counted, quoted
from mrci.formula import Table
from mrci.formula.data.labels import matching_levels, plain_label

_MOST_FRACTIONAL_VALUES = 20


@dataclass(frozen=True)
class Groups:
    """Without a `column` there is one group, of all rows."""

    column: str | None = None
    labels: tuple[Hashable, ...] = ("all",)
    noun: str = "groups"

    @classmethod
    def of(cls, table: Table, column: str | None) -> Groups:
        if column is None:
            return cls()
        require_group_column(table, column)
        _, labels = _present(table, column)
        if sum(isinstance(label, float) for label in labels) > _MOST_FRACTIONAL_VALUES:
            raise MrciError(
                f'by="{column}" has {counted(len(labels), "value")} and looks continuous. Cut it '
                "into groups first, for example with pd.qcut."
            )
        return cls(column, tuple(labels))

    def codes(self, table: Table) -> IntArray:
        """Each row's position in `labels`; -1 where the column is missing."""
        if self.column is None:
            return np.zeros(table.n_rows, dtype=np.intp)
        index, labels = _present(table, self.column)
        labels = matching_levels(labels, self.labels)
        position = {label: code for code, label in enumerate(self.labels)}
        if unseen := [label for label in labels if label not in position]:
            raise MrciError(
                f'"{self.column}" has {quoted(unseen)}, which was not among the {self.noun} '
                f"of the fit ({quoted(self.labels)}). Recode those rows, or leave them out."
            )
        return np.array([*(position[label] for label in labels), -1]).take(index)

    def within(self, labels: Sequence[Hashable]) -> str:
        """For messages: ` where "site" is "a"`."""
        return "" if self.column is None else f' where "{self.column}" is {quoted(labels)}'


def require_group_column(table: Table, column: object) -> None:
    if not isinstance(column, str):
        raise MrciError(
            f"by must be the name of one column, not {type(column).__name__}. To cross several, "
            "combine them into a new column first."
        )
    table.require([column], "by")
    table.column(column, "by")


def _present(table: Table, name: str) -> tuple[IntArray, list[Hashable]]:
    """Each row's position among the labels that occur, -1 for a gap; and those labels."""
    column = table.column(name, "by")
    codes, stored = factorize(column.values)
    if column.levels is not None:
        return codes, [column.levels[int(code)] for code in stored]
    return codes, list(map(plain_label, stored.tolist()))
