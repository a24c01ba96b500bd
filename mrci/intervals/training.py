"""Everything that is fitted on one set of training units, each piece once and only if asked for."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

from mrci.arrays import FloatArray
from mrci.equations.base import Equation
from mrci.intervals.classes import Classes
from mrci.intervals.curves import (
    Curve,
    LinearChances,
    LinearCurve,
    Midpoint,
    fit_estimator,
    prefit_curve,
)
from mrci.models.fitter import Fits, Fitter
from mrci.models.sample import Sample
from mrci.models.specs import Prefit
from mrci.notices import Notices
from mrci.parallel import step
from mrci.planning.problem import Problem, check_enough_cases
from mrci.regression.estimate import Estimate, estimate
from mrci.regression.rows import KeptRows


def models_in(predictor: Any) -> list[Any]:
    """None, one, or a pair of quantile models."""
    return (
        [*predictor]
        if isinstance(predictor, tuple | list)
        else [predictor] * (predictor is not None)
    )


def is_prefit(predictor: Any) -> bool:
    return predictor is not None and all(isinstance(m, Prefit) for m in models_in(predictor))


class Training:
    def __init__(
        self,
        problem: Problem,
        sample: Sample,
        predictor: Any,
        notices: Notices,
        start: Training | None = None,
        classes: Classes | None = None,
    ) -> None:
        """`start` is the training on similar units, which only saves iterations.

        `predictor` may be a pair, of quantile models. With `classes` the centre is their chances.
        """
        self.classes = classes
        self.problem, self.sample, self.rows = problem, sample, KeptRows(problem, sample)
        self.estimates: dict[Equation, Estimate] = {}
        self.fits: Fits = {}
        self._predictor, self._notices, self._start = predictor, notices, start
        if problem.plan.models or not is_prefit(predictor):
            check_enough_cases(problem, sample, "The training rows have")

    def on(self, sample: Sample) -> Training:
        """The same training on other units, started from this one."""
        return Training(self.problem, sample, self._predictor, self._notices, self, self.classes)

    @cached_property
    def fitter(self) -> Fitter:
        return self.problem.fitter(
            self.sample, self.fits, self._start.fits if self._start else None
        )

    @cached_property
    def cases(self) -> Sample:
        """The rows of the loss, with the formula's own columns."""
        designs = filter(None, [self.problem.predictors, self.problem.scale])
        return Sample.stacked(self.rows.parts, dict.fromkeys(c for d in designs for c in d.columns))

    def estimate(self, equation: Equation) -> Estimate:
        if equation not in self.estimates:
            start = self._start.estimates.get(equation) if self._start else None
            self.estimates[equation] = self._estimate(self.problem.for_centre, equation, start)
        return self.estimates[equation]

    def _estimate(self, problem: Problem, equation: Equation, start: Estimate | None) -> Estimate:
        check_enough_cases(problem, self.sample, "The training rows have")
        fitter = problem.fitter(self.sample, self.fits, self._start.fits if self._start else None)
        rules = replace(problem.rules, keeps_means=self._start is None)
        return estimate(problem, fitter, equation, rules, start)

    def curve(self, equation: Equation) -> Curve:
        return LinearCurve(self.problem.predictors, self.estimate(equation).fit.coef, equation)

    @cached_property
    def weights(self) -> FloatArray:
        """Of the `rows`, which are complete."""
        problem, equation = self.problem, self.problem.options.equation
        own = (
            self._estimate(problem, equation, None)
            if problem.centre_plan
            else self.estimate(equation)
        )
        return own.weights

    @cached_property
    def centre(self) -> Curve:
        if self.given:
            return Midpoint(*self.given) if len(self.given) == 2 else self.given[0]
        equation = self.problem.options.equation
        kind = LinearChances if self.classes else LinearCurve
        return kind(self.problem.predictors, self.estimate(equation).fit.coef, equation)

    @cached_property
    def given(self) -> list[Curve]:
        """The curves of the user's own models."""
        return [self._of_model(k, model) for k, model in enumerate(models_in(self._predictor))]

    def _of_model(self, position: int, model: Any) -> Curve:
        if isinstance(model, Prefit):
            if self._start:
                return self._start.given[position]
            return prefit_curve(model.model, self.problem, self.classes)
        weights = self.weights
        step("Fitting the predictor")
        return fit_estimator(
            model, self.problem, self.cases, self.rows.y, weights, self._notices, self.classes
        )
