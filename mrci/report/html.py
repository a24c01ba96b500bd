"""A summary as HTML for a notebook or a word processor.

Styles are inline, so that they survive pasting and outrank a notebook's own table styles. No
colour is named, so that the text follows a light or a dark theme.
"""

from __future__ import annotations

import html
from collections.abc import Sequence

from mrci.report.blocks import Facts, Format, Grid, Remarks
from mrci.report.numbers import decimal_padding

_TABLE = (
    "border-collapse:collapse;border:none;margin:0;width:auto;table-layout:auto;"
    "color:inherit;font-size:inherit;font-variant-numeric:tabular-nums"
)
_CELL = "border:none;padding:.2em .6em;max-width:none"
_TEXT = "text-align:left;white-space:pre-wrap;overflow-wrap:break-word"
_NUMBER = "text-align:right;white-space:pre"
_HEAVY_RULE, _LIGHT_RULE = "2px solid", "1px solid"
_SHORT_HEADING, _LONG_WORD = 12, 30


class Html(Format):
    def page(self, title: str, parts: Sequence[str]) -> str:
        # MathJax 2 and 3 each have their own class for text to leave alone.
        opening = (
            '<div class="mrci-summary tex2jax_ignore mathjax_ignore" '
            'style="max-width:60em;line-height:1.35;text-align:left">'
        )
        heading = _title(title, "font-size:1.15em;margin:.4em 0 .6em")
        return "\n".join([opening, *heading, *parts, "</div>"])

    def facts(self, facts: Facts) -> str:
        label_style = f"{_text_style([label for label, _ in facts.pairs])};padding-left:0"
        value_style = _text_style([value for _, value in facts.pairs])
        rows = [
            _row(
                [
                    _cell('th scope="row"', label, f"{label_style};font-weight:normal;opacity:.8"),
                    _cell("td", value, value_style),
                ]
            )
            for label, value in facts.pairs
        ]
        return _section(facts.title, [f'<table style="{_TABLE}">', *rows, "</table>"])

    def grid(self, grid: Grid) -> str:
        columns = [_column(grid, position) for position in range(len(grid.header))]
        header, *rows = map(_row, zip(*columns, strict=True))
        return _section(
            grid.title,
            [
                f'<table style="{_TABLE};border-top:{_HEAVY_RULE};border-bottom:{_HEAVY_RULE}">',
                f'<thead style="border:none">{header}</thead>',
                "<tbody>",
                *rows,
                "</tbody></table>",
            ],
        )

    def remarks(self, remarks: Remarks) -> str:
        style = f"margin:0 0 .4em;{_TEXT}"
        paragraphs = [f'<p style="{style}">{_escaped(line)}</p>' for line in remarks.lines]
        return _section(remarks.title, paragraphs)


def _column(grid: Grid, position: int) -> list[str]:
    """A column's heading and cells."""
    heading, cells = grid.header[position], grid.column(position)
    if position < grid.text_columns:
        heading_style = _text_style([heading, *cells])
        styles = [heading_style] * len(cells)
    else:
        heading_style = _NUMBER + (";white-space:pre-wrap" if len(heading) > _SHORT_HEADING else "")
        styles = [_NUMBER + _blank_space(pad) for pad in decimal_padding(cells, grid.rules)]
    heading_style += f";vertical-align:bottom;font-weight:bold;border-bottom:{_LIGHT_RULE}"
    return [_cell('th scope="col"', heading, heading_style)] + [
        _cell("td", cell, style + (f";border-top:{_LIGHT_RULE}" if row in grid.rules else ""))
        for row, (cell, style) in enumerate(zip(cells, styles, strict=True))
    ]


def _text_style(cells: Sequence[str]) -> str:
    """Short cells stay on one line, and only a very long word may break in the middle."""
    if any(len(word) > _LONG_WORD for cell in cells for word in cell.split()):
        return f"{_TEXT};overflow-wrap:anywhere;min-width:14em"
    if all(len(cell) <= _LONG_WORD for cell in cells):
        return "text-align:left;white-space:pre"
    return f"{_TEXT};min-width:14em"


def _blank_space(padding: str) -> str:
    """Padding rather than hidden characters, which would be copied along with the number."""
    digits = sum(0.5 if char in ".-()" else 1 for char in padding)
    return f";padding-right:calc(.6em + {digits:g}ch)" if padding else ""


def _cell(tag: str, text: str, style: str) -> str:
    declarations = f"{_CELL};vertical-align:top;{style}"
    return f'<{tag} style="{declarations}">{_escaped(text)}</{tag.split()[0]}>'


def _row(cells: Sequence[str]) -> str:
    return f'<tr style="background:none;border:none">{"".join(cells)}</tr>'


def _title(title: str, style: str) -> list[str]:
    return [f'<div style="font-weight:bold;{style}">{_escaped(title)}</div>'] if title else []


def _section(title: str, lines: Sequence[str]) -> str:
    heading = _title(title, "margin:0 0 .3em")
    return "\n".join(['<div style="margin:0 0 1.2em;overflow-x:auto">', *heading, *lines, "</div>"])


def _escaped(text: str) -> str:
    # Where the classes are stripped, an element of its own keeps a delimiter from pairing up.
    text = html.escape(text, quote=False).replace("\n", "<br>")
    return text.replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")
