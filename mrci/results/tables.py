"""The blocks that summaries share: coefficients, working models, weights and remarks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import FloatArray
from mrci.errors import counted
from mrci.models.sample import Sample
from mrci.problem.notices import Notices
from mrci.problem.problem import Problem
from mrci.report import Block, Facts, Grid, Remarks, format_estimates, format_number, format_p
from mrci.variance.uncertainty import Inference

NOT_ESTIMABLE = "not estimable"


def percent(share: float) -> str:
    return f"{round(100 * share, 6):g}%"


def count_of_rows(problem: Problem, sample: Sample) -> str:
    n, m = len(sample) * len(problem.units.row_at), problem.count_kept(sample)
    share = f" ({m / n:.1%})" if n else ""
    if problem.layout.schedule:
        return f"{counted(len(sample), 'subject')}; {m:,} of their {n:,} visits complete{share}"
    return f"{n:,}, of which {m:,} complete{share}"


def count_facts(problem: Problem, sample: Sample) -> list[tuple[str, str]]:
    return [("Rows", count_of_rows(problem, sample))]


def estimand(problem: Problem) -> list[tuple[str, str]]:
    arms, facts = problem.layout.arms, []
    if arms:
        population = problem.plan.branches[0].population
        whom = f"all {problem.unit}s"
        if population and population.equals:
            whom = f"the treated ({arms.name(int(population.equals[1]))})"
        kind = "quantile" if problem.options.loss.needs_law else "average"
        facts.append(("Estimand", f"{kind} treatment effect of {arms.column}, over {whom}"))
    return facts


def design_facts(problem: Problem) -> list[tuple[str, str]]:
    columns, (clusters, strata) = (
        problem.sampling.columns,
        problem.sampling.counts(problem.sample.ids),
    )
    details = {"cluster": f" ({clusters:,})", "strata": f" ({strata:,})"}
    labels = {
        "weights": "Sampling weights",
        "strata": "Strata",
        "cluster": "Clusters",
        "fpc": "Finite population",
    }
    return [(label, columns[k] + details.get(k, "")) for k, label in labels.items() if k in columns]


def precision_facts(inference: Inference) -> list[tuple[str, str]]:
    facts, degrees = [], inference.reference(inference.coefficient_degrees)
    if np.isfinite(degrees).any():
        rule = "the design's" if inference.method == "linearized" else "Satterthwaite's"
        facts.append(
            (
                "Limits",
                f"t, with {rule} degrees of freedom"
                + " (z from 30 on)" * bool(np.isinf(degrees).any()),
            )
        )
    effects = inference.uncertainty.design_effects
    if effects is not None and np.isfinite(effects).any():
        ends = dict.fromkeys(format_number(float(f(effects)), 3) for f in (np.nanmin, np.nanmax))
        facts.append(("Design effect", " to ".join(ends) + ", by coefficient" * (len(ends) > 1)))
    return facts


def closing_facts(problem: Problem) -> list[tuple[str, str]]:
    options, facts = problem.options, []
    if problem.incomplete:
        facts.append(("Incomplete covariates", ", ".join(problem.incomplete)))
    if balanced := dict.fromkeys(
        n for each in problem.plan.balance.values() for n in each.feature_names
    ):
        facts.append(("Also balanced", ", ".join(balanced)))
    if options.draws and problem.plan.outcome:
        facts.append(("Draws", f"{options.draws.count:,} per row"))
    if options.seeds.used:
        facts.append(("Seed", f"random_state={options.seeds.seed}"))
    return facts


def coefficient_grid(tidy: pd.DataFrame, title: str, degrees: FloatArray | None = None) -> Grid:
    """From `RegressionResult.tidy()`. Columns without any value are left out."""
    letter = "t" if degrees is not None and np.isfinite(degrees).any() else "z"
    cells = format_estimates(tidy)
    if "statistic" in tidy:
        cells["statistic"] = [
            f"{t:.2f}" if abs(t) < 1e4 else format_number(t, 3) for t in tidy.statistic
        ]
        cells["p_value"] = [format_p(value) for value in tidy.p_value]
    if degrees is not None and letter == "t":
        tidy = tidy.assign(df=np.where(tidy.std_error.isna(), np.nan, degrees))
        cells["df"] = ["z" if np.isinf(value) else f"{value:.1f}" for value in tidy.df]
    headings = {
        "estimate": "Estimate",
        "std_error": "Std. error",
        "df": "df",
        "statistic": letter,
        "p_value": f"P>|{letter}|",
        "conf_low": "2.5%",
        "conf_high": "97.5%",
    }
    header, columns = ["Term"], [list(tidy["term"])]
    for name, heading in headings.items():
        if name == "estimate" or (name in tidy and tidy[name].notna().any()):
            blank = NOT_ESTIMABLE if name == "estimate" else "-"
            pairs = zip(cells[name], tidy[name].isna(), strict=True)
            header.append(heading)
            columns.append([blank if absent else cell for cell, absent in pairs])
    return Grid(header, list(zip(*columns, strict=True)), title)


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
