"""Fitted functions of a row's covariates: an interval's centre, ends and spread, or its chances."""

from __future__ import annotations

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.glm import Linear
from mrci.equations.base import Equation
from mrci.errors import DataWarning, MrciError
from mrci.intervals.classes import Classes, labels_of
from mrci.intervals.gap_marks import unfilled
from mrci.models import estimators
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample
from mrci.notices import Notices
from mrci.planning.problem import Problem

_WHO = "The predictor"

# From slopes β of a design's own columns to each row's variance of x'β, given the row's cells.
VarianceAlong = Callable[[Predictors, FloatArray], FloatArray]


class Curve(ABC):
    predictors: Predictors

    @abstractmethod
    def __call__(self, sample: Sample) -> FloatArray:
        """A value for each row, or the classes' chances (n, K). The rows' gaps are filled."""

    def averaged(self, sample: Sample, variance_along: VarianceAlong) -> FloatArray:
        """Its mean over what was filled."""
        return self(sample)

    def moves(self, cases: Sample) -> Moves:
        """Here from its linear projection on its terms."""
        x = cases.raw(self.predictors).x
        x, spread = x - x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
        return Moves(self.predictors, np.linalg.lstsq(x / spread, self(cases), 1e-7)[0] / spread)

    def forget_rows(self) -> None:  # noqa: B027  Most keep none.
        """Drops any rows that it keeps to check itself."""


@dataclass(frozen=True, eq=False)
class Moves:
    """How a curve moves with its design: through x'β, and for a GLM then through its link."""

    predictors: Predictors
    slopes: FloatArray  # β, of the design's own columns.
    curve: LinearCurve | None = None

    def variance(self, sample: Sample, variance_along: VarianceAlong) -> FloatArray:
        """The curve's, over what was filled, to first order."""
        variance = variance_along(self.predictors, self.slopes)
        if self.curve is None:
            return variance
        step = 1e-4 * np.sqrt(variance)
        return ((self.curve.shifted(sample, step) - self.curve.shifted(sample, -step)) / 2e-4) ** 2


@dataclass(frozen=True, eq=False)
class LinearCurve(Curve):
    predictors: Predictors
    coef: FloatArray
    equation: Equation

    def of_design(self, design: Linear) -> FloatArray:
        return self.equation.fitted(self.equation.etas(design, self.coef)[0])

    def __call__(self, sample: Sample) -> FloatArray:
        if not sample.traced:
            return self.of_design(sample.linear(self.predictors))
        # Nodes are many and used once, so the coefficients change basis instead of the rows.
        raw, basis = sample.raw(self.predictors), self.predictors.basis
        centred = replace(raw, x=raw.x - basis.centre)
        return self.equation.fitted(centred.eta(basis.forward @ self.coef[: self.predictors.rank]))

    def shifted(self, sample: Sample, by: FloatArray) -> FloatArray:
        design = sample.linear(self.predictors)
        return self.of_design(Linear(design.x, design.offset + by))

    @property
    def _slopes(self) -> FloatArray:
        return self.predictors.basis.forward @ self.coef[: self.predictors.rank]

    def averaged(self, sample: Sample, variance_along: VarianceAlong) -> FloatArray:
        """E μ(η) for a normal η. A link whose range has an edge is taken at the mean of η."""
        family = self.equation.family
        if family is None or self.equation.quadratic or not family.keeps_range:
            return self(sample)
        sd = np.sqrt(variance_along(self.predictors, self._slopes))
        nodes = zip(*np.polynomial.hermite_e.hermegauss(15), strict=True)
        total = sum(mass * self.shifted(sample, node * sd) for node, mass in nodes)
        return total / np.sqrt(2 * np.pi)

    def moves(self, cases: Sample) -> Moves:
        return Moves(self.predictors, self._slopes, None if self.equation.quadratic else self)


class LinearChances(LinearCurve):
    """Those of our own fit."""

    def of_design(self, design: Linear) -> FloatArray:
        if chances := getattr(self.equation, "chances", None):
            return chances(design, self.coef).T
        mean = np.clip(super().of_design(design), 0, 1)
        return np.column_stack([1 - mean, mean])

    def __call__(self, sample: Sample) -> FloatArray:
        return self.of_design(sample.linear(self.predictors))

    def averaged(self, sample: Sample, variance_along: VarianceAlong) -> FloatArray:
        """With several linear predictors, they are taken at the expected terms."""
        is_binary = not hasattr(self.equation, "chances")
        return super().averaged(sample, variance_along) if is_binary else self(sample)


@dataclass(frozen=True, eq=False)
class Midpoint(Curve):
    low: Curve
    high: Curve

    @property
    def predictors(self) -> Predictors:  # type: ignore[override]
        return self.low.predictors

    def __call__(self, sample: Sample) -> FloatArray:
        return (self.low(sample) + self.high(sample)) / 2

    def forget_rows(self) -> None:
        self.low.forget_rows()
        self.high.forget_rows()


class EstimatorCurve(Curve):
    """Keeps the model's answers for a few rows, to notice a change that no copy can keep out."""

    def __init__(self, trained: estimators.Trained, rows: Sample, takes_gaps: bool = False) -> None:
        self.predictors, self._trained = trained.features.predictors, trained
        self.takes_gaps = takes_gaps
        self._probe: Any = trained.inputs(rows)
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
        return self._trained.predict(unfilled(sample) if self.takes_gaps else sample)

    def _ask(self) -> FloatArray:
        return self._trained.predict_from(*copy.deepcopy(self._probe))

    def _answers_alike(self) -> bool:
        # Single precision, summed in another order by threads or on another machine.
        rounding = 1e-5 * np.abs(self._answers).max()
        return bool(np.abs(self._ask() - self._answers).max() <= rounding)

    def forget_rows(self) -> None:
        self._probe, self._answers, self._is_repeatable = None, np.zeros(0), False


def prefit_curve(model: Any, problem: Problem, classes: Classes | None = None) -> EstimatorCurve:
    rows = a_few(problem.plan.branches[0].rows(problem.sample))
    places = None
    if classes:
        places = estimators.Places(
            [*map(classes.labels.index, labels_of(model))], len(classes.labels)
        )
    trained = estimators.adopt(model, problem.predictors, rows, _WHO, places)
    return EstimatorCurve(trained, rows, _answers_gaps(trained, rows))


def _answers_gaps(trained: estimators.Trained, rows: Sample) -> bool:
    """Whether it gives a number, without complaint, with a gap in any one column."""
    columns = trained.features.predictors.columns
    each = rows.take(np.arange(len(columns) + 1) % len(rows))
    gaps = {
        name: np.where(np.arange(len(each)) == k, np.nan, each.column(name))
        for k, name in enumerate(columns)
    }
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            trained.predict(Sample(each.ids, each.weights, each.store.fill(gaps, "")))
    except (MrciError, Warning):
        return False
    return True


def fit_estimator(
    estimator: Any,
    problem: Problem,
    cases: Sample,
    y: FloatArray,
    weights: FloatArray,
    notices: Notices,
    classes: Classes | None = None,
) -> EstimatorCurve:
    """If the `cases` had gaps, an estimator that takes gaps gets them, and any other the fill."""
    seed, weights = problem.options.seeds.integer("predictor"), weights * len(weights)
    target: np.ndarray = y
    places = None
    if classes:  # As 0, 1, 2, ... with none left out, which XGBoost insists on.
        present, target = np.unique(np.searchsorted(classes.values, y), return_inverse=True)
        places = estimators.Places(present.tolist(), len(classes.labels))

    def fitted(rows: Sample) -> estimators.Trained:
        trained = estimators.fit(
            estimator, problem.predictors, rows, target, weights=weights, seed=seed, who=_WHO
        )
        return replace(trained, places=places)

    trained, takes_gaps = _first_that_fits(fitted, cases)
    if trained.unweighted:
        name = type(estimator).__name__
        part = "" if trained.unweighted == (name,) else f" in its {', '.join(trained.unweighted)}"
        notices.warn(
            f"The predictor ({name}) takes no sample weights{part}, so {'that' if part else 'it'} "
            "is fitted to the complete cases as they are. The intervals are still calibrated, but "
            "may be longer than with an estimator whose fit takes sample_weight.",
            DataWarning,
        )
    return EstimatorCurve(trained, a_few(cases), takes_gaps)


def _first_that_fits(
    fitted: Callable[[Sample], estimators.Trained], filled: Sample
) -> tuple[estimators.Trained, bool]:
    """The fit, and whether it was to the rows with their gaps."""
    if (with_gaps := unfilled(filled)) is not filled:
        try:
            trained = fitted(with_gaps)
        except MrciError:  # Any other cause fails again below.
            trained = None
        if trained and _answers_gaps(trained, a_few(filled)):
            return trained, True
    return fitted(filled), False


def a_few(rows: Sample, most: int = 50) -> Sample:
    return rows.take(np.linspace(0, len(rows) - 1, min(len(rows), most), dtype=np.intp))
