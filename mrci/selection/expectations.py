"""What backward fits expect of a branch's design and response at each of its selections."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

import numpy as np

from mrci.arrays import BoolArray
from mrci.core.equations import Moving
from mrci.core.glm import Linear
from mrci.core.predictions import Prediction
from mrci.core.tracing import Traced
from mrci.models.base import WorkingModel
from mrci.models.fitter import Fitter
from mrci.models.predictors import Predictors
from mrci.models.sample import stand_in
from mrci.models.targets import OFFSET
from mrci.selection.selection import Branch, Expected


@dataclass(frozen=True)
class Expectation:
    """`expected` is None for the values themselves, which follow the last selection."""

    expected: Expected | None
    design: Moving
    y: Prediction

    @property
    def lacks_covariates(self) -> bool:
        return self.expected is not None and self.expected.lacks_covariates

    @property
    def lacks_response(self) -> bool:
        return self.expected is not None and self.expected.response is not None


def expectations(
    path: Sequence[Expected], branch: Branch, predictors: Predictors, fitter: Fitter
) -> list[Expectation]:
    """One for each selection of the `path`, and then the values themselves."""
    rows = fitter.units.view(branch.view)
    values = rows.column(branch.response)
    y = Prediction.known(Traced(stand_in(values, ~np.isnan(values))))
    whole, found = rows.moving(predictors), []
    for expected in path:
        design = _design(expected, branch, predictors, fitter) if expected.columns else whole
        response = fitter.predict(expected.response) if expected.response else y
        found.append(Expectation(expected, design, response))
    return [*found, Expectation(None, whole, y)]


def _design(expected: Expected, branch: Branch, predictors: Predictors, fitter: Fitter) -> Moving:
    """The design with each unknown column at its fitted value."""
    raw, basis = fitter.units.view(branch.view).raw(predictors), predictors.basis
    x, offset, inputs = raw.x - basis.centre, raw.offset, []
    for position, each in expected.columns.items():
        column = fitter.mean(each) if isinstance(each, WorkingModel) else Traced(each)
        if position == OFFSET:
            offset = np.broadcast_to(column.value, len(x))
            slope = partial(Linear, np.zeros(predictors.rank), 1.0 + np.zeros(1))
        else:
            x[:, position] = column.value - basis.centre[position]
            slope = partial(Linear, basis.forward[position])
        inputs += [(column, slope)] * column.live
    whole = ~np.isnan(x.sum(axis=1) + offset)
    offset = offset if isinstance(offset, float) else stand_in(offset, whole)
    return Moving((basis.forward.T @ stand_in(x, whole).T).T, offset, inputs)


def revelations(
    path: Sequence[Expectation], fitter: Fitter
) -> Iterator[tuple[Expectation, Expectation, BoolArray]]:
    """What was expected before each selection and after it, and the units in which both are."""
    for before, after in pairwise(path):
        assert before.expected is not None
        yield before, after, fitter.sample.mask(before.expected.selection.kept)


def average(values: Traced, rows: BoolArray, fitter: Fitter) -> Traced:
    chosen = rows.astype(float)
    return fitter.weights.dot(values * chosen) / fitter.weights.dot(chosen)


def from_here_on(parts: Sequence[Traced]) -> list[Traced]:
    """Each part plus all the later ones."""
    sums = [parts[-1]]
    for part in reversed(parts[:-1]):
        sums.append(part + sums[-1])
    return sums[::-1]
