"""Covariances and degrees of freedom, as functions of the influence and the design."""

from __future__ import annotations

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.linalg import inflation
from mrci.planning.problem import Problem
from mrci.regression.estimate import Estimate
from mrci.variance.leverage import Leverages

# With independent rows, limits use t under this many degrees of freedom, and z from there on.
FEW_DEGREES = 30
# With more than this share of the rows kept, the degrees of freedom allow for skewness well enough.
_NEARLY_ALL = 0.8


def is_grouped(problem: Problem) -> bool:
    return problem.sampling.is_clustered or problem.layout.schedule is not None


def _fits_strata(problem: Problem) -> bool:
    """Whether the formula has a mean for each stratum, which the leverages then allow for.

    Centring within strata as well would count that twice, and where a stratum is a pair with one
    cluster in each arm it would leave no variance at all.
    """
    design, strata = problem.predictors.design, problem.sampling.columns.get("strata")
    own = sum(used == {strata} for used in design.sources)
    return own > 0 and own + design.has_intercept >= len(problem.sampling.fraction)


def leverages_of(problem: Problem, estimate: Estimate, by_row: bool = False) -> Leverages:
    """Of the final weighted design."""
    rows, weights = estimate.rows, estimate.weights
    x, codes = rows.design.x, None
    information = estimate.loss.information(rows.design.eta(estimate.fit.coef))
    if (separated := estimate.fit.separated) is not None and x[~separated].any():
        information = information * ~separated  # Theirs only says where the search stopped.
    if is_grouped(problem) and not by_row:
        codes = problem.sampling.cluster.take(rows.sample.ids.take(rows.units))
    if not isinstance(information, float):
        x = (x.T * np.sqrt(np.maximum(information, 0))).T
    return Leverages(x, weights, codes)


def plain_deviations(
    problem: Problem, ids: np.ndarray, influence: FloatArray, corrected: bool = True
) -> FloatArray:
    """D, with D'D the covariance of results whose influence needs no allowance for leverage."""
    sampling = problem.sampling
    if corrected and not (sampling.is_complex or is_grouped(problem)):
        return influence
    return sampling.deviations(sampling.totals(influence, ids), corrected)


def corrected_deviations(
    problem: Problem, estimate: Estimate, influence: FloatArray, leverages: Leverages
) -> FloatArray:
    """The same for the coefficients: HC3 for rows and subjects, and CR2 for clusters."""
    sampling, ids = problem.sampling, estimate.sample.ids
    if is_grouped(problem):
        power = 0.5 if sampling.is_clustered else 1.0
        totals = leverages.corrected(sampling.totals(influence, ids), power)
    else:
        factors = np.ones(len(ids))
        factors[estimate.rows.units] = inflation(leverages.of_rows, 1.0)
        influence *= factors[:, None]
        if not sampling.is_complex:
            return influence
        totals = sampling.totals(influence, ids)
    if _fits_strata(problem):
        return sampling.uncentred(totals)
    return sampling.deviations(totals, corrected=True)


def degrees_of_freedom(
    problem: Problem, estimate: Estimate, leverages: Leverages, contrasts: FloatArray
) -> FloatArray:
    """For each row of `contrasts` (k, rank)."""
    sampling, ids = problem.sampling, estimate.sample.ids
    if problem.options.se == "linearized":
        clusters, strata = sampling.counts(ids)
        rank = problem.predictors.rank - estimate.rows.free_directions.shape[1]
        left = clusters - strata - rank + 1
        return np.full(len(contrasts), float(left) if left > 0 else np.nan)
    is_centred = len(sampling.fraction) > 1 and not _fits_strata(problem)
    plain = leverages.degrees(contrasts)
    own = plain * (sampling.share_left(ids) if is_centred else 1.0)
    if _judges_shape(problem, estimate) and (extra := estimate.loss.extra_noise(*_fit(estimate))):
        # This noise comes from rows, and not from their clusters.
        if is_grouped(problem):
            plain = leverages_of(problem, estimate, by_row=True).degrees(contrasts)
        own = 1 / (1 / own + extra / plain)
    return np.maximum(own, 1.0)


def caveat(problem: Problem, estimate: Estimate) -> str | None:
    """Why the limits may cover too little whatever their degrees of freedom."""
    n_rows = len(estimate.sample) * len(problem.units.row_at)
    loses_few = len(estimate.weights) > _NEARLY_ALL * n_rows
    if not _judges_shape(problem, estimate) or (loses_few and not estimate.loss.needs_law):
        return None
    return estimate.loss.inference_caveat(*_fit(estimate))


def _judges_shape(problem: Problem, estimate: Estimate) -> bool:
    """A GLM that needs no weights of ours keeps the textbook's limits."""
    return estimate.loss.needs_law or problem.plan.adjusts


def _fit(estimate: Estimate) -> tuple[FloatArray, FloatArray, FloatArray]:
    return estimate.rows.y, estimate.rows.design.eta(estimate.fit.coef), estimate.weights


def reference_degrees(problem: Problem, degrees: FloatArray) -> FloatArray:
    """Those of the t that limits use: infinite for z."""
    if problem.sampling.is_complex or is_grouped(problem) or problem.options.se == "linearized":
        return degrees
    return np.where(degrees < FEW_DEGREES, degrees, np.inf)


def design_effects(problem: Problem, ids: np.ndarray, influence: FloatArray) -> FloatArray:
    """Each result's variance over that from a simple random sample of as many units."""
    weights = problem.sample.weights.take(ids)
    deviations = plain_deviations(problem, ids, influence, corrected=False)
    simple = weights.mean() * np.einsum("ij,ij,i->j", influence, influence, 1 / weights)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.einsum("ij,ij->j", deviations, deviations) / simple
