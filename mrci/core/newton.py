"""Damped Newton's method, behind every smooth fit in the package."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.linalg import solve

Derivatives = Callable[[FloatArray], tuple[FloatArray, FloatArray]]

# Convergence is quadratic, so the step that follows this gain leaves an error of the same size.
TOLERANCE = 1e-12


@dataclass(frozen=True)
class Optimum:
    point: FloatArray
    curvature: FloatArray
    converged: bool
    iterations: int


def maximise(
    derivatives: Derivatives,
    start: FloatArray,
    *,
    tolerance: float = TOLERANCE,
    quadratic: bool = False,
    max_iterations: int = 100,
) -> Optimum:
    """Maximise a concave function given its gradient and negative Hessian (NaN off its domain).

    Steps are damped on the gradient alone, since several objectives here have no closed form.
    """
    point = start
    with np.errstate(all="ignore"):
        gradient, curvature = derivatives(point)
        if not isfinite(gradient @ curvature @ gradient):
            return Optimum(point, curvature, False, 0)
        for iteration in range(1, max_iterations + 1):
            step = solve(curvature, gradient)
            gain = float(gradient @ step)
            if quadratic or gain <= tolerance:
                return Optimum(point + step, curvature, True, iteration)
            size = 1.0
            for _ in range(60):
                gradient, trial = derivatives(point + size * step)
                slope = float(gradient @ step)
                if slope >= -0.1 * gain and isfinite(slope + step @ trial @ step):
                    break
                size *= max(gain / (gain - slope), 0.2) if slope < 0 else 0.5
            else:
                break
            point, curvature = point + size * step, trial
    return Optimum(point, curvature, False, iteration)
