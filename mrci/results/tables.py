"""The blocks that summaries share: coefficients, working models, weights and remarks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mrci.problem.notices import Notices
from mrci.problem.problem import Problem
from mrci.report import Block, Facts, Grid, Remarks, format_column, format_number, format_p

if TYPE_CHECKING:
    from mrci.results.diagnostics import Diagnostics

NOT_ESTIMABLE = "not estimable"


def percent(share: float) -> str:
    return f"{round(100 * share, 6):g}%"


def count_of_rows(complete: Any) -> str:
    n, m = len(complete), int(np.sum(complete))
    return f"{n:,}, of which {m:,} complete" + (f" ({m / n:.1%})" if n else "")


def closing_facts(problem: Problem) -> list[tuple[str, str]]:
    options, facts = problem.options, []
    if problem.incomplete:
        facts.append(("Incomplete covariates", ", ".join(problem.incomplete)))
    if problem.balance:
        facts.append(("Also balanced", ", ".join(problem.balance.feature_names)))
    if options.draws and problem.outcome:
        facts.append(("Draws", f"{options.draws.count:,} per row"))
    if options.seeds.used:
        facts.append(("Seed", f"random_state={options.seeds.seed}"))
    return facts


def coefficient_grid(tidy: pd.DataFrame, title: str) -> Grid:
    """From `RegressionResult.tidy()`. Columns without any value are left out."""
    layout: dict[str, tuple[str, Callable[[Any], list[str]]]] = {
        "estimate": ("Estimate", format_column),
        "std_error": ("Std. error", format_column),
        "statistic": (
            "z",
            lambda values: [
                f"{value:.2f}" if abs(value) < 1e4 else format_number(value, 3) for value in values
            ],
        ),
        "p_value": ("P>|z|", lambda values: [format_p(value) for value in values]),
        "conf_low": ("2.5%", format_column),
        "conf_high": ("97.5%", format_column),
    }
    header, columns = ["Term"], [list(tidy["term"])]
    for name, (heading, formatted) in layout.items():
        if name == "estimate" or (name in tidy and tidy[name].notna().any()):
            blank = NOT_ESTIMABLE if name == "estimate" else "-"
            cells = zip(formatted(tidy[name]), tidy[name].isna(), strict=True)
            header.append(heading)
            columns.append([blank if absent else cell for cell, absent in cells])
    return Grid(header, list(zip(*columns, strict=True)), title)


def model_grid(diagnostics: Diagnostics, title: str = "Working models") -> list[Block]:
    rows = [
        (str(row.Index), row.formula, row.kind, f"{row.n:,}", f"{row.measure} {row.fit:.3f}")
        for row in diagnostics.models.itertuples()
    ]
    return [Grid(["Model", "Formula", "Kind", "Rows", "Fit"], rows, title, 3)] if rows else []


def weight_grid(stages: Mapping[str, Diagnostics]) -> Grid:
    def yes(answer: bool) -> str:
        return "yes" if answer else "no"

    def worst(diagnostics: Diagnostics, column: str) -> str:
        moments = diagnostics.balance.query("kind == 'moment'")[column].abs()
        return "-" if moments.empty else small(moments.max())

    lines: dict[str, Callable[[Diagnostics], str]] = {
        "Complete cases": lambda d: f"{len(d.weights):,}",
        "Effective sample size": lambda d: f"{d.ess:,.1f}",
        "Smallest weight (equal = 1)": lambda d: format_number(d.spread["min"], 3),
        "Largest weight (equal = 1)": lambda d: format_number(d.spread["max"], 3),
        "Moments kept": lambda d: f"{d.rank} of {d.n_moments}",
        "Largest imbalance before (SDs)": lambda d: worst(d, "before"),
        "Largest imbalance after (SDs)": lambda d: worst(d, "after"),
        "Balanced": lambda d: yes(d.balanced),
        "Converged (iterations)": lambda d: f"{yes(d.converged)} ({d.iterations})",
    }
    rows = [(label, *map(cell, stages.values())) for label, cell in lines.items()]
    return Grid(["Measure", *stages], rows, "Weights")


def small(difference: float) -> str:
    """A standardised difference, with rounding noise shown as a bound."""
    return "<1e-08" if abs(difference) < 1e-8 else format_number(difference, 3)


def remarks(notices: Notices) -> list[Block]:
    return [Remarks(notices.warnings, "Warnings"), Remarks(notices.notes, "Notes")]


def diagnostics_blocks(diagnostics: Diagnostics, stage: str) -> list[Block]:
    heaviest = [(f"Row {row}", f"{weight:.2%}") for row, weight in diagnostics.heaviest.items()]
    blocks: list[Block] = [
        weight_grid({stage: diagnostics}),
        Facts(heaviest, "Heaviest rows, as shares of the weight"),
    ]
    blocks += model_grid(diagnostics)
    overlap = [
        (str(key), *(format_number(value, 3) for value in row[:-1]), f"{row.iloc[-1]:,.0f}")
        for key, row in diagnostics.overlap.iterrows()
    ]
    header = ["Model", "Lowest, complete", "Lowest, incomplete", "Median", "Highest", "Thin rows"]
    blocks += [Grid(header, overlap, "Chance of being complete")] if overlap else []
    for kind, frame in diagnostics.balance.groupby("kind"):
        rows = [(str(row.Index), small(row.before), small(row.after)) for row in frame.itertuples()]
        title = f"Standardised differences by {kind}"
        blocks.append(Grid([kind.capitalize(), "Before", "After"], rows, title))
    return blocks
