"""Fitted functions of a row's covariates: an interval's centre, ends and spread."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrci.arrays import FloatArray
from mrci.equations.base import Equation
from mrci.errors import DataWarning, MrciError
from mrci.models import estimators
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample
from mrci.notices import Notices
from mrci.planning.problem import Problem

_WHO = "The predictor"


class Curve(ABC):
    predictors: Predictors

    @abstractmethod
    def __call__(self, sample: Sample) -> FloatArray:
        """A value for each row. The rows have no gaps in the curve's columns."""


@dataclass(frozen=True, eq=False)
class LinearCurve(Curve):
    predictors: Predictors
    coef: FloatArray
    equation: Equation

    def __call__(self, sample: Sample) -> FloatArray:
        if not sample.traced:
            return self.equation.fitted(
                self.equation.etas(sample.linear(self.predictors), self.coef)[0]
            )
        # Nodes are many and used once, so the coefficients change basis instead of the rows.
        raw, basis = sample.raw(self.predictors), self.predictors.basis
        centred = replace(raw, x=raw.x - basis.centre)
        return self.equation.fitted(centred.eta(basis.forward @ self.coef[: self.predictors.rank]))


class EstimatorCurve(Curve):
    """Keeps the model's answers for a few rows, to notice a change that no copy can keep out."""

    def __init__(self, trained: estimators.Trained, rows: Sample) -> None:
        self.predictors, self._trained = trained.features.predictors, trained
        self._probe = trained.inputs(rows)
        self._answers = self._ask()
        self._is_repeatable = self._answers_alike()

    def __call__(self, sample: Sample) -> FloatArray:
        return sample.remember(self, lambda: self._predict(sample))

    def _predict(self, sample: Sample) -> FloatArray:
        if self._is_repeatable and not self._answers_alike():
            raise MrciError(
                f"{_WHO} no longer predicts as it did when the intervals were calibrated: it, or a "
                "function or variable that it reads, has changed. Undo the change, or fit again."
            )
        return self._trained.predict(sample)

    def _ask(self) -> FloatArray:
        return self._trained.predict_from(*copy.deepcopy(self._probe))

    def _answers_alike(self) -> bool:
        # Single precision, summed in another order by threads or on another machine.
        rounding = 1e-5 * np.abs(self._answers).max()
        return bool(np.abs(self._ask() - self._answers).max() <= rounding)


def prefit_curve(model: Any, problem: Problem) -> EstimatorCurve:
    rows = a_few(problem.plan.branches[0].rows(problem.sample))
    return EstimatorCurve(estimators.adopt(model, problem.predictors, rows, _WHO), rows)


def fit_estimator(
    estimator: Any,
    problem: Problem,
    cases: Sample,
    y: FloatArray,
    weights: FloatArray,
    notices: Notices,
) -> EstimatorCurve:
    seed, weights = problem.options.seeds.integer("predictor"), weights * len(weights)
    trained = estimators.fit(
        estimator, problem.predictors, cases, y, weights=weights, seed=seed, who=_WHO
    )
    if trained.unweighted:
        name = type(estimator).__name__
        part = "" if trained.unweighted == (name,) else f" in its {', '.join(trained.unweighted)}"
        notices.warn(
            f"The predictor ({name}) takes no sample weights{part}, so {'that' if part else 'it'} "
            "is fitted to the complete cases as they are. The intervals are still calibrated, but "
            "may be longer than with an estimator whose fit takes sample_weight.",
            DataWarning,
        )
    return EstimatorCurve(trained, a_few(cases))


def a_few(rows: Sample, most: int = 50) -> Sample:
    return rows.take(np.linspace(0, len(rows) - 1, min(len(rows), most), dtype=np.intp))
