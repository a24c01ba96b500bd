"""A summary as plain text for a terminal or a log, never wider than 100 columns."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import zip_longest

from tabulate import WIDE_CHARS_MODE, tabulate

from mrci.report.blocks import Facts, Format, Grid, Remarks
from mrci.report.layout import LaidOutColumn, Page, continued, display_width, wrap

WIDTH = 100
_PAGE = Page(WIDTH, gap=2, measure=display_width)
_WIDEST_LABEL = 36
# Stand-ins that no printable text holds. tabulate strips spaces from cells, and without the
# optional wcwidth it counts a double-width character as one column.
_KEPT_SPACE, _SECOND_HALF = "\ue000", "\ue001"


class Text(Format):
    def page(self, title: str, parts: Sequence[str]) -> str:
        body = "\n\n".join(parts)
        if not title:
            return body
        heading = wrap(title, WIDTH)
        rule = "=" * min(int(_PAGE.widest([*heading, body])), WIDTH)
        return "\n".join([*heading, rule, body]).rstrip()

    def facts(self, facts: Facts) -> str:
        label_width = min(_PAGE.widest(label for label, _ in facts.pairs), _WIDEST_LABEL)
        widths = [label_width, WIDTH - _PAGE.gap - label_width]
        lines = [line for pair in facts.pairs for line in _wrapped(pair, widths)]
        return _titled(facts.title, _aligned(lines, ["left", "left"]))

    def grid(self, grid: Grid) -> str:
        return "\n\n".join(
            _titled(continued(grid.title) if number else grid.title, _panel(columns, grid.rules))
            for number, columns in enumerate(_PAGE.panels(grid))
        )

    def remarks(self, remarks: Remarks) -> str:
        bullet = "- " if len(remarks.lines) > 1 else ""
        lines = [
            (" " * len(bullet) if number else bullet) + line
            for remark in remarks.lines
            for number, line in enumerate(wrap(remark, WIDTH - len(bullet)))
        ]
        return _titled(remarks.title, lines)


def _panel(columns: Sequence[LaidOutColumn], ruled_rows: Sequence[int]) -> list[str]:
    # Headings sit on the rule, however many lines their neighbours take.
    headings = [wrap(column.heading, column.width)[::-1] for column in columns]
    lines = list(zip_longest(*headings, fillvalue=""))[::-1]
    rules = [0, len(lines)]
    for position, row in enumerate(zip(*map(_padded, columns), strict=True)):
        if position in ruled_rows:
            rules.append(len(lines))
        lines += _wrapped(row, [column.width for column in columns])
    drawn = _aligned(lines, ["left" if column.is_text else "right" for column in columns])
    rule = "-" * max(map(display_width, drawn))
    for position in sorted({*rules, len(lines)}, reverse=True):
        drawn.insert(position, rule)
    return drawn


def _padded(column: LaidOutColumn) -> list[str]:
    pairs = zip(column.cells, column.padding, strict=True)
    return [cell + _KEPT_SPACE * len(padding) for cell, padding in pairs]


def _wrapped(cells: Sequence[str], widths: Sequence[float]) -> list[tuple[str, ...]]:
    return list(zip_longest(*map(wrap, cells, widths), fillvalue=""))


def _aligned(lines: Sequence[Sequence[str]], alignment: Sequence[str]) -> list[str]:
    kept = [[_with_stand_ins(cell) for cell in line] for line in lines]
    table = tabulate(kept, tablefmt="plain", colalign=alignment, disable_numparse=True)
    table = table.replace(_KEPT_SPACE, " ").replace(_SECOND_HALF, "")
    return [line.rstrip() for line in table.split("\n")]


def _with_stand_ins(cell: str) -> str:
    if not WIDE_CHARS_MODE:
        cell = "".join(char + _SECOND_HALF * (display_width(char) - 1) for char in cell)
    return cell.replace(" ", _KEPT_SPACE)


def _titled(title: str, lines: Sequence[str]) -> str:
    return "\n".join([*wrap(title, WIDTH), *lines] if title else lines)
