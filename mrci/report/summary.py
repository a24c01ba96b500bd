"""The object that `summary()` returns: one set of blocks, shown in any of five formats."""

from __future__ import annotations

from collections.abc import Sequence

from mrci.report.blocks import Block
from mrci.report.html import Html
from mrci.report.latex import Latex
from mrci.report.markdown import Markdown
from mrci.report.text import Text
from mrci.report.word import Destination, write_docx


class Summary:
    """Prints as text and shows as HTML in a notebook."""

    def __init__(self, title: str, blocks: Sequence[Block]) -> None:
        self.title = title
        self.blocks = tuple(blocks)

    def as_text(self) -> str:
        """Plain text, at most 100 columns wide."""
        return Text().draw(self.title, self.blocks)

    def as_html(self) -> str:
        """An HTML fragment that takes its colours from the page around it."""
        return Html().draw(self.title, self.blocks)

    def as_latex(self) -> str:
        r"""A LaTeX fragment for a document that has `\usepackage{booktabs}`."""
        return Latex().draw(self.title, self.blocks)

    def as_markdown(self) -> str:
        """GitHub-flavoured Markdown."""
        return Markdown().draw(self.title, self.blocks)

    def as_docx(self, path: Destination) -> None:
        """Write a Word file, in place of any of that name. It needs the `docx` extra."""
        write_docx(self.title, self.blocks, path)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
