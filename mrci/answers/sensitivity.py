"""The coefficients if some missing responses had a mean that is delta away from missing at random.

The fit says that the population's responses have the scores of its fitted means. So the shifted
coefficients fit those means over the whole population, plus each missing response's shift.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline

from mrci.answers.estimated import Estimated, estimated
from mrci.answers.population import path_to, population_weights
from mrci.arrays import BoolArray, FloatArray
from mrci.core import glm
from mrci.core.blocks import Moving, Products, glm_mean, glm_score, root, weighted_sum
from mrci.core.families import Family
from mrci.core.linalg import gram, inverse_of, solve
from mrci.core.tracing import Traced, derived, pointwise
from mrci.errors import MrciError, quoted
from mrci.models.fitter import Fitter
from mrci.models.sample import RESPONSE, stand_in
from mrci.notices import Notices
from mrci.outcomes.base import RowFunction
from mrci.planning.problem import Problem
from mrci.selection.selection import Branch
from mrci.variance.inference import Inference

# Curves are drawn through shifts about this far apart near zero, and through so many at least and
# at most.
_SPACING, _KNOTS = 0.125, (9, 61)
# A root this many times as far as the shifts asked for, or as the response's SD, is rounding.
_FARTHEST = 1e4


@dataclass(frozen=True)
class Shifted:
    """The coefficients as a function of delta. For least squares it holds for any delta."""

    knots: FloatArray
    at_knots: Sequence[Estimated]
    is_linear: bool

    def curves(self, matrix: FloatArray, delta: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Estimates and standard errors (deltas, k) of linear functions of the coefficients."""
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

    def _figures(self, matrix: FloatArray) -> tuple[FloatArray, FloatArray]:
        own = [each.combined(matrix) for each in self.at_knots]
        return np.array([each.values for each in own]), np.array([each.errors**2 for each in own])

    def _between(self, figures: FloatArray, delta: FloatArray) -> FloatArray:
        """Through three knots a spline is a parabola, as the variance of a linear function is."""
        spline = CubicSpline(self.knots, np.nan_to_num(figures))
        return np.where(np.isnan(figures).any(axis=0), np.nan, spline(delta))


def checked_delta(delta: Any) -> FloatArray:
    try:
        values = np.atleast_1d(np.asarray(delta))
    except ValueError:
        values = np.zeros(0)
    if values.ndim > 1 or values.dtype.kind not in "fiu" or not np.isfinite(values).all():
        values = np.zeros(0)
    if not values.any():
        raise MrciError(
            f"delta must be a number other than 0, or a list such as [0, 1, 2], not {delta!r}."
        )
    return np.unique(values.astype(float))


def shifted(inference: Inference, delta: FloatArray, rows: BoolArray, notices: Notices) -> Shifted:
    """`rows` (visits, units) are the missing responses to shift."""
    problem, family = inference.problem, inference.estimate.equation.family
    if family is None:
        raise MrciError(
            "A sensitivity analysis shifts the mean of the missing responses, which does not "
            "settle a quantile. Fit without quantile=."
        )
    if inference.estimate.fit.separated is not None:
        names = np.array(problem.predictors.design.names)[inference.not_estimable]
        raise MrciError(
            f"The fit separates the data, so there is no finite {quoted(names)} to shift. Merge "
            "rare levels and refit."
        )
    is_linear = glm.is_least_squares(family)
    if is_linear:
        reach = max(np.abs(delta).max(), np.nanstd(problem.rows.column(RESPONSE)))
        knots = np.array([-reach, 0, reach])
    else:
        knots = _knots(delta)
    needs_model = _needs_outcome_model(problem, family, rows)
    if needs_model:
        notices.note(
            "What missing at random implies for the shifted rows comes from the model "
            f'"{next(iter(problem.plan.outcome))}", so away from delta = 0 the results rest on it.'
        )
    statistic = partial(_coefficients, problem, family, rows, needs_model, knots, delta)
    found, unshifted = estimated(inference, statistic, notices), Estimated.coefficients(inference)
    at_knots = []
    for picker in np.eye(len(knots)):
        own = found.combined(np.kron(picker, unshifted.slopes))
        at_knots.append(own.mapped(own.values + 0 * unshifted.values, 1 + 0 * unshifted.errors))
    return Shifted(knots, at_knots, is_linear)


def _knots(delta: FloatArray) -> FloatArray:
    """The shifts asked for, and others between them: sparser far out, where links flatten."""
    knots = np.union1d(delta, 0.0)
    own = np.arcsinh(knots)
    extra = np.linspace(own[0], own[-1], int(np.clip(np.ptp(own) / _SPACING, *_KNOTS)))
    is_new = np.abs(extra[:, None] - own).min(axis=1) > (extra[1] - extra[0]) / 3
    return np.union1d(knots, np.sinh(extra[is_new]))


def _needs_outcome_model(problem: Problem, family: Family, rows: BoolArray) -> bool:
    plan, sample = problem.plan, problem.sample
    first = next(iter(plan.outcome.values()), None)
    lacks_covariates = any(
        (
            rows[b.visit]
            & sample.mask(_to_arm(b)[-1].kept if _to_arm(b) else None)
            & ~sample.view(b.view).has(problem.predictors.columns)
        ).any()
        for b in plan.branches
    )
    if first is None and (lacks_covariates or not glm.is_least_squares(family)):
        why = "that lack a covariate" if lacks_covariates else f"of a {family.name} model"
        raise MrciError(
            f"To shift missing responses {why}, a sensitivity analysis needs to know what missing "
            "at random implies for them. Fit with a model in outcome=."
        )
    return lacks_covariates or not glm.is_least_squares(family)


def _to_arm(branch: Branch) -> Sequence[Any]:
    return branch.path[: max((k + 1 for k, s in enumerate(branch.path) if s.is_arm), default=0)]


@dataclass(frozen=True)
class _Term:
    """Weighted scores of the means `y`, less those of the means `instead_of`."""

    weights: Traced
    design: Moving
    y: Traced
    instead_of: Traced | None = None

    def factor(self, family: Family, coef: FloatArray) -> Traced:
        eta = self.design.times(Traced(coef))
        score = glm_score(family, self.y, eta)
        return score - glm_score(family, self.instead_of, eta) if self.instead_of else score

    def parts(self, family: Family, coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The total, and minus its slope."""
        x, eta, weights = self.design.x, self.design.eta(coef), self.weights.value
        score, bend = glm.score_and_curvature(family, self.y.value, eta)
        if self.instead_of:
            less = glm.score_and_curvature(family, self.instead_of.value, eta)
            score, bend = score - less[0], bend - less[1]
        counts = weights != 0
        return np.where(counts, score, 0) * weights @ x, gram(
            x, np.where(counts, bend, 0) * weights
        )


def _coefficients(
    problem: Problem,
    family: Family,
    rows: BoolArray,
    needs_model: bool,
    knots: FloatArray,
    asked: FloatArray,
    coef: Traced,
    fitter: Fitter,
    notices: Notices,
) -> Iterator[Traced]:
    branches, predictors = problem.plan.branches, problem.predictors
    paths = {b: path_to(problem, b, predictors.columns) for b in branches}
    missing = [
        each
        for b in branches
        for each in _missing(problem, b, rows[b.visit], needs_model, coef, fitter, notices)
    ]

    def population(pilot: Traced | None) -> list[_Term]:
        def score(design: Moving, units: Any) -> Traced:
            fitted = glm_mean(family, design.times(coef))
            return glm_score(family, fitted, design.times(pilot or coef))

        terms, function = [], RowFunction(score, [coef, pilot], by_design=True) if pilot else None
        for branch, path in paths.items():
            weights = population_weights(problem, branch, path, fitter, notices, function)
            design = fitter.units.view(branch.view).moving(predictors)
            terms.append(_Term(weights, design, glm_mean(family, design.times(coef))))
        return terms

    def solved(everyone: list[_Term], delta: float) -> Traced:
        shifts = [_Term(t.weights, t.design, _shift(family, t.y, delta), t.y) for t in missing]
        if found := _solve(family, everyone + shifts, coef.value, delta):
            return found
        # The knot may be one of ours, on the way to a shift that was asked for.
        cited = min(asked[asked / delta >= 1], key=abs, default=max(asked, key=abs))
        raise MrciError(
            f"No coefficients fit the responses shifted as far as delta = {cited:g}. With the "
            f"{family.link_name} link, delta is on that link's scale: try smaller shifts."
        )

    everyone = population(None)
    if any(paths.values()):  # Only now is it known which scores the weights should balance.
        everyone = population(solved(everyone, knots[np.abs(knots).argmax()]))
    for delta in knots:
        yield solved(everyone, delta) if delta else coef


def _missing(
    problem: Problem,
    branch: Branch,
    rows: BoolArray,
    needs_model: bool,
    coef: Traced,
    fitter: Fitter,
    notices: Notices,
) -> Iterator[_Term]:
    """The shifted units, with what was expected of each at the selection that lost it."""
    sample, predictors = fitter.sample, problem.predictors
    weights = population_weights(problem, branch, _to_arm(branch), fitter, notices)
    weights *= rows[sample.ids] * 1.0
    design = fitter.units.view(branch.view).moving(predictors)
    outcome = next(iter(problem.plan.outcome.values()), None)
    if outcome is None or not needs_model:
        yield _Term(weights, design, Traced(np.zeros(len(sample))))
        return
    for lost, design, mean in outcome.lost_responses(branch, fitter):
        if (lost := lost & (weights.value > 0)).any():
            mean = pointwise(stand_in(mean.value, lost), (mean, lost))
            yield _Term(weights * (lost * 1.0), design, mean)


def _shift(family: Family, mean: Traced, delta: float) -> Traced:
    with np.errstate(all="ignore"):
        eta = family.link(mean.value)
        slope = glm.mean_slope(family, eta + delta) / glm.mean_slope(family, eta)
        return pointwise(family.mean(eta + delta), (mean, np.nan_to_num(slope)))


@np.errstate(all="ignore")
def _solve(family: Family, terms: list[_Term], start: FloatArray, delta: float) -> Traced | None:
    """Newton's method, halving any step that does not bring the scores nearer to zero."""

    def totals(coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        scores, slopes = zip(*(term.parts(family, coef) for term in terms), strict=True)
        return np.sum(scores, axis=0), np.sum(slopes, axis=0)

    coef, (score, slope), length = start, totals(start), 1.0
    for _ in range(100 if np.isfinite(score).all() else 0):
        step = solve(slope, score)
        if np.abs(step).max() <= 1e-10 * max(np.abs(coef).max(), np.abs(delta)):
            everywhere = np.ones(len(terms[0].y.value), dtype=bool)
            blocks = [Products((term.design, term.factor(family, coef))) for term in terms]
            sums = [
                weighted_sum(b, t.weights, everywhere) for t, b in zip(terms, blocks, strict=True)
            ]
            inputs = [*blocks, *(term.weights for term in terms)]
            return derived(coef, inputs, root(sums, inverse_of(slope)))
        tried = totals(coef + length * step)
        if np.linalg.norm(tried[0]) < np.linalg.norm(score):
            coef, (score, slope), length = coef + length * step, tried, 1.0
        else:
            length /= 2
    return None
