"""Calibration weights on the complete cases: the one solver behind beta_MR and q_MR."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.linalg import gram, take_rows, times, triangle
from mrci.core.newton import Optimum, maximise

REDUNDANT = 1e-8
_BALANCED = 1e-6
_RIDGES = 10.0 ** np.arange(4, -9, -1)


class Form(ABC):
    """How the weights depend on rho'v, and the dual objective that fixes rho."""

    @abstractmethod
    def weights(self, tilt: FloatArray) -> FloatArray: ...

    @abstractmethod
    def derivatives(self, v: FloatArray, rho: FloatArray) -> tuple[FloatArray, FloatArray]: ...


class EmpiricalLikelihood(Form):
    def weights(self, tilt: FloatArray) -> FloatArray:
        return 1 / (len(tilt) * (1 + tilt))

    def derivatives(self, v: FloatArray, rho: FloatArray) -> tuple[FloatArray, FloatArray]:
        tilt = v @ rho
        if tilt.min() <= -1:
            return np.full(len(rho), np.nan), np.full((len(rho), len(rho)), np.nan)
        g = 1 / (1 + tilt)
        return g @ v / len(v), gram(v, g * g) / len(v)


class ExponentialTilt(Form):
    """Can reach a weight of zero, which a group that is always observed needs."""

    def weights(self, tilt: FloatArray) -> FloatArray:
        raised = np.exp(tilt - tilt.max())
        return raised / raised.sum()

    def derivatives(self, v: FloatArray, rho: FloatArray) -> tuple[FloatArray, FloatArray]:
        weights = self.weights(v @ rho)
        mean = weights @ v
        return -mean, gram(v - mean, weights)


@dataclass(frozen=True)
class Weights:
    """Weights (m,) that sum to 1, from q moments of which r directions were kept."""

    values: FloatArray
    directions: FloatArray  # (q, r): v = (moments - target mean) @ directions
    rho: FloatArray  # (r,)
    converged: bool
    iterations: int
    max_imbalance: float  # In the moments' orthonormal basis.
    ridge: float = 0.0

    @property
    def balanced(self) -> bool:
        return not self.ridge

    @property
    def rank(self) -> int:
        return len(self.rho)

    @property
    def ess(self) -> float:
        return effective_size(self.values)


def effective_size(weights: FloatArray) -> float:
    return float(weights.sum() ** 2 / (weights @ weights)) if len(weights) else 0.0


def centred(moments: FloatArray, target: BoolArray | None) -> FloatArray:
    """Moments (n, q) less their mean over the target rows, or over all rows."""
    shares = np.full(len(moments), 1 / len(moments)) if target is None else target / target.sum()
    return moments - shares @ moments


def independent_directions(deviations: FloatArray) -> FloatArray:
    """The (q, r) map to an orthonormal basis of centred moments, each on its natural scale."""
    n, q = deviations.shape
    present = np.flatnonzero(np.einsum("ij,ij->j", deviations, deviations) > n * REDUNDANT**2)
    if not len(present):
        return np.zeros((q, 0))
    _, sizes, rows = np.linalg.svd(triangle(deviations.T[present].T) / np.sqrt(n))
    kept = sizes > REDUNDANT
    directions = np.zeros((q, kept.sum()))
    directions[present] = rows[kept].T / sizes[kept]
    return directions


def solve_weights(
    deviations: FloatArray,
    complete: BoolArray,
    form: Form,
    directions: FloatArray | None = None,
) -> Weights:
    """Weights under which the complete cases' centred moments (n, q) average zero.

    If there are none, the result has the smallest `ridge` that keeps a tenth of the sample.
    """
    if directions is None:
        directions = independent_directions(deviations)
    v = times(take_rows(deviations, np.flatnonzero(complete)), directions)
    m, rank = v.shape
    if not rank:
        return Weights(np.full(m, 1 / m), directions, np.zeros(0), True, 0, 0.0)

    def penalised(ridge: float, start: FloatArray) -> Optimum:
        def derivatives(rho: FloatArray) -> tuple[FloatArray, FloatArray]:
            gradient, curvature = form.derivatives(v, rho)
            return gradient - ridge * rho, curvature + ridge * np.eye(rank)

        return maximise(derivatives, start)

    def result(optimum: Optimum, ridge: float) -> Weights:
        values = form.weights(v @ optimum.point)
        values /= values.sum()
        imbalance = float(np.abs(values @ v).max())
        converged, iterations = optimum.converged, optimum.iterations
        return Weights(values, directions, optimum.point, converged, iterations, imbalance, ridge)

    # Newton also comes to rest when the target is out of reach, so judge by what it achieved.
    exact = maximise(lambda rho: form.derivatives(v, rho), np.zeros(rank), max_iterations=60)
    with np.errstate(all="ignore"):
        values = form.weights(v @ exact.point)
        miss = abs(values.sum() - 1) + np.abs(values @ v).max()
    if miss < _BALANCED and values.min() >= 0:
        return result(exact, 0.0)
    path = [result(penalised(_RIDGES[0], np.zeros(rank)), _RIDGES[0])]
    for ridge in _RIDGES[1:]:
        path.append(result(penalised(ridge, path[-1].rho), float(ridge)))
    return [path[0], *(w for w in path if w.converged and w.ess >= m / 10)][-1]
