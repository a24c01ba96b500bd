"""What is asked of the time up to a horizon: the restricted mean, or the risk."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from numbers import Real
from typing import Any, Protocol

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.risk_sets import RiskSets
from mrci.core.tracing import Traced
from mrci.errors import MrciError
from mrci.thresholds import THRESHOLDS


class SurvivalLaw(Protocol):
    event_times: FloatArray

    def staying(self, start: float, stop: float) -> Traced:
        """(n,): P(T > stop | T > start)."""


@dataclass(frozen=True)
class Horizon(ABC):
    limit: float

    @abstractmethod
    def name(self, time: str) -> str:
        """As the response's column."""

    @abstractmethod
    def meaning(self, time: str) -> str: ...

    @abstractmethod
    def of_times(self, time: FloatArray) -> FloatArray:
        """The response of those who have the event at these times, which may be infinite."""

    @abstractmethod
    def expected(self, law: SurvivalLaw, starts: Sequence[float]) -> list[Traced]:
        """E[response | T > start] (n,), for each start."""

    def response(self, time: FloatArray, event: BoolArray) -> FloatArray:
        """Right for all who are not censored before the limit."""
        return self.of_times(np.where(event, time, np.inf))

    def filled(self, time: FloatArray, event: BoolArray) -> FloatArray:
        """With Kaplan and Meier's expectation for the censored, given that they lasted so long.

        It stands for the response in the models of the covariates' gaps, and is never averaged.
        """
        sets = RiskSets(time, event, np.zeros(len(time), np.intp))
        survival = np.append(1.0, np.cumprod(1 - sets.ties / sets.at_risk(np.ones(len(time)))))
        masses = -np.diff(np.append(survival, 0.0))
        values = self.of_times(np.append(sets.times.times, np.inf))
        later = np.cumsum((masses * values)[::-1])[::-1] / np.maximum(survival, 1e-300)
        expected = np.clip(later, values.min(), values.max())[(sets.last + 1) % len(survival)]
        return np.where(event | (time >= self.limit), self.response(time, event), expected)


class RestrictedMean(Horizon):
    def name(self, time: str) -> str:
        return f"min({time}, {self.limit:g})"

    def meaning(self, time: str) -> str:
        return f"the mean time without the event, up to {time} = {self.limit:g}"

    def of_times(self, time: FloatArray) -> FloatArray:
        return np.minimum(time, self.limit)

    def expected(self, law: SurvivalLaw, starts: Sequence[float]) -> list[Traced]:
        """start + ∫ P(T > t | T > start) dt, from the limit backwards."""
        seen = np.append(law.event_times, 0.0)
        grid = [
            *np.quantile(seen, np.linspace(0, 1, THRESHOLDS.area_steps + 1)),
            *starts,
            self.limit,
        ]
        left = {self.limit: Traced(0.0)}
        for stop, start in pairwise(np.unique(np.clip(grid, 0, self.limit))[::-1]):
            half = (stop - start) / 2
            left[start] = law.staying(start, stop) * (left[stop] + half) + half
        return [
            left[start] + start if start >= 0 else law.staying(start, 0.0) * left[0.0]
            for start in starts
        ]


class Risk(Horizon):
    def name(self, time: str) -> str:
        return f"event by {time} {self.limit:g}"

    def meaning(self, time: str) -> str:
        return f"the risk of the event by {time} = {self.limit:g}"

    def of_times(self, time: FloatArray) -> FloatArray:
        return (time <= self.limit).astype(float)

    def expected(self, law: SurvivalLaw, starts: Sequence[float]) -> list[Traced]:
        return [Traced(1.0) - law.staying(start, self.limit) for start in starts]


def checked_horizon(horizon: Any, time: FloatArray, event: BoolArray) -> float:
    if isinstance(horizon, bool) or not (isinstance(horizon, Real) and 0 < float(horizon) < np.inf):
        raise MrciError(
            f"horizon must be one positive number, in the units of the time, not {horizon!r}."
        )
    if (first := time[event].min()) > horizon:
        raise MrciError(
            f"There are no events by horizon={horizon:g}: the first is at {first:g}. Use a later "
            "horizon, in the units of the time."
        )
    return float(horizon)
