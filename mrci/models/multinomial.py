"""The multinomial logit as a working model, of a factor or of three arms or more."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.glm import Fit
from mrci.core.linalg import inverse_of
from mrci.core.multinomial import class_chances, fit_multinomial, scores_and_curvature
from mrci.core.predictions import Prediction
from mrci.core.tracing import Bars, Traced, derived
from mrci.models import statsmodels_view
from mrci.models.base import Cases, Fitted, Parameters, WorkingModel
from mrci.models.sample import Sample


@dataclass(frozen=True, eq=False)
class MultinomialModel(WorkingModel):
    kind = "multinomial, logit"

    @property
    def support(self) -> FloatArray:
        assert self.target.support is not None
        return self.target.support

    def fit(self, cases: Cases, start: FittedMultinomial | None = None) -> FittedMultinomial:
        x, codes = cases.rows.linear(self.predictors).x, cases.responses.astype(np.intp)
        coef = start.fit.coef if start and start.fit.converged else None
        fit = fit_multinomial(x, codes, cases.shares, len(self.support), coef)
        free = cases.free_directions(self.predictors)
        coef = self.predictors.basis.settle(fit.coef.reshape(-1, x.shape[1]).T, free).T.ravel()
        return FittedMultinomial(self, replace(fit, coef=coef))

    def sandwich_obstacle(self, needs_law: bool) -> str | None:
        return None


@dataclass(frozen=True, eq=False)
class FittedMultinomial(Fitted):
    model: MultinomialModel
    fit: Fit

    def predict(self, sample: Sample, parameters: Parameters | None = None) -> Prediction:
        design = sample.moving(self.model.predictors)
        coef = parameters.coef if parameters else Traced(self.fit.coef)
        chances = class_chances(design.x, coef.value)

        def pull(bar: FloatArray) -> Bars:
            bar *= chances
            of_eta = bar[:, 1:] - bar.sum(axis=1, keepdims=True) * chances[1:]
            yield coef, (of_eta @ design.x).reshape(len(bar), -1)
            for column, slope in design.inputs:
                moves = coef.value.reshape(len(chances) - 1, -1) @ np.atleast_2d(slope().x).T
                yield column, (of_eta * moves).sum(axis=1)

        return Prediction.of_levels(self.model.support, derived(chances, [design, coef], pull))

    def parameters(self, cases: Cases) -> Parameters:
        x, coef = cases.sample.moving(self.model.predictors).x, self.fit.coef
        codes, weights = cases.y.value.astype(np.intp), cases.weights.value * cases.chosen

        @cache
        def parts() -> tuple[FloatArray, FloatArray]:
            residuals, curvature = scores_and_curvature(x, codes, weights, coef)
            return residuals * cases.chosen, inverse_of(curvature)

        def pull(bar: FloatArray) -> Bars:
            residuals, inverse = parts()
            across = (bar @ inverse).reshape(len(bar), len(residuals), -1)
            for level, residual in enumerate(residuals):
                yield cases.weights, across[:, level] @ x.T * residual

        return Parameters(derived(coef, [cases.weights], pull))

    def exposed(self, cases: Cases) -> Any:
        return statsmodels_view.multinomial_results(self.model, self.fit.coef, cases)
