"""GLMs as working models, fitted on arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mrci.arrays import FloatArray
from mrci.core import families, glm, laws, negative_binomial
from mrci.core.blocks import Moving, Products, glm_score, glm_variance, root, weighted_sum
from mrci.core.families import Family
from mrci.core.glm import Fit
from mrci.core.linalg import gram, inverse_of
from mrci.core.predictions import Prediction
from mrci.core.tracing import Pull, Traced, deferred, derived
from mrci.errors import MrciError, counted
from mrci.models import statsmodels_view
from mrci.models.base import Cases, Fitted, Parameters, WorkingModel
from mrci.models.sample import Sample


@dataclass(frozen=True, eq=False)
class GlmModel(WorkingModel):
    family: Family
    empirical: bool = False
    is_summed: bool = False  # Whether the equation sums over a law of counts exactly.

    @property
    def kind(self) -> str:
        words = [self.family.name.replace("_", " "), self.family.link_name]
        return ", ".join(words + ["empirical errors"] * self.empirical)

    @property
    def has_density(self) -> bool:
        return self.family.has_dispersion and not self.empirical

    @property
    def estimates_alpha(self) -> bool:
        return isinstance(self.family, families.NegativeBinomial) and self.family.alpha is None

    def fit(self, cases: Cases, start: FittedGlm | None = None) -> FittedGlm:
        rows, y, family = cases.rows, cases.responses, self.family
        design = rows.linear(self.predictors)
        coef = start.fit.coef if start and start.fit.converged else None
        if isinstance(family, families.NegativeBinomial) and self.estimates_alpha:
            fit = negative_binomial.fit_negative_binomial(family, design, y, cases.shares)
            fit, family = replace(fit, coef=fit.coef[:-1]), replace(family, alpha=fit.coef[-1])
        elif glm.is_least_squares(family):
            fit = glm.fit_least_squares(design, y, cases.shares, cases.cross(self.predictors))
        else:
            fit = glm.fit_glm(family, design, y, cases.shares, coef)
        free = cases.free_directions(self.predictors)
        fit = replace(fit, coef=self.predictors.basis.settle(fit.coef, free))
        if self.mean_only or not family.has_dispersion:
            return FittedGlm(self, fit, family)
        mean = family.mean(design.eta(fit.coef))
        squares = (y - mean) ** 2
        squares *= self.inflation(cases).value / family.variance(mean)
        spread = self.fit_dispersion(cases, squares)
        errors = None
        if self.empirical:
            sd = np.exp(self.log_dispersion(rows, Traced(spread.coef)).value / 2)
            errors = laws.Errors.of((y - mean) / sd, cases.shares)
        fit = replace(fit, converged=fit.converged and spread.converged)
        return FittedGlm(self, fit, family, spread.coef, errors)

    def inflation(self, cases: Cases) -> Traced:
        """Makes up for the residuals' lost degrees of freedom. The lightest unit counts once."""
        count, rank = cases.weights.dot(cases.chosen), self.predictors.rank
        return count / (count - rank) if count.value > rank + 1 else count

    def sandwich_obstacle(self, needs_law: bool) -> str | None:
        smooth = not needs_law or self.has_density or self.target.support is not None
        return None if smooth or self.is_summed else f"{self.label} has a law with jumps"


@dataclass(frozen=True, eq=False)
class FittedGlm(Fitted):
    model: GlmModel
    fit: Fit
    family: Family
    spread: FloatArray | None = None
    errors: laws.Errors | None = None

    def predict(self, sample: Sample, parameters: Parameters | None = None) -> Prediction:
        model, family, support = self.model, self.family, self.model.target.support
        parameters = parameters or Parameters(Traced(self.fit.coef), Traced(self.spread))
        mean = self._mean(sample, parameters.coef)
        if model.target.selects:
            # Only the log and identity links can leave the range, and only on rows not fitted.
            mean = mean if family.keeps_range else mean.clip(0, 1)
        else:
            self._require_possible(mean.value)
        if support is not None and not model.target.selects:
            chances = derived(
                np.array([1 - mean.value, mean.value]),
                [mean],
                lambda bar: [(mean, bar[:, 1] - bar[:, 0])],
            )
            return Prediction.of_levels(support, chances)
        if model.mean_only or model.target.selects:
            return Prediction.known(mean)
        if alpha := getattr(family, "alpha", None):
            is_traced = parameters.spread is not None and parameters.spread.live
            own = parameters.spread.exp() if parameters.spread and is_traced else Traced(alpha)
            return Prediction.of_counts(mean, own)
        if self.spread is None or parameters.spread is None:
            return Prediction(family.law(mean.value, None), mean)
        log_dispersion = model.log_dispersion(sample, parameters.spread)
        dispersion = np.exp(log_dispersion.value)
        if self.errors is not None:
            return Prediction(laws.Residuals(mean.value, np.sqrt(dispersion), self.errors), mean)
        return Prediction(family.law(mean.value, dispersion), mean, log_dispersion)

    def _mean(self, sample: Sample, coef: Traced) -> Traced:
        family, design = self.family, sample.moving(self.model.predictors)
        mean = sample.remember(self, lambda: family.mean(design.eta(self.fit.coef)))

        def trace() -> Pull:
            if glm.is_least_squares(family):
                return partial(design.pull, coef)
            if family.canonical:
                slope = family.variance(mean)
            else:
                slope = glm.mean_slope(family, design.eta(self.fit.coef))
            return lambda bar: design.pull(coef, np.multiply(bar, slope, out=bar))

        return deferred(mean, [design, coef], trace)

    def _require_possible(self, mean: FloatArray) -> None:
        impossible = self.family.impossible(mean) | np.isinf(mean)
        if impossible.any():
            raise MrciError(
                f"{self.model.label} gives an impossible mean ({mean[impossible][0]:g}) in "
                f"{counted(impossible.sum(), 'row')}. Give this model a link that keeps to the "
                f'range, as in mrci.glm(..., link="{self.family.default_link.__name__.lower()}"), '
                "and look for extreme values in its columns."
            )

    def parameters(self, cases: Cases) -> Parameters:
        if self.model.estimates_alpha and (alpha := getattr(self.family, "alpha", None)):
            values = np.append(self.fit.coef, alpha)
            both = deferred(values, [cases.weights], partial(self._with_alpha, cases, alpha))
            return Parameters(both[:-1], both[-1].log())  # type: ignore[index]
        coef = deferred(self.fit.coef, [cases.weights], partial(self._coefficients, cases))
        if self.spread is None:
            return Parameters(coef)
        spread = deferred(self.spread, [cases.weights], partial(self._spread, cases, coef))
        return Parameters(coef, spread)

    def _coefficients(self, cases: Cases) -> Pull:
        predictors, family, coef = self.model.predictors, self.family, Traced(self.fit.coef)
        design, mean = cases.sample.moving(predictors), self._mean(cases.sample, coef)
        if family.canonical:  # Then the mean, which is at hand, gives everything.
            score = cases.y - mean
        else:
            score = glm_score(family, cases.y, design.times(coef))
        slope, free = self._curvature(cases, design, mean.value), cases.free_directions(predictors)
        inverse = predictors.basis.settle(inverse_of(slope), free)
        return root([weighted_sum(Products((design, score)), cases.weights, cases.chosen)], inverse)

    def _with_alpha(self, cases: Cases, alpha: float) -> Pull:
        """Of a negative binomial's coefficients and then its alpha."""
        predictors, family = self.model.predictors, self.family
        assert isinstance(family, families.NegativeBinomial)
        design, axes = cases.sample.moving(predictors), np.eye(predictors.rank + 1)
        eta, weights = design.times(Traced(self.fit.coef)), cases.weights.value * cases.chosen
        factors = negative_binomial.factors(family, cases.y.value, None, eta.value, alpha)
        inverse = inverse_of(negative_binomial.totals(design, factors, weights)[1])
        inverse[:-1] = predictors.basis.settle(inverse[:-1], cases.free_directions(predictors))
        score, of_alpha = negative_binomial.scores(family, cases.y, None, eta, Traced(alpha))
        scores = Products((design.mapped(axes[:-1]), score), (Moving(axes[-1]), of_alpha))
        return root([weighted_sum(scores, cases.weights, cases.chosen)], inverse)

    def _curvature(self, cases: Cases, design: Moving, mean: FloatArray) -> FloatArray:
        family, weights = self.family, cases.weights.value * cases.chosen
        if glm.is_least_squares(family):
            return cases.cross(self.model.predictors) * weights.sum()
        if family.canonical:
            return gram(design.x, weights * family.variance(mean))
        eta = design.eta(self.fit.coef)
        return gram(design.x, weights * glm.score_and_curvature(family, cases.y.value, eta)[1])

    def _spread(self, cases: Cases, coef: Traced) -> Pull:
        model, sample = self.model, cases.sample
        assert self.spread is not None
        mean = self._mean(sample, coef)
        residual, design = cases.y - mean, model.spread_design(sample)
        variance = model.log_dispersion(sample, Traced(self.spread)).exp() / model.inflation(cases)
        if not isinstance(self.family, families.Gaussian):
            variance *= glm_variance(self.family, mean)
        ratio = residual * residual / variance
        slope = gram(design.x, cases.weights.value * cases.chosen * ratio.value)
        scores = Products((design, ratio - 1.0))
        return root([weighted_sum(scores, cases.weights, cases.chosen)], inverse_of(slope))

    def exposed(self, cases: Cases) -> Any:
        return statsmodels_view.glm_results(self.model, self.family, self.fit.coef, cases)
