"""Coverage and size of prediction sets, overall and by class."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrci.report.plots.canvas import BLUE, GUIDE, axes_with_rows, legend_above, write_beside

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def coverage_by_class(frame: pd.DataFrame, level: float, ax: Axes | None = None) -> Axes:
    """`frame` is what `evaluate` returns."""
    labels = [", ".join(map(str, key)) if isinstance(key, tuple) else key for key in frame.index]
    ax, rows = axes_with_rows(ax, labels, row_inches=0.32, beside=1.6), np.arange(len(frame))
    ax.hlines(rows, frame["coverage_low"], frame["coverage_high"], color=BLUE)
    ax.plot(frame["coverage"], rows, "s", color=BLUE, label="Coverage, with 95% limits")
    ax.axvline(level, label=f"Aim over all rows, {100 * level:g}%", **GUIDE)
    for row, size, n in zip(rows.tolist(), frame["size"], frame["n"], strict=True):
        write_beside(ax, row, f"size {size:.2f}, n = {n:,}" if np.isfinite(size) else "no rows")
    ax.set_xlabel("Share of rows whose set holds the true class")
    legend_above(ax)
    return ax
