"""The calibration scores' distribution with and without weights, and where q_MR cuts it."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mrci.arrays import FloatArray
from mrci.report.numbers import format_number
from mrci.report.plots.canvas import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    axes,
    axes_with_rows,
    floats,
    legend_above,
    rows_on_page,
    write_beside,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# More steps than this are finer than a printed page.
_MOST_STEPS = 2000
_ROW_HEIGHT = 0.85


def scores(
    groups: Mapping[Any, tuple[Any, Any, float]], *, level: float, ax: Axes | None = None
) -> Axes:
    """Distribution functions of each group's (scores, weights, q_MR), a row to a group."""
    shown, notes = rows_on_page(ax, groups, 0.3)
    groups = dict(list(groups.items())[: len(shown)])
    alone = list(groups) == [""]
    if alone:
        ax = axes(ax)
        ax.set(ylim=(0, 1.02), ylabel="Share of scores at or below")
    else:
        ax = axes_with_rows(ax, groups, max(3.2 / len(groups), 0.7), beside=1.1)
        ax.set_ylabel("Share of scores at or below, 0 to 1 in each group")
    samples = [(floats(values), floats(weights), q) for values, weights, q in groups.values()]
    left, right, beyond = _range(samples)
    for row, (values, weights, q_mr) in enumerate(samples):
        bottom, height = (0.0, 1.0) if alone else (row + _ROW_HEIGHT / 2, -_ROW_HEIGHT)
        # Matplotlib leaves labels that start with an underscore out of the key.
        once = "_" if row else ""
        x, unweighted, weighted = _distributions(values, weights, left, right)
        ax.step(x, bottom + height * weighted, color=BLUE, where="post", label=f"{once}Weighted")
        ax.step(
            x,
            bottom + height * unweighted,
            "--",
            color=ORANGE,
            where="post",
            label=f"{once}Unweighted",
        )
        at_level = bottom + height * level
        ax.axhline(at_level, color=GREY, ls=":", lw=1, label=f"{once}Level {100 * level:g}%")
        ax.axhline(bottom, color=GREY, linewidth=0.5)
        if np.isfinite(q_mr):
            ax.plot([q_mr, q_mr], [bottom, at_level], "-o", color=RED, lw=1, ms=4, markevery=[1])
        value = format_number(q_mr).replace("inf", "∞").replace("-", "−")
        write_beside(ax, at_level, f"q_MR = {value}", color=RED)
    ax.set(xlim=(left, right), xlabel="Score")
    legend_above(ax, notes + [f"Scores beyond the axis: {beyond:,}"] * bool(beyond))
    return ax


def _range(samples: list[tuple[FloatArray, FloatArray, float]]) -> tuple[float, float, int]:
    """Limits that show every q_MR without a few far scores squeezing the rest, and how many."""
    pooled = np.concatenate([values for values, _, _ in samples])
    finite = pooled[np.isfinite(pooled)]
    cuts = [q_mr for _, _, q_mr in samples if np.isfinite(q_mr)]
    left, right = 0.0, 0.0
    if len(finite):
        low, high = np.quantile(finite, [0.02, 0.98])
        left, right = max(finite.min(), 2 * low - high), min(finite.max(), 2 * high - low)
    left, right = min([left, *cuts]), max([right, *cuts])
    margin = 0.03 * (right - left) or 0.5
    left, right = left - margin, right + margin
    return left, right, int(((pooled < left) | (pooled > right)).sum())


def _distributions(
    values: FloatArray, weights: FloatArray, left: float, right: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Points from `left` to `right`, and the unweighted and the weighted shares up to each."""
    if len(values) == 0:
        return values, values, values
    order = np.argsort(values)
    values = values[order]
    steps = np.unique(values[(values > left) & (values < right)])
    if len(steps) > _MOST_STEPS:
        steps = np.linspace(left, right, _MOST_STEPS)
    x = np.concatenate([[left], steps, [right]])
    counts = np.searchsorted(values, x, side="right")
    cumulative = np.concatenate([[0], np.cumsum(weights[order])])
    return x, counts / len(values), cumulative[counts] / (cumulative[-1] or 1)
