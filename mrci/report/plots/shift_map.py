"""An estimate over two shifts, with the boundary at which its test changes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mrci.arrays import FloatArray
from mrci.report.plots.canvas import BLUE, GREY, PALE_BLUE, RED, axes, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PALE_ORANGE = "#f7deb0"


def shift_map(
    shifts: Sequence[FloatArray],
    estimates: FloatArray,
    evidence: tuple[FloatArray, Sequence[float]] | None,
    *,
    labels: Sequence[str],
    name: str,
    alpha: float,
    ax: Axes | None = None,
) -> Axes:
    """Arrays are (first shifts, second shifts).

    `evidence` is a statistic, and the values at which it becomes significant: above the last, and
    if there are two, below the first.
    """
    ax, (x, y), notes = axes(ax, height=5.2), shifts, [f"Thin lines: {name}"]
    if evidence is not None and not np.isnan(evidence[0]).all():
        z, levels = evidence[0].T, list(evidence[1])
        far = np.nanmax(np.abs(z)) + abs(levels[-1]) + 1
        sides = [(levels[-1], far), (-far, levels[0])][: len(levels)]
        bands = [(low, high) for low, high in sides if ((z > low) & (z < high)).any()]
        # An effect that has changed its sign is another conclusion, so it gets another ink.
        unshifted = z[np.abs(y).argmin(), np.abs(x).argmin()]
        bands.sort(key=lambda band: -band[0] * unshifted)
        inks = (PALE_BLUE, f"p < {alpha:g}"), (_PALE_ORANGE, f"p < {alpha:g}, the other way")
        for band, (ink, label) in zip(bands, inks, strict=False):
            ax.contourf(x, y, z, band, colors=[ink])
            ax.fill([], [], color=ink, label=label)
        if crossed := [level for level in levels if np.nanmin(z) < level < np.nanmax(z)]:
            ax.contour(x, y, z, crossed, colors=[RED], linewidths=1.8, linestyles="solid")
            ax.plot([], [], color=RED, linewidth=1.8, label=f"Tipping boundary, p = {alpha:g}")
        else:
            notes.append("The conclusion is the same at every shift drawn")
    if np.isfinite(estimates).all() and np.ptp(estimates) > 1e-9 * np.abs(estimates).max():
        lines = ax.contour(x, y, estimates.T, 6, colors=[GREY], linewidths=0.6, linestyles="solid")
        ax.clabel(lines, fontsize="small", fmt=lambda value: f"{value:.4g}".replace("-", "−"))
    if x[0] <= 0 <= x[-1] and y[0] <= 0 <= y[-1]:
        ax.plot(0, 0, "s", color=BLUE, label="No shift", clip_on=False, zorder=4)
    ax.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    ax.set(xlabel=literal(labels[0], 80), ylabel=literal(labels[1], 55))
    legend_above(ax, notes)
    return ax
