"""The blocks that summaries share: selections, working models, weights and remarks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from mrci.problem.notices import Notices
from mrci.report import Block, Facts, Grid, Remarks, format_number


def selection_grid(diagnostics: Any, title: str = "Selections") -> list[Block]:
    frame, schedule = diagnostics.selections, diagnostics._problem.layout.schedule
    rows = [
        (str(r.Index), f"{r.at_risk:,}", f"{r.kept:,}", f"{r.ess:,.1f}") for r in frame.itertuples()
    ]
    header = [
        "Selection",
        f"{diagnostics._problem.unit.capitalize()}s at risk",
        "Kept",
        "Effective size",
    ]
    return (
        [Grid(header, rows, title.replace("Selections", "Retention") if schedule else title)]
        if rows
        else []
    )


def model_grid(diagnostics: Any, title: str = "Working models") -> list[Block]:
    rows = [
        (str(row.Index), row.formula, row.kind, f"{row.n:,}", f"{row.measure} {row.fit:.3f}")
        for row in diagnostics.models.itertuples()
    ]
    return [Grid(["Model", "Formula", "Kind", "Rows", "Fit"], rows, title, 3)] if rows else []


def weight_grid(stages: Mapping[str, Any]) -> Grid:
    def yes(answer: bool) -> str:
        return "yes" if answer else "no"

    def worst(diagnostics: Any, column: str) -> str:
        moments = diagnostics.balance.query("kind == 'moment'")[column].abs()
        return "-" if moments.empty else small(moments.max())

    lines: dict[str, Callable[[Any], str]] = {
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
    if any("weights" in d._problem.sampling.columns for d in stages.values()):
        lines = {
            "Complete cases": lines.pop("Complete cases"),
            "Effective size, sampling weights alone": lambda d: f"{d._sampling_ess:,.1f}",
            "Effective sample size": lines.pop("Effective sample size"),
            "Largest factor on a sampling weight": lambda d: format_number(
                d._relative(True).max(), 3
            ),
            **lines,
        }
    if any(d.taper for d in stages.values()):
        lines["Tapered from (equal = 1)"] = lambda d: format_number(d.taper, 3) if d.taper else "-"
    rows = [(label, *map(cell, stages.values())) for label, cell in lines.items()]
    return Grid(["Measure", *stages], rows, "Weights")


def small(difference: float) -> str:
    """A standardised difference, with rounding noise shown as a bound."""
    return "<1e-08" if abs(difference) < 1e-8 else format_number(difference, 3)


def remarks(notices: Notices) -> list[Block]:
    return [
        Remarks(notices.assumptions, "Assumptions"),
        Remarks(notices.warnings, "Warnings"),
        Remarks(notices.notes, "Notes"),
    ]


def diagnostics_blocks(diagnostics: Any, stage: str) -> list[Block]:
    heaviest = [(f"Row {row}", f"{weight:.2%}") for row, weight in diagnostics.heaviest.items()]
    blocks: list[Block] = [
        weight_grid({stage: diagnostics}),
        Facts(heaviest, "Heaviest rows, as shares of the weight"),
    ]
    blocks += selection_grid(diagnostics) + model_grid(diagnostics)
    overlap = [
        (str(key), *(format_number(value, 3) for value in row[:-1]), f"{row.iloc[-1]:,.0f}")
        for key, row in diagnostics.overlap.iterrows()
    ]
    header = ["Model", "Lowest, kept", "Lowest, lost", "Median", "Highest", "Thin rows"]
    blocks += [Grid(header, overlap, "Chance of being kept")] if overlap else []
    for kind, frame in diagnostics.balance.groupby("kind"):
        rows = [(str(row.Index), small(row.before), small(row.after)) for row in frame.itertuples()]
        title = f"Standardised differences by {kind}"
        blocks.append(Grid([kind.capitalize(), "Before", "After"], rows, title))
    return blocks
