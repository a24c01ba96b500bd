"""Scikit-learn-style estimators as working models, cross-fitted so that no row predicts itself."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core import laws
from mrci.core.glm import Fit
from mrci.core.predictions import Prediction
from mrci.core.tracing import Traced
from mrci.errors import MrciError, counted
from mrci.models import estimators
from mrci.models.base import Cases, Fitted, Parameters, WorkingModel
from mrci.models.sample import Sample, stand_in


@dataclass(frozen=True, eq=False)
class LearnerModel(WorkingModel):
    """A classifier if the target has a support, else a regressor."""

    estimator: Any
    folds: int
    seed: int
    clusters: IntArray | None = None  # Of the problem's units.
    is_noisy = True

    @property
    def kind(self) -> str:
        return f"{type(self.estimator).__name__}, {self.folds} folds"

    def fit(self, cases: Cases, start: Any = None) -> FittedLearner:
        ids, folds = self._deal(cases)
        rows = cases.rows
        fold_of_row = folds[np.searchsorted(ids, rows.ids)]
        units = np.unique(rows.ids if self.clusters is None else self.clusters[rows.ids])
        if len(units) < self.folds:
            raise MrciError(
                f"{self.label} has {self.folds} folds but only "
                f"{counted(len(units), 'row' if self.clusters is None else 'cluster')} to "
                "learn from. Use fewer folds, or a GLM."
            )
        fits = [self._fit_one(cases, fold_of_row != k) for k in range(self.folds)]
        fitted = FittedLearner(self, tuple(fits), ids, folds)
        if self.target.support is not None or self.mean_only:
            return fitted
        errors = cases.responses - fitted.predictions(rows)[0]
        spread = self.fit_dispersion(cases, errors**2)
        errors /= np.exp(self.log_dispersion(rows, Traced(spread.coef)).value / 2)
        return replace(fitted, fit=spread, errors=laws.Errors.of(errors, cases.shares))

    def _deal(self, cases: Cases) -> tuple[IntArray, IntArray]:
        """Sorted distinct units and their folds. A cluster, or a unit's copies, share a fold."""
        ids, first = np.unique(cases.sample.ids, return_index=True)
        strata = cases.chosen[first].astype(float)
        if self.target.support is not None:
            strata *= 1 + cases.y.value[first]
        group = np.arange(len(ids))
        if self.clusters is not None:
            group = np.unique(self.clusters[ids], return_inverse=True)[1]
            strata = np.bincount(group, strata) / np.bincount(group)
        order = np.lexsort([np.random.default_rng(self.seed).random(len(strata)), strata])
        folds = np.empty(len(order), dtype=np.intp)
        folds[order] = np.arange(len(order)) % self.folds
        return ids, folds[group]

    def _fit_one(self, cases: Cases, chosen: BoolArray) -> estimators.Trained:
        y: Any = cases.responses[chosen]
        estimator, weights = self.estimator, cases.shares[chosen]
        if self.target.support is not None:
            y = y.astype(np.intp)
            if y.min() == y.max():
                estimator, weights = _OneClass(), np.ones(len(y))
        rows = cases.rows.where(chosen)
        return estimators.fit(
            estimator, self.predictors, rows, y, weights=weights, seed=self.seed, who=self.label
        )

    def sandwich_obstacle(self, needs_law: bool) -> str | None:
        return f"{self.label} is a learner"


class _OneClass:
    """What any classifier would learn from a fold with one class, where many refuse to fit."""

    def fit(self, x: FloatArray, y: IntArray) -> None:
        self.classes_ = y[:1]

    def predict_proba(self, x: FloatArray) -> FloatArray:
        return np.ones((len(x), 1))


@dataclass(frozen=True, eq=False)
class FittedLearner(Fitted):
    model: LearnerModel
    fits: tuple[estimators.Trained, ...]
    ids: IntArray
    folds: IntArray
    fit: Fit = Fit(np.zeros(0))  # noqa: RUF009  Of a regressor's log dispersion.
    errors: laws.Errors | None = None

    @property
    def unweighted(self) -> tuple[str, ...]:  # type: ignore[override]
        return next((trained.unweighted for trained in self.fits if trained.unweighted), ())

    def predictions(self, sample: Sample) -> FloatArray:
        """Out of fold for the rows of the fit, and the mean of the folds' fits for other rows.

        (1, n) from a regressor; (classes, n) from a classifier.
        """
        return sample.remember(self, lambda: self._predict(sample))

    def _predict(self, sample: Sample) -> FloatArray:
        support = self.model.target.support
        usable = ~np.isnan(sample.features(self.model.predictors).sum(axis=1))
        position = np.minimum(np.searchsorted(self.ids, sample.ids), len(self.ids) - 1)
        other = self.ids[position] != sample.ids
        total = np.zeros((1 if support is None else len(support), len(sample)))
        for fold, trained in enumerate(self.fits):
            chosen = (other | (self.folds[position] == fold)) & usable
            if chosen.any():
                rows = sample.where(chosen)
                total[:, chosen] += (
                    trained.predict(rows) if support is None else trained.chances(rows, len(total))
                )
        return stand_in((total / np.where(other, len(self.fits), 1)).T, usable).T

    def predict(self, sample: Sample, parameters: Parameters | None = None) -> Prediction:
        predictions, support = self.predictions(sample), self.model.target.support
        if support is not None:
            return Prediction.of_levels(support, Traced(predictions))
        if self.errors is None:
            return Prediction.known(Traced(predictions[0]))
        sd = np.exp(self.model.log_dispersion(sample, Traced(self.fit.coef)).value / 2)
        mean = predictions[0] + sd * self.errors.bias
        return Prediction(laws.Residuals(mean, sd, self.errors), Traced(mean))

    def exposed(self, cases: Cases) -> Any:
        return [trained.estimator for trained in self.fits]
