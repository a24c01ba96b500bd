"""The means of each moment and covariate at a selection: the target's, and before and after."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, FloatArray
from mrci.planning.problem import Problem
from mrci.selection.forward import Weighted
from mrci.selection.selection import Selection
from mrci.selection.weighting import Weighting


@dataclass(frozen=True)
class Part:
    """One selection in one group of `by=`."""

    group: Hashable
    weighting: Weighting
    weighted: Weighted


@dataclass(frozen=True)
class Pooled:
    """One selection, in all the groups."""

    parts: Sequence[Part]

    @property
    def selection(self) -> Selection:
        return self.parts[0].weighted.selection

    @property
    def weights(self) -> FloatArray:
        return np.concatenate([part.weighted.weights.value for part in self.parts])

    def mask(self, name: str) -> BoolArray:
        return np.concatenate([getattr(part.weighted.groups, name) for part in self.parts])


def balance_frame(problem: Problem, losing: Sequence[Pooled], by: str | None) -> pd.DataFrame:
    """Names say which selection they belong to only where there are several."""
    several, figures = len(losing) > 1, ["target", "complete", "weighted", "sd"]
    found = [(each, "moment", _moments(each, by)) for each in losing]
    found += [(each, "covariate", _covariate_means(problem, each)) for each in losing]
    rows = [
        (f"{each.selection.label}: " * several + name, each.selection.label, kind, *values)
        for each, kind, own in found
        for name, values in own
    ]
    frame = pd.DataFrame(rows, columns=["name", "selection", "kind", *figures])
    frame = frame.set_index("name").astype(dict.fromkeys(figures, float))
    sd, labels = frame.pop("sd").replace(0.0, np.inf), frame.pop("selection")
    frame["before"] = (frame["complete"] - frame["target"]) / sd
    frame["after"] = (frame["weighted"] - frame["target"]) / sd
    return frame.assign(selection=labels) if several else frame


def without_prefixes(frame: pd.DataFrame) -> pd.DataFrame:
    """For a table or a plot that shows the selection apart from the name."""
    pairs = zip(frame.index, frame["selection"], strict=True)
    return frame.set_axis([name.removeprefix(f"{label}: ") for name, label in pairs])


def _moments(pooled: Pooled, by: str | None) -> Iterator[tuple[str, Any]]:
    for part in pooled.parts:
        group = f"{by} = {part.group}: " * (len(pooled.parts) > 1)
        if means := part.weighted.means:
            yield from zip((group + name for name in means.labels), means.figures.T, strict=True)


def _covariate_means(problem: Problem, pooled: Pooled) -> Iterator[tuple[str, Any]]:
    """Under the base weights, so that they show what this selection changes."""
    at_risk = pooled.mask("at_risk")
    base = np.concatenate([part.weighted.groups.base.value for part in pooled.parts])[at_risk]
    weights = [base * pooled.mask(name)[at_risk] for name in ("target", "kept")]
    for name, values in _covariates(problem, pooled, at_risk):
        means = [np.average(values, weights=w) for w in (*weights, pooled.weights[at_risk])]
        variance = np.average((values - np.average(values, weights=base)) ** 2, weights=base)
        yield name, (*means, np.sqrt(variance) if np.ptp(values) else 0.0)


def _covariates(
    problem: Problem, pooled: Pooled, at_risk: BoolArray
) -> Iterator[tuple[str, FloatArray]]:
    known = pooled.selection.known
    tables = [part.weighting.sample.view(known.view).table for part in pooled.parts]
    unasked = [name for terms in known.unasked for name in terms.columns]
    # With visits the response's own name stands for its last value, which the history has too.
    repeated = problem.response.name if problem.layout.schedule and unasked else None
    for name in dict.fromkeys(c for c in (*known.columns, *unasked) if c != repeated):
        given = problem.sample.view(known.view).table.unchecked(name)
        column = given.with_many_dates_as_years()
        own = [table.unchecked(name) for table in tables]
        if column is not given:
            own = [each.with_many_dates_as_years() for each in own]
        values = np.concatenate([each.values for each in own])[at_risk]
        if np.isnan(values).any():  # A missed visit, in the history.
            values = np.where(np.isnan(values), np.nanmean(values), values)
        if column is not given or (column.levels is None and name not in problem.factor_columns):
            yield name, values
            continue
        codes = np.unique(column.values[~np.isnan(column.values)])
        for code in codes[1:] if len(codes) == 2 else codes:
            level = column.levels[int(code)] if column.levels else f"{code:g}"
            yield f"{name} = {level}", (values == code).astype(float)
