"""The tables and notes of `mrci.missingness`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from mrci.errors import counted, quoted
from mrci.gap_survey.predictors import MOST_RANKED
from mrci.gap_survey.survey import Findings
from mrci.report import Block, Facts, Grid, Remarks, Summary, format_column

MOST_COLUMNS, MOST_PATTERNS, MOST_PREDICTORS = 30, 10, 12
_BEFORE_TREATMENT = (
    "In a fit with treatment=, keep only the columns measured before treatment, in every working "
    "model. Adjusting for a later one can remove the effect itself."
)


def summarise(found: Findings) -> Summary:
    blocks: list[Block] = [Facts(_facts(found))]
    blocks += [
        *_groups(found),
        *_retention(found),
        *_columns(found),
        *_patterns(found),
        *_predictors(found),
    ]
    blocks += [Remarks(found.warnings, "Warnings"), Remarks(found.notes + _notes(found), "Notes")]
    return Summary("Missing data", blocks)


def unit(found: Findings) -> str:
    return "row" if found.counts.retention is None else "subject"


def _facts(found: Findings) -> list[tuple[str, str]]:
    patterns, is_long = found.counts.patterns, found.counts.retention is not None
    n, complete = patterns.n_units, patterns.n_complete
    facts = [("Formula", found.formula)] if found.formula else []
    if is_long:
        facts.append(
            ("Rows", f"{found.counts.n_rows:,}, of {n * len(patterns.n_missing):,} possible")
        )
    whole = "seen at every visit" if is_long else "complete"
    whole += " in the formula's columns" * bool(found.formula and not is_long)
    missing = found.counts.columns["missing"]
    facts += [
        (
            f"{unit(found).title()}s",
            f"{n:,}, of which {complete:,} {whole} ({_share(complete / n)})",
        ),
        ("Columns", f"{len(missing):,}, of which {missing.gt(0).sum():,} with gaps"),
    ]
    if complete < n:
        facts.append(("Monotone", _monotone(found)))
    return facts


def _monotone(found: Findings) -> str:
    breaking, order = found.counts.patterns.n_not_monotone, list(found.counts.patterns.n_missing)
    if found.counts.retention is not None:
        if breaking:
            return f"no: {counted(breaking, 'subject')} came back after a missed visit"
        return "yes: nobody came back after a missed visit"
    if breaking:
        return (
            f"no: in {counted(breaking, 'row')}, a column is missing but one with more gaps is not"
        )
    if len(order) == 1:
        return "yes: the gaps are in one column"
    return f"yes: a row that lacks one of {quoted(order, 12)} lacks the later ones too"


def _groups(found: Findings) -> list[Block]:
    if found.by is None:
        return []
    each = [own.patterns for own in found.groups.values()]
    whole = "Complete" if found.counts.retention is None else "Seen at every visit"
    columns = {
        "Group": found.headings,
        f"{unit(found).title()}s": _counts(own.n_units for own in each),
        whole: _counts(own.n_complete for own in each),
        "Share": [_share(own.n_complete / own.n_units) for own in each],
    }
    return [_grid(columns, f"By {found.by}")]


def _retention(found: Findings) -> list[Block]:
    if found.counts.retention is None:
        return []
    n_visits = len(found.counts.retention)
    frame = pd.concat([own.retention for own in found.groups.values() or [found.counts]])
    columns = {}
    if found.by is not None:
        columns["Group"] = [name * (k == 0) for name in found.headings for k in range(n_visits)]
    columns["Visit"] = list(map(str, frame.index))
    n_labels = len(columns)
    for name in ("at_risk", "kept", "lost", "seen"):
        columns[name.replace("_", " ").capitalize()] = _counts(frame[name])
    columns["Share seen"] = list(map(_share, frame["share_seen"]))
    key = (
        f"Seen: {found.seen_means}. Kept: seen at this visit or a later one. At risk: kept at the "
        "visit before, or for the first visit, has any row in the data."
    )
    if "last_response_lost" in frame and frame["last_response_lost"].notna().any():
        both = pd.concat([frame["last_response_kept"], frame["last_response_lost"]])
        means = _numbers(both, _places(both.abs().max()))
        columns["Last response, kept"] = means[: len(frame)]
        columns["Last response, lost"] = means[len(frame) :]
        key += " Last response: the mean of each subject's latest before this visit."
    grid = _grid(columns, "Retention by visit", n_labels)
    return [replace(grid, rules=range(n_visits, len(frame), n_visits)), Remarks([key])]


def _columns(found: Findings) -> list[Block]:
    gappy = found.counts.columns.query("missing > 0").sort_values(
        "missing", ascending=False, kind="stable"
    )
    shown = gappy.head(MOST_COLUMNS)
    columns = {
        "Column": list(shown.index),
        "Observed": _counts(shown["observed"]),
        "Missing": _counts(shown["missing"]),
        "Share missing": list(map(_share, shown["share"])),
    }
    title = "Gaps by column" + ", in the rows present" * (found.counts.retention is not None)
    grid = _grid(columns, title + _first(len(shown), len(gappy)))
    for heading, own in zip(found.headings, found.groups.values(), strict=True):
        pairs = own.columns.loc[shown.index, ["missing", "share"]].to_numpy()
        cells = [f"{count:,.0f} ({_share(share)})" for count, share in pairs]
        rows = [[*row, cell] for row, cell in zip(grid.rows, cells, strict=True)]
        grid = replace(grid, header=[*grid.header, f"Missing in {heading}"], rows=rows)
    return [grid] if len(shown) else []


def _patterns(found: Findings) -> list[Block]:
    patterns = found.counts.patterns
    if patterns.n_complete == patterns.n_units:
        return []
    shown = patterns.commonest.head(MOST_PATTERNS)
    heading = "Columns missing" if found.counts.retention is None else "Visits missed"
    columns = {
        heading: [", ".join(map(str, labels)) or "(none)" for labels in shown["missing"]],
        f"{unit(found).title()}s": _counts(shown["count"]),
        "Share": list(map(_share, shown["share"])),
    }
    return [_grid(columns, "Patterns" + _first(len(shown), patterns.n_patterns))]


def _predictors(found: Findings) -> list[Block]:
    frame, model = found.predictors.frame, found.predictors.working_model
    if model is None:
        return []
    shown = leading(frame)
    response = found.predictors.response_name
    columns = {
        "Column": list(shown.index),
        "In the working model": [_role(*row) for row in shown.iloc[:, 2:].to_numpy()],
        "With the gaps": _numbers(shown["gaps"], 2),
    }
    if response is not None:
        columns[f"With {response}"] = _numbers(shown["response"], 2)
    title = "Columns by the size of their correlations" + _first(len(shown), len(frame))
    blocks: list[Block] = [_grid(columns, title, 2)] if len(shown) else []
    return [*blocks, Facts([("Suggested working model", model)]), Remarks([_BEFORE_TREATMENT])]


def leading(predictors: pd.DataFrame) -> pd.DataFrame:
    """The first of the ranking, and any others that are suggested."""
    return predictors[
        predictors.index.isin(predictors.index[:MOST_PREDICTORS]) | predictors["suggested"]
    ]


def _role(missing: int, in_formula: bool, suggested: bool) -> str:
    if in_formula or suggested:
        return "from the formula" if in_formula else "added"
    return f"no (it has {counted(missing, 'gap')})" if missing else "no"


def _notes(found: Findings) -> list[str]:
    patterns, predictors, notes = found.counts.patterns, found.predictors, []
    if predictors.working_model is None:
        n_incomplete = patterns.n_units - patterns.n_complete
        if not n_incomplete:
            return [f"Every {unit(found)} is complete, so there are no gaps to predict."]
        way_out = "" if found.formula else " Give formula= to count only the columns that you need."
        kind = "complete" if patterns.n_complete < n_incomplete else "incomplete"
        return [f"Too few {unit(found)}s are {kind} to say what predicts the gaps.{way_out}"]
    if not found.formula:
        notes.append(
            "The ranking is by the gaps alone. Give formula= to rank by the response too, which "
            "is what decides whether a column removes bias."
        )
    if predictors.left_out:
        reasons = pd.Series(predictors.left_out)
        groups = [f"{quoted(reasons.index[reasons == r])} ({r})" for r in reasons.unique()]
        notes.append(f"Not ranked: {'; '.join(groups)}.")
    if patterns.n_units > MOST_RANKED:
        notes.append(f"The correlations are from a random {counted(MOST_RANKED, unit(found))}.")
    notes.append(
        "Check the suggestion against what you know. It sees only straight-line relations, and "
        "cannot tell a cause of the gaps from a consequence, such as days of follow-up. No table "
        "can show that the data are missing at random."
    )
    return notes


def _grid(columns: Mapping[str, Sequence[str]], title: str, text_columns: int = 1) -> Grid:
    return Grid(list(columns), list(zip(*columns.values(), strict=True)), title, text_columns)


def _first(shown: int, total: int) -> str:
    return f" (the top {shown} of {total:,})" if shown < total else ""


def _counts(values: Iterable[int]) -> list[str]:
    return [f"{value:,}" for value in values]


def _numbers(values: Iterable[float], decimals: int | None) -> list[str]:
    values = list(values)
    texts = format_column(values, 3, decimals=decimals)
    return ["-" if math.isnan(value) else text for value, text in zip(values, texts, strict=True)]


def _places(largest: float) -> int | None:
    """Enough for three digits of the largest, unless it needs a power of ten."""
    return max(2 - math.floor(math.log10(largest)), 0) if 1e-3 < largest < 1e9 else None


def _share(share: float) -> str:
    """A few rows in a million are not rounded to none or to all."""
    if 0 < share < 0.0005 or 0.9995 <= share < 1:
        return "<0.1%" if share < 0.5 else ">99.9%"
    return f"{share:.1%}"
