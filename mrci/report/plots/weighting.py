"""Plots that show whether to trust the weights: their spread, the balance, and the overlap."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, FloatArray
from mrci.errors import MrciError, counted
from mrci.report.numbers import format_number
from mrci.report.plots.canvas import (
    BLUE,
    GREY,
    GUIDE,
    ORANGE,
    PALE_BLUE,
    axes,
    axes_with_rows,
    floats,
    legend_above,
    write_beside,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 40
_HEAVIEST_MARKED = 10
_BALANCE_GUIDE = 0.1


def weights(weights: pd.Series, *, ess: float, ax: Axes | None = None) -> Axes:
    """A histogram of weights that sum to 1, as multiples of an equal weight."""
    ax = axes(ax)
    relative = floats(weights) * len(weights)
    low, high = relative.min(), relative.max()
    notes = [f"Effective sample size {ess:,.0f} of {counted(len(weights), 'complete case')}"]
    label = "Weight, as a multiple of equal weight"
    if high - low < 1e-6:
        edges = np.linspace(0, 2, _BINS + 2)
        notes.append("All weights are equal")
    else:
        edges = np.linspace(low, high, _BINS + 1)
        if low > 0 and high > 20:
            edges = np.geomspace(low, high, _BINS + 1)
            ax.set_xscale("log")
            ax.xaxis.set_major_formatter("{x:g}")
            ax.tick_params(axis="x", which="minor", labelbottom=False)
            label += " (logarithmic)"
        notes.append(
            f"Heaviest: row {weights.index[relative.argmax()]}, "
            f"at {format_number(high, 3)} times equal weight"
        )
        # Single rows are too low to see as bars, and they are the ones that matter.
        heaviest = np.sort(relative)[-_HEAVIEST_MARKED:]
        ax.plot(
            heaviest,
            np.full(len(heaviest), 0.03),
            "v",
            color=ORANGE,
            markeredgecolor="black",
            markeredgewidth=0.5,
            transform=ax.get_xaxis_transform(),
            label=f"The {len(heaviest)} heaviest rows",
        )
    counts, _ = np.histogram(relative, edges)
    ax.bar(edges[:-1], counts, np.diff(edges), align="edge", fc=PALE_BLUE, ec=BLUE, linewidth=0.6)
    ax.axvline(1, **GUIDE, label="Equal weight")
    ax.set(xlabel=label, ylabel="Complete cases")
    ax.locator_params(axis="y", integer=True)
    ax.yaxis.set_major_formatter("{x:,.0f}")
    legend_above(ax, notes)
    return ax


def balance(frame: pd.DataFrame, *, ax: Axes | None = None) -> Axes:
    """A Love plot of standardised differences `before` and `after` weighting, by `kind`."""
    ax = axes_with_rows(ax, frame.index, 0.22, beside=0.8 * ("kind" in frame))
    rows = np.arange(len(frame))
    before, after = np.abs(floats(frame["before"])), np.abs(floats(frame["after"]))
    both = np.concatenate([before, after])
    right = 1.06 * both[np.isfinite(both)].max(initial=1.2 * _BALANCE_GUIDE)
    ax.grid(axis="y", color=GREY, alpha=0.2, linewidth=0.6)
    ax.set_axisbelow(True)
    ax.axvline(0, color=GREY, linewidth=0.9, zorder=1)
    if "kind" in frame:
        kinds = frame["kind"].to_numpy()
        for start in np.flatnonzero(np.r_[True, kinds[1:] != kinds[:-1]]).tolist():
            if start:
                ax.axhline(start - 0.5, color=GREY, linewidth=0.9)
            write_beside(ax, start, f"{kinds[start].capitalize()}s", fontweight="bold")
    ax.plot(before, rows, "o", mfc="none", mec=ORANGE, mew=1.5, ms=7, label="Unweighted")
    ax.plot(after, rows, "D", color=BLUE, markersize=4.5, label="Weighted")
    ax.axvline(_BALANCE_GUIDE, **GUIDE, label=f"Guide at {_BALANCE_GUIDE}")
    for row in np.flatnonzero(~np.isfinite(before) | ~np.isfinite(after)).tolist():
        write_beside(ax, row, f"{format_number(before[row], 2)} → {format_number(after[row], 2)}")
    ax.set(xlim=(-0.03 * right, right), xlabel="Absolute standardised difference")
    legend_above(ax)
    return ax


def overlap(propensities: pd.DataFrame, complete: BoolArray, *, ax: Axes | None = None) -> Axes:
    """For each model, the complete rows' propensities above a line and the others' below it."""
    complete = np.asarray(complete, dtype=bool)
    n_models = propensities.shape[1]
    if n_models == 0:
        raise MrciError("There is no propensity model to plot. Fit with one in propensity=.")
    ax = axes_with_rows(ax, propensities.columns, max(2.6 / n_models, 1.0), beside=0.8)
    values = propensities.to_numpy(dtype=float, na_value=np.nan)
    edges = np.linspace(*_propensity_range(values[np.isfinite(values)]), _BINS + 1)
    sides = [(complete, -1, BLUE, "Complete"), (~complete, 1, ORANGE, "Incomplete")]
    for row, column in enumerate(values.T):
        shares = [np.histogram(column[rows], edges)[0] / max(rows.sum(), 1) for rows, *_ in sides]
        peak = max(np.max(shares), 1e-12)
        for share, (rows, direction, colour, name) in zip(shares, sides, strict=True):
            # A bin with any row at all stays visible: the thin tails are what the plot is for.
            heights = np.where(share > 0, np.maximum(0.45 * share / peak, 0.012), 0)
            ax.stairs(
                row + direction * heights,
                edges,
                baseline=row,
                fill=True,
                color=colour,
                linewidth=0,
                label=f"{name} ({counted(int(rows.sum()), 'row')})" if row == 0 else None,
            )
        ax.axhline(row, color=GREY, linewidth=0.5)
        write_beside(ax, row, f"Lowest\n{format_number(pd.Series(column).min(), 2)}")
    ax.set(xlim=(edges[0], edges[-1]), xlabel="Fitted probability of being complete")
    legend_above(ax, ["Bars are shares of their own group: complete above, incomplete below"])
    return ax


def _propensity_range(values: FloatArray) -> tuple[float, float]:
    """All of 0 to 1, unless nearly every row or nearly none is complete."""
    low, high = values.min(initial=1), values.max(initial=0)
    if 0 < high < 0.25:
        return 0, 1.1 * high
    if 0.75 < low < 1:
        return 1 - 1.1 * (1 - low), 1
    return 0, 1
