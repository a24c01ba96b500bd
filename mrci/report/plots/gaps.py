"""Plots of what is missing: the patterns of gaps, and the columns that go with them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrci.report.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    PALE_BLUE,
    RED,
    axes_with_rows,
    floats,
    key_label,
    legend_above,
    rows_on_page,
    write_beside,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def patterns(
    missing: pd.DataFrame,
    *,
    counts: Sequence[int],
    totals: Sequence[int],
    xlabel: str,
    notes: Sequence[str] = (),
    ax: Axes | None = None,
) -> Axes:
    """A tile for each label of the index in each pattern, which is a column of booleans."""
    shown, cut = rows_on_page(ax, missing.index)
    missing, totals, notes = missing.iloc[shown], [totals[row] for row in shown], [*notes, *cut]
    ax = axes_with_rows(ax, missing.index, 0.28, beside=1.0)
    gaps = missing.to_numpy(dtype=bool)
    for tiles, colour, label in [(~gaps, PALE_BLUE, "Observed"), (gaps, RED, "Missing")]:
        rows, columns = np.nonzero(tiles)
        if len(rows):
            ax.bar(columns, 0.88, 0.94, rows - 0.44, color=colour, label=label)
    ax.set_xticks(range(len(counts)), [f"{count:,}" for count in counts], fontsize="small")
    ax.set(xlim=(-0.5, len(counts) - 0.5), xlabel=xlabel)
    ax.tick_params(axis="x", length=0)
    ax.spines["bottom"].set_visible(False)
    for row, total in enumerate(totals):
        write_beside(ax, row, f"{total:,} missing")
    legend_above(ax, notes)
    return ax


def correlations(frame: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """A dot for each of one or two columns of absolute correlations, whose names make the key."""
    shown, notes = rows_on_page(ax, frame.index)
    frame = frame.iloc[shown]
    ax = axes_with_rows(ax, frame.index)
    ax.grid(axis="y", color=GREY, alpha=0.2, linewidth=0.6)
    ax.set_axisbelow(True)
    styles = [("o", ORANGE, 7.0), ("D", BLUE, 4.5)][: frame.shape[1]]
    for (name, values), (marker, colour, size) in zip(frame.items(), styles, strict=True):
        rows = np.arange(len(frame))
        ax.plot(floats(values), rows, marker, color=colour, ms=size, label=key_label(name))
    ax.set(xlim=(-0.02, 1.02), xlabel="Absolute correlation")
    legend_above(ax, notes)
    return ax
