"""Exact weighted quantile regression, as a linear programme on the rows near the fit.

Following Portnoy and Koenker, rows far from a first fit have a known side of the solution, so
they enter only as a total. The sides are checked afterwards, which makes the answer exact.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize

from mrci.arrays import FloatArray
from mrci.core.glm import Fit, Linear
from mrci.core.laws import Normal
from mrci.core.linalg import gram, leverage, null_space, solve
from mrci.core.newton import maximise


def rough_fit(design: Linear, y: FloatArray, level: float) -> tuple[FloatArray, float]:
    """Least squares shifted to the residuals' quantile, and the residuals' spread."""
    start = design.level(float(y.mean()))
    coef = start + solve(design.x.T @ design.x, (y - design.eta(start)) @ design.x)
    residuals = y - design.eta(coef)
    low, shift, high = np.quantile(residuals, [0.25, level, 0.75])
    spread = max((high - low) / 1.349, 0.01 * residuals.std(), 1e-9 * np.abs(y).mean()) or 1.0
    return coef + Linear(design.x).level(float(shift)), float(spread)


def fit_quantile(design: Linear, y: FloatArray, weights: FloatArray, level: float) -> Fit:
    """Minimise the weighted check loss. `weights` sum to 1."""
    x = design.x
    n, p = x.shape
    coef, spread = rough_fit(design, y, level)
    # The solver's tolerances are absolute, so it gets residuals and weights of about 1.
    residuals, weights = (y - design.eta(coef)) / spread, weights * n
    size = int(10 * p + 1.5 * np.sqrt(n * p))
    distance = np.zeros(n)
    if size < n:
        change = _smoothed_fit(x, residuals, weights / n, level)
        coef, residuals = coef + spread * change, residuals - x @ change
        distance = np.abs(residuals) / np.sqrt(leverage(x, np.ones(n)) + 1e-12 / n)
    pull = weights * (level - (residuals < 0))
    near = np.zeros(n, dtype=bool)
    while True:
        near |= distance <= np.partition(distance, min(size, n) - 1)[min(size, n) - 1]
        outside = -(pull * ~near) @ x
        solution = _solve_dual(x[near], residuals[near], weights[near], level, outside)
        if solution is not None:
            crossed = ~near & (np.sign(pull) * (residuals - x @ solution) < -1e-10)
            if not crossed.any():
                free = null_space(x)
                return Fit(coef + spread * (solution - free @ (free.T @ solution)))
            if crossed.sum() < size:
                near |= crossed
                continue
        if near.all():
            return Fit(coef, converged=False)
        size *= 2


def _smoothed_fit(x: FloatArray, y: FloatArray, weights: FloatArray, level: float) -> FloatArray:
    """The fit with the check loss's corner rounded off: close to the exact one, and quick."""
    blurred = Normal(y, (x.shape[1] / len(y)) ** 0.4)

    def derivatives(coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        below, density = blurred.cdf_and_density(x @ coef, 0.0)
        return (weights * (level - below)) @ x, gram(x, weights * (density + 1e-3))

    start = np.zeros(x.shape[1])
    return maximise(derivatives, start, tolerance=0.01 / len(y), max_iterations=25).point


def _solve_dual(
    x: FloatArray, y: FloatArray, weights: FloatArray, level: float, total: FloatArray
) -> FloatArray | None:
    if len(y) > 2000:  # Tied rows, as with counts by group, would stall the simplex method.
        rows, position = np.unique(np.column_stack([y, x]).round(12), axis=0, return_inverse=True)
        y, x = rows[:, 0], rows[:, 1:]
        weights = np.bincount(position.ravel(), weights).astype(float)
    programme = optimize.linprog(
        -y,
        A_eq=x.T,
        b_eq=total,
        bounds=np.column_stack([(level - 1) * weights, level * weights]),
        method="highs-ds",
        options={"presolve": False, "dual_feasibility_tolerance": 1e-9},
    )
    return -programme.eqlin.marginals if programme.status == 0 else None
