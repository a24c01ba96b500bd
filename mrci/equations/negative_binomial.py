"""The likelihood equations of overdispersed counts, with their dispersion as a parameter."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrci.arrays import FloatArray
from mrci.core import glm, laws
from mrci.core import negative_binomial as counts
from mrci.core import traced_algebra as algebra
from mrci.core.families import NegativeBinomial
from mrci.core.glm import Curvature, Fit, Linear
from mrci.core.parts import Factors
from mrci.core.predictions import Prediction
from mrci.core.tracing import Traced
from mrci.equations.base import Pilot
from mrci.equations.glm import GlmEquation
from mrci.equations.likelihood import THREE_NODES, Average, LikelihoodEquation
from mrci.models.cell_law import LawColumn


class NegativeBinomialEquation(LikelihoodEquation):
    """Var y = μ + alpha μ². The indices are the linear predictor and alpha."""

    extra = ("alpha",)
    auxiliary_title = "Dispersion"
    stops_at_zero = True

    def __init__(self, model: NegativeBinomial) -> None:
        self.model = model

    @property
    def label(self) -> str:
        return f"negative binomial, {self.model.link_name} link"

    @property
    def ratio_name(self) -> str | None:
        return "Rate ratio" if self.model.link_name == "log" else None

    @property
    def fitted_family(self) -> NegativeBinomial:
        return self.model

    def fitted(self, eta: FloatArray) -> FloatArray:
        return self.model.mean(eta)

    def factors(self, y: FloatArray, etas: Sequence[FloatArray]) -> Factors:
        return counts.factors(self.model, y, None, etas[0], float(etas[1][0]))

    def pilot(self, design: Linear, y: FloatArray) -> Pilot:
        """The complete cases' own fit, since the likelihood is not concave far from it."""
        fit = self.solve(design, y, np.full(len(y), 1 / len(y)))
        eta, score_scale, _ = glm.null_model(replace(self.model, alpha=fit.coef[-1]), y)
        is_usable = fit.converged and fit.separated is None
        return Pilot(fit.coef if is_usable else np.append(design.level(eta), 0.0), score_scale)

    def solve(
        self,
        design: Linear,
        y: FloatArray,
        weights: FloatArray,
        start: FloatArray | None = None,
        offset: FloatArray | None = None,
    ) -> Fit:
        return counts.fit_negative_binomial(self.model, design, y, weights, offset)

    def at_estimate(
        self, y: FloatArray, etas: Sequence[FloatArray], weights: FloatArray
    ) -> Factors:
        """Where alpha is held at 0 its score is centred, so that its standard error still says
        how much overdispersion could have been missed."""
        (score, of_alpha), bends = self.factors(y, etas)
        return [score, of_alpha - (etas[1][0] <= 0) * (weights @ of_alpha)], bends

    def limits(
        self, values: FloatArray, margins: FloatArray, y: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Alpha's standard error grows about as alpha + 1 / μ does, so its limits are made for
        the logarithm of that sum, with μ the mean count. Unlike log alpha, it is finite at 0."""
        low, high = super().limits(values, margins, y, weights)
        size = values[-1] + 1 / max(float(weights @ y), _LEAST_MEAN)
        with np.errstate(over="ignore"):
            steps = size * np.expm1(np.array([-1, 1]) * margins[-1] / size)
        low[-1], high[-1] = np.maximum(values[-1] + steps, 0)
        return low, high

    def information(self, eta: FloatArray) -> Curvature:
        """Between the Poisson's μ and the constant that overdispersed large counts have."""
        return glm.information(replace(self.model, alpha=1.0), eta)

    def law_columns(self, sources: frozenset[str]) -> list[LawColumn]:
        return GlmEquation(self.model).law_columns(sources)

    def traced_factors(self, y: Prediction, etas: Sequence[Traced]) -> list[Traced]:
        if y.chances is None:
            return counts.scores(self.model, *_mean_and_spread(y), *etas)
        each = [(p, counts.scores(self.model, value, None, *etas)) for p, value in y.nodes()]
        return [algebra.total(p * scores[j] for p, scores in each) for j in range(2)]

    def expected_factors(self, y: Prediction, etas: Sequence[FloatArray], pilot: Pilot) -> Factors:
        if y.chances is not None:
            return super().expected_factors(y, etas, pilot)
        mean, spread = _mean_and_spread(y)
        own = None if spread is None else spread.value
        return counts.factors(self.model, mean.value, own, etas[0], float(etas[1][0]))

    def law_from(self, y: Prediction, variance: Traced, average: Average) -> Prediction:
        mean = y.mean.clip(_LEAST_MEAN, np.inf)
        return Prediction.of_counts(mean, (variance - average(mean)) / average(mean * mean))

    def summaries(self, y: Prediction) -> list[Traced]:
        return [y.mean]

    def given_nodes(
        self, y: Prediction, covariances: Sequence[Sequence[Traced]], average: Average
    ) -> list[list[Prediction]]:
        """E[y | z] is E y times exp(f z) over its mean, and the spread that this explains is taken
        from the rest."""
        mean, spread = _mean_and_spread(y)
        assert spread is not None
        found, masses = [], [mass for _, mass in THREE_NODES]
        for (covariance,) in covariances:
            raised = [(covariance / average(mean) * z).exp() for z, _ in THREE_NODES]
            first = algebra.total(r * mass for r, mass in zip(raised, masses, strict=True))
            second = algebra.total(r * r * mass for r, mass in zip(raised, masses, strict=True))
            left = (spread + 1.0) * first * first / second - 1.0
            found.append([Prediction.of_counts(mean * (r / first), left) for r in raised])
        return found

    def extra_noise(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> float:
        return self._at_rough_alpha(y, eta, weights).extra_noise(y, eta, weights)

    def inference_caveat(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> str | None:
        return self._at_rough_alpha(y, eta, weights).inference_caveat(y, eta, weights)

    def _at_rough_alpha(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> GlmEquation:
        alpha = max(counts.rough_alpha(y, self.model.mean(eta), weights), 0.0)
        return GlmEquation(replace(self.model, alpha=alpha))


_LEAST_MEAN = 1e-8  # A regressor can predict a negative count.


def _mean_and_spread(y: Prediction) -> tuple[Traced, Traced | None]:
    """The negative binomial with the law's mean and variance; no spread for a known count."""
    law = y.law
    if isinstance(law, laws.PointMass):
        return y.mean, None
    if isinstance(law, laws.PoissonLaw):
        return y.mean, Traced(0.0)
    if isinstance(law, laws.NegativeBinomialLaw):
        return y.mean, y.log_dispersion.exp()
    mean = y.mean.clip(_LEAST_MEAN, np.inf)
    return mean, ((y.variance - mean) / (mean * mean)).clip(0, np.inf)
