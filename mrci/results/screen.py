"""One screen of a summary: what was fitted, the estimates, and a few lines on trusting them."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from dataclasses import replace

from mrci.errors import counted
from mrci.report import Block, Facts, Grid, Remarks, Summary

ASSUMPTIONS, WARNINGS, NOTES, WEIGHTS = "Assumptions", "Warnings", "Notes", "Weights"
TIPPING_POINTS = "Tipping points"
# Lines outside the tables. With one table's title, header and rules, that makes 25.
_MOST_LINES = 20
_LINE = 88  # About the characters in a line, beside its label.
_LONGEST_FACT = 140
# The first lines that only the full summary has.
_DETAILS = {
    *("Observed cells used", "Steadied weights", "Limits and tests", "Design effect", "Draws"),
    *("Incomplete covariates", "Also balanced", "Training rows", "Training subjects", "Visits"),
}
_DESIGN = ("Sampling weights", "Strata", "Clusters", "Finite population")
_AT_RANDOM = "values are missing at random"
# Several assumptions share a line, each as the clause for its first words.
_CLAUSES = {
    "Nothing unmeasured confounds": "nothing unmeasured confounds the treatment",
    "Whether ": _AT_RANDOM,
    "In the order ": _AT_RANDOM,
    "Other gaps depend": _AT_RANDOM,
    "Leaving the study": "leaving depends only on what was seen before",
    "Censoring ": "censoring is explained by the columns used",
    "The hazard ratios are the same": "hazard ratios are constant over time",
}
# The counts say nothing of these rows, so the notes on them are always offered.
_ROWS_LEFT_OUT = re.compile(r"(Left out|Dropped) \d")
_DEPARTS = "The missing values under"


class DetailGrid(Grid):
    """A table that only the full summary has."""

    @classmethod
    def of(cls, grid: Grid) -> DetailGrid:
        return cls(**vars(grid))


class DetailRemarks(Remarks):
    """Likewise the remarks on such a table."""


def one_screen(
    summary: Summary,
    weights: str = "",
    notes: Sequence[str] | None = None,
    without: Sequence[str] = (),
) -> Summary:
    """`weights` is the line on them, if the summary has none.

    `notes` picks among its notes, and `without` names first lines to leave out.
    """
    first, *blocks = summary.blocks
    assert isinstance(first, Facts)
    told = {b.title: list(b.lines) for b in blocks if isinstance(b, Remarks) and b.title}
    every_note, assumed = told.get(NOTES, []), _in_one_line(told.get(ASSUMPTIONS, []))
    weights = weights or dict(first.pairs).get(WEIGHTS, "")
    head, estimates = Facts(_first_lines(first, without)), _estimates(blocks)
    remarks = [line for b in blocks if type(b) is Remarks and not b.title for line in b.lines]
    picked = [*filter(_ROWS_LEFT_OUT.match, every_note), *(every_note if notes is None else notes)]
    notes = [*filter(None, remarks), *dict.fromkeys(picked)]
    opening = [pair for pair in [(WEIGHTS, weights), ("Assumes", assumed)] if pair[1]]

    def screen(warnings: Sequence[str], shown: Sequence[str], tables: Sequence[Block]) -> Summary:
        lines = [*opening, *(("Warning", w) for w in warnings), *(("Note", n) for n in shown)]
        left = len({*notes, *every_note} - {*shown})
        more = ["the warnings in full"] * (list(warnings) != told.get(WARNINGS, []))
        more += [counted(left, "more note" if shown else "note")] * bool(left)
        rest = "summary() is the full report" + f", with {' and '.join(more)}" * bool(more)
        return Summary(summary.title, [head, *tables, Facts([*lines, ("More", rest + ".")])])

    def fits(warnings: Sequence[str], shown: Sequence[str]) -> bool:
        # Each table has a blank line before it.
        return height(screen(warnings, shown, [])) + len(estimates) <= _MOST_LINES

    forms = shortened(told.get(WARNINGS, []))
    warnings = next((form for form in forms if fits(form, [])), forms[-1])
    shown: list[str] = []
    for note in notes:
        shown += [note] * fits(warnings, [*shown, note])
    return screen(warnings, shown, estimates)


def height(summary: Summary) -> int:
    return len(summary.as_text().splitlines())


def shortened(warnings: Sequence[str]) -> list[list[str]]:
    """Ever shorter forms: whole, first sentences, a line each, and the first few with a count."""
    sentences = [re.split(r'(?<=[\w")]\.) (?=[A-Z])', each, maxsplit=1)[0] for each in warnings]
    lines = [_cut(each, _LINE) for each in sentences]
    forms = [list(warnings), sentences, [_cut(each, 2 * _LINE - 10) for each in sentences], lines]
    for count in range(len(lines) - 2, 0, -1):
        forms.append([*lines[:count], f"And {len(lines) - count} more."])
    return forms


def _cut(text: str, width: int) -> str:
    if len(text) <= width:
        return text
    return textwrap.wrap(text, width - 4)[0] + " ..."


def _first_lines(facts: Facts, without: Sequence[str]) -> list[tuple[str, str]]:
    left_out = {*_DETAILS, *_DESIGN, WEIGHTS, *without}
    lines = [pair for pair in facts.pairs if pair[0] not in left_out]
    if design := [f"{label.lower()} {value}" for label, value in facts.pairs if label in _DESIGN]:
        lines.append(("Design", "; ".join(design)))
    # What `assuming` changed is what tells one such result from another, so it stays whole.
    return [(k, v if k == "Assuming" else _cut(v, _LONGEST_FACT)) for k, v in lines]


def _estimates(blocks: Sequence[Block]) -> list[Block]:
    """Beside every row's tipping point, one row in full is enough: the last, as in its plot."""
    grids = [b for b in blocks if isinstance(b, Grid) and not isinstance(b, DetailGrid)]
    if grids and grids[-1].title == TIPPING_POINTS:
        return [*grids[-2:-1], replace(grids[-1], title="")]
    return list(grids)


def _in_one_line(assumptions: Sequence[str]) -> str:
    departs = any(each.startswith(_DEPARTS) for each in assumptions)
    own = [each for each in assumptions if not each.startswith(_DEPARTS)]
    if len(own) == 1 and not departs and len(own[0]) <= 2 * _LINE - 10:
        return own[0]
    clauses = [
        next((v for k, v in _CLAUSES.items() if each.startswith(k)), each.rstrip("."))
        for each in own
    ]
    text = "; ".join(dict.fromkeys(clauses))
    if departs:
        text = 'what is under "Assuming"' + f"; otherwise, {text}" * bool(text)
    return text and f"{text[0].upper()}{text[1:]}."
