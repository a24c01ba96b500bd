"""The shares of a response's levels, as a divided bar for each arm or group."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrci.report.plots.canvas import (
    axes_with_rows,
    floats,
    legend_above,
    literal,
    pyplot,
    rows_on_page,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHARE_PER_LETTER = 0.02  # A narrower piece has no room for its figure.


def shares(
    frame: pd.DataFrame,
    *,
    xlabel: str = "Share",
    ordered: bool = True,
    decimals: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """`frame` has an `estimate` for each `bar` and `level`. Ordered levels darken in turn."""
    (rows, bars), (columns, levels) = (pd.factorize(frame[name]) for name in ("bar", "level"))
    table = np.full((len(bars), len(levels)), np.nan)
    table[rows, columns] = floats(frame["estimate"])
    shown, notes = rows_on_page(ax, bars, 0.25)
    ax, table = axes_with_rows(ax, bars[shown], 0.5), table[shown]
    is_known = ~np.isnan(table).any(axis=1)
    y, table = np.flatnonzero(is_known), table[is_known]
    starts = np.cumsum(table, axis=1) - table
    for k, colour in enumerate(_colours(len(levels), ordered)):
        style: dict[str, Any] = {"color": colour, "edgecolor": "white", "label": literal(levels[k])}
        ax.barh(y, table[:, k], 0.7, starts[:, k], **style)
        ink = "white" if colour[:3] @ [0.3, 0.59, 0.11] < 0.5 else "black"
        for row, start, share in zip(y.tolist(), starts[:, k], table[:, k], strict=True):
            text = f"{share:.{decimals or 0}%}"
            if share >= _SHARE_PER_LETTER * len(text):
                ax.text(start + share / 2, row, text, color=ink, ha="center", va="center")
    for row in np.flatnonzero(~is_known).tolist():
        ax.text(0.5, row, "not estimable", ha="center", va="center")
    ticks = np.linspace(0, 1, 5)
    ax.set_xticks(ticks, [f"{tick:.0%}" for tick in ticks])
    ax.set(xlim=(0, 1), xlabel=literal(xlabel))
    legend_above(ax, notes)
    return ax


def _colours(count: int, ordered: bool) -> np.ndarray:
    if ordered:
        return pyplot().get_cmap("Blues")(np.linspace(0.15, 0.95, count))
    return pyplot().get_cmap("tab10" if count <= 10 else "tab20")(np.arange(count))
