"""A Cox model as a working model, of the censoring or of the event."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.glm import Fit
from mrci.core.linalg import inverse_of, times
from mrci.core.newton import maximise
from mrci.core.partial_likelihood import PartialLikelihood
from mrci.core.predictions import Prediction
from mrci.core.risk_sets import EventTimes, RiskSets
from mrci.core.tracing import Pull, Traced, deferred
from mrci.equations.cox import EVENT, TIME
from mrci.models.base import Cases, Fitted, Parameters, WorkingModel
from mrci.models.fitter import Fitter
from mrci.models.sample import Sample
from mrci.thresholds import THRESHOLDS
from mrci.time_to_event.horizon import Horizon
from mrci.time_to_event.traced_sums import hazard, padded, running, summed, taken

BASELINE = "<baseline>"  # Units with one code share a working model's baseline hazard.
ORIGIN = -1.0  # Before every time.


def just_before(time: Any) -> Any:
    return np.nextafter(time, -np.inf)


def censoring_times(time: FloatArray, event: BoolArray) -> FloatArray:
    """An event comes before any censoring at the same time, as Kaplan and Meier have it."""
    return np.where(event, just_before(time), time)


@dataclass(frozen=True, eq=False)
class CoxModel(WorkingModel):
    """Of the event, up to the `horizon`. Its prediction is the expected response there."""

    horizon: Horizon = field(kw_only=True)

    @property
    def kind(self) -> str:
        return "Cox"

    def sandwich_obstacle(self, needs_law: bool) -> str | None:
        return None

    def failures(self, time: FloatArray, event: BoolArray) -> tuple[FloatArray, BoolArray]:
        return time, event & (time <= self.horizon.limit)

    def predicted(self, hazards: Hazards) -> Traced:
        return self.horizon.expected(hazards, [ORIGIN])[0]

    def risk_sets(self, rows: Sample) -> RiskSets:
        own = self.failures(rows.column(TIME), rows.column(EVENT) == 1)
        return RiskSets(*own, rows.column(BASELINE).astype(np.intp))

    def fit(self, cases: Cases, start: Any = None) -> FittedCox:
        sets, design = self.risk_sets(cases.rows), cases.rows.linear(self.predictors)
        ridge = np.eye(self.predictors.rank) / (THRESHOLDS.cox_prior_sd**2 * len(design.x))

        def derivatives(coef: FloatArray) -> tuple[FloatArray, FloatArray]:
            score, information = PartialLikelihood(sets, design, cases.shares, coef).derivatives()
            return score - ridge @ coef, information + ridge

        optimum = maximise(derivatives, start.fit.coef if start else np.zeros(len(ridge)))
        risk = Traced(np.exp(design.eta(optimum.point)))
        baseline = sets.times.running(hazard(sets, Traced(cases.shares), risk).value)
        fit = Fit(optimum.point, optimum.converged)
        return FittedCox(self, fit, optimum.curvature, sets.times, baseline)

    def hazards(self, fitter: Fitter) -> Hazards:
        fitted = fitter.fitted(self)
        assert isinstance(fitted, FittedCox)
        return Hazards(fitted, fitter.sample.view(self.view), fitter.parameters(self))


@dataclass(frozen=True, eq=False)
class CensoringModel(CoxModel):
    """Its prediction, for the diagnostics, is the chance of staying uncensored `until` a time."""

    until: float = field(kw_only=True)

    def failures(self, time: FloatArray, event: BoolArray) -> tuple[FloatArray, BoolArray]:
        return censoring_times(time, event), ~event & (time < self.horizon.limit)

    def predicted(self, hazards: Hazards) -> Traced:
        return hazards.staying(ORIGIN, self.until)


@dataclass(frozen=True)
class CoxParameters(Parameters):
    baseline: Traced = field(kw_only=True)  # Λ (G,), at the fit's event times.


@dataclass(eq=False)
class FittedCox(Fitted):
    model: CoxModel
    fit: Fit
    information: FloatArray
    times: EventTimes
    baseline: FloatArray

    def predict(self, sample: Sample, parameters: Parameters | None = None) -> Prediction:
        return Prediction.known(self.model.predicted(Hazards(self, sample, parameters)))

    def parameters(self, cases: Cases) -> CoxParameters:
        """dθ = I⁻¹ Σ (score residual) dw, and Breslow's Λ of those weights and that θ."""
        sets, design = self.model.risk_sets(cases.rows), cases.rows.moving(self.model.predictors)
        weights = taken(cases.weights, cases.sample.positions(cases.subset))

        def trace() -> Pull:
            scores = PartialLikelihood(sets, design, cases.shares, self.fit.coef).residuals()
            scores -= cases.shares @ scores  # What the prior takes.
            slopes = times(scores, inverse_of(self.information) / weights.value.sum())
            return lambda bar: [(weights, bar @ slopes.T)]

        coef = deferred(self.fit.coef, [weights], trace)
        increments = hazard(sets, weights, design.times(coef).exp())
        return CoxParameters(coef, baseline=running(increments, sets.times))

    def exposed(self, cases: Cases) -> pd.Series:
        """The log hazard ratios."""
        predictors = self.model.predictors
        coef = (predictors.basis.to_coefficients @ self.fit.coef)[1:]
        return pd.Series(coef, predictors.feature_names, name="log hazard ratio")


class Hazards:
    """A fitted model on some units: P(T > t) = exp(-Λ(t) e^η)."""

    def __init__(self, fitted: FittedCox, sample: Sample, parameters: Parameters | None) -> None:
        coef, baseline = Traced(fitted.fit.coef), Traced(fitted.baseline)
        if isinstance(parameters, CoxParameters):
            coef, baseline = parameters.coef, parameters.baseline
        self._times, self._baseline = fitted.times, padded(baseline)
        self._stratum: IntArray = sample.column(BASELINE).astype(np.intp)
        self._risk = sample.moving(fitted.model.predictors).times(coef).exp()
        self.event_times = fitted.times.distinct
        # Before the last few events, at which the hazard leaps.
        self.late = float(np.quantile(np.append(self.event_times, 0.0), 0.95))

    def staying(self, start: float, stop: float) -> Traced:
        """(n,): P(T > stop | T > start)."""
        strata = np.arange(self._stratum.max() + 1)
        ends = [self._times.latest(np.full(len(strata), t), strata) for t in (start, stop)]
        signed = taken(self._baseline, np.concatenate(ends)) * np.repeat([1.0, -1.0], len(strata))
        change = summed(signed, np.tile(strata, 2), len(strata))
        return (taken(change, self._stratum) * self._risk).exp()

    def reaching(self, start: float, stops: FloatArray) -> Traced:
        """(n,): P(T ≥ stop | T > start), with a stop for each unit."""
        ends = np.full(len(stops), start), np.maximum(just_before(stops), start)
        before, after = (taken(self._baseline, self._times.latest(t, self._stratum)) for t in ends)
        return ((before - after) * self._risk).exp()
