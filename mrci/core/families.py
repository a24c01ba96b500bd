"""GLM families: a statsmodels link, a variance function, a range and a law."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special
from statsmodels.genmod import families as sm_families
from statsmodels.genmod.families import links

from mrci.arrays import BoolArray, FloatArray
from mrci.core import laws
from mrci.thresholds import THRESHOLDS

_CLEAR_LOGIT = 13  # No chance with a smaller logit is near enough to 0 or 1 to be separated.


@dataclass(frozen=True)
class Family(ABC):
    link: Any
    name: ClassVar[str]
    default_link: ClassVar[type] = links.Log
    canonical_link: ClassVar[type | None] = None
    needs: ClassVar[str] = "numbers"
    has_dispersion: ClassVar[bool] = True

    def mean(self, eta: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            return self.link.inverse(eta)

    @cached_property
    def canonical(self) -> bool:
        return type(self.link) is self.canonical_link

    @cached_property
    def keeps_range(self) -> bool:
        """Whether every linear predictor gives a possible mean."""
        return not self.impossible(self.mean(np.array([-5.0, 5.0]))).any()

    @property
    def link_name(self) -> str:
        return type(self.link).__name__.lower()

    @abstractmethod
    def variance(self, mean: FloatArray) -> FloatArray: ...

    @abstractmethod
    def variance_slope(self, mean: FloatArray) -> FloatArray | float: ...

    @abstractmethod
    def law(self, mean: FloatArray, dispersion: Any) -> laws.Law: ...

    @abstractmethod
    def as_statsmodels(self) -> Any: ...

    def outside(self, y: FloatArray) -> BoolArray:
        """Responses that the family cannot produce."""
        return y < 0

    def impossible(self, mean: FloatArray) -> BoolArray:
        return self.outside(mean)

    def at_boundary(self, y: FloatArray, mean: FloatArray) -> BoolArray:
        """Rows whose fitted mean has run to the edge of the range, as under separation."""
        return (y == 0) & (mean <= THRESHOLDS.separated_within * (y.mean() or 1.0))

    def is_clear_of_boundary(self, eta: FloatArray) -> bool:
        """Whether it is plain, without the means, that no row is `at_boundary`."""
        return False


class Gaussian(Family):
    name = "gaussian"
    default_link = canonical_link = links.Identity

    def mean(self, eta: FloatArray) -> FloatArray:
        return eta if self.canonical else super().mean(eta)

    def variance(self, mean: FloatArray) -> FloatArray:
        return np.ones_like(mean)

    def variance_slope(self, mean: FloatArray) -> float:
        return 0.0

    def law(self, mean: FloatArray, dispersion: Any) -> laws.Law:
        return laws.Normal(mean, np.sqrt(dispersion))

    def as_statsmodels(self) -> Any:
        return sm_families.Gaussian(self.link, check_link=False)

    def outside(self, y: FloatArray) -> BoolArray:
        return np.zeros(y.shape, dtype=bool)

    def at_boundary(self, y: FloatArray, mean: FloatArray) -> BoolArray:
        return self.outside(y)


class OfChances(Family):
    """The mean is the chance of an event."""

    default_link = canonical_link = links.Logit
    has_dispersion = False

    def mean(self, eta: FloatArray) -> FloatArray:
        if not self.canonical:
            return super().mean(eta)
        if np.size(eta) < 500:
            return special.expit(eta)
        odds = np.exp(-np.maximum(eta, -700))  # On many rows this is three times as fast.
        odds += 1
        return np.reciprocal(odds, out=odds)

    def variance(self, mean: FloatArray) -> FloatArray:
        return mean * (1 - mean)

    def variance_slope(self, mean: FloatArray) -> FloatArray:
        return 1 - 2 * mean

    def law(self, mean: FloatArray, dispersion: Any) -> laws.Law:
        return laws.Finite(np.array([0.0, 1.0]), np.array([1 - mean, mean]))

    def as_statsmodels(self) -> Any:
        return sm_families.Binomial(self.link, check_link=False)

    def outside(self, y: FloatArray) -> BoolArray:
        return (y < 0) | (y > 1)


class Binomial(OfChances):
    name = "binomial"
    needs = "0/1, True/False or two labels"

    def at_boundary(self, y: FloatArray, mean: FloatArray) -> BoolArray:
        close = np.abs(y - mean) < THRESHOLDS.separated_within
        return close & ((y == 0) | (y == 1)) if close.any() else close

    def is_clear_of_boundary(self, eta: FloatArray) -> bool:
        return self.canonical and bool(np.abs(eta).max() < _CLEAR_LOGIT)


class Poisson(Family):
    name = "poisson"
    canonical_link = links.Log
    needs = "values of 0 or more"
    has_dispersion = False

    def variance(self, mean: FloatArray) -> FloatArray:
        return mean

    def variance_slope(self, mean: FloatArray) -> float:
        return 1.0

    def law(self, mean: FloatArray, dispersion: Any) -> laws.Law:
        return laws.PoissonLaw(mean)

    def as_statsmodels(self) -> Any:
        return sm_families.Poisson(self.link, check_link=False)


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """Variance mean + alpha mean^2. An `alpha` of None is to be estimated."""

    alpha: float | None = None
    name = "negative_binomial"
    needs = Poisson.needs
    has_dispersion = False

    def variance(self, mean: FloatArray) -> FloatArray:
        return mean + (self.alpha or 0.0) * mean**2

    def variance_slope(self, mean: FloatArray) -> FloatArray:
        return 1 + 2 * (self.alpha or 0.0) * mean

    def law(self, mean: FloatArray, dispersion: Any) -> laws.Law:
        return (
            laws.NegativeBinomialLaw(mean, 1 / self.alpha) if self.alpha else laws.PoissonLaw(mean)
        )

    def as_statsmodels(self) -> Any:
        if not self.alpha:
            return sm_families.Poisson(self.link, check_link=False)
        return sm_families.NegativeBinomial(self.link, alpha=self.alpha, check_link=False)


class Gamma(Family):
    name = "gamma"
    needs = "positive values"

    def variance(self, mean: FloatArray) -> FloatArray:
        return mean * mean

    def variance_slope(self, mean: FloatArray) -> FloatArray:
        return 2 * mean

    def law(self, mean: FloatArray, dispersion: Any) -> laws.Law:
        return laws.GammaLaw(mean, 1 / dispersion)

    def as_statsmodels(self) -> Any:
        return sm_families.Gamma(self.link, check_link=False)

    def outside(self, y: FloatArray) -> BoolArray:
        return y <= 0


class InverseGaussian(Gamma):
    name = "inverse_gaussian"

    def variance(self, mean: FloatArray) -> FloatArray:
        return mean * mean * mean

    def variance_slope(self, mean: FloatArray) -> FloatArray:
        return 3 * mean * mean

    def law(self, mean: FloatArray, dispersion: Any) -> laws.Law:
        return laws.InverseGaussianLaw(mean, 1 / dispersion)

    def as_statsmodels(self) -> Any:
        return sm_families.InverseGaussian(self.link, check_link=False)
