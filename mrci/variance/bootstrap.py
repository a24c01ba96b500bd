"""The bootstrap for beta_MR: resample the units, or whole clusters, and repeat every step."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.linalg import depends_on, triangle
from mrci.errors import MrciError
from mrci.models.sample import Sample
from mrci.parallel import run_all
from mrci.planning.problem import Problem
from mrci.regression.estimate import Estimate, estimate


@dataclass(frozen=True)
class Replicates:
    coefs: FloatArray  # (succeeded, p), NaN where a resample could not estimate a coefficient
    failures: Counter[str]
    relaxed: int
    rounding: FloatArray  # (p,): the size of each coefficient's rounding error

    def mostly_equal(self) -> BoolArray:
        """Coefficients whose middle half of 20 or more replicates are the same up to rounding."""
        if len(self.coefs) < 20:
            return np.zeros(self.coefs.shape[1], dtype=bool)
        ordered, quarter = np.sort(self.coefs, axis=0), len(self.coefs) // 4
        low, high = ordered[quarter], ordered[-1 - quarter]
        return high - low <= self.rounding

    def covariance_root(self) -> FloatArray:
        """L with L'L the covariance, each coefficient's from the replicates that estimated it."""
        known = ~np.isnan(self.coefs)
        counts = known.sum(axis=0)
        means = np.where(known, self.coefs, 0).sum(axis=0) / np.maximum(counts, 1)
        deviations = np.where(known, self.coefs - means, 0) / np.sqrt(np.maximum(counts - 1, 1))
        return np.where(counts > 1, triangle(deviations), np.nan)


def bootstrap(problem: Problem, original: Estimate) -> Replicates:
    options, plan = problem.options, problem.plan
    options.seeds.used = True  # Workers draw from their own copies.
    # An outcome model with the formula's own terms has moments of zero in every resample too.
    useful = original.weighting.contributing
    outcome = {key: model for key, model in plan.outcome.items() if ("outcome", key) in useful}
    outcomes = run_all(
        partial(replicate, replace(problem, plan=replace(plan, outcome=outcome)), original),
        range(options.n_boot),
        label="Bootstrap",
        n_jobs=options.n_jobs,
        progress=options.progress,
        batch=max(options.n_boot // 40, 1),
    )
    succeeded = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    return Replicates(
        coefs=np.reshape(
            [coef for coef, _ in succeeded], (-1, len(problem.predictors.design.names))
        ),
        failures=Counter(outcome for outcome in outcomes if isinstance(outcome, str)),
        relaxed=sum(not balanced for _, balanced in succeeded),
        rounding=np.abs(problem.predictors.basis.to_coefficients).sum(axis=1)
        * (
            1e-13 * np.abs(original.fit.coef).max()
            + problem.response_rounding * original.loss.needs_law
        ),
    )


def resample(problem: Problem, sample: Sample, number: int) -> Sample:
    """The distinct units drawn, each weighted by how often it was."""
    n, rng = len(sample), problem.options.seeds.stream("bootstrap", number)
    if problem.sampling.is_complex:
        times = problem.sampling.resample(sample.ids, rng)
    else:
        drawn = rng.integers(n, size=n)
        if any(model.is_noisy for model in problem.plan.models):  # A learner may take no weights.
            return sample.take(drawn)
        times = np.bincount(drawn, minlength=n).astype(float)
    rows = np.flatnonzero(times != 0)
    return sample.take(rows, (sample.weights * times).take(rows))


def replicate(problem: Problem, original: Estimate, number: int) -> tuple[FloatArray, bool] | str:
    """The coefficients and whether the weights balanced, or why there are none."""
    sample = resample(problem, original.sample, number)
    counts = [sample.count(branch.kept) for branch in problem.plan.branches]
    if not all(counts) or sum(counts) < problem.predictors.rank:
        return "The resample had too few complete cases."
    try:
        fitter = problem.fitter(sample, {}, original.fits)
        rules = replace(problem.rules, keeps_means=False)
        result = estimate(problem, fitter, original.loss, rules, original)
    except (MrciError, np.linalg.LinAlgError) as error:
        return str(error)
    if not result.fit.converged:
        return "The weighted fit did not converge."
    if not (result.balanced or problem.options.relax):
        return "No weights on the complete cases balance every moment."
    basis = problem.predictors.basis
    mapping = basis.to_coefficients
    unknown = basis.dropped | depends_on(mapping, result.undetermined())
    return np.where(unknown, np.nan, mapping @ result.fit.coef), result.balanced
