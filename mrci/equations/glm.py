"""The quasi-likelihood equations of a GLM, which include least squares."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mrci.arrays import FloatArray
from mrci.core import glm
from mrci.core.blocks import Products, glm_score, glm_variance
from mrci.core.families import Binomial, Family, Gaussian, Poisson
from mrci.core.glm import Curvature, Fit, Linear
from mrci.core.nodes import NORMAL_NODES
from mrci.core.predictions import Prediction
from mrci.core.tracing import Traced, pointwise
from mrci.core.weights import effective_size
from mrci.equations.base import Equation, Factors, Indices, Noise, Pilot
from mrci.models.cell_law import LawColumn
from mrci.models.filled import NormalDesign
from mrci.models.sample import RESPONSE


class GlmEquation(Equation):
    """U = x r, with r = (y - μ) μ'(η) / V(μ), η = x'β + offset and μ = μ(η)."""

    family: Family
    needs_law = False

    def __init__(self, family: Family) -> None:
        self.family = family

    @property
    def label(self) -> str:
        if self.quadratic:
            return "least squares"
        return f"{self.family.name.replace('_', ' ')}, {self.family.link_name} link"

    @property
    def quadratic(self) -> bool:
        return glm.is_least_squares(self.family)

    def factors(self, y: FloatArray, etas: Sequence[FloatArray]) -> Factors:
        score, bend = glm.score_and_curvature(self.family, y, etas[0])
        return [score], [[bend]]

    def pilot(self, design: Linear, y: FloatArray) -> Pilot:
        eta, score_scale, dispersion = glm.null_model(self.family, y)
        return Pilot(design.level(eta), score_scale, dispersion)

    def solve(
        self,
        design: Linear,
        y: FloatArray,
        weights: FloatArray,
        start: FloatArray | None = None,
        offset: FloatArray | None = None,
    ) -> Fit:
        if offset is None:  # This route also looks for separation.
            return glm.fit_glm(self.family, design, y, weights, start)
        return super().solve(design, y, weights, start, offset)

    def fitted(self, eta: FloatArray) -> FloatArray:
        return self.family.mean(eta)

    def expected(self, y: Prediction, indices: Indices) -> list[Products]:
        """r is linear in y, so E r = r(E y, η)."""
        return [indices.scores([glm_score(self.family, y.mean, indices.etas[0])])]

    def expected_factors(self, y: Prediction, etas: Sequence[FloatArray], pilot: Pilot) -> Factors:
        return self.factors(y.law.mean, etas)

    def blurred(self, y: Traced, indices: Indices, noise: Noise) -> tuple[Products, list[Traced]]:
        """With z standard normal, η = η̂ + s z and E[y | z] = ŷ + f z, where f follows V(ŷ).

        By Stein's lemma Cov(x, r) = a E[z r] + c V(ŷ) ∂r/∂y for constant vectors a and c, so those
        two columns (n,) span it.
        """
        family, (eta,) = self.family, indices.etas
        if self.quadratic or not family.keeps_range:  # Nodes could leave the link's range.
            return indices.scores([glm_score(family, y, eta)]), []
        sd, follows, others = noise.eta.sqrt(), Traced(0.0), []
        if noise.shared is not None and noise.typical is not None:
            variance = glm_variance(family, y)
            follows = variance * (noise.shared / (noise.typical * sd))
            if not family.canonical:  # Times the score's slope in y, and free of y's units.
                usual = np.abs(y.value).mean(keepdims=True)
                high, low = (glm_score(family, Traced(at), eta) for at in (usual[0], 0.0))
                unit = family.variance(usual)[0] if family.has_dispersion else usual[0]
                variance *= (high - low) / unit
            others = [variance]
        score, tilted = self._over_nodes(y, follows, eta, sd)
        return indices.scores([score]), [tilted, *others]

    def law_columns(self, sources: frozenset[str]) -> list[LawColumn]:
        """A count, or a positive response, enters by its logarithm."""
        if isinstance(self.family, Gaussian | Binomial):
            return super().law_columns(sources)
        return [LawColumn(RESPONSE, sources, shift=0.0 if self.family.has_dispersion else 1.0)]

    def over_normal_design(
        self, y: FloatArray | Traced, design: NormalDesign, coef: Traced
    ) -> Products:
        """E U = x̂ E r + Cov(x, η) E[z r] / s, for η = η̂ + s z. In least squares E[z r] = -s."""
        eta, (covariance, variance) = design.mean.times(coef), design.covariance(coef)
        known = y if isinstance(y, Traced) else Traced(y)
        if self.quadratic:
            return Products((design.mean, known - eta), (covariance, Traced(-1.0)))
        if self.family.keeps_range:
            sd = (variance + 1e-12).sqrt()
        else:  # Nodes could leave the link's range, so this takes r as linear near η̂.
            sd = Traced(1e-4 * np.abs(eta.value) + 1e-12)
        score, tilted = self._over_nodes(known, Traced(0.0), eta, sd)
        return Products((design.mean, score), (covariance, tilted / sd))

    def _over_nodes(self, y: Traced, follows: Traced, eta: Traced, sd: Traced) -> list[Traced]:
        """E r and E z r, where r is at (y + follows z, eta + sd z) for a standard normal z."""
        sums = np.zeros((3, 3, len(eta.value)))
        for z, mass in NORMAL_NODES:
            at = eta.value + sd.value * z
            parts = glm.score_and_curvature(self.family, y.value + follows.value * z, at)
            for total, part in zip(sums, (*parts, glm.score_slope(self.family, at)), strict=True):
                total += np.array([[mass], [mass * z], [mass * z * z]]) * part
        score, bend, slope = sums
        inputs = (y, slope), (follows, slope[1:]), (eta, -bend), (sd, -bend[1:])
        return [pointwise(score[k], *((each, own[k]) for each, own in inputs)) for k in range(2)]

    def information(self, eta: FloatArray) -> Curvature:
        return glm.information(self.family, eta)

    def extra_noise(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> float:
        """(kurtosis - 3) / 2, less the two standard errors that chance gives normal residuals."""
        chance = 2 * np.sqrt(24 / effective_size(weights))
        return max((self._shape(y, eta, weights)[1] - 3 - chance) / 2, 0.0)

    def inference_caveat(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> str | None:
        skewness, size = abs(self._shape(y, eta, weights)[0]), effective_size(weights)
        if skewness < 2 or size > 80 * skewness**2:
            return None
        advice = "Look for outliers; or model the logarithm, or the median with quantile=0.5."
        if np.isin(y, (0, 1)).all():
            if not self.family.has_dispersion:  # Rare events are skewed, as the family expects.
                return None
            advice = 'The response is 0 or 1, and one of them is rare: pass family="binomial".'
        elif isinstance(self.family, Poisson):
            advice = 'Look for outliers; or allow for them with family="negative_binomial".'
        return (
            f"the residuals have a skewness of {skewness:.1f}, on an effective {size:,.0f} rows. "
            "A few large values decide the fit and more may be among the missing, so 95% limits "
            f"can cover nearer 90%. {advice}"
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
