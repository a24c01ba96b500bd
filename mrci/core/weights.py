"""Calibration weights on the kept rows: the one solver behind every selection.

w_i = b_i φ(η'H_i), with η such that Σ_kept w_i H_i = Σ_target b_i H_i, for moments H (n, q).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.linalg import gram, times, triangle
from mrci.core.newton import maximise
from mrci.thresholds import THRESHOLDS

# A Gram matrix settles variances down to the first share of its largest. What is then measured
# again is safe down to the second share of the largest size; below that it takes the slower QR.
_SETTLED, _GRAM_ROUNDING = 1e-4, 1e-11
_BOLDEST_GUESS = 1000  # As a multiple of an equal weight.


@dataclass(frozen=True)
class Form(ABC):
    """phi, by which a row's base weight is multiplied. It falls as z rises, and phi(1) = 1.

    Above the `taper` it continues along its tangent.
    """

    taper: float = np.inf

    @abstractmethod
    def untapered(self, z: FloatArray) -> tuple[FloatArray, FloatArray]: ...

    @abstractmethod
    def inverse(self, factor: float) -> float: ...

    def factors(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        """phi and minus its slope."""
        if np.isinf(self.taper):
            return self.untapered(z)
        knee = np.maximum(z, self.inverse(self.taper))
        factor, slope = self.untapered(knee)
        return factor + slope * (knee - z), slope


class EmpiricalLikelihood(Form):
    def untapered(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        factor = 1 / z if z.min() > 0 else np.full_like(z, np.nan)
        return factor, factor * factor

    def inverse(self, factor: float) -> float:
        return 1 / factor


class ExponentialTilt(Form):
    """Can reach a weight of zero, which rows unlike any target row need."""

    def untapered(self, z: FloatArray) -> tuple[FloatArray, FloatArray]:
        factor = np.exp(1 - z)
        return factor, factor

    def inverse(self, factor: float) -> float:
        return 1 - float(np.log(factor))


@dataclass(frozen=True)
class Solution:
    form: Form
    eta: FloatArray
    factors: FloatArray  # (m,): phi, which averages 1 under the base weights
    converged: bool
    iterations: int
    max_imbalance: float  # In the moments' orthonormal basis.
    slack: float = 0.0


def effective_size(weights: FloatArray) -> float:
    return float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0


def independent_directions(
    deviations: FloatArray, shares: FloatArray, redundant: float = THRESHOLDS.redundant
) -> FloatArray:
    """The (q, r) map to an orthonormal basis of centred moments, each on its natural scale."""
    products = gram(deviations, shares)
    axes = np.eye(len(products))[:, products.diagonal() > redundant**2]
    if products.trace() * _GRAM_ROUNDING**2 > redundant**2:
        _, sizes, rows = np.linalg.svd(triangle(deviations, shares) @ axes, full_matrices=False)
        return axes @ rows[sizes > redundant].T / sizes[sizes > redundant]
    products, found = axes.T @ products @ axes, [axes[:, :0]]
    while len(products):
        variances, vectors = np.linalg.eigh(products)
        axes, settled = axes @ vectors, variances > max(_SETTLED * variances[-1], redundant**2)
        found.append(axes[:, settled] / np.sqrt(variances[settled]))
        if settled.all() or not settled.any():
            break
        axes = axes[:, ~settled]  # Measured again on their own, clear of the others' rounding.
        products = gram(times(deviations, axes), shares)
    return np.hstack(found)


def solve_weights(
    h: FloatArray,
    shares: FloatArray,
    form: Form,
    guess: FloatArray | None = None,
    slack: float = 0.0,
) -> Solution | None:
    """φ(η'h) such that Σ shares φ h = (1, slack η_1, ..., slack η_r); None if there is no such η.

    `h` (m, 1 + r) is a column of ones and then the moments. The base `shares` sum to 1. A `guess`
    at eta only saves iterations.
    """
    start = np.eye(h.shape[1])[0]
    if h.shape[1] == 1:
        return Solution(form, start, np.ones(len(h)), True, 0, 0.0)
    if guess is None or (h @ guess).min() < form.inverse(_BOLDEST_GUESS):
        guess = start
    ridges = slack * (1 - start)
    optimum = maximise(partial(_derivatives, h, shares, form, ridges), guess, max_iterations=60)
    # Newton also comes to rest when the target is out of reach, so judge by what it achieved.
    with np.errstate(all="ignore"):
        factors = form.factors(h @ optimum.point)[0]
        gradient = (shares * factors) @ h - start - ridges * optimum.point
        # Not zero if eta is running off, to balance a moment by taking all weight from its rows.
        miss, escape = np.abs(gradient), abs(gradient @ optimum.point)
    if not miss[0] + miss[1:].max() + escape < THRESHOLDS.balanced_within:
        return None
    factors /= shares @ factors
    imbalance = float(miss[1:].max())
    solution = Solution(
        form, optimum.point, factors, optimum.converged, optimum.iterations, imbalance
    )
    return replace(solution, slack=slack)


def _derivatives(
    h: FloatArray, shares: FloatArray, form: Form, ridges: FloatArray, eta: FloatArray
) -> tuple[FloatArray, Callable[[], FloatArray]]:
    factors, slopes = form.factors(h @ eta)
    gradient = (shares * factors) @ h - ridges * eta
    gradient[0] -= 1
    return gradient, lambda: gram(h, shares * slopes) + np.diag(ridges)
