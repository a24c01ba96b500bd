"""Survival curves, with the numbers at risk beneath them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrci.arrays import FloatArray
from mrci.report.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DASHES = ("-", "--", "-.", ":")
_LINE_POINTS = 12


def survival_curves(
    curves: Mapping[str, pd.DataFrame],
    follow_up: Mapping[str, FloatArray],
    xlabel: str,
    level: float | None,
    ax: Axes | None,
) -> Axes:
    """Each frame has `time`, `survival`, `conf_low` and `conf_high`, which hold until the next
    time. `follow_up` has each group's sorted times. Without a `level` there are no limits."""
    ax = canvas.axes(ax, height=canvas.HEIGHT + 0.17 * (len(follow_up) + bool(follow_up)))
    series = canvas.series_of(pd.DataFrame({"name": list(curves)}), "name")
    inks = [style["color"] for _, style in series]
    for k, (frame, (_, style)) in enumerate(zip(curves.values(), series, strict=True)):
        label = style["label"] if len(curves) > 1 else None
        line = {"color": inks[k], "linestyle": _DASHES[k % len(_DASHES)], "label": label}
        ax.step(frame["time"], frame["survival"], where="post", **line)
        if level is not None:
            band = frame["time"], frame["conf_low"], frame["conf_high"]
            ax.fill_between(*band, step="post", color=inks[k], alpha=0.15, linewidth=0)
    end = max(frame["time"].max() for frame in curves.values()) or 1.0
    ax.set(xlim=(-0.03 * end, 1.03 * end), ylim=(0, 1.02), ylabel="Share without the event")
    ax.set_xlabel(canvas.literal(xlabel))
    ticks = np.array([tick for tick in ax.get_xticks() if 0 <= tick <= end])
    ax.set_xticks(ticks)
    if follow_up:
        _write_below(ax, 0, "At risk", [], ticks, "black")
    for row, (name, times) in enumerate(follow_up.items()):
        counts = len(times) - np.searchsorted(times, ticks)
        _write_below(ax, row + 1, canvas.literal(name, 200), list(counts), ticks, inks[row])
    canvas.legend_above(
        ax, [] if level is None else [f"Shaded: {100 * level:g}% limits at each time"]
    )
    return ax


def _write_below(
    ax: Axes, row: int, label: str, counts: list[int], ticks: FloatArray, ink: str
) -> None:
    down = -44 - _LINE_POINTS * row
    style: dict[str, Any] = {
        "textcoords": "offset points",
        "fontsize": "small",
        "annotation_clip": False,
    }
    ax.annotate(label, (0, 0), (-10, down), "axes fraction", ha="right", color=ink, **style)
    for tick, count in zip(ticks, counts, strict=False):
        ax.annotate(
            f"{count:,}", (tick, 0), (0, down), ax.get_xaxis_transform(), ha="center", **style
        )
