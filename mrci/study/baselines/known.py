"""A propensity that the design of a study fixes, read from a column instead of fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrci.core.glm import Fit
from mrci.core.predictions import Prediction
from mrci.core.tracing import Traced
from mrci.errors import MrciError, counted
from mrci.formula import Table, quote
from mrci.models.base import Cases, Fitted, Parameters, WorkingModel
from mrci.models.sample import Sample
from mrci.planning.problem import Problem

_WHO = "known_propensity"


def as_formula(column: object, table: Table) -> str:
    """A formula that makes the fit keep the column and check it for gaps."""
    if not isinstance(column, str):
        raise MrciError(
            f"{_WHO} must be the name of a column, not a {type(column).__name__}. Add the chances "
            "to the data as a column, which new rows then need too."
        )
    _chances(table, column)
    return f"~ 0 + {quote(column)}"


def with_known_propensity(problem: Problem, column: str) -> Problem:
    """The problem with the column itself in place of the model of `as_formula`."""
    plan = problem.plan
    shown = tuple(
        replace(
            line,
            models={
                line.key: KnownPropensity(
                    _WHO, column, line.first.target, line.first.predictors, None
                )
            },
        )
        for line in plan.shown
    )
    propensity = {line.selection.kept: line.models for line in shown}
    return replace(problem, plan=replace(plan, propensity=propensity, shown=shown))


@dataclass(frozen=True, eq=False)
class KnownPropensity(WorkingModel):
    """Its `formula` is the column's name."""

    @property
    def kind(self) -> str:
        return "known"

    def fit(self, cases: Cases, start: Any = None) -> Fitted:
        return _Read(self)

    def sandwich_obstacle(self, needs_law: bool) -> str | None:
        return None


class _Read(Fitted):
    def __init__(self, model: KnownPropensity) -> None:
        self.model, self.fit = model, Fit(np.zeros(0))

    def predict(self, sample: Sample, parameters: Parameters | None = None) -> Prediction:
        return Prediction.known(Traced(_chances(sample.table, self.model.formula)))

    def exposed(self, cases: Cases) -> Any:
        return self.predict(cases.sample).mean.value


def _chances(table: Table, name: str) -> np.ndarray:
    column = table.column(name, _WHO)
    if column.levels is not None:
        raise MrciError(f'{_WHO} uses "{name}", which holds labels. Give chances, as numbers.')
    outside = (column.values <= 0) | (column.values > 1)
    if outside.any():
        raise MrciError(
            f'{_WHO} uses "{name}", which is {column.values[outside][0]:g} or otherwise outside '
            f"(0, 1] in {counted(outside.sum(), 'row')}. Give each row's chance of being observed."
        )
    return column.values
