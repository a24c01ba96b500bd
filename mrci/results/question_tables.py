"""What the tables and plots of means and contrasts share, shifted or not."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mrci.answers.grid import branch_labels, shown
from mrci.errors import MrciError, quoted
from mrci.results import facts
from mrci.results.base import departures
from mrci.results.estimates import Estimates
from mrci.results.questions import Question, named


def framed(question: Question, tidy: pd.DataFrame) -> pd.DataFrame:
    """`tidy` with the labels before it, and the degrees of freedom and the counts after."""
    copies = len(tidy) // len(question.terms)  # One for each shift.
    degrees = np.where(tidy["std_error"].isna(), np.nan, np.tile(question.degrees, copies))
    counts = {name: np.tile(own, copies) for name, own in question.counts.items()}
    figures, taken = tidy.assign(df=degrees, **counts), ("delta", "delta_1", "delta_2")
    labels = {
        name + "_" * (name in figures or name in taken): own * copies
        for name, own in question.labels.items()
    }
    return pd.concat([pd.DataFrame(labels, tidy.index), figures], axis=1)


def axis_label(estimates: Estimates, response: str) -> str:
    if estimates.ratio:
        return estimates.heading
    return f"{estimates.heading} {'in' if estimates.has_tests else 'of'} {response}"


def row_named(term: Any, terms: Sequence[str], labels: Mapping[str, Sequence[Any]]) -> int:
    """The one row with this term, or with this value in a column that tells the rows apart."""
    if term is None and len(terms) == 1:
        return 0
    rows = [
        k
        for k, own in enumerate(terms)
        if str(term) in (own, *own.split(", "), *(str(each[k]) for each in labels.values()))
    ]
    if term is None or len(rows) != 1:
        cause = "There are several rows" if term is None else f"{term!r} is in {len(rows)} rows"
        raise MrciError(f"{cause}. Name one of {quoted(terms)}, or ask for just one with at=.")
    return rows[0]


def facts_of(question: Question, *others: tuple[str, str]) -> list[tuple[str, str]]:
    inference, grid, problem = question.inference, question.grid, question.inference.problem
    fixed = {name: [shown(own[0])] for name, own in grid.at.items() if name not in grid.varying}
    level = fixed.pop(grid.response, None) if grid.response else None
    over = facts.population(problem)
    if groups := [name for name in grid.by if name not in branch_labels(problem)]:
        over += f", within each group of {' and '.join(groups)}"
    if pooled := [name for name in branch_labels(problem) if name not in (*grid.at, *grid.by)]:
        over += f", and equally over {' and '.join(pooled)}"
    return [
        ("Formula", problem.formula),
        *departures(inference),
        *[("Share with", f"{grid.response} = {own}") for own in level or ()],
        *[("Fixed at", named(fixed, 0))] * bool(fixed),
        ("Averaged over", over),
        *others,
        *facts.weights_of(inference),
        *facts.precision(inference, question.degrees[question.rows(question.means).errors != 0]),
    ]
