"""How a result shows itself when it is printed, or in a notebook."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

from mrci.report import Summary
from mrci.results.screen import one_screen

_FORMATS = ("as_text", "as_html", "as_latex", "as_markdown", "as_docx")


class ShowsSummary(ABC):
    @abstractmethod
    def summary(self) -> Summary:
        """The tables, with `as_text`, `as_html`, `as_latex`, `as_markdown` and `as_docx`."""

    def _printed(self) -> Summary:
        return self.summary()

    def __repr__(self) -> str:
        return self._printed().as_text()

    def _repr_html_(self) -> str:
        return self._printed().as_html()

    if not TYPE_CHECKING:  # It would hide every misspelt attribute from the checker.

        def __getattr__(self, name):
            if name in _FORMATS:
                raise AttributeError(
                    f"{name} belongs to a result's summary. Write .summary().{name}(...)."
                )
            return object.__getattribute__(self, name)


class ShowsScreen(ShowsSummary):
    """Prints one screen of its summary."""

    def _printed(self) -> Summary:
        return one_screen(self.summary())
