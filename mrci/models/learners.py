"""Scikit-learn-style estimators as working models, cross-fitted so that no row predicts itself."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrci.arrays import FloatArray, IntArray
from mrci.core import laws
from mrci.core.glm import Fit
from mrci.errors import MrciError, counted
from mrci.models import estimators
from mrci.models.base import Fitted, WorkingModel
from mrci.models.sample import Sample


@dataclass(frozen=True, eq=False)
class LearnerModel(WorkingModel):
    """A classifier if the target has a support, else a regressor."""

    estimator: Any
    folds: int
    seed: int
    is_noisy = True

    @property
    def kind(self) -> str:
        return f"{type(self.estimator).__name__}, {self.folds} folds"

    def fit(self, sample: Sample, start: Any = None) -> FittedLearner:
        ids, folds = self._deal(sample)
        rows = self.target.rows(sample)
        y = self.target.codes(rows)
        fold_of_row = folds[np.searchsorted(ids, rows.ids)]
        if len(np.unique(rows.ids)) < self.folds:
            raise MrciError(
                f"{self.label} has {self.folds} folds but only {counted(len(rows), 'row')} to "
                "learn from. Use fewer folds, or a GLM."
            )
        fits = [self._fit_one(rows.where(fold_of_row != k)) for k in range(self.folds)]
        fitted = FittedLearner(self, tuple(fits), ids, folds)
        if self.target.support is not None:
            return fitted
        errors = y - fitted.predictions(rows)[0]
        spread = self.fit_dispersion(rows, errors**2)
        residuals = np.sort(errors / np.sqrt(self.dispersion(rows, spread.coef)))
        return replace(fitted, fit=spread, residuals=residuals)

    def _deal(self, sample: Sample) -> tuple[IntArray, IntArray]:
        """Sorted distinct rows and their folds. Copies of a row in a resample share a fold."""
        ids, first = np.unique(sample.ids, return_index=True)
        strata = sample.complete[first].astype(float)
        if self.target.support is not None:
            strata *= 1 + self.target.codes(sample)[first]
        order = np.lexsort([np.random.default_rng(self.seed).random(len(ids)), strata])
        folds = np.empty(len(ids), dtype=np.intp)
        folds[order] = np.arange(len(ids)) % self.folds
        return ids, folds

    def _fit_one(self, rows: Sample, weights: FloatArray | None = None) -> estimators.Trained:
        y, estimator = self.target.codes(rows), self.estimator
        if self.target.support is not None:
            y = y.astype(np.intp)
            if y.min() == y.max():
                estimator, weights = _OneClass(), None
        return estimators.fit(
            estimator, self.predictors, rows, y, weights=weights, seed=self.seed, who=self.label
        )

    def predict(self, trained: estimators.Trained, rows: Sample) -> FloatArray:
        """(1, n) from a regressor; (classes, n) from a classifier."""
        if self.target.support is None:
            return trained.predict(rows)[None]
        return trained.chances(rows, len(self.target.support))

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
    residuals: FloatArray | None = None

    def predictions(self, sample: Sample) -> FloatArray:
        """Out of fold for the rows of the fit, and the mean of the folds' fits for other rows."""
        return sample.remember(self, lambda: self._predict(sample))

    def _predict(self, sample: Sample) -> FloatArray:
        support = self.model.target.support
        position = np.minimum(np.searchsorted(self.ids, sample.ids), len(self.ids) - 1)
        other = self.ids[position] != sample.ids
        total = np.zeros((1 if support is None else len(support), len(sample)))
        for fold, trained in enumerate(self.fits):
            rows = other | (self.folds[position] == fold)
            if rows.any():
                total[:, rows] += self.model.predict(trained, sample.where(rows))
        return total / np.where(other, len(self.fits), 1)

    def law(self, sample: Sample) -> laws.Law:
        predictions, support = self.predictions(sample), self.model.target.support
        if support is not None:
            return laws.Finite(support, predictions)
        assert self.residuals is not None
        sd, bias = np.sqrt(self.model.dispersion(sample, self.fit.coef)), self.residuals.mean()
        return laws.Residuals(predictions[0] + sd * bias, sd, self.residuals - bias)

    def exposed(self, sample: Sample) -> Any:
        return [trained.estimator for trained in self.fits]
