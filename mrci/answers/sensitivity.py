"""A statistic as a function of shifts of the missing responses: along one, or over a grid."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.interpolate import CubicSpline

from mrci.answers.assuming import after_shifts, departure_of
from mrci.answers.estimated import Estimated
from mrci.answers.shifts import family_to_shift
from mrci.arrays import BoolArray, FloatArray
from mrci.core import glm
from mrci.errors import MrciError
from mrci.models.sample import RESPONSE
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.variance.inference import Inference, Statistic

# Curves are drawn through shifts about this far apart near zero, and through so many at least and
# at most.
_SPACING, _KNOTS = 0.125, (9, 61)
# A root this many times as far as the shifts asked for, or as the response's SD, is rounding.
_FARTHEST = 1e4
# Points of a grid that share one covariance matrix, which grows with their square.
_AT_ONCE = 50


@dataclass(frozen=True)
class Shifted:
    """A statistic as a function of delta. For least squares it holds for any delta."""

    knots: FloatArray
    at_knots: Sequence[Estimated]
    is_linear: bool

    def curves(self, matrix: FloatArray, delta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Estimates and standard errors (deltas, k) of linear functions of the statistic."""
        values, variances = self._figures(matrix)
        return self._between(values, delta), np.sqrt(self._between(variances, delta).clip(0))

    def tipping_point(self, row: FloatArray, null: float, degrees: float, alpha: float) -> float:
        """The delta nearest zero at which a limit is `null`; NaN if there is none."""
        values, variances = (each[:, 0] for each in self._figures(row[None]))
        excess = (values - null) ** 2 - stats.t.ppf(1 - alpha / 2, degrees) ** 2 * variances
        if np.isnan(excess).any():
            return np.nan
        roots = CubicSpline(self.knots, excess).roots(extrapolate=self.is_linear)
        roots = roots[np.abs(roots) < _FARTHEST * np.abs(self.knots).max()]
        return float(roots[np.abs(roots).argmin()]) if len(roots) else np.nan

    def at(self, delta: float) -> Estimated:
        """The knots' roots have their rows in common, so they are smooth in delta too."""
        first, both = self.at_knots[0], self._spline(delta)
        return Estimated(both[0] + 0 * first.values, both[1:] + 0 * first.errors, first.slopes)

    @cached_property
    def _spline(self) -> CubicSpline:
        stacked = [np.vstack([each.values, each.root]) for each in self.at_knots]
        return CubicSpline(self.knots, np.nan_to_num(stacked))

    @property
    def outwards(self) -> list[FloatArray]:
        """On each side of zero, the shifts at which to look for a change, nearest first."""
        if self.is_linear:
            steps = self.knots[-1] * np.geomspace(1 / 64, _FARTHEST, 40)
            return [-steps, steps]
        return [self.knots[self.knots < 0][::-1], self.knots[self.knots > 0]]

    def _figures(self, matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
        own = [each.combined(matrix) for each in self.at_knots]
        return np.array([each.values for each in own]), np.array([each.errors**2 for each in own])

    def _between(self, figures: FloatArray, delta: FloatArray) -> FloatArray:
        """Through three knots a spline is a parabola, as the variance of a linear function is."""
        spline = CubicSpline(self.knots, np.nan_to_num(figures))
        return np.where(np.isnan(figures).any(axis=0), np.nan, spline(delta))


def checked_delta(delta: Any, problem: Problem, may_be_zero: bool = False) -> FloatArray:
    try:
        values = np.atleast_1d(np.asarray(delta))
    except ValueError:
        values = np.zeros(0)
    if values.ndim == 1 and values.dtype.kind in "fiu" and _is_by_row(delta, values, problem):
        raise MrciError(
            "delta looks like a shift for each row, but here it lists the shifts to try in turn, "
            "such as [0, 1, 2]. To give each row its own, use fit.assuming(delta=...)."
        )
    if values.ndim > 1 or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        values = np.zeros(0)
    if not (values.any() or (may_be_zero and len(values))):
        raise MrciError(
            f"delta must be a number other than 0, or a list such as [0, 1, 2], not {delta!r}."
        )
    return np.unique(values.astype(float))


def _is_by_row(delta: Any, values: FloatArray, problem: Problem) -> bool:
    steps = np.diff(values.astype(float))
    is_grid, is_long = (steps > 0).all() or (steps < 0).all(), len(values) >= len(problem.sample)
    if isinstance(delta, pd.Series):
        return is_long or not delta.is_unique
    return is_long and not is_grid


def along(
    inference: Inference, statistic: Statistic, delta: FloatArray, rows: BoolArray, notices: Notices
) -> Shifted:
    """`rows` (visits, units) are the missing responses to shift."""
    is_linear = glm.is_least_squares(family_to_shift(inference))
    knots = _reach(inference, delta) * np.array([-1.0, 0, 1]) if is_linear else _knots(delta)
    found = _at_points(inference, statistic, [rows], knots[:, None], delta, notices)
    return Shifted(knots, found, is_linear)


def over_grid(
    inference: Inference,
    statistic: Statistic,
    points: FloatArray,
    groups: Sequence[BoolArray],
    notices: Notices,
) -> list[Estimated]:
    """At each of the `points` (m, groups). Least squares is linear in them, so it needs few."""
    evaluate = partial(_at_points, inference, statistic, groups, asked=points.ravel())
    if not glm.is_least_squares(family_to_shift(inference)):
        parts = np.split(points, range(_AT_ONCE, len(points), _AT_ONCE))
        return [each for part in parts for each in evaluate(part, notices=notices)]
    reach, count = _reach(inference, points), len(groups)
    corners = evaluate(reach * np.eye(count + 1, count, -1), notices=notices)
    shares = np.column_stack([1 - points.sum(axis=1) / reach, points / reach])
    values = shares @ np.array([each.values for each in corners])
    roots = np.tensordot(shares, [each.root for each in corners], 1)
    return [Estimated(*each, corners[0].slopes) for each in zip(values, roots, strict=True)]


def _at_points(
    inference: Inference,
    statistic: Statistic,
    groups: Sequence[BoolArray],
    points: FloatArray,
    asked: FloatArray,
    notices: Notices,
) -> list[Estimated]:
    base, departure = departure_of(inference)
    shifts = departure.shifts(base, groups, points, asked)
    shifts.check(notices)
    found = after_shifts(base, shifts, statistic, notices)
    each = np.split(np.arange(len(found.values)), len(points))
    return [Estimated(found.values[own], found.root[:, own], found.slopes[own]) for own in each]


def _reach(inference: Inference, delta: FloatArray) -> float:
    return float(max(np.abs(delta).max(), np.nanstd(inference.problem.rows.column(RESPONSE))))


def _knots(delta: FloatArray) -> FloatArray:
    """The shifts asked for, and others between them: sparser far out, where links flatten."""
    knots = np.union1d(delta, 0.0)
    own = np.arcsinh(knots)
    extra = np.linspace(own[0], own[-1], int(np.clip(np.ptp(own) / _SPACING, *_KNOTS)))
    is_new = np.abs(extra[:, None] - own).min(axis=1) > (extra[1] - extra[0]) / 3
    return np.union1d(knots, np.sinh(extra[is_new]))
