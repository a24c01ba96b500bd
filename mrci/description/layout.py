"""The baseline table as a journal prints it, and the key that goes under it."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrci.description.cohort import OVERALL, Cohort
from mrci.description.figures import ColumnFigures
from mrci.report import Grid, format_number

_INDENT = "  "
_NONE = "-"
_MOST_DECIMALS = 6


@dataclass(frozen=True)
class BaselineLayout:
    cohort: Cohort
    figures: Sequence[ColumnFigures]
    with_errors: bool
    digits: int | None

    @property
    def _n_compared(self) -> int:
        groups = self.cohort.groups
        return len(groups.labels) - bool(groups.n_unlabelled) if groups else 0

    def grid(self) -> Grid:
        groups = self.cohort.groups
        names = [OVERALL, *(map(groups.heading, groups.labels) if groups else ())]
        sizes = [own.sum() for own in self.cohort.members().values()]
        header = [
            "Characteristic",
            *(f"{a}\n(n = {n:,})" for a, n in zip(names, sizes, strict=True)),
        ]
        rows = [row for own in self.figures for row in self._rows(own)]
        if self._n_compared < 2:
            return Grid(header, [row[:-1] for row in rows])
        return Grid([*header, "SMD" if self._n_compared == 2 else "Largest SMD"], rows)

    def _rows(self, figures: ColumnFigures) -> Iterator[list[str]]:
        column, first = figures.column, figures.observed[0]
        places = self._places(first)
        yield from self._lines(figures, figures.observed, column.label, places)
        if not column.known.all():
            yield [f"{_INDENT}Missing, n", *(f"{n:,}" for n in first["missing"]), ""]
        if figures.corrected:
            yield from self._lines(figures, figures.corrected, f"{_INDENT}Corrected", places)

    def _lines(
        self, figures: ColumnFigures, frames: list[pd.DataFrame], label: str, places: int | None
    ) -> Iterator[list[str]]:
        column, is_corrected = figures.column, frames is figures.corrected
        if column.is_flag and column.levels[1] is not True and not is_corrected:
            label += " = 1" * (label == column.name)
        label += f", {self._statistic(column.kind, is_corrected)}"
        difference = _number(frames[0]["smd"].iloc[0], 2)
        cells = [
            [self._cell(column.kind, row, places) for row in own.to_dict("records")]
            for own in frames
        ]
        if column.kind != "count" or column.is_flag:
            yield [label, *cells[-1], difference]
            return
        yield [label, *[""] * len(cells[0]), difference]
        for level, own in zip(column.levels, cells, strict=True):
            yield [_INDENT * (1 + is_corrected) + str(level), *own, ""]

    def _statistic(self, kind: str, is_corrected: bool) -> str:
        if kind == "median":
            return "median (Q1, Q3)"
        if self.with_errors:
            return "% (SE)" if kind == "count" else "mean (SE)"
        if is_corrected:
            return "%" if kind == "count" else "mean"
        return "n (%)" if kind == "count" else "mean (SD)"

    def _cell(self, kind: str, row: dict[str, Any], places: int | None) -> str:
        centre = row[{"count": "share"}.get(kind, kind)]
        if math.isnan(centre):
            return "not estimable" if row["corrected"] else _NONE
        if kind == "median":
            low, high = (_number(row[name], places) for name in ("q1", "q3"))
            return f"{_number(centre, places)} ({low}, {high})"
        if kind == "count":
            if self.with_errors:
                return f"{_percent(centre)} ({_number(100 * row['std_error'], 1)})"
            return (
                _percent(centre)
                if row["corrected"]
                else f"{row['count']:,.0f} ({_percent(centre)})"
            )
        if row["corrected"] and not self.with_errors:
            return _number(centre, places)
        spread = row["std_error" if self.with_errors else "sd"]
        return f"{_number(centre, places)} ({_number(spread, places)})"

    def _places(self, frame: pd.DataFrame) -> int | None:
        """Enough for two digits of the spread, and at least one decimal for most."""
        if self.digits is not None or "mean" not in frame:
            return self.digits
        everyone = frame.iloc[0]
        sizes = [everyone["sd"], (everyone["q3"] - everyone["q1"]), everyone["std_error"] * 3]
        size = min((own for own in sizes if own > 0), default=abs(everyone["mean"]))
        if not (np.isfinite(size) and size > 0):
            return 1
        places = max(1 - math.floor(math.log10(size)), int(size < 100))
        return places if places <= _MOST_DECIMALS else None

    def key(self) -> list[str]:
        design, unit = self.cohort.design, self.cohort.unit
        columns = [own.column for own in self.figures]
        parts = [f"n is the number of {unit}s."]
        if not all(own.known.all() for own in columns):
            parts.append("Observed figures, percentages included, are of those who have a value.")
        if "weights" in design:
            parts.append(
                f'Counts are of the sample; all else is weighted by "{design["weights"]}".'
            )
        if self.with_errors:
            parts.append("SE: standard error" + ", under the sampling design" * bool(design) + ".")
        if any(own.kind == "median" for own in columns):
            parts.append("Q1, Q3: quartiles.")
        if self._n_compared >= 2:
            parts.append(
                "SMD: the absolute difference between two groups' means or shares, in standard "
                "deviations."
            )
        return [" ".join(parts)]


def _number(value: float, places: int | None) -> str:
    return _NONE if math.isnan(value) else format_number(value, 3, decimals=places)


def _percent(share: float) -> str:
    """A few in a million are not rounded to none or to all."""
    if 1e-12 < share < 0.0005 or 0.9995 <= share < 1 - 1e-12:
        return "<0.1" if share < 0.5 else ">99.9"
    return format_number(100 * share, decimals=1)
