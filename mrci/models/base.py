"""What every working model offers, whether a GLM or a learner."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Moving, ones
from mrci.core.glm import Fit, fit_spread
from mrci.core.linalg import gram
from mrci.core.predictions import Prediction
from mrci.core.tracing import Traced
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample, Subset, View
from mrci.models.targets import Target


def towards_mean(y: Traced, weights: Traced, prior: float) -> Traced:
    """y + ε (ȳ - y), with ε = a / (a + Σ w (y - ȳ)²) for the `prior` a.

    A fit to it is penalised. That adds pseudo-rows from the model with no slopes, so nothing can
    separate. They act as a normal prior of variance 1 / a on standardised slopes, however coded,
    and fade as n grows.
    """
    distance = weights.dot(y) / weights.dot(np.ones(len(y.value))) - y
    return y + distance * (Traced(prior) / (weights.dot(distance * distance) + prior))


@dataclass(frozen=True)
class Cases:
    """What a model is fitted to. The arrays are of the whole sample, of which `subset` counts."""

    sample: Sample
    subset: Subset | None
    y: Traced  # Positions in the support, if the target has one.
    weights: Traced

    @property
    def chosen(self) -> BoolArray:
        return self.sample.mask(self.subset)

    @property
    def rows(self) -> Sample:
        return self.sample.at(self.subset)

    @cached_property
    def responses(self) -> FloatArray:
        return self.sample.pick(self.y.value, self.subset)

    @cached_property
    def shares(self) -> FloatArray:
        """The rows' weights, summing to 1."""
        weights = self.sample.pick(self.weights.value, self.subset)
        return weights / weights.sum()

    def free_directions(self, predictors: Predictors) -> FloatArray:
        return self.sample.free_directions(predictors, self.subset)

    def cross(self, predictors: Predictors) -> FloatArray:
        """X'WX under the `shares`, which the regressions of one selection have in common."""
        assert self.weights.value is self.sample.weights
        return self.sample.remember(
            (predictors, self.subset, "cross"),
            lambda: gram(self.rows.linear(predictors).x, self.shares),
        )


@dataclass(frozen=True)
class Parameters:
    coef: Traced
    spread: Traced | None = None  # Of the log dispersion.


@dataclass(frozen=True, eq=False)
class WorkingModel(ABC):
    label: str  # As messages name it.
    formula: str
    target: Target
    predictors: Predictors
    scale: Predictors | None
    view: View = field(default=(), kw_only=True)
    mean_only: bool = field(default=False, kw_only=True)  # Then no spread is fitted.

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
    def fit(self, cases: Cases, start: Any = None) -> Fitted:
        """`start` is this model's fit on similar rows, or None."""

    @abstractmethod
    def sandwich_obstacle(self, needs_law: bool) -> str | None:
        """Why the law, or only its mean, is not a smooth function of a few parameters."""

    def shrunk(self, y: Traced, weights: Traced, prior: float) -> Traced:
        """What a model with this `prior` is fitted to, in place of y."""
        return towards_mean(y, weights, prior)

    def spread_design(self, sample: Sample) -> Moving:
        return sample.moving(self.scale) if self.scale else ones(len(sample))

    def fit_dispersion(self, cases: Cases, squares: FloatArray) -> Fit:
        """Coefficients of the log dispersion, from squared residuals."""
        squares = squares + (1e-24 * squares.mean() or 1e-100)  # A perfect fit still needs a law.
        if self.scale is None:
            return Fit(np.log([cases.shares @ squares]))
        return fit_spread(cases.rows.linear(self.scale), squares, cases.shares)

    def log_dispersion(self, sample: Sample, coef: Traced) -> Traced:
        return sample.moving(self.scale).times(coef) if self.scale else coef[0]


class Fitted(ABC):
    model: WorkingModel
    fit: Fit
    unweighted: tuple[str, ...] = ()  # Estimators that could not take the sampling weights.

    @abstractmethod
    def predict(self, sample: Sample, parameters: Parameters | None = None) -> Prediction:
        """`parameters` are its own, traced."""

    def parameters(self, cases: Cases) -> Parameters | None:
        """The parameters as a function of what they were fitted to; None for a learner."""
        return None

    @abstractmethod
    def exposed(self, cases: Cases) -> Any:
        """The fit as the user sees it."""
