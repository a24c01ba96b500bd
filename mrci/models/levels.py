"""Ordinal and multinomial working models: of a response, a factor, or three arms or more."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import root, weighted_sum
from mrci.core.glm import Fit
from mrci.core.levels import OfLevels, indicators, picked
from mrci.core.linalg import inverse_of, take_rows
from mrci.core.predictions import MeanOfLevels, Prediction
from mrci.core.traced_algebra import stacked, total
from mrci.core.tracing import Pull, Traced, deferred
from mrci.models import statsmodels_levels
from mrci.models.base import Cases, Fitted, Parameters, WorkingModel
from mrci.models.sample import Sample


@dataclass(frozen=True, eq=False)
class LevelsModel(WorkingModel):
    """It is fitted to observed levels, or to the chances that a later selection's model gives."""

    family: OfLevels
    support: FloatArray
    labels: tuple[str, ...] | None  # Of the support, for users. Without them they see positions.

    @property
    def kind(self) -> str:
        return f"{self.family.name}, {self.family.link_name}"

    def shares(self, cases: Cases) -> Traced:
        """(K, n), for all units."""
        return self._shares_of(cases.y)

    def _shares_of(self, y: Traced) -> Traced:
        if isinstance(y, MeanOfLevels):
            return picked(y.chances, y.support, self.support)
        return Traced(indicators(np.arange(float(len(self.support))), y.value))

    def chosen_shares(self, cases: Cases) -> FloatArray:
        return take_rows(self.shares(cases).value.T, cases.sample.positions(cases.subset)).T

    def shrunk(self, y: Traced, weights: Traced, prior: float) -> Traced:
        """Shares s + ε (s̄ - s), with ε = a / (a + Σ w |s - s̄|² / 2) for the `prior` a.

        With two levels that is the prior of a logistic regression. A level that no row has stays
        at 0.
        """
        shares, size = self._shares_of(y), weights.dot(np.ones(len(y.value)))
        own = [shares[k] for k in range(len(self.support))]
        distances = [weights.dot(each) / size - each for each in own]
        spread = total(weights.dot(each * each) for each in distances) * 0.5
        step = Traced(prior) / (spread + prior)
        moved = [each + distance * step for each, distance in zip(own, distances, strict=True)]
        return MeanOfLevels(self.support, stacked(moved))

    def fit(self, cases: Cases, start: FittedLevels | None = None) -> FittedLevels:
        shares, present = self.chosen_shares(cases), np.ones(len(self.support), dtype=bool)
        if self.target.is_response or self.family.is_ordered:
            # An arm or a visit may lack a level. Its chance is then 0, which no cuts can give.
            present = shares @ cases.shares > 0
        if present.sum() == 1:
            return FittedLevels(self, Fit(np.zeros(0)), present)
        near = start and start.fit.converged and np.array_equal(start.present, present)
        first = start.fit.coef if start and near else None
        design = cases.rows.linear(self.predictors)
        fit = self.family.fit(design, shares[present], cases.shares, first)
        effects = self.family.effects(fit.coef, self.predictors.rank)
        effects[:] = self.predictors.basis.settle(effects, cases.free_directions(self.predictors))
        return FittedLevels(self, fit, present)

    def sandwich_obstacle(self, needs_law: bool) -> str | None:
        return None


@dataclass(frozen=True, eq=False)
class FittedLevels(Fitted):
    model: LevelsModel
    fit: Fit
    present: BoolArray  # The levels that have parameters.

    def predict(self, sample: Sample, parameters: Parameters | None = None) -> Prediction:
        model, coef = self.model, parameters.coef if parameters else Traced(self.fit.coef)
        chances = Traced(np.ones((1, len(sample))))
        if len(coef.value):
            chances = model.family.chances(sample.moving(model.predictors), coef)
        whole = picked(chances, model.support[self.present], model.support)
        return Prediction.of_levels(model.support, whole)

    def parameters(self, cases: Cases) -> Parameters:
        if not len(self.fit.coef):
            return Parameters(Traced(self.fit.coef))
        return Parameters(deferred(self.fit.coef, [cases.weights], partial(self._trace, cases)))

    def _trace(self, cases: Cases) -> Pull:
        """dθ = A⁻¹ d Σ b U."""
        model, coef, family = self.model, self.fit.coef, self.model.family
        design = cases.sample.moving(model.predictors)
        shares = picked(model.shares(cases), model.support, model.support[self.present])
        designs = family.designs(design, len(shares.value))
        scores = designs.scores(family.scores(shares, designs.traced_etas(Traced(coef))))
        weights = cases.weights.value * cases.chosen
        inverse = inverse_of(family.derivatives(design, shares.value, weights, coef)[1])
        if (free := cases.free_directions(model.predictors)).size:
            for at in (at for at, own in designs.parts if own is design):
                inverse[at] = model.predictors.basis.settle(inverse[at], free)
        return root([weighted_sum(scores, cases.weights, cases.chosen)], inverse)

    def exposed(self, cases: Cases) -> Any:
        model = self.model
        if not len(self.fit.coef):
            return None  # One level has nothing to estimate.
        labels = model.labels and [model.labels[k] for k in np.flatnonzero(self.present)]
        shares = model.chosen_shares(cases)[self.present]
        return statsmodels_levels.results(model, model.family, self.fit.coef, shares, labels, cases)


class LikeliestLevel(LevelsModel):
    """Predicts one level, where a mean of the levels' codes would depend on their order."""

    @classmethod
    def of(cls, model: LevelsModel) -> LikeliestLevel:
        return cls(**vars(model))

    def fit(self, cases: Cases, start: FittedLevels | None = None) -> FittedLevels:
        fitted = super().fit(cases, start)
        return _FittedLikeliest(self, fitted.fit, fitted.present)


class _FittedLikeliest(FittedLevels):
    def predict(self, sample: Sample, parameters: Parameters | None = None) -> Prediction:
        chances = super().predict(sample).chances
        assert chances is not None
        return Prediction.known(Traced(self.model.support[chances.value.argmax(axis=0)]))
