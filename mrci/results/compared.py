"""What `compare` returns: a table that can also be drawn as a forest plot."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from mrci.errors import MrciError, quoted
from mrci.report import Block, Remarks, Summary
from mrci.results.screen import WARNINGS, height, shortened

_MOST_WARNING_LINES = 8


@dataclass(frozen=True)
class ComparedSeries:
    """One result's rows of the table."""

    name: str
    frame: pd.DataFrame
    heading: str
    is_ratio: bool
    has_null: bool  # A mean has no value that stands for no effect.


class Comparison(Summary):
    """Results side by side. Made by `mrci.compare`."""

    def __init__(
        self,
        blocks: Sequence[Block],
        series: Sequence[ComparedSeries],
        alpha: float,
        digits: int | None,
        is_picked: bool,
    ) -> None:
        super().__init__("", blocks)
        self._series = [own for own in series if len(own.frame)]
        self._alpha, self._digits, self._is_picked = alpha, digits, is_picked

    def summary(self) -> Summary:
        """The table, with every warning in full."""
        return Summary(self.title, self.blocks)

    def _printed(self) -> Summary:
        *blocks, told = self.blocks
        assert isinstance(told, Remarks)
        for form in shortened(told.lines):
            title = WARNINGS + ", which summary() has in full" * (form != told.lines)
            warnings = Remarks(form, title)
            if height(Summary("", [warnings])) <= _MOST_WARNING_LINES:
                break
        return Summary(self.title, [*blocks, warnings])

    def __repr__(self) -> str:
        return self._printed().as_text()

    def _repr_html_(self) -> str:
        return self._printed().as_html()

    def plot(self, *, ax: Any = None) -> Any:
        """A forest plot of the table's estimates and limits, with a colour for each result.

        The intercept is drawn only if `compare`'s `terms` names it, or there is nothing else.
        """
        from mrci.report import plots

        series = self._checked_series()
        every = pd.concat([own.frame.assign(result=own.name) for own in series])
        is_slope = every["coefficient"] != "Intercept"
        every = every[is_slope] if is_slope.any() and not self._is_picked else every
        headings, is_ratio = {own.heading for own in series}, series[0].is_ratio
        heading = headings.pop() if len(headings) == 1 else "Ratio" if is_ratio else "Estimate"
        frame = every.rename(columns={"conf_low": "lower", "conf_high": "upper"})
        xlabel = heading
        if frame["row"].nunique() == 1:  # As for one effect under several analyses.
            xlabel, frame, by = (
                f"{heading}: {frame['row'].iloc[0]}",
                frame.set_index("result"),
                None,
            )
        else:
            frame, by = frame.set_index("row"), "result"
        return plots.coefficients(
            frame,
            by=by,
            xlabel=xlabel,
            heading=heading,
            log=is_ratio,
            reference="auto" if any(own.has_null for own in series) else None,
            level=1 - self._alpha,
            decimals=self._digits,
            ax=ax,
        )

    def _checked_series(self) -> list[ComparedSeries]:
        if not self._series:
            raise MrciError(
                "None of these results has a coefficient, mean or contrast to plot. For "
                "intervals, use each result's own plot()."
            )
        ratios = [own.name for own in self._series if own.is_ratio]
        if others := [own.name for own in self._series if ratios and not own.is_ratio]:
            raise MrciError(
                f"One axis cannot show both the ratios of {quoted(ratios)} and the figures of "
                f"{quoted(others)}, which are not ratios. Compare and plot the two kinds apart."
            )
        return self._series
