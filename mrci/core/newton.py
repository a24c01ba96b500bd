"""Damped Newton's method, behind every smooth fit in the package."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import isfinite

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.linalg import solve

Derivatives = Callable[[FloatArray], tuple[FloatArray, FloatArray]]
# The same with the curvature as a function. The search may then stop a step sooner, so the
# optimum's curvature is only roughly that of its point.
LazyDerivatives = Callable[[FloatArray], tuple[FloatArray, Callable[[], FloatArray]]]

# Convergence is quadratic, so the step that follows this gain leaves an error of the same size.
TOLERANCE = 1e-12
# A step is also the last if the fall in the gain shows that it leaves this share of the tolerance.
_LEFT = 1e-8


@dataclass(frozen=True)
class Optimum:
    point: FloatArray
    curvature: FloatArray
    converged: bool
    iterations: int


def maximise(
    derivatives: Derivatives | LazyDerivatives,
    start: FloatArray,
    *,
    tolerance: float = TOLERANCE,
    quadratic: bool = False,
    max_iterations: int = 100,
) -> Optimum:
    """Maximise a concave function given its gradient and negative Hessian (NaN off its domain).

    Steps are damped on the gradient alone, since several objectives here have no closed form.
    """
    point, previous, left = start, 0.0, _LEFT * tolerance
    with np.errstate(all="ignore"):
        gradient, bend = derivatives(point)
        curvature = bend() if callable(bend) else bend
        if not isfinite(gradient @ curvature @ gradient):
            return Optimum(point, curvature, False, 0)
        for iteration in range(1, max_iterations + 1):
            step = solve(curvature, gradient)
            gain = float(gradient @ step)
            is_falling = gain <= 100 * tolerance and np.power(gain, 3) <= left * np.square(previous)
            if quadratic or gain <= tolerance or (is_falling and callable(bend)):
                return Optimum(point + step, curvature, True, iteration)
            size = 1.0
            for _ in range(60):
                gradient, bend = derivatives(point + size * step)
                slope = float(gradient @ step)
                if callable(bend) and gain <= 1e6 * tolerance and size == 1 and isfinite(slope):
                    last = solve(curvature, gradient)
                    if np.square(gradient @ last) <= left * gain:
                        return Optimum(point + step + last, curvature, True, iteration + 1)
                trial = bend() if callable(bend) else bend
                if slope >= -0.1 * gain and isfinite(slope + step @ trial @ step):
                    break
                size *= max(gain / (gain - slope), 0.2) if slope < 0 else 0.5
            else:
                break
            point, curvature, previous = point + size * step, trial, gain
    return Optimum(point, curvature, False, iteration)
