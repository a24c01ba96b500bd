"""Estimates with limits and tests: one frame, table and plot, whatever was estimated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mrci.answers.scales import Ratio
from mrci.arrays import FloatArray
from mrci.report import Grid, Notation, format_estimates, format_number, format_p

NOT_ESTIMABLE = "not estimable"


def percent(share: float) -> str:
    return f"{round(100 * share, 6):g}%"


def tidy_frame(
    terms: Sequence[str],
    values: FloatArray,
    errors: FloatArray,
    degrees: FloatArray,
    alpha: float,
    ratio: Ratio | None = None,
    null: FloatArray | float = 0.0,
) -> pd.DataFrame:
    """A ratio's `std_error` and `statistic` stay those of its logarithm, as in R's broom."""
    margin = stats.t.ppf(1 - alpha / 2, degrees) * errors
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = (values - null) / errors
    shown = ratio.of if ratio else np.asarray
    return pd.DataFrame(
        {
            "term": list(terms),
            "estimate": shown(values),
            "std_error": errors,
            "statistic": statistic,
            "p_value": 2 * stats.t.sf(np.abs(statistic), degrees),
            "conf_low": shown(values - margin),
            "conf_high": shown(values + margin),
        }
    )


@dataclass(frozen=True)
class Estimates:
    """A tidy frame, and what it takes to print and draw it."""

    frame: pd.DataFrame
    degrees: FloatArray
    alpha: float
    ratio: Ratio | None = None
    noun: str = "Estimate"
    has_tests: bool = True
    labels: Sequence[tuple[str, Sequence[Any]]] = field(default_factory=list)  # Or the terms.

    @property
    def heading(self) -> str:
        return self.ratio.name if self.ratio else self.noun

    def rows(self, which: slice) -> Estimates:
        labels = [(name, own[which]) for name, own in self.labels]
        frame, degrees = self.frame.iloc[which], self.degrees[which]
        return replace(self, frame=frame, degrees=degrees, labels=labels)

    def grid(self, title: str, digits: int | None = None) -> Grid:
        """Columns without any value are left out."""
        frame = self.frame.drop(columns=["std_error"] * bool(self.ratio))
        degrees = np.where(self.frame["std_error"].isna(), np.nan, self.degrees)
        letter = "t" if np.isfinite(degrees).any() else "z"
        cells = format_estimates(frame, decimals=digits)
        if letter == "t":
            frame, cells["df"] = frame.assign(df=degrees), [_degrees(each) for each in degrees]
        if self.has_tests:
            cells["statistic"] = [
                f"{t:.2f}" if abs(t) < 1e4 else format_number(t, 3) for t in frame["statistic"]
            ]
            cells["p_value"] = [Notation(format_p(value)) for value in frame["p_value"]]
        headings = {
            "estimate": self.heading,
            "std_error": "Std. error",
            "df": "df",
            "statistic": letter,
            "p_value": Notation(f"P>|{letter}|"),
            "conf_low": percent(self.alpha / 2),
            "conf_high": percent(1 - self.alpha / 2),
        }
        labels = self.labels or [("Term", frame["term"])]
        header, columns = [name for name, _ in labels], [list(map(str, own)) for _, own in labels]
        for name, heading in headings.items():
            if name == "estimate" or (name in cells and frame[name].notna().any()):
                blank = NOT_ESTIMABLE if name == "estimate" else "-"
                pairs = zip(cells[name], frame[name].isna(), strict=True)
                header.append(heading)
                columns.append([blank if absent else cell for cell, absent in pairs])
        return Grid(header, list(zip(*columns, strict=True)), title, len(labels))

    @property
    def plotted(self) -> pd.DataFrame:
        frame = self.frame.set_index("term")[["estimate", "conf_low", "conf_high"]]
        return frame.set_axis(["estimate", "lower", "upper"], axis=1)

    def forest(self, xlabel: str, digits: int | None, ax: Any, **options: Any) -> Any:
        from mrci.report import plots

        return plots.coefficients(
            self.plotted,
            xlabel=xlabel,
            log=self.ratio is not None,
            heading=self.heading,
            level=1 - self.alpha,
            decimals=digits,
            ax=ax,
            **options,
        )


def _degrees(value: float) -> str:
    return f"{value:,.0f}" if value >= 30 or value == np.round(value) else f"{value:.1f}"
