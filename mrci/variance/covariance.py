"""Covariances and degrees of freedom, as functions of the influence and the design."""

from __future__ import annotations

import math

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.linalg import inflation
from mrci.planning.problem import Problem
from mrci.regression.estimate import Estimate
from mrci.selection.selection import Selection
from mrci.thresholds import THRESHOLDS
from mrci.variance.leverage import Leverages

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
    x, *others = (own.x for _, own in estimate.equation.designs(rows.design).parts)
    information, codes = estimate.equation.information(estimate.eta), None
    if (separated := estimate.fit.separated) is not None and x[~separated].any():
        information = information * ~separated  # Theirs only says where the search stopped.
    if is_grouped(problem) and not by_row:
        codes = problem.sampling.cluster.take(rows.sample.ids.take(rows.units))
    if not isinstance(information, float):
        x = (x.T * np.sqrt(np.maximum(information, 0))).T
    return Leverages(x, weights, codes, others)


def plain_deviations(
    problem: Problem, ids: np.ndarray, influence: FloatArray, corrected: bool = True
) -> FloatArray:
    """D, with D'D the covariance of results whose influence needs no allowance for leverage."""
    sampling = problem.sampling
    if corrected and not (sampling.is_complex or is_grouped(problem)):
        return influence
    return sampling.deviations(sampling.totals(influence, ids), corrected)


def subjects_power(problem: Problem) -> float:
    """(1 + k) / 2, where k is the share of the subjects that small selections keep to the end.

    CR2's power of 1/2 is unbiased, and CR3's of 1 overstates by the other half of the leverage.
    Dropout multiplies that by 1 / k. This power overstates as CR3 would with nobody lost.
    """
    plan, count = problem.plan, problem.sample.count

    def kept(each: Selection) -> float:
        return 1 - plan.ease.get(each.kept, 0.0) * (1 - count(each.kept) / count(each.at_risk))

    return (1 + min(math.prod(map(kept, branch.losing)) for branch in plan.branches)) / 2


def corrected_deviations(
    problem: Problem, estimate: Estimate, influence: FloatArray, leverages: Leverages
) -> FloatArray:
    """The same for θ. With leverages B, a row's ψ becomes ψ / (1 - B) as in HC3, a subject's
    (I - B)⁻¹ ψ as in CR3 or less, and a cluster's (I - B)^(-1/2) ψ as in CR2."""
    sampling, ids = problem.sampling, estimate.sample.ids
    if is_grouped(problem):
        power = 0.5 if sampling.is_clustered else subjects_power(problem)
        totals = leverages.corrected(sampling.totals(influence, ids), power)
    else:
        factors = np.ones(len(ids))
        factors[estimate.rows.units] = inflation(leverages.of_rows, 1.0)
        influence = influence * factors[:, None]
        if not sampling.is_complex:
            return influence
        totals = sampling.totals(influence, ids)
    if _fits_strata(problem):
        return sampling.uncentred(totals)
    return sampling.deviations(totals, corrected=True)


def degrees_of_freedom(
    problem: Problem,
    estimate: Estimate,
    leverages: Leverages,
    contrasts: FloatArray,
    exact: BoolArray,
) -> FloatArray:
    """For each row of `contrasts` (k, P): 1 / df = 1 / Satterthwaite's + extra noise / rows'.

    The `exact` rows have no errors, and so say nothing about the shape of the others'.
    """
    sampling, ids = problem.sampling, estimate.sample.ids
    if problem.options.se == "linearized":
        clusters, strata = sampling.counts(ids)
        rank = len(estimate.fit.coef) - estimate.rows.free_directions.shape[1]
        left = clusters - strata - rank + 1
        return np.full(len(contrasts), float(left) if left > 0 else np.nan)
    is_centred = len(sampling.fraction) > 1 and not _fits_strata(problem)
    plain = leverages.degrees(contrasts)
    own = plain * (sampling.share_left(ids) if is_centred else 1.0)
    if _judges_shape(problem, estimate) and (
        extra := estimate.equation.extra_noise(*_fit(estimate, exact))
    ):
        # This noise comes from rows, and not from their clusters.
        if is_grouped(problem):
            plain = leverages_of(problem, estimate, by_row=True).degrees(contrasts)
        own = 1 / (1 / own + extra / plain)
    return np.maximum(own, 1.0)


def caveat(problem: Problem, estimate: Estimate, exact: BoolArray) -> str | None:
    """Why the limits may cover too little whatever their degrees of freedom."""
    n_rows = len(estimate.sample) * len(problem.units.row_at) - exact.sum()
    loses_few = np.count_nonzero(~exact) > _NEARLY_ALL * n_rows
    if not _judges_shape(problem, estimate) or (loses_few and estimate.equation.is_smooth):
        return None
    return estimate.equation.inference_caveat(*_fit(estimate, exact))


def _judges_shape(problem: Problem, estimate: Estimate) -> bool:
    """A GLM that needs no weights of ours keeps the textbook's limits."""
    return not estimate.equation.is_smooth or problem.plan.adjusts


def _fit(estimate: Estimate, exact: BoolArray) -> tuple[FloatArray, FloatArray, FloatArray]:
    y, eta, weights = estimate.rows.y, estimate.eta, estimate.weights
    if exact.all() or not exact.any():
        return y, eta, weights
    return y[~exact], eta[~exact], weights[~exact] / weights[~exact].sum()


def reference_degrees(problem: Problem, degrees: FloatArray) -> FloatArray:
    """Those of the t that limits use: infinite for z."""
    if problem.sampling.is_complex or is_grouped(problem) or problem.options.se == "linearized":
        return degrees
    return np.where(degrees < THRESHOLDS.few_degrees, degrees, np.inf)


def design_effects(problem: Problem, ids: np.ndarray, influence: FloatArray) -> FloatArray:
    """Each result's variance over that from a simple random sample of as many units."""
    weights = problem.sample.weights.take(ids)
    deviations = plain_deviations(problem, ids, influence, corrected=False)
    simple = weights.mean() * np.einsum("ij,ij,i->j", influence, influence, 1 / weights)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.einsum("ij,ij->j", deviations, deviations) / simple
