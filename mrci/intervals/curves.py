"""Fitted functions of a row's covariates: an interval's centre, ends and spread."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import FloatArray
from mrci.core.losses import Loss
from mrci.errors import DataWarning, MrciError, quoted
from mrci.models import estimators
from mrci.models.sample import Predictors, Sample
from mrci.problem.notices import Notices
from mrci.problem.problem import Problem

_WHO = "The predictor"
_CONSTANTS = ("const", "Intercept")


class Curve(ABC):
    predictors: Predictors

    @abstractmethod
    def __call__(self, sample: Sample) -> FloatArray:
        """A value for each row. The rows have no gaps in the curve's columns."""


@dataclass(frozen=True, eq=False)
class LinearCurve(Curve):
    predictors: Predictors
    coef: FloatArray
    loss: Loss

    def __call__(self, sample: Sample) -> FloatArray:
        return self.loss.fitted(sample.linear(self.predictors).eta(self.coef))


@dataclass(frozen=True, eq=False)
class EstimatorCurve(Curve):
    """`named` are the columns of the design, or else of the data, that it takes in a frame."""

    predictors: Predictors
    estimator: Any
    named: tuple[str, ...] | None = None

    def __call__(self, sample: Sample) -> FloatArray:
        return sample.remember(
            self, lambda: estimators.predict(self.estimator, self._x(sample), _WHO)
        )

    def _x(self, sample: Sample) -> Any:
        if self.named is None:
            return sample.features(self.predictors)
        if set(self.named) <= set(self.predictors.columns):
            return sample.table.frame(self.named).reset_index(drop=True)
        frame = pd.DataFrame(
            sample.features(self.predictors), columns=self.predictors.feature_names
        )
        frame = frame.assign(**{name: 1.0 for name in _CONSTANTS if name not in frame})
        return frame[list(self.named)]


def prefit_curve(model: Any, predictors: Predictors) -> EstimatorCurve:
    """Hands the model its columns by name if it was fitted on a frame or a formula."""
    named = _names_in_training(model, predictors)
    if named is None:
        return EstimatorCurve(predictors, model)
    of_design = {*predictors.feature_names, *_CONSTANTS}
    if not (set(named) <= set(predictors.columns) or set(named) <= of_design):
        absent = [name for name in named if name not in (*predictors.columns, *_CONSTANTS)]
        raise MrciError(
            f"The prefit model was fitted with {quoted(absent or named)}, which the formula does "
            "not have as terms. Put each of the model's features on the formula's right side."
        )
    return EstimatorCurve(predictors, model, tuple(named))


def _names_in_training(model: Any, predictors: Predictors) -> Sequence[str] | None:
    if isinstance(getattr(model, "formula", None), str):  # One of our own results.
        return predictors.columns
    data = getattr(getattr(model, "model", None), "data", None)  # statsmodels
    if not hasattr(data, "xnames"):
        return getattr(model, "feature_names_in_", None)
    assert data is not None
    if isinstance(formula := getattr(data, "formula", None), str):
        right = formula.partition("~")[2]
        return [
            c for c in data.frame if re.search(rf"(?<![\w.]){re.escape(str(c))}(?![\w(])", right)
        ]
    if isinstance(data.orig_exog, pd.DataFrame | pd.Series):
        return data.xnames
    features = iter(predictors.feature_names)
    return [name if name == "const" else next(features, name) for name in data.xnames]


def fit_estimator(
    estimator: Any, problem: Problem, cases: Sample, weights: FloatArray, notices: Notices
) -> EstimatorCurve:
    fresh = estimators.fresh_copy(estimator, problem.options.seeds.integer("predictor"))
    keyword = estimators.weight_argument(fresh)
    if keyword is None and np.ptp(weights) > 0:
        notices.warn(
            f"The predictor ({type(estimator).__name__}) takes no sample weights, so it is fitted "
            "to the complete cases as they are. The intervals are still calibrated, but may be "
            "longer than with an estimator whose fit takes sample_weight.",
            DataWarning,
        )
    options = {keyword: weights * len(weights)} if keyword and np.ptp(weights) > 0 else {}
    with estimators.blamed_on(_WHO, "fit"):
        fresh.fit(cases.features(problem.predictors), cases.y, **options)
    return EstimatorCurve(problem.predictors, fresh)
