"""Cox's partial likelihood, in which a row's score depends on the others at risk."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.blocks import Moving, Products
from mrci.core.glm import Fit, Linear
from mrci.core.linalg import null_space
from mrci.core.newton import maximise
from mrci.core.partial_likelihood import PartialLikelihood
from mrci.core.risk_sets import RiskSets
from mrci.core.tracing import Traced
from mrci.equations.base import Equation, Factors, ParameterMap
from mrci.errors import MrciError
from mrci.models.filled import NormalDesign
from mrci.models.predictors import Predictors
from mrci.thresholds import THRESHOLDS

# Columns of our own, beside the data's.
TIME, EVENT, STRATUM = "<time>", "<event>", "<stratum>"


class FlatLikelihood(MrciError):
    """Along some `directions` (P, k) the partial likelihood has no peak."""

    def __init__(self, message: str, directions: FloatArray, is_monotone: bool) -> None:
        super().__init__(message)
        self.directions, self.is_monotone = directions, is_monotone


class CoxEquation(Equation):
    """U = Σ w x (δ - e^η Λ(t)), where Λ is the baseline hazard that goes with η and the weights.

    The design keeps its intercept, which the factors' coding needs. Its coefficient stays at 0,
    so η is relative to the average row. The response is (anything, time, event, stratum).
    """

    beside = (TIME, EVENT, STRATUM)

    @property
    def label(self) -> str:
        return "Cox, with Efron's ties"

    @staticmethod
    def risk_sets(y: FloatArray) -> RiskSets:
        return RiskSets(y[:, 1], y[:, 2] == 1, y[:, 3].astype(np.intp))

    def factors(self, y: FloatArray, etas: Sequence[FloatArray]) -> Factors:
        return self.at_estimate(y, etas, np.ones(len(y)))

    def at_estimate(
        self, y: FloatArray, etas: Sequence[FloatArray], weights: FloatArray
    ) -> Factors:
        """The martingale residuals and the expected events. They take Λ as known, so the
        influence comes from `PartialLikelihood.residuals` instead."""
        own = PartialLikelihood(self.risk_sets(y), Linear(etas[0][:, None]), weights, np.ones(1))
        return [y[:, 2] - own.expected], [[own.expected]]

    def parameters(self, predictors: Predictors) -> ParameterMap:
        whole = super().parameters(predictors)
        back = whole.from_reported[:, 1:].copy()
        back[0] = 0.0
        return ParameterMap(whole.names[1:], whole.to_reported[1:], back, whole.dropped[1:])

    def fitted(self, eta: FloatArray) -> FloatArray:
        return np.exp(eta)

    def smoothed(
        self, y: FloatArray, eta: FloatArray, weights: FloatArray
    ) -> tuple[Equation, Equation]:
        form = CoxAmongRows(self.risk_sets(y), weights / weights.sum())
        return form, form

    def solve(
        self,
        design: Linear,
        y: FloatArray,
        weights: FloatArray,
        start: FloatArray | None = None,
        offset: FloatArray | None = None,
    ) -> Fit:
        sets = self.risk_sets(y)
        if not len(sets.events):
            raise MrciError("None of the rows that have every covariate has an event.")
        free = null_space(design.x)  # As for a level with no complete case, which is reported.
        events = weights[sets.events].sum()

        def derivatives(coef: FloatArray) -> tuple[FloatArray, FloatArray]:
            score, information = PartialLikelihood(sets, design, weights, coef).derivatives()
            score = score if offset is None else score + offset
            score[0] = 0.0
            return score / events, pinned(information / events, free)

        zero = np.zeros(design.x.shape[1])
        optimum = maximise(derivatives, zero if start is None else start)
        if flat(optimum.curvature).size:
            never = flat(derivatives(zero)[1])
            cause = "does not depend on a coefficient" if never.size else "is monotone"
            directions = never if never.size else flat(optimum.curvature)
            raise FlatLikelihood(f"The partial likelihood {cause}.", directions, not never.size)
        return Fit(optimum.point, optimum.converged)


class CoxAmongRows(CoxEquation):
    """Among known rows and weights, which give Λ and the mean x̄ of those at risk."""

    def __init__(self, sets: RiskSets, weights: FloatArray) -> None:
        self._sets, self._weights = sets, weights

    def over_normal_design(self, y: FloatArray, design: NormalDesign, coef: Traced) -> Products:
        """The expected score residual, δ (x̂ - x̄(t)) - r ∫ (x̂ + Cov(x, η) - x̄) dΛ.

        Here r = E e^η = exp(η̂ + Var(η) / 2), and Λ and x̄ are those of the same expectations. The
        weighted sum has no slope in them, so they are not traced.
        """
        covariance, variance = design.covariance(coef)
        log_risk, tilted = design.mean.times(coef) + variance * 0.5, design.x + covariance.x
        shifted = Linear(tilted, log_risk.value - tilted @ coef.value)
        own = PartialLikelihood(self._sets, shifted, self._weights, coef.value)
        at_event, over_time = own.centres()
        change = (log_risk - log_risk.value).exp()  # 1, with the slope of r / r.
        expected = change * -own.expected
        intercept = Moving(np.broadcast_to(np.eye(1, len(coef.value)), tilted.shape))
        return Products(
            (design.mean, expected + y[:, 2]),
            (covariance, expected),
            (Moving(over_time), change),
            (Moving(at_event), Traced(-1.0)),
            (intercept, coef[0] * -1.0),  # Holds its coefficient at 0.
        )


def pinned(information: FloatArray, free: FloatArray) -> FloatArray:
    """With some information in the intercept and the `free` directions, so that they stay put."""
    found = information + free @ free.T
    found[0], found[:, 0] = 0.0, 0.0
    found[0, 0] = 1.0
    return found


def flat(information: FloatArray) -> FloatArray:
    values, vectors = np.linalg.eigh(np.nan_to_num(information))
    return vectors[:, values < THRESHOLDS.no_information]
