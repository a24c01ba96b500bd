"""The forest plot of a subgroup analysis."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrci.report.plots.canvas import BLUE, GREY
from mrci.report.plots.estimates import coefficients

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def subgroup_forest(
    frame: pd.DataFrame, sections: Sequence[tuple[str, int]], **options: Any
) -> Axes:
    """Each of the `sections` has a heading and a count of rows. The first shows no heading."""
    parts, headings, start = [], [], 0
    for number, (heading, count) in enumerate(sections):
        if number:
            headings.append(start + number - 1)
            parts.append(pd.DataFrame(np.nan, [heading], frame.columns))
        parts.append(frame.iloc[start : (start := start + count)])
    ax = coefficients(pd.concat(parts), **options)
    for row in headings:
        ax.get_yticklabels()[row].set_fontweight("bold")
        ax.axhline(row - 0.5, color=GREY, linewidth=0.4)
    for text in list(ax.texts):
        if getattr(text, "xy", (0, None))[1] in headings and text.get_text() == "not estimable":
            text.remove()
    if sections[0][1] == 1:
        ax.axvline(frame["estimate"].iloc[0], color=BLUE, linewidth=0.8, linestyle=":")
    return ax
