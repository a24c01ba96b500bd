"""What a summary says, apart from how any format draws it.

Cells are formatted strings and always stay text: every format shows them as typed.
"""

from __future__ import annotations

import re
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

from mrci.errors import MrciError, counted


class Notation(str):
    """Our own words, in which LaTeX sets symbols such as q_MR, R2 and P>|z| as mathematics.

    Never wrap a user's text in it. Joined to other text, it is plain text again.
    """


@dataclass(frozen=True)
class Facts:
    """Lines of a label and its value."""

    pairs: Sequence[tuple[str, str]]
    title: str = ""

    def drawn(self, form: Format) -> str:
        pairs = [(form.shown(label), form.shown(value)) for label, value in self.pairs]
        return form.facts(Facts(pairs, form.shown(self.title))) if pairs else ""


@dataclass(frozen=True)
class Grid:
    """A table with a header.

    The first `text_columns` are left-aligned and may wrap. The rest hold numbers, which are
    right-aligned and never wrapped. `rules` are the positions of rows with a rule above.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    title: str = ""
    text_columns: int = 1
    rules: Sequence[int] = ()

    def __post_init__(self) -> None:
        for position, row in enumerate(self.rows):
            if len(row) != len(self.header):
                raise MrciError(
                    f"Row {position} of the table has {counted(len(row), 'cell')} under "
                    f'{counted(len(self.header), "heading")}. Give "" for an empty cell.'
                )

    def column(self, position: int) -> list[str]:
        return [row[position] for row in self.rows]

    def drawn(self, form: Format) -> str:
        if len(self.header) == 0:
            return ""
        return form.grid(
            Grid(
                [form.shown(heading) for heading in self.header],
                [[form.shown(cell) for cell in row] for row in self.rows],
                form.shown(self.title),
                min(self.text_columns, len(self.header)),
                [position for position in self.rules if position > 0],
            )
        )


@dataclass(frozen=True)
class Remarks:
    """Paragraphs, such as notes or warnings. With none, not even the title is printed."""

    lines: Sequence[str]
    title: str = ""

    def drawn(self, form: Format) -> str:
        lines = [form.shown(line) for line in self.lines if line.strip()]
        return form.remarks(Remarks(lines, form.shown(self.title))) if lines else ""


Block = Facts | Grid | Remarks


class Format(ABC):
    """One way to draw a summary. The blocks it is given are non-empty and printable."""

    def draw(self, title: str, blocks: Sequence[Block]) -> str:
        parts = [block.drawn(self) for block in blocks]
        return self.page(self.shown(title), [part for part in parts if part])

    def shown(self, text: str) -> str:
        return printable(text)

    @abstractmethod
    def page(self, title: str, parts: Sequence[str]) -> str:
        """Join the drawn blocks under the summary's title."""

    @abstractmethod
    def facts(self, facts: Facts) -> str: ...

    @abstractmethod
    def grid(self, grid: Grid) -> str: ...

    @abstractmethod
    def remarks(self, remarks: Remarks) -> str: ...


def printable(text: object) -> str:
    """Text with one kind of line break, and with control characters spelled out."""
    lines = unicodedata.normalize("NFC", str(text)).replace("\t", " ").splitlines()
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], "\n".join(lines))


_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\uf8ff]")
