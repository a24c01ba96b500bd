"""The tables of the diagnostics: selections, working models, weights, overlap and balance."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.report import Block, Facts, Grid, Notation, Remarks, format_estimates, format_number
from mrci.results.balance import without_prefixes
from mrci.results.screen import ASSUMPTIONS, NOTES, WARNINGS, DetailGrid, DetailRemarks
from mrci.variance.inference import Inference

STAGES = {"beta_MR": "coefficients (beta_MR)", "q_MR": "interval (q_MR)"}
_RETURNERS = (
    'A visit keeps those seen then or later, and its "seen" step those of them who came to it. '
    "Where there are both, the visit's outcome model is fitted to the predictions of the other's."
)
_CORRECTION = (
    '"Filled only" is the coefficient, never its ratio, before the weights correct how covariates '
    "were filled. A large move suggests that the outcome model lacks a term."
)
_OWN_WEIGHTS = (
    "Each column has weights of its own. In the table of weights, the counts and sizes are the "
    "response's, while the taper and the balance cover every column."
)
_AT_A_VISIT = re.compile(r"`([^`]+\[[^`]+\])`")


def selection_grid(diagnostics: Any, where: str = "") -> list[Block]:
    """A lone selection has nothing to add to the counts and the weights."""
    frame, problem = diagnostics.selections, diagnostics._problem
    if len(frame) < 2:
        return []
    title, first, units = "Rows kept, column by column", "Column", f"{problem.unit.capitalize()}s"
    if problem.plan.law:
        title = "Rows that have each column"
    elif problem.layout.schedule:
        title, first = "Retention", "Step"
    elif problem.layout.arms:
        has_gaps = len(frame) > len(problem.layout.arms.labels)
        title, first = ("Arms, and rows kept", "Step") if has_gaps else ("Arms", "Arm")
    rows = [
        (
            str(row.Index),
            f"{row.at_risk:,}",
            f"{row.kept:,}",
            f"{row.kept / max(row.at_risk, 1):.1%}",
            f"{row.ess:,.1f}",
        )
        for row in frame.itertuples()
    ]
    kept = "In the arm" if first == "Arm" else "Kept"
    header = [first, units + " at risk" * (first != "Arm"), kept, "Share", "Effective size"]
    has_returners = bool(problem.layout.schedule) and any(k.endswith(", seen") for k in frame.index)
    key = _OWN_WEIGHTS if problem.plan.law else _RETURNERS * has_returners
    return [DetailGrid(header, rows, title + where), DetailRemarks([key])]


def correction_grid(inference: Inference, digits: int | None) -> list[Block]:
    """With scattered gaps: the estimates from filling alone, and how far the weights moved them."""
    found, errors = inference.estimate, np.linalg.norm(inference.uncertainty.root, axis=0)
    if found.correction is None or not len(found.correction.moves):
        return []
    first = found.parameters.to_reported @ found.correction.first + 0 * inference.coefficients
    moved = inference.coefficients - first
    with np.errstate(invalid="ignore", divide="ignore"):
        relative = [
            format_number(value, decimals=2) if np.isfinite(value) else "-"
            for value in moved / errors
        ]
    figures = format_estimates(
        {"estimate": first, "std_error": errors, "conf_low": moved, "conf_high": moved},
        decimals=digits,
    )
    every = zip(
        found.parameters.names, figures["estimate"], figures["conf_low"], relative, strict=True
    )
    rows = [row for row, value in zip(every, first, strict=True) if not np.isnan(value)]
    header = ["Term", "Filled only", "Moved by", "In standard errors"]
    title = "How far the correction moved each coefficient"
    return [DetailGrid(header, rows, title), DetailRemarks([_CORRECTION])]


def model_grid(diagnostics: Any, title: str = "Working models") -> list[Block]:
    has_visits = diagnostics._problem.layout.schedule is not None
    rows = [
        (
            _with_role(str(row.Index), row.measure, diagnostics._problem),
            _AT_A_VISIT.sub(r"\1", row.formula) if has_visits else row.formula,
            row.kind,
            f"{row.n:,}",
            Notation(f"{row.measure} {format_number(row.fit, decimals=3)}"),
        )
        for row in diagnostics.models.itertuples()
    ]
    header = ["Model", "Formula", "Kind", "n", "Fit"]
    return [DetailGrid(header, rows, title, 3)] if rows else []


def _with_role(key: str, measure: str, problem: Problem) -> str:
    """A model that the user named does not say what it is a model of."""
    of_arms = any(line.key == key and line.selection.is_arm for line in problem.plan.shown)
    role = "outcome" if measure != "AUC" else "treatment" if of_arms else "propensity"
    return key if key.startswith(role) else f"{role}: {key}"


def weight_grid(stages: Mapping[str, Any]) -> Grid:
    def yes(answer: bool) -> str:
        return "yes" if answer else "no"

    def worst(diagnostics: Any, column: str) -> str:
        moments = diagnostics.balance.query("kind == 'moment'")[column].abs()
        return "-" if moments.empty else _small(moments.max())

    is_survey = any("weights" in d._problem.sampling.columns for d in stages.values())
    lines: dict[str, Callable[[Any], str]] = {"Rows with a weight": lambda d: f"{len(d.weights):,}"}
    if is_survey:
        lines["Effective size, sampling weights alone"] = lambda d: f"{d._sampling_ess:,.1f}"
    lines["Effective sample size"] = lambda d: f"{d.ess:,.1f}"
    lines["Smallest weight (equal = 1)"] = lambda d: format_number(d.spread["min"], 3)
    lines["Largest weight (equal = 1)"] = lambda d: format_number(d.spread["max"], 3)
    if is_survey:
        largest = "Largest factor on a sampling weight"
        lines[largest] = lambda d: format_number(d._relative(True).max(), 3)
    if any(d.taper for d in stages.values()):
        lines["Tapered from (equal = 1)"] = lambda d: format_number(d.taper, 3) if d.taper else "-"
    lines |= {
        "Distinct means to balance (moments)": lambda d: f"{d.rank} of {d.n_moments}",
        "Largest imbalance before (SDs)": lambda d: worst(d, "before"),
        "Largest imbalance after (SDs)": lambda d: worst(d, "after"),
        "Balanced": lambda d: yes(d.balanced),
        "Converged (iterations)": lambda d: f"{yes(d.converged)} ({d.iterations})",
    }
    rows = [(label, *map(cell, stages.values())) for label, cell in lines.items()]
    header = [Notation(f"For the {STAGES[stage]}") for stage in stages]
    return DetailGrid(["Measure", *(header if len(header) > 1 else ["Value"])], rows, "Weights")


def _small(difference: float) -> str:
    """A standardised difference, with rounding noise shown as a bound."""
    return "<1e-08" if abs(difference) < 1e-8 else format_number(difference, 3)


def remarks(notices: Notices) -> list[Block]:
    return [
        Remarks(notices.assumptions, ASSUMPTIONS),
        Remarks(notices.warnings, WARNINGS),
        Remarks(notices.notes, NOTES),
    ]


def diagnostics_blocks(diagnostics: Any, stage: str) -> list[Block]:
    unit = "Row" if diagnostics._only is None else diagnostics._problem.unit.capitalize()
    heaviest = [(f"{unit} {row}", f"{share:.2%}") for row, share in diagnostics.heaviest.items()]
    return [
        weight_grid({stage: diagnostics}),
        Facts(heaviest, f"Heaviest {unit.lower()}s, as shares of the weight"),
        *selection_grid(diagnostics),
        *model_grid(diagnostics),
        *_overlap_grid(diagnostics),
        *_balance_grids(diagnostics),
    ]


def _overlap_grid(diagnostics: Any) -> list[Block]:
    rows = [
        (str(key), *(format_number(value, 3) for value in row.iloc[:-1]), f"{row.iloc[-1]:,.0f}")
        for key, row in diagnostics.overlap.iterrows()
    ]
    kept, _ = diagnostics._wording
    header = ["Model", "Lowest of these", "Lowest of the others", "Median", "Highest", "Near zero"]
    return [Grid(header, rows, f"Fitted chance of being {kept}")] if rows else []


def _balance_grids(diagnostics: Any) -> list[Block]:
    arms = [each.selection.label for each in diagnostics._losing if each.selection.is_arm]
    where = f" where {arms[0]}" if len(arms) == len(diagnostics._losing) == 1 else ""
    titles = {
        "covariate": f"Covariates{where}: distance from the target's mean, in SDs",
        "moment": "The working models' predictions (moments), likewise",
    }
    grids: list[Block] = []
    for kind, frame in diagnostics.balance.groupby("kind"):
        frame = frame[frame["before"] != 0] if kind == "moment" else frame
        header, first, rules = [kind.capitalize(), "Unweighted", "Weighted"], [], []
        if "selection" in frame:
            frame, header = without_prefixes(frame), ["Selection", *header]
            is_new = (frame["selection"] != frame["selection"].shift()).to_numpy()
            first, rules = [frame["selection"].where(is_new, "")], is_new.nonzero()[0].tolist()
        figures = [[format_number(v, decimals=3) for v in frame[c]] for c in ("before", "after")]
        rows = list(zip(*first, frame.index, *figures, strict=True))
        grids += [Grid(header, rows, titles[kind], len(header) - 2, rules)] if rows else []
    return grids
