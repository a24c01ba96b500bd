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

    `start` is what a model has in any case. `targets` are the incomplete columns that it should
    also predict; the ranking is by the first.
    """

    columns: Mapping[str, Column]
    gaps: BoolArray
    start: Terms
    targets: Mapping[str, FloatArray]


@dataclass(frozen=True)
class GapPredictors:
    frame: pd.DataFrame
    working_model: str | None
    response_name: str | None
    left_out: dict[str, str]  # The reason for each column.


def find_predictors(units: SurveyedUnits) -> GapPredictors:
    reasons = {name: screening.unfit(column, str(name)) for name, column in units.columns.items()}
    rows = np.arange(len(units.gaps))
    if len(rows) > MOST_RANKED:
        rows = np.sort(np.random.default_rng(0).choice(rows, MOST_RANKED, replace=False))
    gaps, targets = units.gaps[rows], [values[rows] for values in units.targets.values()]
    has_both = gaps.any() and not gaps.all()
    columns = {
        name: replace(column, values=column.values[rows])
        for name, column in units.columns.items()
        if has_both and not reasons[name]
    }
    given = [name for name in columns if name in units.start.columns]
    for name in columns.keys() - given:
        reasons[name] = screening.giveaway(columns[name], gaps, targets)
    columns = {name: column for name, column in columns.items() if not reasons[name]}
    rankings = [screening.rank(columns, gaps, target) for target in targets]
    rankings = rankings or [screening.rank(columns, gaps, None)]
    added: list[str] = []
    for ranking, target in zip(rankings, targets or [gaps.astype(float)], strict=True):
        chosen = [*given, *added]
        others = {name: columns[name] for name in ranking.index if name not in chosen}
        more = screening.suggest([columns[name] for name in chosen], others, target, gaps)
        added = [*added, *more][: screening.MOST_SUGGESTED]
    names = rankings[0].index
    frame = rankings[0].assign(
        missing=np.array([np.isnan(units.columns[name].values).sum() for name in names], dtype=int),
        in_formula=names.isin(given),
        suggested=names.isin(added),
    )
    model = units.start.union(Terms.of_columns(added, "The working model")).text
    left_out = {name: reason for name, reason in reasons.items() if reason and has_both}
    response_name = next(iter(units.targets), None)
    return GapPredictors(frame, model if has_both else None, response_name, left_out)
