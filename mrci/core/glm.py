"""Weighted GLM fits on arrays, with convergence and separation checked."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from statsmodels.genmod.families import links

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.families import Binomial, Family, Gamma, Gaussian
from mrci.core.linalg import (
    MANY_ROWS,
    THINNED,
    alone,
    depends_on,
    gram,
    leverage,
    null_space,
    solve,
    take_rows,
)
from mrci.core.newton import TOLERANCE, maximise

Curvature = FloatArray | float  # A number when it is the same for every row.


@dataclass(frozen=True)
class Linear:
    """A design `x` (n, p) and its offset: a number or (n,)."""

    x: FloatArray
    offset: FloatArray | float = 0.0

    def eta(self, coef: FloatArray) -> FloatArray:
        product = np.dot(self.x, coef)  # Ten times as fast as @ with one column.
        return product if isinstance(self.offset, float) else product + self.offset

    def thinned(self) -> Linear:
        """A few of many rows, for a first fit."""
        offset = self.offset if isinstance(self.offset, float) else self.offset[THINNED]
        return Linear(np.asfortranarray(self.x[THINNED]), offset)

    def level(self, eta: float) -> FloatArray:
        """Coefficients that come close to a constant linear predictor."""
        height = eta - (self.offset if isinstance(self.offset, float) else self.offset.mean())
        if (self.x[:, 0] == 1).all():
            return np.array([height] + [0.0] * (self.x.shape[1] - 1))
        return solve(self.x.T @ self.x, self.x.sum(axis=0) * height)


def rows_of(design: Linear, rows: IntArray) -> Linear:
    """These rows of a design and of its offset, as a constant."""
    offset = design.offset if isinstance(design.offset, float) else design.offset.take(rows)
    return Linear(take_rows(design.x, rows), offset)


@dataclass(frozen=True)
class Fit:
    coef: FloatArray
    converged: bool = True
    separated: BoolArray | None = None  # Rows fitted perfectly by coefficients without a limit.


def is_least_squares(family: Family) -> bool:
    return type(family) is Gaussian and family.canonical


def score_and_curvature(
    family: Family, y: FloatArray, eta: FloatArray
) -> tuple[FloatArray, Curvature]:
    """The first and minus the second derivative of the quasi-likelihood in `eta`."""
    if is_least_squares(family):
        return y - eta, 1.0
    mean = family.mean(eta)
    if family.canonical:
        return y - mean, family.variance(mean)
    with np.errstate(all="ignore"):
        variance = np.where(family.impossible(mean), np.nan, family.variance(mean))
        variance[variance == 0] = 1e-16  # A probability that has rounded to 0 or 1.
        slope = family.link.inverse_deriv(eta)
        ratio = slope / variance
        bend = _link_bend(family.link, eta) / variance - ratio**2 * family.variance_slope(mean)
        return (y - mean) * ratio, slope * ratio - (y - mean) * bend


def score_slope(family: Family, eta: FloatArray) -> FloatArray | float:
    """The score's slope in the response."""
    if family.canonical:
        return 1.0
    mean = family.mean(eta)
    step = np.where(mean == 0, 1.0, mean)  # A step of 1 would be lost on a large mean.
    return score_and_curvature(family, mean + step, eta)[0] / step


def mean_slope(family: Family, eta: FloatArray) -> FloatArray:
    if family.canonical:
        return family.variance(family.mean(eta))
    with np.errstate(all="ignore"):
        return family.link.inverse_deriv(eta)


def _link_bend(link: links.Link, eta: FloatArray) -> FloatArray:
    # statsmodels' generic second derivative goes through the mean, which it clips.
    return np.exp(eta) if type(link) is links.Log else link.inverse_deriv2(eta)


def information(family: Family, eta: FloatArray) -> Curvature:
    """Each row's expected curvature: its weight in the hat matrix."""
    return score_and_curvature(family, family.mean(eta), eta)[1]


def null_model(family: Family, y: FloatArray) -> tuple[float, float, float]:
    """The intercept-only linear predictor, and there the spread of the score and the dispersion."""
    centre = np.array([y.mean()])
    deviations = y - centre
    # The second term keeps the rounding of a response far from zero below every threshold.
    spread = float(np.sqrt(deviations @ deviations / len(y)) + 1e-6 * abs(centre[0])) or 1.0
    if is_least_squares(family):
        return float(centre[0]), spread, spread**2
    with np.errstate(all="ignore"):
        # A response that never varies may sit on the boundary, where the link is infinite.
        eta = np.nan_to_num(family.link(centre), posinf=30.0, neginf=-30.0)
        variance = float(family.variance(centre)[0]) or 1.0
        slope = abs(float(family.link.inverse_deriv(eta)[0]))
    if family.canonical:
        slope = variance
    dispersion = spread**2 / variance
    if not family.has_dispersion:
        dispersion = max(dispersion, 1.0)
    return float(eta[0]), spread * slope / variance, dispersion


def fit_glm(
    family: Family,
    design: Linear,
    y: FloatArray,
    weights: FloatArray | None = None,
    start: FloatArray | None = None,
) -> Fit:
    """β (p,) that solves Σ w x (y - μ) μ' / V(μ) = 0. The `weights` w (n,) sum to 1."""
    share = 1 / len(y) if weights is None else weights
    if is_least_squares(family):
        return fit_least_squares(design, y, share, gram(design.x, share))

    def derivatives(coef: FloatArray) -> tuple[FloatArray, Callable[[], FloatArray]]:
        score, curvature = score_and_curvature(family, y, design.eta(coef))
        score *= share
        return score @ design.x, lambda: gram(design.x, curvature * share)

    if start is None and len(y) > MANY_ROWS and family.keeps_range:
        start = _first_fit(family, design, y, weights)
    dispersion = 1.0
    if start is None or not isinstance(family, Binomial):
        eta, _, dispersion = null_model(family, y)
        start = design.level(eta) if start is None else start
    optimum = maximise(derivatives, start, tolerance=TOLERANCE * dispersion)
    fitted = design.eta(optimum.point)
    if not family.keeps_range and _on_the_edge(family, fitted):
        return Fit(optimum.point, converged=False)
    if family.is_clear_of_boundary(fitted):
        return Fit(optimum.point, optimum.converged)
    boundary = family.at_boundary(y, family.mean(fitted))
    return Fit(optimum.point, optimum.converged, separated_rows(design.x, boundary))


def fit_least_squares(
    design: Linear, y: FloatArray, weights: FloatArray | float, cross: FloatArray
) -> Fit:
    """`cross` is X'WX. The start keeps the rounding of a response far from zero out of the fit."""
    start = design.level(float(y.mean()))
    residuals = y - design.eta(start)
    residuals *= weights
    return Fit(start + solve(cross, residuals @ design.x))


def _first_fit(
    family: Family, design: Linear, y: FloatArray, weights: FloatArray | None
) -> FloatArray | None:
    """The fit to a few of the rows, unless it leaves some of the others far off."""
    few = design.thinned()
    own = np.ones(len(few.x)) if weights is None else weights[THINNED]
    if not own.any() or null_space(few.x).size:
        return None
    fit = fit_glm(family, few, y[THINNED], own / own.sum())
    is_usable = fit.converged and fit.separated is None
    return fit.coef if is_usable and np.ptp(design.eta(fit.coef)) < 25 else None


def _on_the_edge(family: Family, eta: FloatArray) -> bool:
    """Newton's method comes to rest against the range's edge, short of any solution."""
    margin = 1e-6 * np.abs(eta).mean()
    means = family.mean(np.array([eta.min() - margin, eta.max() + margin]))
    return bool(family.impossible(means).any() or np.isnan(means).any())


def separated_rows(x: FloatArray, at_boundary: BoolArray) -> BoolArray | None:
    """Rows at the boundary that the other rows' coefficients do not merely put there."""
    if not at_boundary.any():
        return None
    separated = at_boundary & depends_on(x, null_space(x[~at_boundary]))
    return separated if separated.any() else None


def fit_spread(design: Linear, sizes: FloatArray, weights: FloatArray | None = None) -> Fit:
    """A log-link fit to absolute or squared residuals, which stays positive for every row."""
    typical = float(np.average(sizes, weights=weights))
    # A row with a level to itself has no residual, which says nothing about its spread.
    unknown = alone(leverage(design.x, np.ones(len(sizes))))
    sizes = np.where(unknown, typical, np.maximum(sizes, 1e-8 * typical))
    return fit_glm(Gamma(links.Log()), design, sizes, weights)
