"""From the rows or subjects with their columns to a ranking and a working-model formula."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, FloatArray
from mrci.formula import Column, Terms
from mrci.gap_survey import screening

MOST_RANKED = 100_000


@dataclass(frozen=True)
class SurveyedUnits:
    """Rows, or subjects, and the columns that might predict which of them have `gaps`.

    `response` is what the columns should also predict, and `start` what a model has in any case.
    """

    columns: Mapping[str, Column]
    gaps: BoolArray
    start: Terms
    response: FloatArray | None
    response_name: str | None


@dataclass(frozen=True)
class GapPredictors:
    frame: pd.DataFrame
    working_model: str | None
    response_name: str | None
    left_out: dict[str, str]  # The reason for each column.


def find_predictors(units: SurveyedUnits, n_missing: Mapping[str, int]) -> GapPredictors:
    """`n_missing` is by column, over all rows: a working model's columns have no gaps."""
    reasons = {name: screening.unfit(column, str(name)) for name, column in units.columns.items()}
    rows = np.arange(len(units.gaps))
    if len(rows) > MOST_RANKED:
        rows = np.sort(np.random.default_rng(0).choice(rows, MOST_RANKED, replace=False))
    gaps = units.gaps[rows]
    response = None if units.response is None else units.response[rows]
    has_both = gaps.any() and not gaps.all()
    columns = {
        name: replace(column, values=column.values[rows])
        for name, column in units.columns.items()
        if has_both and not reasons[name]
    }
    frame = screening.rank(columns, gaps, response)
    for name, column in columns.items():
        if name not in units.start.columns:
            reasons[name] = screening.giveaway(column, gaps, frame.at[name, "response"])
    frame = frame.loc[[name for name in frame.index if not reasons[name]]]
    given = [name for name in frame.index if name in units.start.columns]
    others = {n: columns[n] for n in frame.index if n not in given and not n_missing[n]}
    target = gaps.astype(float) if response is None else response
    added = screening.suggest([columns[name] for name in given], others, target, gaps)
    frame = frame.assign(
        missing=np.array([n_missing[name] for name in frame.index], dtype=int),
        in_formula=frame.index.isin(given),
        suggested=frame.index.isin(added),
    )
    model = units.start.union(Terms.of_columns(added, "The working model")).text
    left_out = {name: reason for name, reason in reasons.items() if reason and has_both}
    return GapPredictors(frame, model if has_both else None, units.response_name, left_out)
