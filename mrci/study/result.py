"""The result of `mrci.study.run`: its replicates, the paper's table and the box plots."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from mrci.errors import counted, one_of
from mrci.report import Block, Facts, Grid, Remarks, Summary, format_number
from mrci.results.display import ShowsSummary
from mrci.results.estimates import percent
from mrci.study.replicate import Protocol

_PLOTTED = {
    "length": "length",
    "coverage": "coverage",
    "coverage_missing": "coverage of the missing rows",
}
_CELL = ["setting", "scenario", "method"]


class StudyResult(ShowsSummary):
    """A simulation study. Made by `mrci.study.run`.

    `frame` has a row for each `setting`, `scenario`, `method` and `replicate`, with the test
    rows' `coverage` and mean `length`, `coverage_missing` over those whose response would be
    missing, the share of `infinite` intervals, and any `warning` or `error` as text. A replicate
    that failed has NaN figures. `seed` is the `random_state` that repeats the study.
    """

    def __init__(self, frame: pd.DataFrame, protocol: Protocol, replicates: int) -> None:
        self.frame, self.seed = frame, protocol.seed
        self._protocol, self._replicates = protocol, replicates

    def summary(self) -> Summary:
        """The mean (sd) of coverage and length over the replicates, and what went wrong."""
        protocol, frame = self._protocol, self.frame
        troubles = _troubles(frame)
        facts = [
            ("Nominal coverage", percent(1 - protocol.alpha)),
            ("Replicates", f"{self._replicates:,}; cells show their mean (sd)"),
            ("Rows in each", f"{protocol.n:,} to fit, {protocol.n_test:,} fresh ones to test"),
            ("Infinite intervals", f"in {troubles['Infinite'].sum():,} of {len(frame):,} results"),
            ("Failed", f"{troubles['Failed'].sum():,}"),
            ("Warned", f"{troubles['Warned'].sum():,}"),
            ("Seed", f"random_state={self.seed}"),
        ]
        blocks: list[Block] = [Facts(facts)]
        blocks += [_setting_grid(*group) for group in frame.groupby("setting", sort=False)]
        blocks += [_missing_rows_grid(frame), *_trouble_blocks(frame, troubles)]
        return Summary("Simulation study", blocks)

    def plot(self, kind: str = "length", *, ax: Any = None) -> Any:
        """Box plots of `"length"`, `"coverage"` or `"coverage_missing"`, a panel to a setting.

        Returns the panels' axes. `ax` is an array with an axes for each setting.
        """
        one_of("kind", kind, _PLOTTED)
        from mrci.report import plots

        nominal = None if kind == "length" else 1 - self._protocol.alpha
        frame = self.frame.rename(columns=_PLOTTED)
        return plots.study_boxes(frame, value=_PLOTTED[kind], nominal=nominal, ax=ax)


def _mean_and_sd(values: pd.Series) -> str:
    """Over the finite values, with a star if infinite ones were left out."""
    finite, infinite = values[np.isfinite(values)], bool(np.isinf(values).any())
    if finite.empty:
        return "inf" if infinite else "-"
    figures = [finite.mean(), finite.std()][: len(finite)]
    plain = 0.1 <= figures[0] < 1000 or figures[0] == 0
    mean, *sd = (f"{value:.3f}" if plain else format_number(value, 3) for value in figures)
    return f"{mean}{f'({sd[0]})' if sd else ''}{'*' * infinite}"


def _setting_grid(setting: Any, rows: pd.DataFrame) -> Grid:
    scenarios = rows["scenario"].unique()
    columns = [(scenario, figure) for scenario in scenarios for figure in ("coverage", "length")]
    body = [
        [str(method), *(_mean_and_sd(own.loc[own["scenario"] == s, f]) for s, f in columns)]
        for method, own in rows.groupby("method", sort=False)
    ]
    return Grid(["Method", *(f"{s} {f}" for s, f in columns)], body, f"Setting {setting}")


def _missing_rows_grid(frame: pd.DataFrame) -> Grid:
    scenarios = frame["scenario"].unique()
    body = [
        [
            *cell,
            *(_mean_and_sd(own.loc[own["scenario"] == s, "coverage_missing"]) for s in scenarios),
        ]
        for cell, own in frame.groupby(["setting", "method"], sort=False)
    ]
    rules = [k for k in range(1, len(body)) if body[k][0] != body[k - 1][0]]
    title = "Coverage of the rows whose response is missing, which no method here aims at"
    return Grid(["Setting", "Method", *scenarios], body, title, 2, rules)


def _troubles(frame: pd.DataFrame) -> pd.DataFrame:
    """For each cell, the replicates with an infinite interval, that failed and that warned."""
    flags = frame[_CELL].assign(
        Infinite=frame["infinite"] > 0, Failed=frame["error"] != "", Warned=frame["warning"] != ""
    )
    return flags.groupby(_CELL, sort=False).sum()


def _trouble_blocks(frame: pd.DataFrame, troubles: pd.DataFrame) -> list[Block]:
    troubled = troubles[troubles.sum(axis=1) > 0]
    if troubled.empty:
        return []
    rows = [[*cell, *(f"{count:,}" for count in counts)] for cell, counts in troubled.iterrows()]
    header = [*(name.capitalize() for name in _CELL), *troubled.columns]
    notes = []
    if troubled["Infinite"].any():
        notes.append(
            "* The length leaves out the replicates with an infinite interval. Those intervals "
            "count as covering."
        )
    if troubled["Failed"].any():
        notes.append("The figures leave out the replicates that failed.")
    for column in ("error", "warning"):
        messages = frame.loc[frame[column] != "", column]
        if len(messages):
            first = messages.iloc[0].splitlines()[0]
            notes.append(
                f'The first of {counted(len(messages), column)} in frame["{column}"]: {first}'
            )
    return [Grid(header, rows, "Replicates that need a look", 3), Remarks(notes, "Notes")]
