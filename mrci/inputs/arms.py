"""The arms of a treatment, and which of them is the treated one."""

from __future__ import annotations

import re
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from mrci.arrays import IntArray
from mrci.counting import tally
from mrci.errors import MrciError, counted
from mrci.formula import Column, Table
from mrci.formula.data.labels import label_order
from mrci.inputs.groups import Groups
from mrci.models.predictors import Predictors
from mrci.models.sample import ARM, Sample, View

_MOST_ARMS = 12
# Labels sort by the alphabet, where these often follow "active" or "drug".
_UNTREATED = re.compile(
    r"0(\.0)?|false|no|none|tau|soc|ctrl|(control|placebo|sham|standard|un(treated|exposed)"
    r"|usual|vehicle|wait).*"
)
_TREATED = re.compile(r"\d+|yes|y|(treat|trt|drug|active|exposed|intervention|new).*")


@dataclass(frozen=True)
class Arms:
    column: str
    labels: tuple[Hashable, ...]
    values: Column  # The column's own value for each arm.

    @classmethod
    def learn(cls, table: Table, name: str) -> Arms:
        column, who = table.column(name, "treatment"), f'The treatment "{name}"'
        if (gaps := np.isnan(column.values)).any():
            raise MrciError(
                f"{who} is missing in {counted(gaps.sum(), 'row')}, such as row "
                f"{table.index[gaps.argmax()]}. Fill in each row's arm, or leave those rows out."
            )
        values = tally(column.values)[0]
        if len(values) > _MOST_ARMS:
            looks = " and looks continuous" * (column.levels is None)
            raise MrciError(
                f"{who} has {counted(len(values), 'value')}{looks}; the limit is {_MOST_ARMS} "
                "arms. Group them first, for example with pd.qcut."
            )
        if len(values) < 2:
            raise MrciError(
                f"{who} has one value, so there is nothing to compare. Check the filter."
            )
        return cls(name, Groups.of(table, name).labels, replace(column, values=values))

    def codes(self, table: Table) -> IntArray:
        table.require([self.column], "The fit, which needs each row's arm,")
        return Groups(self.column, self.labels, "arms").codes(table)

    def name(self, arm: int) -> str:
        return f"{self.column} = {self.labels[arm]}"

    def view(self, arm: int) -> View:
        return ((self.column, f"<{self.name(arm)}>"),)

    def columns(self, table: Table) -> dict[str, Column]:
        """Each unit's arm, and the treatment set to each arm."""
        found = {ARM: Column(self.codes(table).astype(float))}
        for arm, value in enumerate(self.values.values):
            constant = np.broadcast_to(value, table.n_rows)
            found[self.view(arm)[0][1]] = replace(self.values, values=constant)
        return found

    def treated(self, unit: Sample, predictors: Predictors) -> int:
        """The last arm that the formula does not take as its reference.

        `predictors` has the treatment's variables as main effects, and `unit` is any one.
        """
        own = [j for j, used in enumerate(predictors.design.sources) if used == {self.column}]
        arms = range(len(self.labels))
        codings = np.array([unit.view(self.view(arm)).raw(predictors).x[0, own] for arm in arms])
        if (codings < 0).any():  # Numbers such as -1 and 0, or contrasts with no reference.
            return arms[-1]
        return max([arm for arm in arms if codings[arm].any()] or arms)

    def may_be_untreated(self, arm: int) -> bool:
        """If it sounds so, or only the alphabet put it last and no label tells them apart."""
        texts = [str(label).strip().lower() for label in self.labels]
        if any(untreated := [bool(_UNTREATED.fullmatch(text)) for text in texts]):
            return untreated[arm]
        is_text = all(isinstance(label, str) for label in self.labels)
        is_sorted = list(self.labels) == sorted(self.labels, key=label_order)
        return is_text and is_sorted and not _TREATED.fullmatch(texts[arm])
