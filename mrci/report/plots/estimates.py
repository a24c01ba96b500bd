"""The forest plot of a regression's coefficients."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrci.arrays import FloatArray
from mrci.report.numbers import format_number
from mrci.report.plots.canvas import BLUE, GUIDE, axes_with_rows, floats, write_beside

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond this ratio of sizes, the smallest interval would be a dot on a linear axis.
_WIDEST_LINEAR_RATIO = 50


def coefficients(frame: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """Each term's `estimate` between its `lower` and `upper` limits, drawn and printed."""
    values = np.column_stack([floats(frame[name]) for name in ("estimate", "lower", "upper")])
    estimate, lower, upper = values.T
    printed = [_printed(*row) for row in values]
    ax = axes_with_rows(ax, frame.index, 0.3, beside=0.07 * max(map(len, printed), default=0))
    rows = np.arange(len(frame))
    ax.set_xlabel("Estimate")
    _spread_small_terms(ax, values)
    ax.axvline(0, **GUIDE)
    ax.plot(estimate, rows, "s", color=BLUE, markersize=5, zorder=3)
    finite = values[np.isfinite(values)]
    ax.update_datalim(np.column_stack([finite, np.zeros_like(finite)]))
    ax.autoscale_view(scaley=False)
    left, right = ax.set_xlim(ax.get_xlim())
    ax.hlines(rows, lower.clip(left, right), upper.clip(left, right), color=BLUE, linewidth=1.5)
    for row, text in enumerate(printed):
        write_beside(ax, row, text)
    heading = "Estimate" if np.isnan(values[:, 1:]).all() else "Estimate (limits)"
    write_beside(ax, -0.5, heading, va="bottom", fontweight="bold")
    return ax


def _printed(estimate: float, lower: float, upper: float) -> str:
    if np.isnan(estimate):
        return "not estimable"
    text = format_number(estimate)
    if not (np.isnan(lower) and np.isnan(upper)):
        text += f"  ({format_number(lower)} to {format_number(upper)})"
    return text.replace("-", "−")


def _spread_small_terms(ax: Axes, values: FloatArray) -> None:
    """Go logarithmic on both sides of zero if that is the only way to see every term's sign."""
    sizes = np.where(np.isfinite(values), np.abs(values), 0).max(axis=1, initial=0)
    sizes = sizes[sizes > 0]
    if len(sizes) == 0 or sizes.max() < _WIDEST_LINEAR_RATIO * sizes.min():
        return
    highest = int(np.floor(np.log10(sizes.max())))
    lowest = max(int(np.floor(np.log10(sizes.min()))), highest - 8)
    step = (highest - lowest) // 3 + 1
    ticks = 10.0 ** np.arange(lowest, highest + 1, step)
    ax.set_xscale("symlog", linthresh=ticks[0], linscale=step)
    shown = values[np.isfinite(values)]
    ticks = np.concatenate([-ticks[::-1], [0], ticks])
    ticks = ticks[(ticks >= min(shown.min(), 0)) & (ticks <= max(shown.max(), 0))]
    ax.set_xticks(ticks, [f"{tick:g}".replace("-", "−") for tick in ticks], fontsize="small")
    ax.set_xticks([], minor=True)
    ax.set_xlabel(f"Estimate (logarithmic beyond ±{10.0**lowest:g})")
