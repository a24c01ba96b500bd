"""Working models on one sample: each is fitted, traced and predicted once, when first asked for."""

from __future__ import annotations

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import cache
from typing import Any

import numpy as np

from mrci.core.normal_fit import NormalFit
from mrci.core.normal_law import Conditional
from mrci.core.patterns import GapPatterns
from mrci.core.predictions import Prediction
from mrci.core.tracing import Pull, Traced, deferred, source
from mrci.models.base import Cases, Fitted, Parameters, WorkingModel
from mrci.models.cell_law import CellLaw, FittedLaw
from mrci.models.filled import Filled
from mrci.models.sample import RESPONSE, Sample, View, hidden_in
from mrci.models.targets import OwnColumn
from mrci.parallel import step

Fits = dict[Any, Any]  # Each working model's `Fitted`, and a `CellLaw`'s `FittedLaw`.
# The weights to fit a model with, where they are not the sampling weights.
Reweigh = Callable[["Fitter", WorkingModel], Traced | None]


class Fitter:
    """A model already in `fits` is only applied, so the same code serves held-out units."""

    def __init__(
        self,
        sample: Sample,
        fits: Fits,
        *,
        history: Sequence[WorkingModel] = (),
        reweigh: Reweigh | None = None,
        start: Fits | None = None,
        traced: bool = False,
        law: CellLaw | None = None,
        priors: Mapping[WorkingModel, float] | None = None,
    ) -> None:
        """`history` fills missed visits. `start` has fits on similar units, to save iterations."""
        self.units = self.sample = sample
        self.fits, self._reweigh, self._start = fits, reweigh, start or {}
        self.weights = source(sample.weights) if traced else Traced(sample.weights)
        self._priors = priors or {}
        self.law, self._filled = law, dict[frozenset[str], Filled]()
        self._seen: dict[View, Sample] = {}
        self._parameters: dict[WorkingModel, Parameters | None] = {}
        self._predictions: dict[WorkingModel, Prediction] = {}
        for model in history:
            assert isinstance(model.target, OwnColumn)
            seen = model.target.observed(sample)
            filled = self.mean(model) * np.isnan(seen).astype(float) + np.nan_to_num(seen)
            self.sample = self.sample.fill(model.target.columns[1:], filled)

    def aside(self) -> Fitter:
        """The same fitter, with a memory of filled rows that is freed when it is dropped."""
        if self.law is None:
            return self
        _, twin = self.filled(), copy.copy(self)
        twin._filled, twin._parameters, twin._predictions = dict(self._filled), {}, {}
        twin._seen = dict(self._seen)
        return twin

    def seen_as(self, view: View) -> Sample:
        if hidden := hidden_in(view):
            # Kept here and not on the filled rows, which it points to: a cycle is freed late.
            if view not in self._seen:
                self._seen[view] = self.filled(hidden).for_models()
            return self._seen[view]
        return self.sample.view(view)

    def filled(self, hidden: Collection[str] = ()) -> Filled:
        """The rows under the law of every cell, given all that they show but the `hidden`."""
        assert self.law is not None
        if (key := frozenset(hidden)) not in self._filled:
            patterns, table = (
                GapPatterns(self.law.hidden(self.sample, key)),
                self.law.table(self.sample),
            )
            precision = self.filled().given.precision if key else self._precision(self.law)
            given = Conditional.of(table, patterns, precision)
            if RESPONSE in key and self.law.focus:
                # Gaps that follow the response would set the rows that have it apart from the rest.
                answered = self.weights * (self.sample.has([RESPONSE]) * 1.0)
                given = given.recentred(self.filled().given, answered)
            self._filled[key] = Filled(self.law, self.sample, given, key)
        return self._filled[key]

    def _precision(self, law: CellLaw) -> Traced:
        sample = self.sample

        @cache
        def focused() -> tuple[NormalFit, Traced]:
            weights = law.weights(sample, self.weights)
            return law.fitting(sample, weights.value), weights

        if law not in self.fits:
            step("Fitting the law of every cell")
            start = self._start.get(law)
            self.fits[law] = FittedLaw(focused()[0].solve(start.fit.coef if start else None))
        moments = self.fits[law].fit.coef
        precision = np.linalg.inv(moments)[law.n_complete :]

        def trace() -> Pull:
            fitting, weights = focused()
            return fitting.pull(moments, self.filled().given.fixed(), weights)

        return deferred(precision, [self.weights], trace)

    def cases(self, model: WorkingModel) -> Cases:
        target = model.target
        y = target.codes(target.values(self.sample, self.mean))
        weights = self._reweigh(self, model) if self._reweigh else None
        if (prior := self._priors.get(model)) and not model.is_noisy:
            y = model.shrunk(y, self.weights * (self.sample.mask(target.rows) * 1.0), prior)
        return Cases(self.seen_as(model.view), target.rows, y, weights or self.weights)

    def fitted(self, model: WorkingModel, cases: Cases | None = None) -> Fitted:
        if model not in self.fits:
            cases = cases or self.cases(model)
            step(f"Fitting {model.label[0].lower()}{model.label[1:].partition(' (')[0]}")
            self.fits[model] = model.fit(cases, self._start.get(model))
        return self.fits[model]

    def parameters(self, model: WorkingModel) -> Parameters | None:
        if model not in self._parameters:
            cases = self.cases(model) if self.weights.live else None
            fitted = self.fitted(model, cases)
            self._parameters[model] = fitted.parameters(cases) if cases else None
        return self._parameters[model]

    def predict(self, model: WorkingModel) -> Prediction:
        if model not in self._predictions:
            self._predictions[model] = self.predict_for(model, self.seen_as(model.view))
        return self._predictions[model]

    def predict_for(self, model: WorkingModel, sample: Sample) -> Prediction:
        parameters = self.parameters(model)
        return self.fitted(model).predict(sample, parameters)

    def mean(self, model: WorkingModel) -> Traced:
        return self.predict(model).mean
