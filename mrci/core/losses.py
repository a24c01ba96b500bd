"""Losses. Each has a score x r(y, eta), and knows the expectation of r under a law."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from mrci.arrays import BoolArray, FloatArray
from mrci.core import glm
from mrci.core.families import Family
from mrci.core.glm import Curvature, Fit, Linear
from mrci.core.laws import Law
from mrci.core.quantile import fit_quantile, rough_fit
from mrci.core.weights import effective_size


@dataclass(frozen=True)
class Pilot:
    """A start and the sizes of things, from the complete cases."""

    coef: FloatArray
    score_scale: float
    loss_scale: float
    blur: float = 0.0


class Loss(ABC):
    # Whether the expected score needs the whole law rather than its mean.
    needs_law: ClassVar[bool] = False
    # Whether beta_k uses complete cases' observed scores rather than their expected ones.
    keeps_observed: ClassVar[bool] = True
    # How far the sandwich allows for a row's leverage among the moments.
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
    def expected(self, law: Law, eta: FloatArray) -> list[FloatArray]:
        """E r, then any companions that must be balanced with it."""

    @abstractmethod
    def derivatives(self, law: Law, eta: FloatArray, pilot: Pilot) -> tuple[FloatArray, Curvature]:
        """E r and minus its slope in `eta`, smooth enough for Newton's method."""

    @abstractmethod
    def sandwich_parts(
        self, y: FloatArray, eta: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, Curvature, Curvature]:
        """For each row: r, minus its slope, and its weight in the hat matrix."""

    def sandwich_obstacle(self, y: FloatArray, eta: FloatArray, n_terms: int) -> str | None:
        """Why the sandwich cannot be trusted for this fit, if it cannot."""
        return None

    def inference_caveat(self, weights: FloatArray) -> str | None:
        """Why no method's standard errors can be trusted on so few rows, if they cannot."""
        return None

    def impossible(self, fitted: FloatArray) -> BoolArray:
        return np.zeros(len(fitted), dtype=bool)


@dataclass(frozen=True)
class GlmLoss(Loss):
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

    def expected(self, law: Law, eta: FloatArray) -> list[FloatArray]:
        return [glm.score_and_curvature(self.family, law.mean, eta)[0]]

    def derivatives(self, law: Law, eta: FloatArray, pilot: Pilot) -> tuple[FloatArray, Curvature]:
        return glm.score_and_curvature(self.family, law.mean, eta)

    def sandwich_parts(
        self, y: FloatArray, eta: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, Curvature, Curvature]:
        return *glm.score_and_curvature(self.family, y, eta), glm.information(self.family, eta)


@dataclass(frozen=True)
class CheckLoss(Loss):
    level: float
    needs_law = True
    keeps_observed = False
    leverage_power = 1.0  # The density estimate adds noise that z limits would otherwise ignore.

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

    def expected(self, law: Law, eta: FloatArray) -> list[FloatArray]:
        expected = [self.level - law.cdf_below(eta)]
        if law.on_integers:  # The quantile sits on a jump, and both of its sides must be right.
            expected.append(2 * self.level - law.cdf(eta - 0.5) - law.cdf(eta + 0.5))
        return expected

    def derivatives(self, law: Law, eta: FloatArray, pilot: Pilot) -> tuple[FloatArray, Curvature]:
        below, density = law.cdf_and_density(eta, pilot.blur)
        return self.level - below, density + 1e-9 / pilot.loss_scale

    def sandwich_parts(
        self, y: FloatArray, eta: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, Curvature, Curvature]:
        """Powell's estimate of the density: Epanechnikov's kernel, Hall and Sheather's window."""
        residuals = y - eta
        window = self._window(effective_size(weights))
        order = np.argsort(residuals)
        levels = [self.level - window, self.level + window]
        low, high = np.interp(levels, np.cumsum(weights[order]), residuals[order])
        width = high - low
        density = 0.75 * np.maximum(1 - (residuals / width) ** 2, 0) / width
        score = np.where(_on_the_fit(residuals), 0.0, self.level - (residuals < 0))
        return score, density, 1.0

    def sandwich_obstacle(self, y: FloatArray, eta: FloatArray, n_terms: int) -> str | None:
        in_window = 2 * self._window(len(y)) * len(y)
        if in_window < max(8 * n_terms, 30):
            return "too few rows lie near the quantile to estimate its density"
        if _on_the_fit(y - eta).sum() - n_terms > 0.1 * in_window or len(np.unique(y)) < 20:
            return "the response has many ties"
        return None

    def inference_caveat(self, weights: FloatArray) -> str | None:
        beyond = min(self.level, 1 - self.level) * effective_size(weights)
        if beyond >= 3:
            return None
        return f"only about {beyond:.1f} rows lie beyond this quantile. Choose one nearer 0.5."

    def _window(self, n: float) -> float:
        z = special.ndtri(self.level)
        density = np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
        window = (1.96**2 * 1.5 * density**2 / (2 * z * z + 1) / n) ** (1 / 3)
        return float(min(window, 0.9 * self.level, 0.9 * (1 - self.level)))


def _on_the_fit(residuals: FloatArray) -> BoolArray:
    return np.abs(residuals) <= 1e-7 * np.abs(residuals).mean()
