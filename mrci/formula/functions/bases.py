"""Scaling, polynomials and splines that span what R's do and keep their training basis."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrci.arrays import FloatArray
from mrci.errors import counted
from mrci.formula.functions.limits import check_size
from mrci.formula.functions.values import (
    Call,
    TermError,
    as_count,
    as_flag,
    as_numbers,
    as_tuple,
    as_vector,
    has_rows,
)

_HIGHEST_SPLINE_DEGREE = 20


def scale(call: Call, x: Any, center: Any = True, scale: Any = True) -> FloatArray:
    return _standardized(call, x, center, scale, ddof=1)


def center(call: Call, x: Any) -> FloatArray:
    return _standardized(call, x, True, False, ddof=0)


def standardize(
    call: Call, x: Any, center: Any = True, rescale: Any = True, ddof: Any = 0
) -> FloatArray:
    """patsy's, whose spread is about the mean even when the result is not centred."""
    values = as_vector(x)

    def learn() -> tuple[float, float]:
        sample = call.sample(values)
        deviations = sample - sample.mean()
        spread = _spread(deviations, as_count(ddof, "ddof", 0))
        return sample.mean() * as_flag(center, "center"), spread ** as_flag(rescale, "rescale")

    shift, spread = call.remember(learn)
    return (values - shift) / spread


def _standardized(call: Call, x: Any, center: Any, scale: Any, ddof: int) -> FloatArray:
    values = as_vector(x)
    if has_rows(center) or has_rows(scale):
        raise TermError("center and scale must each be TRUE, FALSE or a number.")

    def learn() -> tuple[float, float]:
        sample = call.sample(values)
        shift = sample.mean() if center is True else float(center)
        if isinstance(scale, bool):
            return shift, _spread(sample - shift, ddof) if scale else 1.0
        return shift, float(scale)

    shift, spread = call.remember(learn)
    return (values - shift) / spread


def _spread(deviations: FloatArray, ddof: int) -> float:
    """The root mean square; 1 for a constant, so that it stays one and is reported as one."""
    largest = float(np.abs(deviations).max())
    if largest == 0:
        return 1.0
    return largest * math.sqrt(
        np.square(deviations / largest).sum() / max(len(deviations) - ddof, 1)
    )


def poly(call: Call, x: Any, *more: Any, degree: Any = 1, raw: Any = False) -> FloatArray:
    if len(more) == 1 and not has_rows(more[0]):
        degree, more = more[0], ()
    degree = as_count(degree, "degree", 1)
    variables = [as_vector(value) for value in (x, *more)]
    check_size(len(variables[0]), degree)
    check_size(len(variables[0]), math.comb(degree + len(variables), degree) - 1)
    if as_flag(raw, "raw"):
        bases = [values[:, None] ** np.arange(degree + 1) for values in variables]
    else:
        learnt = call.remember(
            lambda: [_Polynomials.learn(call.sample(v), degree) for v in variables]
        )
        bases = [basis.at(values) for basis, values in zip(learnt, variables, strict=True)]
    if not more:
        return bases[0][:, 1:]
    powers: list[tuple[int, ...]] = [()]
    for _ in bases:
        powers = [
            (*p, k) for k, p in itertools.product(range(degree + 1), powers) if sum(p) + k <= degree
        ]
    return np.column_stack(
        [math.prod(basis[:, k] for basis, k in zip(bases, p, strict=True) if k) for p in powers[1:]]
    )


@dataclass(frozen=True)
class _Polynomials:
    """The three-term recurrence of the polynomials that are orthonormal on a sample."""

    shift: float
    spread: float
    size: int
    centres: list[float]
    norms: list[float]

    @classmethod
    def learn(cls, sample: FloatArray, degree: int) -> _Polynomials:
        if (n_distinct := len(np.unique(sample))) <= degree:
            raise TermError(
                f"degree {degree} needs more than the {counted(n_distinct, 'distinct value')} "
                "there are. Lower the degree."
            )
        shift = float(sample.mean())
        spread = _spread(sample - shift, 0)
        z = (sample - shift) / spread
        centres, norms = [], [0.0]
        previous, current = np.zeros(len(z)), np.full(len(z), len(z) ** -0.5)
        for _ in range(degree):
            centres.append(float((z * current) @ current))
            following = (z - centres[-1]) * current - norms[-1] * previous
            norms.append(float(np.linalg.norm(following)))
            previous, current = current, following / norms[-1]
        return cls(shift, spread, len(z), centres, norms)

    def at(self, values: FloatArray) -> FloatArray:
        z = (values - self.shift) / self.spread
        basis = np.zeros((len(z), len(self.norms)), order="F")
        basis[:, 0] = self.size**-0.5
        for k, centre in enumerate(self.centres):
            earlier = self.norms[k] * basis[:, k - 1] if k else 0.0
            basis[:, k + 1] = ((z - centre) * basis[:, k] - earlier) / self.norms[k + 1]
        return basis


@dataclass(frozen=True)
class _Spline:
    """Combinations of B-splines on a boundary mapped to [0, 1], so that units do not matter."""

    lower: float
    width: float
    knots: FloatArray
    degree: int
    weights: FloatArray  # (B-splines, columns)

    def position(self, values: FloatArray) -> FloatArray:
        return (values - self.lower) / self.width

    def at(self, positions: Any, derivative: int = 0) -> FloatArray:
        from scipy.interpolate import BSpline

        return BSpline(self.knots, self.weights, self.degree)(positions, nu=derivative)


def _learn_spline(
    sample: FloatArray, n_interior: int, knots: Any, boundary: Any, degree: int, intercept: bool
) -> _Spline:
    ends = (None, None) if boundary is None else as_tuple(boundary, "Boundary.knots")
    if len(ends) != 2:
        raise TermError("Boundary.knots must be two numbers.")
    defaults = (sample.min(), sample.max())
    lower, upper = sorted(float(d if e is None else e) for e, d in zip(ends, defaults, strict=True))
    if not 0 < upper - lower < np.inf:
        raise TermError(f"a spline needs a range of values, not {lower:g} to {upper:g}.")
    if knots is not None:
        interior = np.sort(as_numbers(as_tuple(knots, "knots")))
        if not ((interior >= lower) & (interior <= upper)).all():
            raise TermError(
                f"its knots must lie within {lower:g} to {upper:g}. Move them, or widen that "
                "range with Boundary.knots."
            )
    else:
        check_size(len(sample), n_interior + degree)
        inside = sample[(sample >= lower) & (sample <= upper)]
        if not len(inside):
            raise TermError(f"no value lies within Boundary.knots, {lower:g} to {upper:g}.")
        interior = np.quantile(inside, np.linspace(0, 1, n_interior + 2)[1:-1])
    # Ties can put a quantile on the boundary, where a knot adds nothing to the span.
    interior = (interior[(interior > lower) & (interior < upper)] - lower) / (upper - lower)
    check_size(len(sample), len(interior) + degree)
    padded = np.concatenate([np.zeros(degree + 1), interior, np.ones(degree + 1)])
    weights = np.eye(len(interior) + degree + 1)[:, 0 if intercept else 1 :]
    return _Spline(lower, upper - lower, padded, degree, weights)


def bs(
    call: Call,
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    boundary_knots: Any = None,
    *,
    include_intercept: Any = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
) -> FloatArray:
    """B-splines, continued as polynomials beyond the boundary. Keyword-only names are patsy's."""
    values = as_vector(x)

    def learn() -> _Spline:
        order = as_count(degree, "degree", 1)
        if order > _HIGHEST_SPLINE_DEGREE:
            raise TermError(f"degree can be at most {_HIGHEST_SPLINE_DEGREE}.")
        whole = as_flag(intercept, "intercept") or as_flag(include_intercept, "include_intercept")
        n_interior = 0 if df is None else as_count(df, "df", order + whole) - order - whole
        boundary = (lower_bound, upper_bound) if boundary_knots is None else boundary_knots
        return _learn_spline(call.sample(values), n_interior, knots, boundary, order, whole)

    spline = call.remember(learn)
    check_size(len(values), spline.weights.shape[1])
    return spline.at(spline.position(values))


def ns(
    call: Call,
    x: Any,
    df: Any = None,
    knots: Any = None,
    intercept: Any = False,
    boundary_knots: Any = None,
) -> FloatArray:
    """Natural cubic splines: straight at the boundary and beyond it."""
    values = as_vector(x)

    def learn() -> _Spline:
        whole = as_flag(intercept, "intercept")
        n_interior = 0 if df is None else as_count(df, "df", 1 + whole) - 1 - whole
        cubic = _learn_spline(call.sample(values), n_interior, knots, boundary_knots, 3, whole)
        curvature = cubic.at([0.0, 1.0], derivative=2)
        straight = np.linalg.qr(curvature.T, mode="complete")[0][:, 2:]
        weights = np.pad(straight, ((0 if whole else 1, 0), (0, 0)))
        return _Spline(cubic.lower, cubic.width, cubic.knots, 3, weights)

    spline = call.remember(learn)
    check_size(len(values), spline.weights.shape[1])
    positions = spline.position(values)
    nearest = np.clip(positions, 0, 1)
    basis = spline.at(nearest)
    beyond = np.flatnonzero((positions < 0) | (positions > 1))
    basis[beyond] += (positions - nearest)[beyond, None] * spline.at(nearest[beyond], derivative=1)
    return basis
