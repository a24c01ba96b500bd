"""A result shows itself as its summary."""

from __future__ import annotations

from abc import ABC, abstractmethod

from mrci.report import Summary


class ShowsSummary(ABC):
    @abstractmethod
    def summary(self) -> Summary:
        """The tables, with `as_text`, `as_html`, `as_latex`, `as_markdown` and `as_docx`."""

    def __repr__(self) -> str:
        return self.summary().as_text()

    def _repr_html_(self) -> str:
        return self.summary().as_html()
