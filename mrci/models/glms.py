"""GLMs as working models, fitted on arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrci.arrays import FloatArray
from mrci.core import families, glm, laws
from mrci.core.equations import Moving, Products, Sum, glm_mean, glm_score, glm_variance, root
from mrci.core.families import Family
from mrci.core.glm import Fit
from mrci.core.linalg import gram, solve
from mrci.core.predictions import Prediction
from mrci.core.tracing import Traced, derived
from mrci.errors import MrciError, counted
from mrci.models import statsmodels_view
from mrci.models.base import Cases, Fitted, Parameters, WorkingModel
from mrci.models.sample import Sample


@dataclass(frozen=True, eq=False)
class GlmModel(WorkingModel):
    family: Family
    empirical: bool = False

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
            fit, family = glm.fit_negative_binomial(family, design, y, cases.shares, coef)
        else:
            fit = glm.fit_glm(family, design, y, cases.shares, coef)
        free = rows.free_directions(self.predictors)
        fit = replace(fit, coef=self.predictors.basis.settle(fit.coef, free))
        if self.mean_only or not family.has_dispersion:
            return FittedGlm(self, fit, family)
        mean = family.mean(design.eta(fit.coef))
        squares = (y - mean) ** 2 / family.variance(mean) * self.inflation(cases).value
        spread = self.fit_dispersion(cases, squares)
        errors = None
        if self.empirical:
            sd = np.exp(self.log_dispersion(rows, Traced(spread.coef)).value / 2)
            errors = laws.Errors.of((y - mean) / sd, cases.shares)
        fit = replace(fit, converged=fit.converged and spread.converged)
        return FittedGlm(self, fit, family, spread.coef, errors)

    def inflation(self, cases: Cases) -> Traced:
        """Makes up for the residuals' lost degrees of freedom. The lightest unit counts once."""
        count, rank = cases.weights.dot(cases.chosen.astype(float)), self.predictors.rank
        return count / (count - rank) if count.value > rank + 1 else count

    def sandwich_obstacle(self, needs_law: bool) -> str | None:
        smooth = not needs_law or self.has_density or self.target.support is not None
        return None if smooth else f"{self.label} has a law with jumps"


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
        mean = glm_mean(family, sample.moving(model.predictors).times(parameters.coef))
        if model.target.selects:
            # Only the log and identity links can leave the range, and only on rows not fitted.
            mean = mean if family.keeps_range else mean.clip(0, 1)
        else:
            self._require_possible(mean.value)
        if support is not None:
            chances = derived(
                np.array([1 - mean.value, mean.value]),
                [mean],
                lambda bar: [(mean, bar[:, 1] - bar[:, 0])],
            )
            return Prediction.of_levels(support, chances)
        if model.mean_only or model.target.selects:
            return Prediction.known(mean)
        if self.spread is None or parameters.spread is None:
            return Prediction(family.law(mean.value, None), mean)
        log_dispersion = model.log_dispersion(sample, parameters.spread)
        dispersion = np.exp(log_dispersion.value)
        if self.errors is not None:
            return Prediction(laws.Residuals(mean.value, np.sqrt(dispersion), self.errors), mean)
        return Prediction(family.law(mean.value, dispersion), mean, log_dispersion)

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
        coef = self._coefficients(cases)
        return Parameters(coef, None if self.spread is None else self._spread(cases, coef))

    def _coefficients(self, cases: Cases) -> Traced:
        predictors, family = self.model.predictors, self.family
        design, weights = cases.sample.moving(predictors), cases.weights.value * cases.chosen
        eta = design.times(Traced(self.fit.coef))
        terms, profiled = (
            [(design, glm_score(family, cases.y, eta))],
            np.zeros((predictors.rank,) * 2),
        )
        alpha = getattr(family, "alpha", 0.0)
        if self.model.estimates_alpha and alpha > 1e-4:  # Below that it is on its boundary.
            score, bend, cross = glm.size_derivatives(alpha, cases.y.value, family.mean(eta.value))
            shared = (weights * cross * glm.mean_slope(family, eta.value)) @ design.x
            along = -shared / (weights @ bend)
            terms.append((Moving(np.tile(along, (len(score), 1))), Traced(score)))
            profiled = np.outer(along, shared)

        def inverse() -> FloatArray:
            curvature = glm.score_and_curvature(family, cases.y.value, eta.value)[1]
            whole = solve(gram(design.x, weights * curvature) - profiled, np.eye(predictors.rank))
            return predictors.basis.settle(whole, cases.rows.free_directions(predictors))

        return root(self.fit.coef, [Sum(cases.weights, cases.chosen, Products(*terms))], inverse)

    def _spread(self, cases: Cases, coef: Traced) -> Traced:
        model, sample = self.model, cases.sample
        assert self.spread is not None
        mean = glm_mean(self.family, sample.moving(model.predictors).times(coef))
        residual, design = cases.y - mean, model.spread_design(sample)
        dispersion = model.log_dispersion(sample, Traced(self.spread)).exp()
        variance = glm_variance(self.family, mean) * (dispersion / model.inflation(cases))
        ratio = residual * residual / variance
        weights = cases.weights.value * cases.chosen * ratio.value
        return root(
            self.spread,
            [Sum(cases.weights, cases.chosen, Products((design, ratio - 1.0)))],
            lambda: solve(gram(design.x, weights), np.eye(design.x.shape[1])),
        )

    def exposed(self, cases: Cases) -> Any:
        return statsmodels_view.glm_results(self.model, self.family, self.fit.coef, cases)
