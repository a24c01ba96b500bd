"""A propensity that the design of a study fixes, read from a column instead of fitted."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrci.core.glm import Fit
from mrci.core.laws import Finite, Law
from mrci.errors import MrciError, counted
from mrci.formula import Table, quote
from mrci.models.base import Fitted, WorkingModel
from mrci.models.sample import Sample
from mrci.problem.problem import Problem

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
    known: dict[str, WorkingModel] = {
        key: KnownPropensity(_WHO, column, model.target, model.predictors, None)
        for key, model in problem.propensity.items()
    }
    return replace(problem, propensity=known)


@dataclass(frozen=True, eq=False)
class KnownPropensity(WorkingModel):
    """Its `formula` is the column's name."""

    @property
    def kind(self) -> str:
        return "known"

    def fit(self, sample: Sample, start: Any = None) -> Fitted:
        return _Read(self)

    def sandwich_obstacle(self, needs_law: bool) -> str | None:
        return None


class _Read(Fitted):
    def __init__(self, model: KnownPropensity) -> None:
        self.model, self.fit = model, Fit(np.zeros(0))

    def law(self, sample: Sample) -> Law:
        chances = _chances(sample.table, self.model.formula)
        return Finite(np.array([0.0, 1.0]), np.array([1 - chances, chances]))

    def exposed(self, sample: Sample) -> Any:
        return self.mean(sample)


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
