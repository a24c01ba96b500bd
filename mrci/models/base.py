"""What every working model offers, whether a GLM or a learner."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.glm import Fit, Linear, fit_spread
from mrci.core.laws import Law
from mrci.models.sample import Predictors, Sample


@dataclass(frozen=True)
class Target:
    """What is modelled: the response, an incomplete covariate or, as neither, completeness."""

    name: str
    column: str | None = None
    is_response: bool = False
    support: FloatArray | None = None  # Its sorted values, when it is modelled as categories.

    @property
    def is_indicator(self) -> bool:
        return self.column is None and not self.is_response

    def rows(self, sample: Sample) -> Sample:
        """The rows that the model is fitted on."""
        return sample if self.is_indicator else sample.complete_cases

    def values(self, sample: Sample) -> FloatArray:
        if self.is_response:
            return sample.y
        return sample.complete.astype(float) if self.column is None else sample.column(self.column)

    def codes(self, sample: Sample) -> FloatArray:
        """The values, or their positions in the support if there is one."""
        values = self.values(sample)
        if self.support is None:
            return values
        return np.searchsorted(self.support, values).astype(float)


@dataclass(frozen=True, eq=False)
class WorkingModel(ABC):
    label: str  # As messages name it.
    formula: str
    target: Target
    predictors: Predictors
    scale: Predictors | None

    @property
    def designs(self) -> list[Predictors]:
        return [self.predictors, self.scale] if self.scale else [self.predictors]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(name for design in self.designs for name in design.columns)

    @property
    def is_noisy(self) -> bool:
        """Whether a prediction near 0 may be chance, as a forest's often is."""
        return False

    @property
    def has_density(self) -> bool:
        return False

    @property
    @abstractmethod
    def kind(self) -> str:
        """A few words for the summary."""

    @abstractmethod
    def fit(self, sample: Sample, start: Any = None) -> Fitted:
        """`start` is this model's fit on similar rows, or None."""

    @abstractmethod
    def sandwich_obstacle(self, needs_law: bool) -> str | None:
        """Why the law, or only its mean, is not a smooth function of a few parameters."""

    def spread_design(self, sample: Sample) -> Linear:
        return sample.linear(self.scale) if self.scale else Linear(np.ones((len(sample), 1)))

    def fit_dispersion(self, rows: Sample, squares: FloatArray) -> Fit:
        """Coefficients of the log dispersion, from squared residuals."""
        squares = squares + (1e-24 * squares.mean() or 1e-100)  # A perfect fit still needs a law.
        if self.scale is None:
            return Fit(np.log([squares.mean()]))
        return fit_spread(rows.linear(self.scale), squares)

    def dispersion(self, sample: Sample, coef: FloatArray) -> Any:
        return np.exp(sample.linear(self.scale).eta(coef) if self.scale else coef[0])


class Fitted(ABC):
    model: WorkingModel
    fit: Fit

    @abstractmethod
    def law(self, sample: Sample) -> Law: ...

    def mean(self, sample: Sample) -> FloatArray:
        return self.law(sample).mean

    @abstractmethod
    def exposed(self, sample: Sample) -> Any:
        """The fit on `sample` as the user sees it."""


class Parametric(Fitted):
    """A fit whose estimation error the sandwich can follow."""

    @property
    @abstractmethod
    def params(self) -> FloatArray: ...

    @abstractmethod
    def with_params(self, params: FloatArray) -> Parametric: ...

    @abstractmethod
    def influence(self, rows: Sample, needs_law: bool) -> FloatArray:
        """Each fitted row's share (m, d) of the error in the first d parameters."""
