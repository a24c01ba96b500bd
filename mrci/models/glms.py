"""GLMs as working models, fitted on arrays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrci.arrays import FloatArray
from mrci.core import families, laws
from mrci.core.families import Family
from mrci.core.glm import Fit, fit_glm, fit_negative_binomial, score_and_curvature
from mrci.core.linalg import gram, solve
from mrci.core.multinomial import class_chances, fit_multinomial, scores_and_curvature
from mrci.errors import MrciError, counted
from mrci.models import statsmodels_view
from mrci.models.base import Parametric, WorkingModel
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

    def fit(self, sample: Sample, start: FittedGlm | None = None) -> FittedGlm:
        rows = self.target.rows(sample)
        design, y, family = rows.linear(self.predictors), self.target.codes(rows), self.family
        coef = start.fit.coef if start and start.fit.converged else None
        if isinstance(family, families.NegativeBinomial) and family.alpha is None:
            fit, family = fit_negative_binomial(family, design, y, coef)
        else:
            fit = fit_glm(family, design, y, start=coef)
        fit = replace(fit, coef=self.predictors.basis.settle(fit.coef, design.x))
        if not family.has_dispersion:
            return FittedGlm(self, fit, family)
        mean = family.mean(design.eta(fit.coef))
        squares = (y - mean) ** 2 / family.variance(mean) * self.inflation(rows)
        spread = self.fit_dispersion(rows, squares)
        residuals = None
        if self.empirical:
            residuals = np.sort((y - mean) / np.sqrt(self.dispersion(rows, spread.coef)))
            residuals -= residuals.mean()
        fit = replace(fit, converged=fit.converged and spread.converged)
        return FittedGlm(self, fit, family, spread.coef, residuals)

    def inflation(self, rows: Sample) -> float:
        """Makes up for the residuals' lost degrees of freedom."""
        return len(rows) / max(len(rows) - self.predictors.rank, 1)

    def sandwich_obstacle(self, needs_law: bool) -> str | None:
        smooth = not needs_law or self.has_density or self.target.support is not None
        return None if smooth else f"{self.label} has a law with jumps"


@dataclass(frozen=True, eq=False)
class FittedGlm(Parametric):
    model: GlmModel
    fit: Fit
    family: Family
    log_dispersion: FloatArray | None = None
    residuals: FloatArray | None = None

    def mean(self, sample: Sample) -> FloatArray:
        if self.model.target.is_indicator:
            # Only the log and identity links can leave the range, and only on rows not fitted.
            return np.clip(self._inverse_link(sample), 0, 1)
        return self.law(sample).mean

    def law(self, sample: Sample) -> laws.Law:
        mean, support = self._inverse_link(sample), self.model.target.support
        impossible = self.family.impossible(mean) | np.isinf(mean)
        if impossible.any():
            raise MrciError(
                f"{self.model.label} gives an impossible mean ({mean[impossible][0]:g}) in "
                f"{counted(impossible.sum(), 'row')}. Give this model a link that keeps to the "
                f'range, as in mrci.glm(..., link="{self.family.default_link.__name__.lower()}"), '
                "and look for extreme values in its columns."
            )
        if support is not None:
            return laws.Finite(support, np.array([1 - mean, mean]))
        if self.log_dispersion is None:
            return self.family.law(mean, None)
        dispersion = self.model.dispersion(sample, self.log_dispersion)
        if self.residuals is not None:
            return laws.Residuals(mean, np.sqrt(dispersion), self.residuals)
        return self.family.law(mean, dispersion)

    def _inverse_link(self, sample: Sample) -> FloatArray:
        return self.family.mean(sample.linear(self.model.predictors).eta(self.fit.coef))

    @property
    def params(self) -> FloatArray:
        if self.log_dispersion is None:
            return self.fit.coef
        return np.concatenate([self.fit.coef, self.log_dispersion])

    def with_params(self, params: FloatArray) -> FittedGlm:
        p = len(self.fit.coef)
        spread = None if self.log_dispersion is None else params[p:]
        return FittedGlm(self.model, Fit(params[:p]), self.family, spread, self.residuals)

    def influence(self, rows: Sample, needs_law: bool) -> FloatArray:
        model, family = self.model, self.family
        design, y = rows.linear(model.predictors), model.target.codes(rows)
        eta = design.eta(self.fit.coef)
        score, curvature = score_and_curvature(family, y, eta)
        inverse = solve(gram(design.x, curvature), np.eye(design.x.shape[1]))
        of_mean = model.predictors.basis.settle(inverse, design.x) @ (design.x.T * score)
        if self.log_dispersion is None or not needs_law:
            return of_mean.T
        mean, spread = family.mean(eta), model.spread_design(rows).x
        variance = family.variance(mean)
        unit = model.inflation(rows) / (variance * model.dispersion(rows, self.log_dispersion))
        ratio = unit * (y - mean) ** 2
        slope = -2 * unit * (y - mean) - ratio * family.variance_slope(mean) / variance
        cross = (spread.T * slope * family.link.inverse_deriv(eta)) @ design.x
        of_spread = solve(gram(spread, ratio), spread.T * (ratio - 1) + cross @ of_mean)
        return np.vstack([of_mean, of_spread]).T

    def exposed(self, sample: Sample) -> Any:
        return statsmodels_view.glm_results(self.model, self.family, self.fit.coef, sample)


@dataclass(frozen=True, eq=False)
class MultinomialModel(WorkingModel):
    kind = "multinomial, logit"

    @property
    def support(self) -> FloatArray:
        assert self.target.support is not None
        return self.target.support

    def fit(self, sample: Sample, start: FittedMultinomial | None = None) -> FittedMultinomial:
        rows = self.target.rows(sample)
        x, codes = rows.linear(self.predictors).x, self.target.codes(rows).astype(np.intp)
        coef = start.fit.coef if start and start.fit.converged else None
        fit = fit_multinomial(x, codes, len(self.support), coef)
        coef = self.predictors.basis.settle(fit.coef.reshape(-1, x.shape[1]).T, x).T.ravel()
        return FittedMultinomial(self, replace(fit, coef=coef))

    def sandwich_obstacle(self, needs_law: bool) -> str | None:
        return None


@dataclass(frozen=True, eq=False)
class FittedMultinomial(Parametric):
    model: MultinomialModel
    fit: Fit

    def law(self, sample: Sample) -> laws.Law:
        x = sample.linear(self.model.predictors).x
        return laws.Finite(self.model.support, class_chances(x, self.fit.coef))

    @property
    def params(self) -> FloatArray:
        return self.fit.coef

    def with_params(self, params: FloatArray) -> FittedMultinomial:
        return FittedMultinomial(self.model, Fit(params))

    def influence(self, rows: Sample, needs_law: bool) -> FloatArray:
        x, codes = rows.linear(self.model.predictors).x, self.model.target.codes(rows)
        residuals, curvature = scores_and_curvature(x, codes.astype(np.intp), self.fit.coef)
        return solve(curvature, np.vstack([x.T * level for level in residuals])).T

    def exposed(self, sample: Sample) -> Any:
        return statsmodels_view.multinomial_results(self.model, self.fit.coef, sample)
