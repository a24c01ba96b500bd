"""Estimates with their limits: as a forest plot, over visits, and against an assumed shift.

Each frame has the columns `estimate`, `lower` and `upper`. With `log`, they are ratios.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd

from mrci.arrays import FloatArray
from mrci.errors import MrciError
from mrci.report.numbers import format_alike, format_number
from mrci.report.plots.canvas import (
    BLUE,
    GUIDE,
    PALE_BLUE,
    RED,
    axes,
    axes_with_rows,
    floats,
    inches_for,
    legend_above,
    literal,
    ratio_ticks,
    rows_on_page,
    series_of,
    write_beside,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Where to draw the line of no effect: "auto" is 1 for ratios and 0 otherwise.
Reference = float | Literal["auto"] | None
_MOST_LABELLED_VISITS = 12


def coefficients(
    frame: pd.DataFrame,
    *,
    xlabel: str = "Estimate",
    log: bool = False,
    reference: Reference = "auto",
    by: str | None = None,
    heading: str = "Estimate",
    level: float = 0.95,
    decimals: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A row for each label of the index, drawn and printed. `by` is a column of series."""
    rows, labels = np.arange(len(frame)), frame.index
    if by is not None:
        rows, labels = pd.factorize(frame.index, use_na_sentinel=False)
    shown, notes = rows_on_page(ax, labels, 0.16 if by is None else 0.2 * frame[by].nunique())
    frame, rows, labels = frame[rows < len(shown)], rows[rows < len(shown)], labels[shown]
    values, series = _values(frame, log), series_of(frame, by)
    printed = _printed(values, decimals)
    if not np.isnan(values[1:]).all():
        heading += f" ({_limits(level)})"
    heading = literal(heading)
    beside = max(inches_for(printed), 1.15 * inches_for([heading]))
    ax = axes_with_rows(ax, labels, 0.1 + 0.2 * len(series), beside)
    ax.set_xlabel(literal(xlabel))
    estimate, lower, upper = _scaled(ax, "x", values, log, reference)
    for number, (own, style) in enumerate(series):
        y = rows[own] + 0.75 * (number - (len(series) - 1) / 2) / len(series)
        ax.plot(estimate[own], y, linestyle="", markersize=5, zorder=3, **style)
        ax.hlines(y, lower[own], upper[own], color=style["color"], linewidth=1.5)
        for position, row in zip(y, own, strict=True):
            write_beside(ax, position, printed[row])
    write_beside(ax, -0.5, heading, va="bottom", fontweight="bold")
    if by is not None or notes:
        legend_above(ax, notes)
    return ax


def profiles(
    frame: pd.DataFrame,
    *,
    x: str,
    by: str | None = None,
    xlabel: str | None = None,
    ylabel: str = "Estimate",
    log: bool = False,
    reference: Reference = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """A line along the column `x` for each value of `by`.

    Numbers in `x` are drawn to scale; other labels are evenly spaced, in order of appearance.
    """
    values, series = _values(frame, log), series_of(frame, by)
    ax = axes(ax)
    is_numeric = frame[x].dtype.kind in "iuf"
    codes, labels = pd.factorize(frame[x], sort=is_numeric, use_na_sentinel=False)
    ticks = floats(labels) if is_numeric else np.arange(len(labels), dtype=float)
    if not is_numeric:
        columns = max(80 // max(len(labels), 1), 10)
        turn = 90 * (len(labels) > _MOST_LABELLED_VISITS)
        ax.set_xticks(ticks, [literal(label, columns) for label in labels], rotation=turn)
    elif len(labels) <= _MOST_LABELLED_VISITS:
        ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    estimate, lower, upper = _scaled(ax, "y", values, log, reference)
    # Series are set slightly apart, so that their limits do not hide each other.
    apart = (
        min(0.02 * np.ptp(ticks), np.diff(ticks).min() / 2 / len(series)) if ticks[1:].size else 1
    )
    for number, (own, style) in enumerate(series):
        own = own[np.argsort(codes[own])]
        along = ticks[codes[own]] + apart * (number - (len(series) - 1) / 2)
        ax.plot(along, estimate[own], markersize=5, linewidth=1.5, zorder=3, **style)
        ax.vlines(along, lower[own], upper[own], color=style["color"], linewidth=1.2)
    ax.set(xlabel=literal(x if xlabel is None else xlabel), ylabel=literal(ylabel, 45))
    notes = [] if np.isnan(values[1:]).all() else [f"Bars are {_limits(level)}"]
    legend_above(ax, notes)
    return ax


def sensitivity(
    frame: pd.DataFrame,
    *,
    tipping_point: float | Sequence[float] | None = None,
    xlabel: str = "Shift of the missing values, δ",
    ylabel: str = "Estimate",
    log: bool = False,
    reference: Reference = "auto",
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """One estimate and its band against the column `delta`. Shift 0 is missing at random."""
    frame = frame.sort_values("delta")
    delta, values = floats(frame["delta"]), _values(frame, log)
    ax = axes(ax)
    estimate, lower, upper = _scaled(ax, "y", values, log, reference)
    ax.plot(delta, estimate, color=BLUE, marker="." if len(delta) < 25 else "", label="Estimate")
    if not np.isnan(values[1:]).all():
        ax.fill_between(delta, lower, upper, color=PALE_BLUE, alpha=0.7, label=_limits(level))
    if (unshifted := delta == 0).any():
        ax.plot(delta[unshifted], estimate[unshifted], "s", color=BLUE, label="Missing at random")
    notes = []
    for point in np.ravel([] if tipping_point is None else tipping_point):
        text = f"Tipping point, δ = {format_number(point, 3).replace('-', '−')}"
        if delta.min() <= point <= delta.max():
            ax.axvline(point, color=RED, linewidth=1.2, linestyle=":", label=text)
        elif np.isfinite(point):
            notes.append(f"{text}, lies beyond the shifts drawn")
    ax.set(xlabel=literal(xlabel, 80), ylabel=literal(ylabel, 45))
    legend_above(ax, notes)
    return ax


def _values(frame: pd.DataFrame, log: bool) -> FloatArray:
    values = np.array([floats(frame[name]) for name in ("estimate", "lower", "upper")])
    if log and (values[0] < 0).any():
        raise MrciError(
            f"A logarithmic axis is for ratios, but an estimate is {np.nanmin(values[0]):g}. "
            "Plot these on their own scale."
        )
    return values


def _scaled(ax: Axes, name: str, values: FloatArray, log: bool, reference: Reference) -> FloatArray:
    """Fit the axis `name` to the values and the reference line, and clip the limits to it."""
    line = float(log) if reference == "auto" else reference
    shown = np.append(values, [] if line is None else [line])
    shown = shown[np.isfinite(shown) & ((shown > 0) | (not log))]
    # The limits of a separated level can reach the ends of floating point.
    shown = np.log10(shown).clip(-50, 50) if log else shown
    low, high = (shown.min(), shown.max()) if shown.size else (0.0, 0.0)
    margin = 0.05 * (high - low) or 0.1 * abs(high) or 1.0
    limits = np.array([low - margin, high + margin])
    limits = 10**limits if log else limits
    ax.set(**{f"{name}scale": "log" if log else "linear"})
    ax.set(**{f"{name}lim": limits})
    if log:
        ratio_ticks(getattr(ax, f"{name}axis"))
    if line is not None:
        (ax.axvline if name == "x" else ax.axhline)(line, **GUIDE)
    return np.vstack([values[:1], values[1:].clip(*limits)])


def _printed(values: FloatArray, decimals: int | None) -> list[str]:
    columns = dict(zip(("estimate", "conf_low", "conf_high"), values, strict=True))
    texts = []
    for estimate, lower, upper in zip(*format_alike(columns, decimals).values(), strict=True):
        text = estimate if lower == upper == "NaN" else f"{estimate}  ({lower} to {upper})"
        texts.append("not estimable" if estimate == "NaN" else text.replace("-", "−"))
    return texts


def _limits(level: float) -> str:
    return f"{round(100 * level, 6):g}% limits"
