"""What the plots share: axes to draw on, inks that differ in greyscale, and labels as typed."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrci.arrays import FloatArray, IntArray
from mrci.errors import MrciError
from mrci.report.blocks import printable
from mrci.report.layout import wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

BLUE, PALE_BLUE, ORANGE, RED, GREY = "#1b5e96", "#b4d0e7", "#e69f00", "#b3261e", "#777777"
GUIDE: dict[str, Any] = {"color": GREY, "linewidth": 0.9, "linestyle": "--", "zorder": 1.5}
_SERIES = [(BLUE, "s"), (ORANGE, "o"), (RED, "^"), ("#009e73", "D"), ("black", "v"), (GREY, "P")]
WIDTH, HEIGHT = 7.0, 4.2  # Inches.
PAGE_WIDTH, PAGE_HEIGHT = 7.5, 9.5  # What both A4 and US Letter can print.

_LABEL_COLUMNS = 40
_AROUND_ROWS = 1.3  # Inches, for the axis, the key and a title.
_ROOM_FOR_ROWS = 7.9  # Inches, on a page that has notes too.
_MOST_TICKS = 8
_LINE_INCHES, _LETTER_INCHES = 0.16, 0.07  # Of small type.


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot
    except ImportError as error:
        raise MrciError(
            'Plots need matplotlib, which is not installed. Run pip install ".[plot]" in a '
            "checkout of mrci, or pip install matplotlib."
        ) from error
    return matplotlib.pyplot


def axes(ax: Axes | None, width: float = WIDTH, height: float = HEIGHT) -> Axes:
    """The caller's axes, or those of a new figure."""
    plt = pyplot()
    if ax is None:
        size = min(width, PAGE_WIDTH), min(height, PAGE_HEIGHT)
        _, ax = plt.subplots(figsize=size, layout="constrained")
    elif not isinstance(ax, plt.Axes):
        raise MrciError(
            f"ax must be one matplotlib Axes, not a {type(ax).__name__}. "
            "Make one with fig, ax = plt.subplots(), or leave it out."
        )
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def axes_with_rows(
    ax: Axes | None, labels: Iterable[object], row_inches: float = 0.25, beside: float = 0.0
) -> Axes:
    """Axes with row i at y = i from the top, in a figure with room for every label.

    `beside` is the inches needed to the right of the rows. Rows close up to fit a page, so ask
    `rows_on_page` first which to draw.
    """
    texts = [literal(label, _LABEL_COLUMNS) for label in labels]
    n_rows, row_inches = max(len(texts), 1), max(row_inches, _label_height(texts) + 0.03)
    width = max(WIDTH, 4.2 + inches_for(texts) + beside)
    ax = axes(ax, width, _AROUND_ROWS + row_inches * n_rows)
    ax.set_yticks(range(len(texts)), texts, fontsize="small")
    ax.set_ylim(n_rows - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    return ax


def rows_on_page(
    ax: Axes | None,
    labels: Iterable[object],
    least_inches: float = _LINE_INCHES,
    priority: FloatArray | None = None,
    which: str = "the first",
) -> tuple[IntArray, list[str]]:
    """The positions of the rows that one page has room for, and a note if that is not all.

    Those of highest `priority` stay, which `which` puts in words. The caller's own axes may be of
    any size, so they get every row.
    """
    texts = [literal(label, _LABEL_COLUMNS) for label in labels]
    order = np.arange(len(texts)) if priority is None else np.argsort(-priority, kind="stable")
    count = min(len(texts), max(int(_ROOM_FOR_ROWS / least_inches), 1))
    while count > 1:
        shown = [texts[row] for row in np.sort(order[:count])]
        if count * _label_height(shown) <= _ROOM_FOR_ROWS:
            break
        count -= 1
    if ax is not None or count == len(texts):
        return np.arange(len(texts)), []
    note = f"Only {count} of {len(texts):,} rows fit: {which}. To draw all, pass a tall ax="
    return np.sort(order[:count]), [note]


def _label_height(texts: Sequence[str]) -> float:
    """The inches between rows at which no two neighbouring labels meet."""
    lines = [text.count("\n") + 1 for text in texts]
    return _LINE_INCHES * max(map(sum, zip(lines, [*lines[1:], 0], strict=False)), default=1) / 2


def write_beside(ax: Axes, y: float, text: str, **style: Any) -> None:
    """Write to the right of the axes, level with `y`."""
    ax.annotate(
        text,
        (1, y),
        xycoords=ax.get_yaxis_transform(),
        xytext=(8, 0),
        textcoords="offset points",
        annotation_clip=False,
        **{"va": "center", "fontsize": "small", **style},
    )


def legend_above(ax: Axes, notes: Sequence[str] = ()) -> None:
    """Put the key and any notes where they cannot hide data."""
    # The layout, which comes later, takes the room for the rows' labels from the axes.
    labels = inches_for(label.get_text() for label in ax.get_yticklabels())
    dpi = ax.figure.dpi
    inches = min(ax.bbox.width / dpi, ax.figure.bbox.width / dpi - 0.7 - labels)
    entries = [0.45 + _LETTER_INCHES * len(label) for label in ax.get_legend_handles_labels()[1]]
    columns = len(entries)
    while columns > 1 and sum(sorted(entries)[-columns:]) > 1.1 * inches:
        columns -= 1
    room = 0.0
    if entries:
        legend = ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            frameon=False,
            borderaxespad=0.3,
            borderpad=0,
            columnspacing=1.2,
            handlelength=1.6,
            handletextpad=0.5,
            fontsize="small",
        )
        room = 1.55 * legend.prop.get_size_in_points() * math.ceil(len(entries) / columns)
    # A title that the user adds moves up for the label of a top axis, though not for a key.
    strip = ax.inset_axes((0, 0.999, 1, 0.001), frameon=False, xticks=[], yticks=[])
    strip.xaxis.set_label_position("top")
    strip.set_xlabel(
        "\n".join(literal(note, max(int(inches / _LETTER_INCHES), 30)) for note in notes) or " ",
        loc="left",
        fontsize="small",
        labelpad=3 + room,
    )


def series_of(frame: pd.DataFrame, by: str | None) -> list[tuple[IntArray, dict[str, Any]]]:
    """The rows of each value of `by`, in order of appearance, with its ink, marker and label."""
    if by is None:
        return [(np.arange(len(frame)), {"color": BLUE, "marker": "s"})]
    codes, labels = pd.factorize(frame[by], use_na_sentinel=False)
    return [
        (
            np.flatnonzero(codes == k),
            {
                "color": _SERIES[k % len(_SERIES)][0],
                "marker": _SERIES[(k + k // len(_SERIES)) % len(_SERIES)][1],
                "label": key_label(label),
            },
        )
        for k, label in enumerate(labels)
    ]


def key_label(text: object) -> str:
    """matplotlib leaves a label that starts with an underscore out of the key."""
    label = literal(text)
    return f" {label}" if label.startswith("_") else label


def inches_for(texts: Iterable[str]) -> float:
    """The width of the longest line, in small type."""
    return _LETTER_INCHES * max((len(x) for text in texts for x in text.split("\n")), default=0)


def ratio_ticks(axis: Axis) -> None:
    """Plain, round numbers along a logarithmic axis whose limits are final."""
    low, high = axis.get_view_interval()
    powers = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    ticks = list(pyplot().MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high))
    if high > 2.5 * low:
        for steps in ((1, 1.5, 2, 3, 5, 7), (1, 2, 5), (1, 3), (1,)):
            ticks = [s * 10.0**p for p in powers for s in steps if low <= s * 10.0**p <= high]
            if len(ticks) <= _MOST_TICKS:
                break
        else:
            stride = math.ceil(len(ticks) / (_MOST_TICKS - 2))
            ticks = [10.0**power for power in powers if power % stride == 0]
    ticks = [tick for tick in ticks if low <= tick <= high]
    axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.set_ticks([], minor=True)


def literal(text: object, columns: int = 60) -> str:
    """Users' text, wrapped, in a form that matplotlib does not parse as mathematics."""
    return "\n".join(wrap(printable(text), columns)).replace("$", r"\$")


def floats(values: Any) -> FloatArray:
    """Numbers of any pandas dtype, with NaN for missing."""
    return pd.Series(values).to_numpy(dtype=float, na_value=np.nan)
