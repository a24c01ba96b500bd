"""A summary as a LaTeX fragment that needs only booktabs and stays within the text width.

Nothing floats, and a long table comes in parts, so that pages can break between them.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

from mrci.report.blocks import Facts, Format, Grid, Remarks
from mrci.report.latex_text import escaped, printed_width
from mrci.report.layout import Page, continued
from mrci.report.numbers import decimal_padding

_WIDEST_LABEL = 28
_LINES_PER_PART = 40
_SIGN = re.compile(r"(?:^|(?<=[ (\[]))-(?=\d|inf)")


def _width(text: str) -> float:
    """A minus sign is twice as wide as the hyphen typed for it."""
    return printed_width(_SIGN.sub("−", text))


# The article class is 345pt wide, and a digit in \small is 4.625pt. Widths are written as shares
# of \linewidth, so a wider page wraps less.
_PAGE = Page(width=74, gap=1.8, measure=_width)


class Latex(Format):
    def page(self, title: str, parts: Sequence[str]) -> str:
        heading = [rf"{{\normalsize\bfseries {_lines(title)}\par}}\nopagebreak"] if title else []
        return "\n".join(
            [
                r"% Needs \usepackage{booktabs}",
                r"\par\begingroup\small\raggedright\frenchspacing",
                r"\setlength{\parindent}{0pt}\setlength{\parskip}{0pt}\setlength{\tabcolsep}{4pt}",
                *heading,
                *(f"\\medskip\n{part}\n\\par\\smallskip" for part in parts),
                "\\endgroup\n",
            ]
        )

    def facts(self, facts: Facts) -> str:
        label_width = min(_PAGE.widest(label for label, _ in facts.pairs), _WIDEST_LABEL)
        widths = [label_width, _PAGE.width - _PAGE.gap - label_width]
        rows = [_row(list(map(_boxed, pair, widths))) for pair in facts.pairs]
        lines = [r"\begin{tabular}{@{}ll@{}}", *rows, r"\end{tabular}"]
        return _titled(facts.title, lines)

    def grid(self, grid: Grid) -> str:
        tables = [
            _tabular(grid, widths, positions)
            for widths in _PAGE.panels(grid)
            for positions in _parts(grid, widths)
        ]
        return "\n\\par\\medskip\n".join(
            _titled(continued(grid.title) if number else grid.title, table)
            for number, table in enumerate(tables)
        )

    def remarks(self, remarks: Remarks) -> str:
        paragraphs = "\\par\\smallskip\n".join(map(_lines, remarks.lines))
        return _titled(remarks.title, [paragraphs])


def _parts(grid: Grid, widths: dict[int, float]) -> list[list[int]]:
    """The rows' positions, in runs that fit on a page."""
    parts: list[list[int]] = [[]]
    used = 0
    for position, row in enumerate(grid.rows):
        height = max(_height(row[column], width) for column, width in widths.items())
        if parts[-1] and used + height > _LINES_PER_PART:
            parts.append([])
            used = 0
        parts[-1].append(position)
        used += height
    return parts


def _height(cell: str, width: float) -> int:
    needed = [printed_width(line) / width for line in cell.split("\n")]
    # Ragged lines are not full.
    return sum(1 if lines <= 1 else math.ceil(1.2 * lines) for lines in needed)


def _tabular(grid: Grid, widths: dict[int, float], positions: Sequence[int]) -> list[str]:
    headings, columns = [], []
    for column, width in widths.items():
        cells = grid.column(column)
        if column < grid.text_columns:
            headings.append(_boxed(grid.header[column], width, "b"))
            columns.append([_boxed(cells[position], width) for position in positions])
        else:
            padding = decimal_padding(cells)
            headings.append(_boxed(grid.header[column], width, "b", r"\raggedleft"))
            columns.append([_number(cells[position], padding[position]) for position in positions])
    body = []
    for position, row in zip(positions, zip(*columns, strict=True), strict=True):
        if body and position in grid.rules:
            body.append(r"\midrule")
        body.append(_row(row))
    alignment = "".join("l" if column < grid.text_columns else "r" for column in widths)
    # Wide tables share both margins. Stretching a narrow one would part numbers from names.
    if sum(widths.values()) + _PAGE.gap * (len(widths) - 1) > 0.7 * _PAGE.width:
        begin = rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{alignment}@{{}}}}"
        end = r"\end{tabular*}"
    else:
        begin, end = rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}", r"\end{tabular}"
    return [begin, r"\toprule", _row(headings), r"\midrule", *body, r"\bottomrule", end]


def _number(cell: str, padding: str) -> str:
    lines = [escaped(_SIGN.sub("−", line), breakable=False) for line in cell.split("\n")]
    if len(lines) > 1:
        return r"\begin{tabular}[t]{@{}r@{}}" + r"\\".join(lines) + r"\end{tabular}"
    return lines[0] + (rf"\phantom{{{escaped(padding)}}}" if padding else "")


def _boxed(text: str, width: float, anchor: str = "t", ragged: str = r"\raggedright") -> str:
    """Text that wraps if it must."""
    if "\n" not in text and printed_width(text) <= width:
        return escaped(text, breakable=False)
    share = width / _PAGE.width
    return rf"\parbox[{anchor}]{{{share:.3f}\linewidth}}{{{ragged}\strut {_lines(text)}\strut}}"


def _lines(text: str) -> str:
    return r"\\".join(escaped(line) or r"\mbox{}" for line in text.split("\n"))


def _row(cells: Sequence[str]) -> str:
    # booktabs would take a parenthesis after a rule for the rule's option.
    return re.sub(r"^\(", "{(}", " & ".join(cells)) + r" \\"


def _titled(title: str, lines: Sequence[str]) -> str:
    heading = [rf"{{\bfseries {_lines(title)}\par}}\nopagebreak\smallskip"] if title else []
    return "\n".join([*heading, *lines])
