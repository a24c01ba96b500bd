"""The forest plot of a regression's coefficients."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrci.report.numbers import format_number
from mrci.report.plots.canvas import BLUE, GUIDE, axes_with_rows, floats, write_beside

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def coefficients(frame: pd.DataFrame, *, xlabel: str = "Estimate", ax: Axes | None = None) -> Axes:
    """Each term's `estimate` between its `lower` and `upper` limits, drawn and printed."""
    values = np.column_stack([floats(frame[name]) for name in ("estimate", "lower", "upper")])
    estimate, lower, upper = values.T
    printed = [_printed(*row) for row in values]
    ax = axes_with_rows(ax, frame.index, 0.3, beside=0.07 * max(map(len, printed), default=0))
    rows = np.arange(len(frame))
    ax.set_xlabel(xlabel)
    ax.axvline(0, **GUIDE)
    ax.plot(estimate, rows, "s", color=BLUE, markersize=5, zorder=3)
    finite = values[np.isfinite(values)]
    ax.update_datalim(np.column_stack([finite, np.zeros_like(finite)]))
    ax.autoscale_view(scaley=False)
    left, right = ax.set_xlim(ax.get_xlim())
    ax.hlines(rows, lower.clip(left, right), upper.clip(left, right), color=BLUE, linewidth=1.5)
    for row, text in enumerate(printed):
        write_beside(ax, row, text)
    heading = "Estimate" if np.isnan(values[:, 1:]).all() else "Estimate (95% limits)"
    write_beside(ax, -0.5, heading, va="bottom", fontweight="bold")
    return ax


def _printed(estimate: float, lower: float, upper: float) -> str:
    if np.isnan(estimate):
        return "not estimable"
    text = format_number(estimate)
    if not (np.isnan(lower) and np.isnan(upper)):
        text += f"  ({format_number(lower)} to {format_number(upper)})"
    return text.replace("-", "−")
