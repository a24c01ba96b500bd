"""What a working model predicts, and on which units it is fitted."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.tracing import Traced
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample, Subset, View, stand_in

OFFSET = -1  # As the position of a design's column.

MeanOf = Callable[[Any], Traced]  # From a working model to its mean for each unit.


@dataclass(frozen=True, eq=False)
class Target(ABC):
    name: str
    rows: Subset | None
    support: FloatArray | None = field(default=None, kw_only=True)  # If it is modelled as levels.
    is_response: bool = field(default=False, kw_only=True)
    selects: ClassVar[bool] = False  # Whether it says who is kept, rather than what they are like.

    @abstractmethod
    def observed(self, sample: Sample) -> FloatArray:
        """NaN where it is unknown."""

    def values(self, sample: Sample, mean_of: MeanOf) -> Traced:
        """With a stand-in outside its rows."""
        return Traced(stand_in(self.observed(sample), sample.mask(self.rows)))

    def codes(self, values: Traced) -> Traced:
        """The values, or their positions in the support if there is one."""
        if self.support is None:
            return values
        if len(self.support) == 2:
            return Traced((values.value > self.support[0]).astype(float))
        return Traced(np.searchsorted(self.support, values.value).astype(float))


@dataclass(frozen=True, eq=False)
class OwnColumn(Target):
    """A response that is a plain column has two names, and an imputed value fills both."""

    columns: tuple[str, ...]

    def observed(self, sample: Sample) -> FloatArray:
        return sample.column(self.columns[0])


class Arm(OwnColumn):
    selects = True


@dataclass(frozen=True, eq=False)
class Kept(Target):
    kept: Subset
    selects = True

    def observed(self, sample: Sample) -> FloatArray:
        return sample.mask(self.kept).astype(float)

    def values(self, sample: Sample, mean_of: MeanOf) -> Traced:
        return Traced(self.observed(sample))


@dataclass(frozen=True, eq=False)
class DesignColumn(Target):
    predictors: Predictors
    view: View
    position: int

    def observed(self, sample: Sample) -> FloatArray:
        design = sample.view(self.view).raw(self.predictors)
        return np.asarray(design.offset) if self.position == OFFSET else design.x[:, self.position]


@dataclass(frozen=True, eq=False)
class FittedValues(Target):
    """The mean under a model of a later selection."""

    model: Any

    def observed(self, sample: Sample) -> FloatArray:
        return self.model.target.observed(sample)

    def values(self, sample: Sample, mean_of: MeanOf) -> Traced:
        return mean_of(self.model)
