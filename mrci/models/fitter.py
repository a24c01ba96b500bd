"""Working models on one sample: each is fitted, traced and predicted once, when first asked for."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mrci.core.predictions import Prediction
from mrci.core.tracing import Traced, source
from mrci.models.base import Cases, Fitted, Parameters, WorkingModel
from mrci.models.sample import Sample
from mrci.models.targets import OwnColumn
from mrci.parallel import step

Fits = dict[WorkingModel, Fitted]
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
        start: Mapping[WorkingModel, Fitted] | None = None,
        traced: bool = False,
    ) -> None:
        """`history` fills missed visits. `start` has fits on similar units, to save iterations."""
        self.units = self.sample = sample
        self.fits, self._reweigh, self._start = fits, reweigh, start or {}
        self.weights = source(sample.weights) if traced else Traced(sample.weights)
        self._parameters: dict[WorkingModel, Parameters | None] = {}
        self._predictions: dict[WorkingModel, Prediction] = {}
        for model in history:
            assert isinstance(model.target, OwnColumn)
            seen = model.target.observed(sample)
            filled = self.mean(model) * np.isnan(seen).astype(float) + np.nan_to_num(seen)
            self.sample = self.sample.fill(model.target.columns[1:], filled)

    def cases(self, model: WorkingModel) -> Cases:
        target = model.target
        y = target.codes(target.values(self.sample, self.mean))
        weights = self._reweigh(self, model) if self._reweigh else None
        return Cases(self.sample.view(model.view), target.rows, y, weights or self.weights)

    def fitted(self, model: WorkingModel) -> Fitted:
        if model not in self.fits:
            cases = self.cases(model)
            step(f"Fitting {model.label[0].lower()}{model.label[1:].partition(' (')[0]}")
            self.fits[model] = model.fit(cases, self._start.get(model))
        return self.fits[model]

    def parameters(self, model: WorkingModel) -> Parameters | None:
        if model not in self._parameters:
            fitted, live = self.fitted(model), self.weights.live
            self._parameters[model] = fitted.parameters(self.cases(model)) if live else None
        return self._parameters[model]

    def predict(self, model: WorkingModel) -> Prediction:
        if model not in self._predictions:
            self._predictions[model] = self.predict_for(model, self.sample.view(model.view))
        return self._predictions[model]

    def predict_for(self, model: WorkingModel, sample: Sample) -> Prediction:
        return self.fitted(model).predict(sample, self.parameters(model))

    def mean(self, model: WorkingModel) -> Traced:
        return self.predict(model).mean
