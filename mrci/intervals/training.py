"""Everything that is fitted on one set of training rows, each piece once and only if asked for."""

from __future__ import annotations

from functools import cached_property
from typing import Any

from mrci.arrays import FloatArray
from mrci.core.losses import Loss
from mrci.intervals.curves import Curve, LinearCurve, fit_estimator, prefit_curve
from mrci.models.sample import Sample
from mrci.models.specs import Prefit
from mrci.parallel import step
from mrci.problem.notices import Notices
from mrci.problem.problem import Problem, check_enough_cases
from mrci.regression.estimate import Estimate, FittedModels, estimate, fit_models


class Training:
    def __init__(
        self,
        problem: Problem,
        sample: Sample,
        predictor: Any,
        notices: Notices,
        start: Training | None = None,
    ) -> None:
        """`start` is the training on similar rows, which only saves iterations."""
        self.problem, self.sample = problem, sample
        self.estimates: dict[Loss, Estimate] = {}
        self._predictor, self._notices, self._start = predictor, notices, start

    def on(self, sample: Sample) -> Training:
        """The same training on other rows, started from this one."""
        return Training(self.problem, sample, self._predictor, self._notices, self)

    @cached_property
    def models(self) -> FittedModels:
        if self.problem.models:
            self._check_size()
        return fit_models(self.problem, self.sample, self._start.models if self._start else None)

    def estimate(self, loss: Loss) -> Estimate:
        if loss not in self.estimates:
            self._check_size()
            start = self._start.estimates.get(loss) if self._start else None
            self.estimates[loss] = estimate(self.problem, self.sample, self.models, loss, start)
        return self.estimates[loss]

    def curve(self, loss: Loss) -> Curve:
        return LinearCurve(self.problem.predictors, self.estimate(loss).fit.coef, loss)

    @property
    def weights(self) -> FloatArray:
        return self.estimate(self.problem.options.loss).weights

    @cached_property
    def centre(self) -> Curve:
        if self._predictor is None:
            return self.curve(self.problem.options.loss)
        if isinstance(self._predictor, Prefit):
            return prefit_curve(self._predictor.model, self.problem)
        weights, cases = self.weights, self.sample.complete_cases
        step("Fitting the predictor")
        return fit_estimator(self._predictor, self.problem, cases, weights, self._notices)

    def _check_size(self) -> None:
        check_enough_cases(self.problem, self.sample, "The training rows have")
