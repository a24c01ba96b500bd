"""Losses. Each has a score x r(y, eta), and knows the expectation of r under a law."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from mrci.arrays import BoolArray, FloatArray
from mrci.core import glm
from mrci.core.blocks import glm_score, glm_variance
from mrci.core.families import Binomial, Family
from mrci.core.glm import Curvature, Fit, Linear
from mrci.core.laws import Law
from mrci.core.predictions import Prediction
from mrci.core.quantile import fit_quantile, rough_fit, typical_deviation
from mrci.core.tracing import Traced, pointwise
from mrci.core.weights import effective_size


@dataclass(frozen=True)
class Pilot:
    """A start and the sizes of things, from the complete cases."""

    coef: FloatArray
    score_scale: float
    loss_scale: float
    blur: float = 0.0


@dataclass(frozen=True)
class Noise:
    """How far the linear predictor and the response lie from what is expected of them."""

    eta: Traced  # The variance.
    y: Traced | None = None  # None when the response is known.
    shared: Traced | None = None  # The covariance.
    typical: Traced | None = None  # The mean of the family's variance function.

    @property
    def residual(self) -> Traced:
        return self.eta if self.y is None else self.eta + self.y - self.shared - self.shared


_NODES, _MASSES = special.roots_hermitenorm(11)
_MASSES = _MASSES / _MASSES.sum()


class Equation(ABC):
    # Whether the expected score needs the whole law rather than its mean.
    needs_law: ClassVar[bool] = False
    # Whether beta_k uses complete cases' observed scores rather than their expected ones.
    keeps_observed: ClassVar[bool] = True
    # How far the sandwich allows for a row's leverage among a single selection's moments.
    leverage_power: ClassVar[float] = 0.5

    @property
    @abstractmethod
    def label(self) -> str: ...

    @property
    def quadratic(self) -> bool:
        return False

    @abstractmethod
    def pilot(self, design: Linear, y: FloatArray) -> Pilot: ...

    @abstractmethod
    def fit(
        self, design: Linear, y: FloatArray, weights: FloatArray, start: FloatArray | None
    ) -> Fit: ...

    @abstractmethod
    def fitted(self, eta: FloatArray) -> FloatArray:
        """The prediction on the response's scale."""

    @abstractmethod
    def expected(self, y: Prediction, eta: Traced) -> list[Traced]:
        """E r, then any other factors of x that must be balanced with it."""

    @abstractmethod
    def blurred(self, y: Traced, eta: Traced, noise: Noise) -> list[Traced]:
        """E r when `eta` is only a normal's mean, then moments that span Cov(x, r).

        By Stein's lemma that covariance is a sum of constant vectors, each times one of them.
        """

    @abstractmethod
    def derivatives(self, law: Law, eta: FloatArray, pilot: Pilot) -> tuple[FloatArray, Curvature]:
        """E r and minus its slope in `eta`, smooth enough for Newton's method."""

    @abstractmethod
    def sandwich_parts(
        self, y: FloatArray, eta: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, Curvature]:
        """For each row: r, and minus its slope."""

    def information(self, eta: FloatArray) -> Curvature:
        """Each row's weight in the hat matrix."""
        return 1.0

    @abstractmethod
    def extra_noise(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> float:
        """In a variance estimate, beyond that of normal errors and as a multiple of it."""

    def sandwich_obstacle(self, y: FloatArray, eta: FloatArray, n_terms: int) -> str | None:
        """Why the sandwich cannot be trusted for this fit, if it cannot."""
        return None

    @abstractmethod
    def inference_caveat(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> str | None:
        """Why no method's limits can be trusted on so few rows, if they cannot."""

    def impossible(self, fitted: FloatArray) -> BoolArray:
        return np.zeros(len(fitted), dtype=bool)


@dataclass(frozen=True)
class GlmEquation(Equation):
    family: Family

    @property
    def label(self) -> str:
        if self.quadratic:
            return "least squares"
        return f"{self.family.name.replace('_', ' ')}, {self.family.link_name} link"

    @property
    def quadratic(self) -> bool:
        return glm.is_least_squares(self.family)

    def pilot(self, design: Linear, y: FloatArray) -> Pilot:
        eta, score_scale, dispersion = glm.null_model(self.family, y)
        return Pilot(design.level(eta), score_scale, dispersion)

    def fit(
        self, design: Linear, y: FloatArray, weights: FloatArray, start: FloatArray | None
    ) -> Fit:
        return glm.fit_glm(self.family, design, y, weights, start)

    def fitted(self, eta: FloatArray) -> FloatArray:
        return self.family.mean(eta)

    def impossible(self, fitted: FloatArray) -> BoolArray:
        return self.family.impossible(fitted)

    def expected(self, y: Prediction, eta: Traced) -> list[Traced]:
        return [glm_score(self.family, y.mean, eta)]

    def blurred(self, y: Traced, eta: Traced, noise: Noise) -> list[Traced]:
        family = self.family
        if self.quadratic or not family.keeps_range:  # Nodes could leave the link's range.
            return [glm_score(family, y, eta)]
        sd = (noise.eta.log() * 0.5).exp()
        if noise.shared is None or noise.typical is None:
            return self._over_nodes(y, Traced(0.0), eta, sd)
        variance = glm_variance(family, y)
        follows = variance * (noise.shared / (noise.typical * sd))
        if not family.canonical:  # Times the score's slope in y, and free of the response's units.
            usual = np.abs(y.value).mean(keepdims=True)
            rise = glm_score(family, Traced(usual[0]), eta) - glm_score(family, Traced(0.0), eta)
            variance *= rise / (family.variance(usual)[0] if family.has_dispersion else usual[0])
        return [*self._over_nodes(y, follows, eta, sd), variance]

    def _over_nodes(self, y: Traced, follows: Traced, eta: Traced, sd: Traced) -> list[Traced]:
        """E r and E z r, where r is at (y + follows z, eta + sd z) for a standard normal z."""
        sums = np.zeros((3, 3, len(eta.value)))
        for z, mass in zip(_NODES, _MASSES, strict=True):
            at = eta.value + sd.value * z
            parts = glm.score_and_curvature(self.family, y.value + follows.value * z, at)
            for total, part in zip(sums, (*parts, glm.score_slope(self.family, at)), strict=True):
                total += np.array([[mass], [mass * z], [mass * z * z]]) * part
        score, bend, slope = sums
        return [
            pointwise(
                score[k],
                (y, slope[k]),
                (follows, slope[k + 1]),
                (eta, -bend[k]),
                (sd, -bend[k + 1]),
            )
            for k in range(2)
        ]

    def derivatives(self, law: Law, eta: FloatArray, pilot: Pilot) -> tuple[FloatArray, Curvature]:
        return glm.score_and_curvature(self.family, law.mean, eta)

    def sandwich_parts(
        self, y: FloatArray, eta: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, Curvature]:
        return glm.score_and_curvature(self.family, y, eta)

    def information(self, eta: FloatArray) -> Curvature:
        return glm.information(self.family, eta)

    def extra_noise(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> float:
        """From the residuals' kurtosis, less what chance gives normal ones."""
        chance = 2 * np.sqrt(24 / effective_size(weights))
        return max((self._shape(y, eta, weights)[1] - 3 - chance) / 2, 0.0)

    def inference_caveat(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> str | None:
        skewness, size = abs(self._shape(y, eta, weights)[0]), effective_size(weights)
        if skewness < 2 or size > 80 * skewness**2:
            return None
        return (
            f"the residuals have a skewness of {skewness:.1f}, on an effective {size:,.0f} rows. "
            "A few large values decide the fit and more may be among the missing, so 95% limits "
            "can cover nearer 90%. Look for outliers; or model the logarithm, or the median with "
            "quantile=0.5."
        )

    def _shape(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> tuple[float, float]:
        """The skewness and kurtosis of Pearson's residuals. Bounded ones count as normal."""
        residuals = y - (mean := self.family.mean(eta))
        if isinstance(self.family, Binomial) or np.abs(residuals).max() <= 1e-9 * np.abs(y).max():
            return 0.0, 3.0
        if not self.quadratic:
            residuals /= np.sqrt(np.maximum(self.family.variance(mean), 1e-300))
        residuals *= 1 / np.abs(residuals).max()
        squares = residuals * residuals
        variance, weighted = weights @ squares, weights * squares
        return float(weighted @ residuals / variance**1.5), float(weighted @ squares / variance**2)


@dataclass(frozen=True)
class QuantileEquation(Equation):
    level: float
    needs_law = True
    keeps_observed = False
    leverage_power = 1.0

    @property
    def label(self) -> str:
        return f"quantile {self.level:g}"

    def pilot(self, design: Linear, y: FloatArray) -> Pilot:
        coef, spread = rough_fit(design, y, self.level)
        return Pilot(coef, 1.0, spread, blur=spread * len(y) ** (-1 / 3))

    def fit(
        self, design: Linear, y: FloatArray, weights: FloatArray, start: FloatArray | None
    ) -> Fit:
        return fit_quantile(design, y, weights, self.level)

    def fitted(self, eta: FloatArray) -> FloatArray:
        return eta

    def expected(self, y: Prediction, eta: Traced) -> list[Traced]:
        expected, law = [Traced(self.level) - y.below(eta)], y.law
        if law.on_integers:  # The quantile sits on a jump, and both of its sides must be right.
            sides = law.cdf(eta.value - 0.5) + law.cdf(eta.value + 0.5)
            expected.append(Traced(2 * self.level - sides))
        return expected

    def blurred(self, y: Traced, eta: Traced, noise: Noise) -> list[Traced]:
        gap, variance = y - eta, noise.residual
        height = (gap * gap / (variance * -2.0)).exp()
        return [*self.expected(Prediction.normal(y, variance), eta), height]

    def derivatives(self, law: Law, eta: FloatArray, pilot: Pilot) -> tuple[FloatArray, Curvature]:
        below, density = law.cdf_and_density(eta, pilot.blur)
        return self.level - below, density + 1e-9 / pilot.loss_scale

    def sandwich_parts(
        self, y: FloatArray, eta: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, Curvature]:
        """Powell's estimate of the density: Epanechnikov's kernel, Hall and Sheather's window."""
        residuals = y - eta
        window = self._window(effective_size(weights))
        order = np.argsort(residuals)
        levels = [self.level - window, self.level + window]
        low, high = np.interp(levels, np.cumsum(weights[order]), residuals[order])
        width = high - low
        density = 0.75 * np.maximum(1 - (residuals / width) ** 2, 0) / width
        score = np.where(_on_the_fit(y, eta), 0.0, self.level - (residuals < 0))
        return score, density

    def extra_noise(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> float:
        """A row adds its squared score less twice its kernel weight. A normal's square has 2."""
        spread = self.level * (1 - self.level)
        squares, kernel = 1 / spread - 4, 0.3 / self._window(effective_size(weights)) - 1
        shared = 0.25 / spread - 1  # As if a quarter of the kernel's weight lay in the tail.
        return max((squares + 4 * kernel - 4 * shared) / 2 - 1, 0.0)

    def sandwich_obstacle(self, y: FloatArray, eta: FloatArray, n_terms: int) -> str | None:
        in_window = 2 * self._window(len(y)) * len(y)
        if in_window < max(8 * n_terms, 30):
            return "too few rows lie near the quantile to estimate its density"
        if _on_the_fit(y, eta).sum() - n_terms > 0.1 * in_window or len(np.unique(y)) < 20:
            return "the response has many ties"
        return None

    def inference_caveat(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> str | None:
        beyond = min(self.level, 1 - self.level) * effective_size(weights)
        if beyond >= 3:
            return None
        return f"only about {beyond:.1f} rows lie beyond this quantile. Choose one nearer 0.5."

    def _window(self, n: float) -> float:
        z = special.ndtri(self.level)
        density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        window = (1.96**2 * 1.5 * density**2 / (2 * z * z + 1) / n) ** (1 / 3)
        return float(min(window, 0.9 * self.level, 0.9 * (1 - self.level)))


def _on_the_fit(y: FloatArray, eta: FloatArray) -> BoolArray:
    return np.abs(y - eta) <= 1e-9 * typical_deviation(y) + 1e-13 * np.abs(y)
