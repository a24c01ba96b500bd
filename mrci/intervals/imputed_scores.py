"""How an outcome model's view of the unseen scores becomes moments for the calibration."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.crossing import crossing
from mrci.core.threshold import weighted_quantiles
from mrci.intervals.scores import Band
from mrci.models.outcomes import Draws, Imputation, Nodes
from mrci.models.sample import Sample
from mrci.regression.estimate import FittedModels

# A jump in fewer complete cases than this is too small to matter and too thin to balance.
_SHARED_JUMP = 5


@dataclass(frozen=True)
class HeldOut:
    """Rows, the working models that weight them, and a band that was fitted without them."""

    sample: Sample
    models: FittedModels
    band: Band

    def where(self, chosen: BoolArray) -> HeldOut:
        return HeldOut(self.sample.where(chosen), self.models, self.band)


@dataclass(frozen=True)
class Scored:
    """Held-out rows in order, and the complete cases' scores."""

    parts: Sequence[HeldOut]
    complete: BoolArray
    target: BoolArray
    scores: FloatArray


def expectation(
    parts: Sequence[HeldOut], key: str, draws: Draws | None
) -> Callable[[Callable[[Nodes, Band], FloatArray]], FloatArray]:
    """Takes each row's expectation of a function, under the outcome model `key`."""
    pairs = [
        (Imputation(p.models.outcome[key], p.sample, draws), p.band) for p in parts if len(p.sample)
    ]

    def expect(function: Callable[[Nodes, Band], FloatArray]) -> FloatArray:
        pieces = [nodes.average(function(nodes, band)) for rows, band in pairs for nodes in rows]
        return np.concatenate([np.zeros(0), *pieces])

    return expect


def _chance(q: float) -> Callable[[Nodes, Band], FloatArray]:
    return lambda nodes, band: band.nested(nodes.sample).chance(nodes.law, q)


class ImputedScore(ABC):
    name: ClassVar[str]
    needs_draws: ClassVar[bool] = False
    condition: ClassVar[str] = "any one working model is right"

    @abstractmethod
    def moments(
        self, rows: Scored, key: str, tau: float, draws: Draws | None
    ) -> tuple[FloatArray, FloatArray]:
        """The moments (n, 1 or 2), and the same without Monte Carlo noise where that exists."""


class Expected(ImputedScore):
    """The model's probability that each row's interval holds its response."""

    name = "expected"

    def moments(
        self, rows: Scored, key: str, tau: float, draws: Draws | None
    ) -> tuple[FloatArray, FloatArray]:
        points = self._points(rows, key, tau)
        expect = expectation(rows.parts, key, None)
        exact = [tau - expect(_chance(points[0]))]
        last = rows.parts[0].models.outcome[key].links[-1].model
        if points[0] != points[1] and not (last.target.is_response and last.has_density):
            below = tau - expect(_chance(points[1]))
            if np.sum((below - exact[0] > 1e-6) & rows.complete) >= _SHARED_JUMP:
                exact.append(below)
        if draws is None:
            return np.array(exact).T, np.array(exact).T
        expect = expectation(rows.parts, key, draws)
        drawn = [tau - expect(_chance(q)) for q in points[: len(exact)]]
        return np.array(drawn).T, np.array(exact).T

    def _points(self, rows: Scored, key: str, tau: float) -> tuple[float, float]:
        """q_k, and the point just below it."""
        expect = expectation([part.where(~part.sample.complete) for part in rows.parts], key, None)
        seen = np.sort(rows.scores[rows.target[rows.complete]])

        def covered(q: float) -> float:
            return float(np.searchsorted(seen, q, side="right") + expect(_chance(q)).sum())

        below, at = crossing(covered, tau * rows.target.sum(), np.sort(rows.scores))
        return at, below


class Averaged(ImputedScore):
    """The paper's form: whether the mean of a row's drawn scores is below the model's quantile."""

    name = "averaged"
    needs_draws = True
    condition = "a propensity model is right: with averaged scores an outcome model is not enough"

    def moments(
        self, rows: Scored, key: str, tau: float, draws: Draws | None
    ) -> tuple[FloatArray, FloatArray]:
        expect = expectation(rows.parts, key, draws)
        averages = expect(lambda nodes, band: band.nested(nodes.sample).score(nodes.law.mean))
        filled = averages.copy()
        filled[rows.complete] = rows.scores
        filled = filled[rows.target]
        moment = tau - (averages < weighted_quantiles(filled, np.ones(len(filled)))(tau))
        return moment[:, None], moment[:, None]


IMPUTED_SCORES = {form.name: form for form in (Expected(), Averaged())}
