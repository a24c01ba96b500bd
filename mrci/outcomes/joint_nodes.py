"""Nodes to average over the joint law of a row's incomplete columns."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np
from scipy import special

from mrci.arrays import FloatArray, IntArray
from mrci.core.laws import PointMassCount
from mrci.core.nodes import quasi_random_levels
from mrci.core.predictions import Prediction
from mrci.core.tracing import Traced
from mrci.models.base import WorkingModel
from mrci.models.fitter import Fitter
from mrci.models.glms import GlmModel
from mrci.models.predictors import Predictors
from mrci.models.sample import RESPONSE, Sample
from mrci.models.seeds import Draws
from mrci.models.targets import OwnColumn
from mrci.outcomes.loadings import Loadings

# Rows times nodes: in one block, and the most that are kept from one pass to the next.
_BLOCK = 2**17
_KEPT = 2**19
_DRAWN_BLOCK = 2**15  # Each block has its own random stream, so a seed's draws depend on this.


def is_linear_in(models: Sequence[WorkingModel], predictors: Predictors) -> bool:
    """Whether the design and the response are linear in normal noise, given the factors."""
    noisy: list[str] = []
    for model in models:
        if noisy and not (_is_normal(model) and _are_plain(noisy, model.predictors)):
            return False
        if model.scale and not set(noisy).isdisjoint(model.scale.columns):
            return False
        if model.target.support is None and not (model is models[-1] and model.target.is_response):
            if not _is_normal(model):
                return False
            noisy += filled_by(model)
    return _are_plain(noisy, predictors)


def _is_normal(model: WorkingModel) -> bool:
    return isinstance(model, GlmModel) and model.kind == "gaussian, identity"


def _are_plain(columns: list[str], predictors: Predictors) -> bool:
    return all(predictors.constant_slope(name) is not None for name in columns)


def filled_by(model: WorkingModel) -> tuple[str, ...]:
    assert isinstance(model.target, OwnColumn)
    return model.target.columns


@dataclass(frozen=True)
class Nodes:
    """A block of rows, each repeated once per node with its incomplete columns filled in."""

    rows: IntArray  # Their positions in the sample.
    sample: Sample
    weights: Traced  # Each row's nodes sum to 1.
    y: Prediction
    noises: Sequence[Loadings] = ()  # Those that were left at their mean.

    @cached_property
    def positions(self) -> IntArray:
        """Each node's row."""
        copies = len(self.sample) // len(self.rows)
        return self.rows if copies == 1 else np.tile(self.rows, copies)

    def average(self, values: FloatArray) -> FloatArray:
        """From values (..., nodes * rows) to each row's expectation."""
        if values.shape[-1] == len(self.rows):
            return values
        weighted = values * self.weights.value
        return weighted.reshape(*weighted.shape[:-1], -1, len(self.rows)).sum(axis=-2)


class Imputation:
    """The nodes of a sample under a joint law, a block at a time to bound the memory."""

    def __init__(
        self,
        models: Sequence[WorkingModel],
        fitter: Fitter,
        sample: Sample,
        draws: Draws | None = None,
        quadratic: bool = False,
    ) -> None:
        """With `quadratic`, normal noise stays at its mean, and the nodes say what it would add."""
        self._models, self._fitter, self._sample, self._draws = models, fitter, sample, draws
        exact_response = models[-1].target.is_response and draws is None
        self._integrated = models[:-1] if exact_response else models
        supports = [model.target.support for model in self._integrated]
        continuous = sum(support is None for support in supports)
        self._quadratic = quadratic
        self._levels = quasi_random_levels(0 if quadratic else continuous)
        per_row = self._levels.shape[1] * prod(len(s) for s in supports if s is not None)
        per_row = draws.count if draws else per_row
        block = _DRAWN_BLOCK if draws else _BLOCK
        is_whole = per_row == 1 and not draws
        self._block_rows = max(len(sample) if is_whole else block // per_row, 1)
        parameters = filter(None, [fitter.parameters(model) for model in models])
        self.inputs = [each for p in parameters for each in (p.coef, p.spread) if each]
        small = is_whole or per_row * len(sample) <= _KEPT
        self._kept = list(self._blocks()) if small else None

    @property
    def has_nodes(self) -> bool:
        """If not, only the response is unknown, and the one block is the sample itself."""
        return bool(self._integrated)

    def __iter__(self) -> Iterator[Nodes]:
        return self._blocks() if self._kept is None else iter(self._kept)

    def _blocks(self) -> Iterator[Nodes]:
        n = len(self._sample)
        for start in range(0, n, self._block_rows):
            yield self._nodes(np.arange(start, min(start + self._block_rows, n)))

    def _nodes(self, rows: IntArray) -> Nodes:
        n, draws = len(rows), self._draws
        if draws:
            shape = (len(self._integrated), draws.count * n)
            levels = draws.seeds.stream("draws", int(rows[0])).uniform(1e-16, 1, shape)
        else:
            levels = np.repeat(self._levels, n, axis=1)
        once = self._sample if n == len(self._sample) else self._sample.take(rows)
        copies, unused = levels.shape[1] // n, iter(levels)
        sample, weights, models = once.tile(copies), Traced(1 / copies), self._integrated
        noises: list[Loadings] = []
        if copies > 1 and not draws and _is_normal(first := models[0]):
            # Nothing is filled in yet, so one prediction serves all of a row's nodes.
            own = self._fitter.predict_for(first, once)
            noise = np.repeat(special.ndtri(next(unused)[::n]), n)
            values = own.mean.tile(copies) + (own.log_dispersion * 0.5).exp().tile(copies) * noise
            sample, models = sample.fill(filled_by(first), values, first.label), models[1:]
        for model in models:
            prediction, support = self._fitter.predict_for(model, sample), model.target.support
            if support is not None and prediction.chances is not None and not draws:
                values = Traced(np.repeat(support, len(sample)))
                weights = prediction.chances.ravel() * weights.tile(len(support))
                sample = sample.tile(len(support))
            elif self._quadratic:
                values = prediction.mean
                sd = (prediction.log_dispersion * 0.5).exp()
                noises = [*self._passed_on(noises, model), Loadings().adding(filled_by(model), sd)]
            else:
                values = prediction.quantile(np.resize(next(unused), len(sample)))
            sample = sample.fill(filled_by(model), values, model.label)
        if len(self._integrated) < len(self._models):
            y = self._fitter.predict_for(last := self._models[-1], sample)
            return Nodes(rows, sample, weights, y, self._passed_on(noises, last))
        values = sample.traced.get(RESPONSE) or Traced(sample.column(RESPONSE))
        # Draws of the response must give the same moments as the law that they stand in for.
        if self._models[-1].target.is_response and prediction.law.on_integers:
            return Nodes(rows, sample, weights, Prediction(PointMassCount(values.value), values))
        return Nodes(rows, sample, weights, Prediction.known(values), noises)

    def _passed_on(self, noises: list[Loadings], model: WorkingModel) -> list[Loadings]:
        """With what each adds to the mean of a later linear model."""
        parameters = self._fitter.parameters(model)
        coef = parameters.coef if parameters else Traced(self._fitter.fitted(model).fit.coef)
        columns = filled_by(model)
        return [each.adding(columns, each.on_predictor(model.predictors, coef)) for each in noises]
