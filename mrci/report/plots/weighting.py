"""Plots that show whether to trust the weights: their spread, retention, balance and overlap."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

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
    inches_for,
    key_label,
    legend_above,
    literal,
    rows_on_page,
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


def retention(frame: pd.DataFrame, *, xlabel: str = "Subjects", ax: Axes | None = None) -> Axes:
    """Nested bars for each visit or selection of the index, with their figures.

    The columns are up to three counts, the largest first, such as "At risk", "Kept" and
    "Effective size". Their names make the key.
    """
    shown, notes = rows_on_page(ax, frame.index)
    frame = frame.iloc[shown]
    counts = frame.to_numpy(dtype=float, na_value=np.nan)
    printed = [" / ".join("–" if np.isnan(n) else f"{n:,.0f}" for n in row) for row in counts]
    ax = axes_with_rows(ax, frame.index, 0.36, beside=inches_for(printed))
    bars = [(PALE_BLUE, 0.8), (BLUE, 0.52), (ORANGE, 0.22)][: frame.shape[1]]
    for name, column, (colour, height) in zip(frame.columns, counts.T, bars, strict=True):
        ax.barh(np.arange(len(frame)), column, height, color=colour, label=key_label(name))
    for row, text in enumerate(printed):
        write_beside(ax, row, text)
    ax.set_xlabel(literal(xlabel))
    ax.locator_params(axis="x", integer=True, nbins=6)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    legend_above(ax, notes)
    return ax


def balance(
    frame: pd.DataFrame,
    *,
    by: str | None = None,
    xlabel: str = "Absolute standardised difference",
    ax: Axes | None = None,
) -> Axes:
    """A Love plot of standardised differences `before` and `after` weighting.

    It has a labelled panel for each value of the column `by`, and within those for each `kind`.
    """
    if by is not None:
        frame = frame.iloc[np.argsort(pd.factorize(frame[by])[0], kind="stable")]
    shown, notes = rows_on_page(
        ax, frame.index, priority=_imbalance(frame), which="the least balanced"
    )
    panels, frame = np.take(_panel_names(frame, by), shown).tolist(), frame.iloc[shown]
    ax = axes_with_rows(ax, frame.index, 0.22, beside=1.15 * inches_for(panels))
    rows = np.arange(len(frame))
    before, after = np.abs(floats(frame["before"])), np.abs(floats(frame["after"]))
    both = np.concatenate([before, after])
    right = 1.06 * both[np.isfinite(both)].max(initial=1.2 * _BALANCE_GUIDE)
    ax.grid(axis="y", color=GREY, alpha=0.2, linewidth=0.6)
    ax.set_axisbelow(True)
    ax.axvline(0, color=GREY, linewidth=0.9, zorder=1)
    for row, panel in enumerate(panels):
        is_first = panel and (row == 0 or panel != panels[row - 1])
        if is_first and row:
            ax.axhline(row - 0.5, color=GREY, linewidth=0.9)
        said = [panel] if is_first else []
        if not np.isfinite([before[row], after[row]]).all():
            said.append(f"{format_number(before[row], 2)} → {format_number(after[row], 2)}")
        if said:
            write_beside(ax, row, "  ".join(said), fontweight="bold" if is_first else "normal")
    ax.plot(before, rows, "o", mfc="none", mec=ORANGE, mew=1.5, ms=7, label="Unweighted")
    ax.plot(after, rows, "D", color=BLUE, markersize=4.5, label="Weighted")
    ax.axvline(_BALANCE_GUIDE, **GUIDE, label=f"Guide at {_BALANCE_GUIDE}")
    ax.set(xlim=(-0.03 * right, right), xlabel=literal(xlabel))
    legend_above(ax, notes)
    return ax


def _imbalance(frame: pd.DataFrame) -> FloatArray:
    """Rows that weighting leaves beyond the guide come first, then the largest differences."""
    before, after = (np.nan_to_num(np.abs(floats(frame[n])), nan=1e9) for n in ("before", "after"))
    return np.where(after > _BALANCE_GUIDE, after, -1 / (1 + np.maximum(before, after)))


def _panel_names(frame: pd.DataFrame, by: str | None) -> list[str]:
    parts = [] if by is None else [[literal(label) for label in frame[by]]]
    if "kind" in frame and (by is None or frame["kind"].nunique() > 1):
        parts.append([f"{kind if parts else kind.capitalize()}s" for kind in frame["kind"]])
    return [", ".join(part[row] for part in parts) for row in range(len(frame))]


def overlap(
    propensities: pd.DataFrame | Mapping[Any, tuple[FloatArray, BoolArray]],
    complete: BoolArray | None = None,
    *,
    groups: tuple[str, str] = ("Complete", "Incomplete"),
    xlabel: str = "Fitted probability of being complete",
    ax: Axes | None = None,
) -> Axes:
    """In each panel, the first group's propensities above a line and the others' below it.

    Panels of the same rows are the columns of a frame, with `complete` marking the first group.
    Panels with rows of their own are a dict of labels to (propensities, in the first group).
    """
    pairs = [(v, complete) if complete is not None else v for _, v in propensities.items()]
    panels = [(floats(values), np.asarray(first, dtype=bool)) for values, first in pairs]
    if not panels:
        raise MrciError("There is no propensity model to plot. Fit with one in propensity=.")
    labels = list(propensities.keys())
    lowest = np.array([pd.Series(column).min() for column, _ in panels])
    shown, notes = rows_on_page(ax, labels, 0.55, -lowest, "those with the lowest propensities")
    labels, panels = [labels[row] for row in shown], [panels[row] for row in shown]
    ax = axes_with_rows(ax, labels, max(2.6 / len(panels), 1.0), beside=0.8)
    values = np.concatenate([column for column, _ in panels])
    edges = np.linspace(*_propensity_range(values[np.isfinite(values)]), _BINS + 1)
    for row, (column, first) in enumerate(panels):
        sides = [(first, -1, BLUE, groups[0]), (~first, 1, ORANGE, groups[1])]
        shares = [np.histogram(column[rows], edges)[0] / max(rows.sum(), 1) for rows, *_ in sides]
        peak = max(np.max(shares), 1e-12)
        said = f"Lowest\n{format_number(pd.Series(column).min(), 2)}"
        if complete is None:
            counts = [f"{literal(name)}: {rows.sum():,}" for rows, *_, name in sides]
            said = "\n".join([*counts, said.replace("\n", ": ")])
        for share, (rows, direction, colour, name) in zip(shares, sides, strict=True):
            # A bin with any row at all stays visible: the thin tails are what the plot is for.
            heights = np.where(share > 0, np.maximum(0.45 * share / peak, 0.012), 0)
            count = "" if complete is None else f" ({counted(int(rows.sum()), 'row')})"
            ax.stairs(
                row + direction * heights,
                edges,
                baseline=row,
                fill=True,
                color=colour,
                linewidth=0,
                label=key_label(name) + count if row == 0 else None,
            )
        ax.axhline(row, color=GREY, linewidth=0.5)
        write_beside(ax, row, said)
    ax.set(xlim=(edges[0], edges[-1]), xlabel=literal(xlabel))
    key = "Bars are shares of their own group: the first above, the second below"
    legend_above(ax, [key, *notes])
    return ax


def _propensity_range(values: FloatArray) -> tuple[float, float]:
    """All of 0 to 1, unless nearly every row or nearly none is complete."""
    low, high = values.min(initial=1), values.max(initial=0)
    if 0 < high < 0.25:
        return 0, 1.1 * high
    if 0.75 < low < 1:
        return 1 - 1.1 * (1 - low), 1
    return 0, 1
