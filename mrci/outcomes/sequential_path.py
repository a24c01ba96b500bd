"""What sequential regressions expect of a branch's design and response at each selection."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise

import numpy as np

from mrci.arrays import BoolArray
from mrci.core.basis import Basis
from mrci.core.blocks import Moving
from mrci.core.glm import Linear
from mrci.core.predictions import Prediction
from mrci.core.tracing import Traced
from mrci.models.base import WorkingModel
from mrci.models.fitter import Fitter
from mrci.models.predictors import Predictors
from mrci.models.sample import stand_in
from mrci.models.store import patched
from mrci.models.targets import OFFSET
from mrci.selection.selection import Branch, Selection


@dataclass(frozen=True)
class RegressionStep:
    """Models for what a branch's formula still lacks at a selection, given what is known there."""

    selection: Selection
    response: WorkingModel | None
    columns: Mapping[int, WorkingModel | float]  # By position in the design; a number if constant.

    @property
    def models(self) -> list[WorkingModel]:
        columns = [each for each in self.columns.values() if isinstance(each, WorkingModel)]
        return [self.response, *columns] if self.response else columns

    @property
    def lacks_covariates(self) -> bool:
        return any(isinstance(each, WorkingModel) for each in self.columns.values())

    @property
    def has_law(self) -> bool:
        """Whether only the response is unknown, and its own model applies."""
        return not (self.lacks_covariates or self.response is None or self.response.mean_only)


@dataclass(frozen=True)
class Expectation:
    """x̂ and the law of y under a step. After the last selection there is none: they are known."""

    expected: RegressionStep | None
    design: Moving
    y: Prediction
    fitted: Mapping[int, Traced] = field(default_factory=dict)  # The design's unknown columns.
    raw: Linear | None = None  # The design's own columns, NaN where they have a gap.

    def column(self, position: int) -> Traced:
        """What is expected of one of the design's own columns. A gap in a known one is 0."""
        if position in self.fitted:
            return self.fitted[position]
        assert self.raw is not None
        values = self.raw.offset if position == OFFSET else self.raw.x[:, position]
        return Traced(np.nan_to_num(values))

    @property
    def lacks_covariates(self) -> bool:
        return self.expected is not None and self.expected.lacks_covariates

    @property
    def lacks_response(self) -> bool:
        return self.expected is not None and self.expected.response is not None


def expectations(
    path: Sequence[RegressionStep], branch: Branch, predictors: Predictors, fitter: Fitter
) -> list[Expectation]:
    """One for each selection of the `path`, and then the values themselves."""
    rows = fitter.units.view(branch.view)
    values = rows.column(branch.response)
    y = Prediction.known(Traced(stand_in(values, ~np.isnan(values))))
    whole, found = rows.moving(predictors), []
    raw = rows.raw(predictors) if any(step.columns for step in path) else None
    for expected in path:
        fitted = {
            position: fitter.mean(each) if isinstance(each, WorkingModel) else Traced(each)
            for position, each in expected.columns.items()
        }
        design = whole
        if fitted:
            # A model's stand-in for a row does not go with the columns that the row does have.
            used = frozenset(name for model in expected.models for name in model.columns)
            seen = fitter.sample.view(expected.selection.known.view)
            known = seen.remember(used, partial(seen.has, used))
            design = _design(rows.raw(predictors), fitted, predictors.basis, known)
        response = fitter.predict(expected.response) if expected.response else y
        found.append(Expectation(expected, design, response, fitted, raw))
    return [*found, Expectation(None, whole, y, raw=raw)]


def _design(raw: Linear, fitted: Mapping[int, Traced], basis: Basis, known: BoolArray) -> Moving:
    """The design with each unknown column at its fitted value."""
    x, offset, inputs = raw.x.copy(order="F"), raw.offset, []
    for position, column in fitted.items():
        if position == OFFSET:
            offset = np.broadcast_to(column.value, len(x))
            slope = partial(Linear, np.zeros(len(basis.kept)), 1.0 + np.zeros(1))
        else:
            x[:, position] = column.value
            slope = partial(Linear, basis.forward[position])
        inputs += [(column, slope)] * column.live
    design = patched(Linear(basis.transform(x), offset), ~known)
    return Moving(design.x, design.offset, inputs)


def before_and_after(
    path: Sequence[Expectation], fitter: Fitter
) -> Iterator[tuple[Expectation, Expectation, BoolArray]]:
    """What was expected before each selection and after it, and the units in which both are."""
    for before, after in pairwise(path):
        assert before.expected is not None
        yield before, after, fitter.sample.mask(before.expected.selection.kept)


def average(values: Traced, rows: BoolArray, fitter: Fitter) -> Traced:
    """Over these rows, under the sampling weights."""
    chosen = rows.astype(float)
    return fitter.weights.dot(values * chosen) / fitter.weights.dot(chosen)


def from_here_on(parts: Sequence[Traced]) -> list[Traced]:
    """Each part plus all the later ones."""
    sums = [parts[-1]]
    for part in reversed(parts[:-1]):
        sums.append(part + sums[-1])
    return sums[::-1]
