"""A summary as GitHub-flavoured Markdown, with anything that could be read as markup escaped."""

from __future__ import annotations

import re
from collections.abc import Sequence

from tabulate import tabulate

from mrci.report.blocks import Facts, Format, Grid, Remarks
from mrci.report.numbers import decimal_padding

_MARKUP = re.compile(
    r"""
    [\\`*\[\]<>|~^$&#@"']
    | (?<![^\W_])_ | _(?![^\W_])   # Inside a word, an underscore is not emphasis.
    | -(?=-) | (?<=-)- | \.(?=\.\.)  # Some renderers make these dashes and ellipses.
    | :(?=\w+:)                    # In a:x:b, :x: is an emoji.
    """,
    re.VERBOSE,
)
_BLOCK_MARKER = re.compile(r"^(\d+(?=[.)](?: |$))|(?=[-+=]))")
_COLLAPSING_SPACE = re.compile(r"^ | $|(?<= ) ")


class Markdown(Format):
    def page(self, title: str, parts: Sequence[str]) -> str:
        return "\n\n".join([f"### {_escaped(title)}", *parts] if title else parts) + "\n"

    def facts(self, facts: Facts) -> str:
        # A list, because a Markdown table cannot go without a header.
        items = [
            f"- **{_escaped(label)}:** {_escaped(value)}" if label else f"- {_paragraph(value)}"
            for label, value in facts.pairs
        ]
        return _titled(facts.title, "\n".join(items))

    def grid(self, grid: Grid) -> str:
        n_numbers = len(grid.header) - grid.text_columns
        rows = [[_escaped(cell) for cell in row] for row in grid.rows]
        for position in range(grid.text_columns, len(grid.header)):
            paddings = decimal_padding(grid.column(position), grid.rules)
            for row, padding in zip(rows, paddings, strict=True):
                row[position] += "".join("&numsp;" if c.isalnum() else "&puncsp;" for c in padding)
        # Markdown has no rules within a table, so an empty row stands for one.
        empty = [""] * len(grid.header)
        for position in sorted(set(grid.rules) & set(range(len(rows))), reverse=True):
            rows.insert(position, empty)
        table = tabulate(
            rows or [empty],
            [_escaped(heading) for heading in grid.header],
            tablefmt="pipe",
            colalign=["left"] * grid.text_columns + ["right"] * n_numbers,
            disable_numparse=True,
        )
        return _titled(grid.title, table)

    def remarks(self, remarks: Remarks) -> str:
        return _titled(remarks.title, "\n\n".join(map(_paragraph, remarks.lines)))


def _titled(title: str, body: str) -> str:
    return f"#### {_escaped(title)}\n\n{body}" if title else body


def _paragraph(text: str) -> str:
    """Escaped text that cannot open a list either."""
    return _BLOCK_MARKER.sub(r"\1\\", _escaped(text))


def _escaped(text: str) -> str:
    return _COLLAPSING_SPACE.sub("&nbsp;", _MARKUP.sub(r"\\\g<0>", text)).replace("\n", "<br>")
