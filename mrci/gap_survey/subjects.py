"""From a column of long data to one value for each subject."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrci.arrays import IntArray
from mrci.errors import MrciError, counted, quoted
from mrci.formula import Column


@dataclass(frozen=True)
class SubjectRows:
    """`codes` has each row's position among the subjects' `labels`."""

    codes: IntArray
    labels: Sequence[Any]
    times: IntArray | None = None  # Each row's visit, counted from 0.

    def earliest(self, column: Column) -> tuple[Column, IntArray]:
        """Each subject's first value that is not missing, and the subjects who have another."""
        rows = np.flatnonzero(~np.isnan(column.values))
        if self.times is not None:
            rows = rows[np.argsort(self.times[rows], kind="stable")]
        subjects, given = self.codes[rows], column.values[rows]
        values = np.full(len(self.labels), np.nan)
        values[subjects[::-1]] = given[::-1]  # Of several assignments, the last one stands.
        return replace(column, values=values), np.unique(subjects[values[subjects] != given])

    def at_first_visit(self, column: Column) -> Column:
        values = np.full(len(self.labels), np.nan)
        values[self.codes[self.times == 0]] = column.values[self.times == 0]
        return replace(column, values=values)

    def constant(self, column: Column, who: str) -> Column:
        own, changing = self.earliest(column)
        if len(changing):
            raise MrciError(
                f"{who} changes within {counted(len(changing), 'subject')} "
                f"({quoted(self.labels[k] for k in changing)}). Give it one value for each "
                "subject, such as that at baseline."
            )
        return own
