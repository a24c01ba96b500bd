"""Exact weighted quantile regression, as a linear programme on the rows near the fit.

Following Portnoy and Koenker, rows far from a first fit have a known side of the solution, so
they enter only as a total. The sides are checked afterwards, which makes the answer exact.
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, special

from mrci.arrays import FloatArray
from mrci.core.glm import Fit, Linear
from mrci.core.laws import Normal
from mrci.core.linalg import gram, leverage, solve
from mrci.core.newton import maximise

_FEW_ROWS = 5000  # The programme on all of them is still quick.
_FAR = 1e3  # Units from the fit.
_MOST_PASSES = 50
_NUMERICAL_TROUBLE = 4  # A status of linprog.
_GOLDEN_RATIO = (1 + 5**0.5) / 2


def rough_fit(design: Linear, y: FloatArray, level: float) -> tuple[FloatArray, float]:
    """Least squares shifted to the residuals' quantile, and the residuals' spread."""
    start = design.level(float(y.mean()))
    coef = start + solve(design.x.T @ design.x, (y - design.eta(start)) @ design.x)
    residuals = y - design.eta(coef)
    low, shift, high = np.quantile(residuals, [0.25, level, 0.75])
    spread = max((high - low) / 1.349, 0.01 * residuals.std(), 1e-9 * np.abs(y).mean()) or 1.0
    return coef + Linear(design.x).level(float(shift)), float(spread)


def fit_quantile(
    design: Linear, y: FloatArray, weights: FloatArray, level: float, tilt: FloatArray | None = None
) -> Fit:
    """Minimise Σ w ρ(y - x'β) - tilt'β, where ρ is the check loss. `weights` sum to 1, or are 0.

    The solver's tolerances are absolute, so it gets residuals and weights of about 1. One wild
    response can make that unit too coarse for the other rows, which are then solved again in a
    finer one. Far rows can be moved nearer for that, as only their side of the fit matters.
    """
    if not (used := weights > 0).all():
        offset = design.offset if isinstance(design.offset, float) else design.offset[used]
        design, y, weights = Linear(design.x[used], offset), y[used], weights[used]
    x, middle = design.x, np.median(y)
    typical = typical_deviation(y)
    tamed = np.clip(y, middle - _FAR * typical, middle + _FAR * typical)
    coef, unit = rough_fit(design, tamed, level)
    residuals, limit = y - design.eta(coef), np.inf if (tamed == y).all() else _FAR
    for _ in range(_MOST_PASSES):
        near = np.clip(residuals, -limit * unit, limit * unit) / unit
        if tilt is None:
            change = _solve(x, near, weights * len(y), level)
        else:
            change = _solve_dual(x, near, weights * len(y), level, -tilt * len(y))
        if change is None:
            break
        reached = (np.abs(residuals) > limit * unit) & (np.sign(near) * (near - x @ change) < 1)
        coef, limit = coef + unit * change, _FAR
        residuals = y - design.eta(coef)
        if reached.any():
            unit = max(10 * unit, 10 * np.abs(residuals[reached]).min() / _FAR)
        elif (unit := _largest_unresolved(design, y, coef, unit)) <= 1e-12 * typical:
            return Fit(coef)
    return Fit(coef, converged=False)


def _largest_unresolved(design: Linear, y: FloatArray, coef: FloatArray, unit: float) -> float:
    """Of the residuals that are more than rounding, but too small for the solver to see."""
    sizes = np.abs(y - design.eta(coef))
    rows = np.flatnonzero(sizes < 1e-7 * unit)
    rounding = 1e-14 * (np.abs(y[rows]) + np.abs(design.x[rows]) @ np.abs(coef))
    return float(sizes[rows].max(where=sizes[rows] > rounding, initial=0))


def typical_deviation(y: FloatArray) -> float:
    """A spread that neither a few wild values nor many ties can move."""
    sizes = np.abs(y - np.median(y))
    return float(np.median(sizes[sizes > 0])) if sizes.any() else 1.0


def _solve(x: FloatArray, y: FloatArray, weights: FloatArray, level: float) -> FloatArray | None:
    n, p = x.shape
    size = int(10 * p + 1.5 * np.sqrt(n * p))
    if size >= n:
        return _solve_dual(x, y, weights, level, np.zeros(p))
    blur, reach = (p / n) ** 0.4, np.sqrt(leverage(x, np.ones(n)) + 1e-12 / n)
    coef = _smoothed_fit(x, y, weights, level, blur, np.zeros(p))
    residuals = y - x @ coef
    attempts = 2 if n > _FEW_ROWS else None
    below, distance = (residuals < 0).astype(float), np.abs(residuals) / reach
    change = _solve_near(x, residuals, weights, level, below, distance, size, attempts)
    if change is None and attempts:
        # Many rows are tied on the fit, as counts are. A sharper smoothing finds the share of each
        # that lies below it, and then a sample of them is enough for the programme.
        while blur > size / (20 * n):
            blur /= 3
            coef = _smoothed_fit(x, y, weights, level, blur, coef)
        residuals = y - x @ coef
        tied = np.abs(residuals) < 6 * blur
        below = np.where(tied, special.ndtr(-residuals / blur), residuals < 0)
        evenly = np.arange(n) * _GOLDEN_RATIO % 1
        distance = np.where(tied, evenly * blur, np.abs(residuals)) / reach
        change = _solve_near(x, residuals, weights, level, below, distance, size, None)
    return None if change is None else coef + change


def _solve_near(
    x: FloatArray,
    y: FloatArray,
    weights: FloatArray,
    level: float,
    below: FloatArray,
    distance: FloatArray,
    size: int,
    attempts: int | None,
) -> FloatArray | None:
    """Solve on the `size` nearest rows, taking the others to be `below` the fit (1) or above (0).

    Each further attempt doubles the rows. A share in between says that a row is on the fit.
    """
    n, pull = len(y), weights * (level - below)
    near = np.zeros(n, dtype=bool)
    for _ in range(attempts or n):
        near |= distance <= np.partition(distance, min(size, n) - 1)[min(size, n) - 1]
        while True:
            solution = _solve_dual(x[near], y[near], weights[near], level, -(pull * ~near) @ x)
            if solution is None:
                break
            after = y - x @ solution
            wrong = ~near & ((after > 1e-10) & (below > 0) | (after < -1e-10) & (below < 1))
            if not wrong.any():
                return solution
            if wrong.sum() >= size:
                break
            near |= wrong
        if near.all():
            break
        size *= 2
    return None


def _smoothed_fit(
    x: FloatArray, y: FloatArray, weights: FloatArray, level: float, blur: float, start: FloatArray
) -> FloatArray:
    """The fit with the check loss's corner rounded off: close to the exact one, and quick."""
    blurred, shares = Normal(y, blur), weights / len(y)

    def derivatives(coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        below, density = blurred.cdf_and_density(x @ coef, 0.0)
        return (shares * (level - below)) @ x, gram(x, shares * (density + 1e-3))

    return maximise(derivatives, start, tolerance=0.1 * blur / len(y), max_iterations=25).point


def _solve_dual(
    x: FloatArray, y: FloatArray, weights: FloatArray, level: float, total: FloatArray
) -> FloatArray | None:
    slack = 1e-7 if weights.min() > 1e-4 else 1e-10  # The solver cannot see a weight below this.
    for method in ("highs-ds", "highs-ipm"):
        programme = optimize.linprog(
            -y,
            A_eq=x.T,
            b_eq=total,
            bounds=np.column_stack([(level - 1) * weights, level * weights]),
            method=method,
            options={
                "presolve": False,
                "dual_feasibility_tolerance": 1e-9,
                "primal_feasibility_tolerance": slack,
            },
        )
        if programme.status != _NUMERICAL_TROUBLE:
            break
    return -programme.eqlin.marginals if programme.status == 0 else None
