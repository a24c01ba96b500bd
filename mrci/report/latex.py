"""A summary as a LaTeX fragment that needs only booktabs and stays within the text width.

Nothing floats, and a long table comes in parts, so that pages can break between them.
"""

from __future__ import annotations

import math
import re
from collections.abc import Sequence

from mrci.report.blocks import Facts, Format, Grid, Notation, Remarks, printable
from mrci.report.latex_text import escaped, printed_width, with_symbols
from mrci.report.layout import LaidOutColumn, Page, continued

_WIDEST_LABEL = 28
_LINES_PER_PART = 40
_BOUND = re.compile(r"^\\textless\{\}(?=\d)")
_SIGN = re.compile(r"(?:^|(?<=[ (\[]))-(?=\d|inf)")


def _width(text: str) -> float:
    """A minus sign is twice as wide as the hyphen typed for it."""
    return printed_width(_SIGN.sub("−", text))


# The article class is 345pt wide, and a digit in \small is 4.625pt. Widths are written as shares
# of \linewidth, so a wider page wraps less.
_PAGE = Page(width=74, gap=1.8, measure=_width)


class Latex(Format):
    def shown(self, text: str) -> str:
        return with_symbols(printable(text)) if isinstance(text, Notation) else printable(text)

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
        tables = [
            "\n".join([r"\begin{tabular}{@{}ll@{}}", *(rows[p] for p in part), r"\end{tabular}"])
            for part in _parts([max(map(_height, pair, widths)) for pair in facts.pairs])
        ]
        return _titled(facts.title, ["\\par\n".join(tables)])

    def grid(self, grid: Grid) -> str:
        tables = [
            _tabular(columns, positions, grid.rules)
            for columns in _PAGE.panels(grid)
            for positions in _grid_parts(columns, grid.rules)
        ]
        return "\n\\par\\medskip\n".join(
            _titled(continued(grid.title) if number else grid.title, table)
            for number, table in enumerate(tables)
        )

    def remarks(self, remarks: Remarks) -> str:
        paragraphs = "\\par\\smallskip\n".join(map(_lines, remarks.lines))
        return _titled(remarks.title, [paragraphs])


def _grid_parts(columns: Sequence[LaidOutColumn], rules: Sequence[int]) -> list[list[int]]:
    widths = [column.width for column in columns]
    rows = zip(*(column.cells for column in columns), strict=True)
    heights = [max(map(_height, row, widths)) + (p in rules) / 2 for p, row in enumerate(rows)]
    return _parts(heights, max(_height(column.heading, column.width) for column in columns))


def _parts(heights: Sequence[float], header_height: float = 0) -> list[list[int]]:
    """The rows' positions, in runs that fit on a page."""
    parts: list[list[int]] = [[]]
    used = header_height
    for position, height in enumerate(heights):
        if parts[-1] and used + height > _LINES_PER_PART:
            parts.append([])
            used = header_height
        parts[-1].append(position)
        used += height
    return parts


def _height(cell: str, width: float) -> int:
    needed = [printed_width(line) / width for line in cell.split("\n")]
    # Ragged lines are not full.
    return sum(1 if lines <= 1 else math.ceil(1.2 * lines) for lines in needed)


def _tabular(
    columns: Sequence[LaidOutColumn], positions: list[int], rules: Sequence[int]
) -> list[str]:
    headings = [
        _boxed(c.heading, c.width, "b", r"\raggedright" if c.is_text else r"\raggedleft")
        for c in columns
    ]
    body: list[str] = []
    for position in positions:
        if body and position in rules:
            body.append(r"\midrule")
        body.append(_row([_cell(column, position) for column in columns]))
    alignment = "".join("l" if column.is_text else "r" for column in columns)
    # Wide tables share both margins. Stretching a narrow one would part numbers from names.
    if _PAGE.span([column.width for column in columns]) > 0.7 * _PAGE.width:
        begin = rf"\begin{{tabular*}}{{\linewidth}}{{@{{\extracolsep{{\fill}}}}{alignment}@{{}}}}"
        end = r"\end{tabular*}"
    else:
        begin, end = rf"\begin{{tabular}}{{@{{}}{alignment}@{{}}}}", r"\end{tabular}"
    return [begin, r"\toprule", _row(headings), r"\midrule", *body, r"\bottomrule", end]


def _cell(column: LaidOutColumn, position: int) -> str:
    cell, padding = column.cells[position], column.padding[position]
    if column.is_text:
        return _boxed(cell, column.width)
    lines = [escaped(_SIGN.sub("−", line), breakable=False) for line in cell.split("\n")]
    lines = [_BOUND.sub("$<$", line) for line in lines]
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
    return " & ".join(cells) + r" \\"


def _titled(title: str, lines: Sequence[str]) -> str:
    heading = [rf"{{\bfseries {_lines(title)}\par}}\nopagebreak\smallskip"] if title else []
    return "\n".join([*heading, *lines])
