"""The equations of a linear quantile regression."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special, stats

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Products
from mrci.core.conformal_quantile import weighted_quantiles
from mrci.core.glm import Fit, Linear
from mrci.core.predictions import Prediction
from mrci.core.quantile import fit_quantile, rough_fit, typical_deviation
from mrci.core.tracing import Traced, pointwise
from mrci.core.weights import effective_size
from mrci.equations.base import Equation, Factors, Indices, Noise, Pilot
from mrci.models.filled import NormalDesign
from mrci.thresholds import THRESHOLDS


@dataclass(frozen=True)
class QuantileEquation(Equation):
    """U = x r, with r = level - 1(y < η) and η = x'β + offset."""

    level: float
    # With a normal design: the noise added to y - η, and the least over which slopes are taken.
    blur: float = 0.0
    window: float = 0.0
    is_smooth = False

    @property
    def label(self) -> str:
        return f"quantile {self.level:g}"

    def factors(self, y: FloatArray, etas: Sequence[FloatArray]) -> Factors:
        return [np.where(_on_the_fit(y, etas[0]), 0.0, self.level - (y < etas[0]))], [[0.0]]

    def pilot(self, design: Linear, y: FloatArray) -> Pilot:
        coef, spread = rough_fit(design, y, self.level)
        return Pilot(coef, 1.0, spread, blur=spread * len(y) ** (-1 / 3))

    def solve(
        self,
        design: Linear,
        y: FloatArray,
        weights: FloatArray,
        start: FloatArray | None = None,
        offset: FloatArray | None = None,
    ) -> Fit:
        return fit_quantile(design, y, weights, self.level, offset)

    def expected(self, y: Prediction, indices: Indices) -> list[Products]:
        """E r = level - P(y < η)."""
        law, (eta,) = y.law, indices.etas
        factors = [Traced(self.level) - y.below(eta)]
        if law.on_integers:  # The quantile sits on a jump, and both of its sides must be right.
            sides = law.cdf(eta.value - 0.5) + law.cdf(eta.value + 0.5)
            factors.append(Traced(2 * self.level - sides))
        return [indices.scores([factor]) for factor in factors]

    def expected_factors(self, y: Prediction, etas: Sequence[FloatArray], pilot: Pilot) -> Factors:
        below, density = y.law.cdf_and_density(etas[0], pilot.blur)
        return [self.level - below], [[density + 1e-9 / pilot.loss_scale]]

    def blurred(self, y: Traced, indices: Indices, noise: Noise) -> tuple[Products, list[Traced]]:
        """y - η is normal, and by Stein's lemma Cov(x, r) is a vector times its density at 0."""
        gap, variance = y - indices.etas[0], noise.residual
        height = (gap * gap / (variance * -2.0)).exp()
        return self.expected(Prediction.normal(y, variance), indices)[0], [height]

    def over_normal_design(self, y: FloatArray, design: NormalDesign, coef: Traced) -> Products:
        """E U = x̂ (level - Φ(d)) - Cov(x, η) φ(d) / s; d = (η̂ - y) / s, s² = Var(η) + blur²."""
        eta, (covariance, variance) = design.mean.times(coef), design.covariance(coef)
        gap, sd = eta.value - y, np.sqrt(variance.value + self.blur**2)
        wide = (sd**4 + self.window**4) ** 0.25
        d, height = gap / wide, stats.norm.pdf(gap / wide) / wide
        turn = height * d / wide
        score = pointwise(self.level - special.ndtr(gap / sd), (eta, -height), (variance, turn / 2))
        bend = -height * (d * d - 1) / (2 * wide * wide)
        slope = pointwise(-stats.norm.pdf(gap / sd) / sd, (eta, turn), (variance, bend))
        return Products((design.mean, score), (covariance, slope))

    def smoothed(
        self, y: FloatArray, eta: FloatArray, weights: FloatArray
    ) -> tuple[Equation, Equation]:
        """The blur is a share of the residuals' local spread that shrinks as n^(-1/3).

        The sandwich takes its slopes in a normal kernel as wide as Powell's.
        """
        quantile, reach = weighted_quantiles(y - eta, weights), min(self.level, 1 - self.level) / 2
        levels = np.array([self.level - reach, self.level + reach])
        spread = np.diff([quantile(each) for each in levels])[0] / np.diff(special.ndtri(levels))[0]
        spread = max(spread, 0.01 * typical_deviation(y))
        blur = float(THRESHOLDS.quantile_blur * spread * weights.sum() ** (-1 / 3))
        reach = self._window(effective_size(weights))
        window = (quantile(self.level + reach) - quantile(self.level - reach)) / np.sqrt(5)
        return replace(self, blur=blur), replace(self, blur=blur, window=float(window))

    def at_estimate(
        self, y: FloatArray, etas: Sequence[FloatArray], weights: FloatArray
    ) -> Factors:
        """b is Powell's density estimate: Epanechnikov's kernel in Hall and Sheather's window."""
        residuals = y - etas[0]
        window = self._window(effective_size(weights))
        order = np.argsort(residuals)
        levels = [self.level - window, self.level + window]
        low, high = np.interp(levels, np.cumsum(weights[order]), residuals[order])
        density = 0.75 * np.maximum(1 - (residuals / (high - low)) ** 2, 0) / (high - low)
        return self.factors(y, etas)[0], [[density]]

    def extra_noise(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> float:
        """A row adds its squared score less twice its kernel weight. A normal's square has 2."""
        spread = self.level * (1 - self.level)
        squares, kernel = 1 / spread - 4, 0.3 / self._window(effective_size(weights)) - 1
        shared = 0.25 / spread - 1  # As if a quarter of the kernel's weight lay in the tail.
        return max((squares + 4 * kernel - 4 * shared) / 2 - 1, 0.0)

    def sandwich_obstacle(self, y: FloatArray, eta: FloatArray, n_terms: int) -> str | None:
        in_window = 2 * self._window(len(y)) * len(y)
        if in_window < max(THRESHOLDS.near_quantile_per_term * n_terms, THRESHOLDS.near_quantile):
            return "too few rows lie near the quantile to estimate its density"
        tied = (_on_the_fit(y, eta).sum() - n_terms) / in_window
        if tied > THRESHOLDS.tied_share or len(np.unique(y)) < THRESHOLDS.distinct_responses:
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
