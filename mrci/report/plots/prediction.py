"""Prediction intervals against one covariate, with the responses that they should cover."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrci.arrays import FloatArray
from mrci.errors import MrciError, counted
from mrci.report.plots.canvas import BLUE, GREY, PALE_BLUE, RED, axes, floats, legend_above, literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Beyond these, points on a band and separate intervals merge into solid ink.
_MOST_POINTS, _MOST_INTERVALS = 2000, 250
_MOST_LEVELS = 30
_FEW_VALUES = 6


def intervals(
    x: pd.Series,
    frame: pd.DataFrame,
    y: Any = None,
    *,
    xlabel: str,
    ylabel: str,
    ax: Axes | None = None,
) -> Axes:
    """Each row's `fit`, `lower` and `upper` against `x`, with `y` where it is observed.

    They form a band if they depend on `x` alone. Otherwise each row has its own line.
    """
    x = pd.Series(x).reset_index(drop=True)
    rows = pd.DataFrame({name: floats(frame[name]) for name in ("fit", "lower", "upper")})
    rows["y"] = np.nan if y is None else floats(y)
    dates = pd.api.types.is_datetime64_any_dtype(x)
    numbers = pd.api.types.is_numeric_dtype(x) and not pd.api.types.is_bool_dtype(x)
    rows = rows[(np.isfinite(floats(x)) if numbers else x.notna()) & rows["fit"].notna()]
    if rows.empty:
        raise MrciError(
            f'None of the {counted(len(x), "row")} has both "{xlabel}" and a prediction. '
            "Choose another covariate, or rows with no gaps in the predictors."
        )
    notes = [f"Not shown, with no {xlabel} or no prediction: {len(x) - len(rows):,}"]
    notes = notes if len(rows) < len(x) else []
    x = x[rows.index]
    ax = axes(ax, 7.5, 4.8)
    if dates or (numbers and x.nunique() > _FEW_VALUES):
        rows = rows.assign(x=_days(ax, x) if dates else floats(x))
        band = _is_band(rows)
        shown = _sample(rows, _MOST_POINTS if band else _MOST_INTERVALS).sort_values("x")
    else:
        band, shown = False, _side_by_side(ax, rows, x, notes)
    if len(shown) < len(rows):
        notes.append(f"A random {len(shown):,} of {len(rows):,} rows are shown")
    _draw_intervals(ax, shown, band, notes)
    if y is not None:
        _draw_responses(ax, shown)
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel, 45))
    legend_above(ax, notes)
    return ax


def _days(ax: Axes, x: pd.Series) -> FloatArray:
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=3, maxticks=8)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    return dates.date2num(x.dt.tz_localize(None).to_numpy())


def _sample(rows: pd.DataFrame, most: int) -> pd.DataFrame:
    if len(rows) <= most:
        return rows
    return rows.iloc[np.random.default_rng(0).choice(len(rows), most, replace=False)]


def _is_band(rows: pd.DataFrame) -> bool:
    """Whether the fit and the bounds are curves in x: single-valued, and seldom turning."""
    rows = _sample(rows, _MOST_POINTS).sort_values("x")
    tied = np.diff(rows["x"]) == 0
    for name in ("fit", "lower", "upper"):
        curve = rows[name].to_numpy()
        if not np.isfinite(curve).all():
            if len(np.unique(curve)) > 1:
                return False
            continue
        steps = np.diff(curve)
        moving = np.abs(steps) > 1e-9 * np.ptp(curve)
        turns = np.count_nonzero(np.diff(np.sign(steps[moving])))
        if (moving & tied).any() or turns > min(0.15 * (~tied).sum(), 20):
            return False
    return True


def _side_by_side(ax: Axes, rows: pd.DataFrame, x: pd.Series, notes: list[str]) -> pd.DataFrame:
    """The rows to show, spread out around their level's tick in order of their fit."""
    levels = x.astype("category").cat.remove_unused_categories().cat
    sizes = np.bincount(levels.codes)
    kept = np.sort(np.argsort(-sizes, kind="stable")[:_MOST_LEVELS])
    notes.append("Within a level, rows are in order of their fit")
    if len(kept) < len(sizes):
        notes.append(f"The {len(kept)} commonest of {len(sizes):,} levels")
    # An equal share for each level, so that a rare one is not sampled away.
    share = len(rows) if len(rows) <= _MOST_INTERVALS else _MOST_INTERVALS // len(kept)
    parts = []
    for tick, code in enumerate(kept):
        part = _sample(rows[levels.codes == code], share).sort_values("fit", kind="stable")
        parts.append(part.assign(x=tick + np.linspace(-0.4, 0.4, len(part) + 2)[1:-1]))
    names = [f"{name:g}" if isinstance(name, float) else name for name in levels.categories[kept]]
    room = 64 // len(kept)
    if all(len(word) <= room for name in names for word in str(name).split()):
        ax.set_xticks(range(len(kept)), [literal(name, room) for name in names])
    else:
        labels = [literal(name, 24 if len(kept) <= 15 else 60) for name in names]
        ax.set_xticks(range(len(kept)), labels, rotation=90, fontsize="small")
    ax.set_xlim(-0.5, len(kept) - 0.5)
    return pd.concat(parts)


def _draw_intervals(ax: Axes, rows: pd.DataFrame, band: bool, notes: list[str]) -> None:
    values = rows[["fit", "lower", "upper", "y"]].to_numpy()
    finite = values[np.isfinite(values)]
    low, high = (finite.min(), finite.max()) if len(finite) else (0, 0)
    margin = 0.07 * (high - low) or max(0.1 * abs(high), 0.5)
    bottom, top = ax.set_ylim(low - margin, high + margin)
    lower, upper = rows["lower"].clip(bottom, top), rows["upper"].clip(bottom, top)
    if band:
        ax.fill_between(rows["x"], lower, upper, color=PALE_BLUE, linewidth=0, label="Interval")
        ax.plot(rows["x"], rows["fit"], color=BLUE, linewidth=2, zorder=4, label="Fit")
    else:
        ax.vlines(rows["x"], lower, upper, color=PALE_BLUE, lw=1.2, zorder=1, label="Interval")
        ax.plot(rows["x"], rows["fit"], "_", color=BLUE, ms=5, mew=1.5, zorder=4, label="Fit")
    bounds = values[:, 1:3]
    if np.isinf(bounds).any():
        notes.append("Intervals that reach the edge are unbounded")
    if undefined := np.isnan(bounds).any(axis=1).sum():
        notes.append(f"No interval for {counted(int(undefined), 'row')}")


def _draw_responses(ax: Axes, rows: pd.DataFrame) -> None:
    missing = rows["y"].isna()
    outside = (rows["y"] < rows["lower"]) | (rows["y"] > rows["upper"])
    size = 3 if len(rows) <= _MOST_INTERVALS else 1.8
    if (inside := ~missing & ~outside).any():
        ax.plot(rows["x"][inside], rows["y"][inside], "o", c=GREY, ms=size, mew=0, label="Observed")
    if outside.any():
        label = "Observed, outside"
        ax.plot(rows["x"][outside], rows["y"][outside], "x", c=RED, ms=size + 1.5, label=label)
    if missing.any():
        ax.plot(
            rows["x"][missing],
            np.full(missing.sum(), 0.015),
            "|",
            color=GREY,
            markeredgewidth=0.6,
            transform=ax.get_xaxis_transform(),
            label="Response missing",
        )
