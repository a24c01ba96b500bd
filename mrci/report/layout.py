"""Fitting text and tables into a fixed width, by wrapping and never by cutting."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace

from mrci.report.blocks import Grid
from mrci.report.numbers import decimal_padding

# The widths, in digits, below which a column is not squeezed to make room for another.
_NARROWEST_TEXT = 18
_NARROWEST_HEADING = 12


def display_width(text: str) -> int:
    """The columns that a terminal gives to one line."""
    if text.isascii():
        return len(text)
    return sum(
        0 if unicodedata.combining(char) else 1 + (unicodedata.east_asian_width(char) in "WF")
        for char in text
    )


def wrap(text: str, width: float) -> list[str]:
    """Lines of at most `width`, broken at spaces, else after punctuation, else anywhere."""
    lines = []
    for paragraph in text.split("\n"):
        line = ""
        for piece in _pieces(paragraph, width):
            if line.strip() and display_width((line + piece).rstrip(" ")) > width:
                lines.append(line.rstrip(" "))
                line = ""
            line += piece
        lines.append(line.rstrip(" "))
    return lines


def _pieces(text: str, width: float, level: int = 0) -> Iterable[str]:
    if level == len(_BREAKS) or display_width(text.rstrip(" ")) <= width:
        yield text
        return
    for piece in filter(None, _BREAKS[level].split(text)):
        yield from _pieces(piece, width, level + 1)


_BREAKS = [re.compile(pattern) for pattern in (r"(?<= )(?! )", r"(?<=[:,_/+*=)\]])|(?=\[)", "")]


@dataclass(frozen=True)
class LaidOutColumn:
    """A column of a grid as it is to be drawn."""

    heading: str
    cells: Sequence[str]
    is_text: bool
    padding: Sequence[str]  # For each cell, text as wide as the blank to leave on its right.
    width: float = 0


@dataclass(frozen=True)
class Page:
    """The room a format has. All lengths are in widths of a digit."""

    width: float
    gap: float
    measure: Callable[[str], float]

    def panels(self, grid: Grid) -> list[list[LaidOutColumn]]:
        """The grid's columns with their widths, in as few panels as fit.

        Decimal points line up, unless the room that takes would cost another panel. Short labels
        wrap only if that keeps the table whole.
        """
        flush = [
            LaidOutColumn(heading, grid.column(c), c < grid.text_columns, [""] * len(grid.rows))
            for c, heading in enumerate(grid.header)
        ]
        aligned = [
            c if c.is_text else replace(c, padding=decimal_padding(c.cells, grid.rules))
            for c in flush
        ]

        def fewest(tight: bool) -> list[list[LaidOutColumn]]:
            return min(self._split(aligned, tight), self._split(flush, tight), key=len)

        usual = fewest(tight=False)
        if len(usual) > 1 and len(whole := fewest(tight=True)) == 1:
            return whole
        return usual

    def _split(self, columns: Sequence[LaidOutColumn], tight: bool) -> list[list[LaidOutColumn]]:
        """Each panel repeats the text columns, which say what a row is."""
        least, most = zip(*(self._width_range(c, tight) for c in columns), strict=True)
        n_repeated = sum(column.is_text for column in columns)
        if self.span(least[:n_repeated]) > 0.7 * self.width:
            n_repeated = 1
        repeated, others = list(range(n_repeated)), range(n_repeated, len(columns))

        def packed(most_columns: int) -> list[list[int]]:
            groups: list[list[int]] = [[]]
            for column in others:
                needed = self.span([least[c] for c in (*repeated, *groups[-1], column)])
                if groups[-1] and (needed > self.width or len(groups[-1]) == most_columns):
                    groups.append([])
                groups[-1].append(column)
            return groups

        fullest = packed(len(others))
        even = packed(math.ceil(len(others) / len(fullest)))
        panels = []
        for group in min(even, fullest, key=len):
            shown = repeated + group
            widths = self._share([least[c] for c in shown], [most[c] for c in shown])
            panels.append(
                [replace(columns[c], width=w) for c, w in zip(shown, widths, strict=True)]
            )
        return panels

    def widest(self, cells: Iterable[str]) -> float:
        return max((self.measure(line) for cell in cells for line in cell.split("\n")), default=0)

    def _width_range(self, column: LaidOutColumn, tight: bool) -> tuple[float, float]:
        """The least width that a column can do with, and the width at which nothing wraps."""
        heading, cells = column.heading, column.cells
        if column.is_text:
            most = max(self.widest([heading, *cells]), 1)
            words = self.widest(" ".join([heading, *cells]).split())
            return min(max(words, most / 2) if tight else most, _NARROWEST_TEXT), most
        numbers = self.widest(map(str.__add__, cells, column.padding))
        least = max(numbers, min(self.widest(heading.split()), _NARROWEST_HEADING), 1)
        return least, max(least, self.widest([heading]))

    def _share(self, least: Sequence[float], most: Sequence[float]) -> list[float]:
        """Widen the narrowest columns first, so that only the longest text wraps."""
        widths = list(least)
        spare = self.width - self.span(widths)
        while spare > 0 and (short := [c for c, width in enumerate(widths) if width < most[c]]):
            column = min(short, key=widths.__getitem__)
            wider = min(widths[column] + min(1, spare), most[column])
            spare -= min(1, spare, most[column] - widths[column])
            widths[column] = wider
        return widths

    def span(self, widths: Sequence[float]) -> float:
        return sum(widths) + self.gap * (len(widths) - 1)


def continued(title: str) -> str:
    """The title of a table's second and later parts."""
    return f"{title} (continued)".lstrip()
