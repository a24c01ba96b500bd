"""Box plots of a simulation study: a panel to a setting, a box to each scenario and method."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrci.arrays import FloatArray
from mrci.errors import MrciError, counted, one_of
from mrci.report.plots.canvas import (
    GREY,
    GUIDE,
    PAGE_HEIGHT,
    PAGE_WIDTH,
    axes,
    floats,
    literal,
    pyplot,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Neighbours differ in lightness and in hatching, so the methods can be told apart in grey.
_FILLS = [
    ("#3f87c2", ""),
    ("#ffffff", ""),
    ("#e69f00", "/////"),
    ("#cccccc", ""),
    ("#7fd1b9", "....."),
    ("#f3d1e4", "xxxxx"),
    ("#f0e442", "-----"),
]


def study_boxes(
    frame: pd.DataFrame, *, value: str, nominal: float | None = None, ax: Any = None
) -> Any:
    """The replicates' `value` by `setting`, `scenario` and `method`, with a line at `nominal`.

    `ax` is an array with an axes for each setting, or one axes for a single setting. Without
    it, the result is a flat array of new axes.
    """
    one_of("value", value, frame.columns.difference(["setting", "scenario", "method"]))
    if frame.empty:
        raise MrciError("The study has no replicates to plot. Run it with replicates of 1 or more.")
    settings, scenarios, methods = (
        list(frame[name].unique()) for name in ("setting", "scenario", "method")
    )
    panels = (
        _new_panels(len(settings), len(scenarios) * len(methods)) if ax is None else np.ravel(ax)
    )
    if len(panels) < len(settings):
        raise MrciError(
            f"The study has {counted(len(settings), 'setting')}, but ax holds {len(panels)}. "
            "Pass an axes for each setting, or leave ax out."
        )
    if ax is None:
        for panel in panels[1:]:
            panel.sharey(panels[0])
    for panel, setting in zip(panels, settings, strict=False):
        _draw_setting(axes(panel), frame[frame["setting"] == setting], value, scenarios, methods)
        panel.set_title(literal(setting if len(str(setting)) > 3 else f"Setting {setting}", 36))
        if nominal is not None:
            panel.axhline(nominal, **GUIDE)
    _add_key(panels[0], methods, nominal, whole_figure=ax is None)
    return panels if ax is None else ax


def _new_panels(n_settings: int, n_boxes: int) -> Any:
    n_columns = 2 if n_settings == 4 else min(n_settings, 3 if n_boxes <= 12 else 2)
    n_rows = math.ceil(n_settings / n_columns)
    width = max(7.0, n_columns * max(3.2, 0.8 + 0.19 * n_boxes))
    # A wide study goes on a page that is turned sideways.
    sides = (PAGE_WIDTH, PAGE_HEIGHT) if n_rows > 2 else (PAGE_HEIGHT, PAGE_WIDTH)
    size = min(width, sides[0]), min(0.7 + 3.0 * n_rows, sides[1])
    figure = pyplot().figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(n_rows, n_columns, n + 1) for n in range(n_settings)])


def _draw_setting(
    ax: Axes, rows: pd.DataFrame, value: str, scenarios: Sequence[Any], methods: Sequence[Any]
) -> None:
    slot = 0.84 / len(methods)
    headroom = 0.0
    for (scenario, method), cell in rows.groupby(["scenario", "method"], observed=True, sort=False):
        number = methods.index(method)
        position = scenarios.index(scenario) + slot * (number - (len(methods) - 1) / 2)
        values = floats(cell[value])
        if np.isfinite(values).any():
            ax.boxplot(
                values[np.isfinite(values)],
                positions=[position],
                widths=min(0.8 * slot, 0.3),
                patch_artist=True,
                manage_ticks=False,
                showcaps=False,
                boxprops=_fill(number),
                medianprops={"color": "black", "linewidth": 1.4, "solid_capstyle": "butt"},
                whiskerprops={"color": GREY},
                flierprops={"marker": ".", "markersize": 3, "mfc": GREY, "mec": "none"},
            )
        if left_out := _left_out(values):
            headroom = max(headroom, 0.04 * len(left_out))
            ax.text(
                position,
                0.99,
                left_out,
                transform=ax.get_xaxis_transform(),
                rotation=90,
                ha="center",
                va="top",
                fontsize="x-small",
            )
    if headroom:
        bottom, top = ax.get_ylim()
        ax.update_datalim([(0, top + headroom * (top - bottom))], updatex=False)
        ax.autoscale_view()
    ax.set_xticks(range(len(scenarios)), [literal(s, 44 // len(scenarios)) for s in scenarios])
    ax.set(xlim=(-0.5, len(scenarios) - 0.5), xlabel="Scenario", ylabel=literal(value.capitalize()))
    ax.tick_params(axis="x", length=0)
    for boundary in range(1, len(scenarios)):
        ax.axvline(boundary - 0.5, color=GREY, alpha=0.25, linewidth=0.6)


def _left_out(values: FloatArray) -> str:
    counts = {"inf": np.isinf(values).sum(), "NaN": np.isnan(values).sum()}
    return ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)


def _fill(method_number: int) -> dict[str, Any]:
    colour, hatch = _FILLS[method_number % len(_FILLS)]
    return {"facecolor": colour, "hatch": hatch, "edgecolor": "#444444", "linewidth": 0.7}


def _add_key(ax: Axes, methods: Sequence[Any], nominal: float | None, whole_figure: bool) -> None:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    handles: list[Any] = [Patch(**_fill(number)) for number in range(len(methods))]
    # The space keeps a name that starts with an underscore in the key.
    labels = [f" {literal(method, 30)}" for method in methods]
    if nominal is not None:
        handles.append(Line2D([], [], **GUIDE))
        labels.append(f" Nominal {nominal:g}")
    style: dict[str, Any] = {"frameon": False, "fontsize": "small", "handletextpad": 0.3}
    if whole_figure:
        entry_inches = 0.6 + 0.075 * min(max(map(len, labels)), 31)
        columns = max(int(ax.figure.bbox.width / ax.figure.dpi / entry_inches), 1)
        ax.figure.legend(handles, labels, loc="outside upper center", ncols=columns, **style)
    else:
        ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), **style)
