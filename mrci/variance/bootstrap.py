"""The bootstrap for beta_MR: resample all rows and repeat every step."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.linalg import depends_on, triangle
from mrci.errors import MrciError
from mrci.parallel import run_all
from mrci.problem.problem import Problem
from mrci.regression.estimate import Estimate, estimate, fit_models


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
    options = problem.options
    options.seeds.used = True  # Workers draw from their own copies.
    # An outcome model with the formula's own terms has moments of zero in every resample too.
    useful = original.balanced.contributing()
    outcome = {key: model for key, model in problem.outcome.items() if ("outcome", key) in useful}
    outcomes = run_all(
        partial(_replicate, replace(problem, outcome=outcome), original),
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
        rounding=1e-13
        * np.abs(problem.predictors.basis.to_coefficients).sum(axis=1)
        * np.abs(original.fit.coef).max(),
    )


def _replicate(problem: Problem, original: Estimate, number: int) -> tuple[FloatArray, bool] | str:
    """The coefficients and whether the weights balanced, or why there are none."""
    n = len(original.sample)
    sample = original.sample.take(
        problem.options.seeds.stream("bootstrap", number).integers(n, size=n)
    )
    if sample.complete.sum() < problem.predictors.rank:
        return "The resample had too few complete cases."
    try:
        models = fit_models(problem, sample, original.models)
        result = estimate(problem, sample, models, original.loss, original)
    except (MrciError, np.linalg.LinAlgError) as error:
        return str(error)
    if not result.fit.converged:
        return "The weighted fit did not converge."
    mapping = problem.predictors.basis.to_coefficients
    unknown = depends_on(mapping, result.undetermined(problem.predictors))
    return np.where(unknown, np.nan, mapping @ result.fit.coef), result.balanced.weights.balanced
