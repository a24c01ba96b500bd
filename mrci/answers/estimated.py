"""Quantities derived from a fit, with the covariance that they inherit from it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.glm import is_least_squares
from mrci.core.tracing import Traced, propagate, source
from mrci.errors import StandardErrorWarning, counted
from mrci.models.fitter import Fitter
from mrci.notices import Notices
from mrci.thresholds import THRESHOLDS
from mrci.variance.inference import Inference, Linearised, Statistic

# Rounding's share of the largest parameter: after a direct solution, and after iterations.
_ROUNDING, _ITERATED_ROUNDING = 1e-13, 1e-10


@dataclass(frozen=True)
class Estimated:
    values: FloatArray  # (k,)
    root: FloatArray  # (r, k): the covariance is root' root; NaN in columns that have none
    slopes: FloatArray  # (k, rank), in the orthonormal coefficients

    @classmethod
    def coefficients(cls, inference: Inference) -> Estimated:
        mapping = inference.estimate.parameters.to_reported
        return cls(inference.coefficients, inference.uncertainty.root, mapping)

    @property
    def errors(self) -> FloatArray:
        return np.linalg.norm(self.root, axis=0)

    def combined(self, matrix: FloatArray) -> Estimated:
        """Linear functions of these. An unknown one spoils only those that use it."""
        values, root = (_product(each, matrix) for each in (self.values, self.root))
        return Estimated(values, root, matrix @ np.nan_to_num(self.slopes))

    def mapped(self, values: FloatArray, slope: FloatArray) -> Estimated:
        """A smooth function of each: its `values`, and its `slope` there."""
        return Estimated(values, self.root * slope, self.slopes * slope[:, None])

    def degrees(self, inference: Inference) -> FloatArray:
        """Of the t that each one's limits use: infinite for z."""
        degrees = np.full(len(self.values), np.nan)
        known = (self.errors > 0) & self.slopes.any(axis=1)
        if known.any():
            degrees[known] = inference.degrees(self.slopes[known])
        return inference.reference(degrees)

    def rounding(self, inference: Inference) -> FloatArray:
        """More than the rounding error of each, and of its standard error."""
        fitted = inference.estimate
        family, largest = fitted.equation.fitted_family, np.abs(fitted.fit.coef).max()
        in_parameters = _ROUNDING * largest + inference.problem.response_rounding
        if family and not is_least_squares(family):
            in_parameters = _ITERATED_ROUNDING * largest
        return in_parameters * np.abs(np.nan_to_num(self.slopes)).sum(axis=1)

    def without_rounding(self, rounding: FloatArray, null: FloatArray | float = 0.0) -> Estimated:
        """Those that only rounding sets apart from `null` are that, with no error and no test."""
        exact = (np.abs(self.values - null) <= rounding) & (self.errors <= rounding)
        return Estimated(np.where(exact, null, self.values), self.root * ~exact, self.slopes)


def parameters(coef: Traced, fitter: Fitter, notices: Notices) -> Iterator[Traced]:
    """The statistic that is θ itself."""
    yield coef


def as_coefficients(found: Estimated, inference: Inference) -> Estimated:
    """From θ to the coefficients that users see, unknown wherever the fit's own are."""
    fitted = Estimated.coefficients(inference)
    own = found.combined(fitted.slopes)
    return Estimated(own.values + 0 * fitted.values, own.root + 0 * fitted.errors, fitted.slopes)


def _product(values: FloatArray, matrix: FloatArray) -> FloatArray:
    unknown = np.isnan(values)
    spoilt = (matrix[:, np.atleast_2d(unknown).any(axis=0)] != 0).any(axis=1)
    return np.where(spoilt, np.nan, np.where(unknown, 0.0, values) @ matrix.T)


def estimated(inference: Inference, statistic: Statistic, notices: Notices) -> Estimated:
    """By the fit's own method. The influence has the coefficients' part and the averaging's."""
    fitted, variance = inference.estimate, inference.variance
    fitter = inference.problem.fitter(fitted.sample, dict(fitted.fits), traced=variance.is_analytic)
    coef, values, slopes, direct = source(fitted.fit.coef), [], [], []
    for result in statistic(coef, fitter, notices):
        k = np.size(result.value)
        seed = np.eye(k).reshape(k, *np.shape(result.value))
        bars = propagate([(result, seed)], [coef, fitter.weights])
        values.append(np.ravel(result.value))
        slopes.append(bars.get(coef, np.zeros((k, len(coef.value)))))
        direct.append(bars.get(fitter.weights, np.zeros((k, 1))) * fitter.weights.value)
    fitted.sample.forget()
    if not values:
        return Estimated(np.zeros(0), np.zeros((1, 0)), np.zeros((0, len(coef.value))))
    found = Linearised(statistic, np.concatenate(values), np.vstack(slopes), np.vstack(direct).T)
    return Estimated(found.values, variance.of_statistic(inference, found, notices), found.slopes)


def without_lone_errors(found: Estimated, inference: Inference, notices: Notices) -> Estimated:
    """A row or cluster that alone determines a result leaves no residual to judge it by."""
    along = ((found.slopes @ inference.leverages.resting_on_one()) ** 2).sum(axis=1)
    lone = (along > THRESHOLDS.most_on_one * (found.slopes**2).sum(axis=1)) & ~np.isnan(
        found.errors
    )
    if lone.any():
        unit = "cluster" if inference.problem.sampling.is_clustered else inference.problem.unit
        notices.warn(
            f"No standard error for {counted(lone.sum(), 'estimate')}: each rests on a "
            f"coefficient that a single {unit} determines. Merge rare levels, or use contrasts, "
            "from which such coefficients may cancel.",
            StandardErrorWarning,
        )
    return Estimated(found.values, np.where(lone, np.nan, found.root), found.slopes)
