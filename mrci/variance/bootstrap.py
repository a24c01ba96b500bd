"""The bootstrap: resample the units, or whole clusters, and repeat every step."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.linalg import triangle
from mrci.core.tracing import Traced
from mrci.errors import MrciError, StandardErrorWarning, counted, quoted
from mrci.models.fitter import Fitter
from mrci.notices import Notices
from mrci.parallel import run_all
from mrci.planning.problem import Problem
from mrci.regression.estimate import Estimate, estimate
from mrci.variance.inference import Inference, Linearised, Statistic, Uncertainty, Variance


class Bootstrap(Variance):
    """V = Σ_r (θ_r - mean)(θ_r - mean)' / (R - 1), over R replicates."""

    name = "bootstrap"

    def of_parameters(self, inference: Inference) -> Uncertainty:
        problem, original, plan = inference.problem, inference.estimate, inference.problem.plan
        excused = inference.without_errors()
        # An outcome model with the formula's own terms has moments of zero in every resample too.
        useful = original.weighting.contributing
        outcome = {key: model for key, model in plan.outcome.items() if ("outcome", key) in useful}
        lighter = replace(problem, plan=replace(plan, outcome=outcome))
        outcomes = _on_resamples(problem, partial(_reported, lighter, original))
        succeeded = [each for each in outcomes if not isinstance(each, str)]
        coefs = np.reshape([coef for coef, _ in succeeded], (-1, len(excused)))
        total = counted(len(outcomes), "replicate")
        failures = Counter(each for each in outcomes if isinstance(each, str))
        _report(inference, coefs, failures, total, excused)
        if relaxed := sum(not balanced for _, balanced in succeeded):
            inference.notices.note(
                f"The weights were relaxed in {relaxed:,} of the bootstrap's {total}."
            )
        description = f"bootstrap, {total}" + f" ({failures.total():,} failed)" * bool(failures)
        if problem.sampling.is_complex:
            description += f", of {'clusters' if problem.sampling.is_clustered else 'units'}"
            description += " within strata" * ("strata" in problem.sampling.columns)
        return Uncertainty(np.where(excused, np.nan, _root(coefs)), description, replicates=coefs)

    def of_statistic(self, inference: Inference, found: Linearised, notices: Notices) -> FloatArray:
        problem, coefs = inference.problem, inference.uncertainty.replicates
        # Where none failed, a replicate's position is its number, and nothing need be refitted.
        coefs = coefs if coefs is not None and len(coefs) == problem.options.n_boot else None
        job = partial(_statistic, problem, inference.estimate, coefs, found.statistic)
        outcomes = _on_resamples(problem, job)
        rows = [row for row in outcomes if not isinstance(row, str) and np.isfinite(row).all()]
        if failed := len(outcomes) - len(rows):
            notices.warn(
                f"These could not be computed in {counted(failed, 'bootstrap replicate')}. The "
                f"standard errors rest on the other {len(rows):,} and may be too small.",
                StandardErrorWarning,
            )
        return _root(np.reshape(rows, (-1, len(found.values))))


def _on_resamples(problem: Problem, job: Callable[[int], Any]) -> list[Any]:
    """The job's result for each replicate, or the reason why it has none."""
    options = problem.options
    options.seeds.used = True  # Workers draw from their own copies.
    return run_all(
        partial(_or_reason, job),
        range(options.n_boot),
        label="Bootstrap",
        n_jobs=options.n_jobs,
        progress=options.progress,
        batch=max(options.n_boot // 40, 1),
    )


def _or_reason(job: Callable[[int], Any], number: int) -> Any:
    try:
        return job(number)
    except (MrciError, np.linalg.LinAlgError) as error:
        return str(error)


def _resampled(problem: Problem, original: Estimate, number: int) -> Fitter:
    """On the distinct units drawn, each weighted by how often it was."""
    sample, rng = original.sample, problem.options.seeds.stream("bootstrap", number)
    if problem.sampling.is_complex:
        times = problem.sampling.resample(sample.ids, rng)
    else:
        drawn = rng.integers(len(sample), size=len(sample))
        if any(model.is_noisy for model in problem.plan.models):  # A learner may take no weights.
            return problem.fitter(sample.take(drawn), {}, original.fits)
        times = np.bincount(drawn, minlength=len(sample)).astype(float)
    rows = np.flatnonzero(times != 0)
    return problem.fitter(sample.take(rows, (sample.weights * times).take(rows)), {}, original.fits)


def _refitted(problem: Problem, original: Estimate, number: int) -> Estimate:
    sample = (fitter := _resampled(problem, original, number)).units
    counts = [sample.count(branch.kept) for branch in problem.plan.branches]
    if not all(counts) or sum(counts) < problem.predictors.rank:
        raise MrciError("The resample had too few complete cases.")
    rules = replace(problem.rules, keeps_means=False)
    result = estimate(problem, fitter, original.equation, rules, original)
    if not result.fit.converged:
        raise MrciError("The weighted fit did not converge.")
    if not (result.balanced or problem.options.relax):
        raise MrciError("No weights on the complete cases balance every moment.")
    return result


def _reported(problem: Problem, original: Estimate, number: int) -> tuple[FloatArray, bool]:
    result = _refitted(problem, original, number)
    return result.reported(), result.balanced


def _statistic(
    problem: Problem, original: Estimate, coefs: Any, statistic: Statistic, number: int
) -> FloatArray:
    parameters = original.parameters
    if coefs is None or np.isnan(coefs[number, ~parameters.dropped]).any():
        refitted = _refitted(problem, original, number)
        coef, fitter = refitted.fit.coef, problem.fitter(refitted.sample, refitted.fits)
    else:
        coef = parameters.from_reported @ np.nan_to_num(coefs[number])
        fitter = _resampled(problem, original, number)
    results = statistic(Traced(coef), fitter, Notices(is_silent=True))
    return np.concatenate([np.ravel(result.value) for result in results])


def _root(values: FloatArray) -> FloatArray:
    """L with L'L the covariance, each column's from the replicates that estimated it."""
    known = ~np.isnan(values)
    counts = known.sum(axis=0)
    means = np.where(known, values, 0).sum(axis=0) / np.maximum(counts, 1)
    deviations = np.where(known, values - means, 0) / np.sqrt(np.maximum(counts - 1, 1))
    return np.where(counts > 1, triangle(deviations), np.nan)


def _mostly_equal(inference: Inference, coefs: FloatArray) -> BoolArray:
    """Parameters whose middle half of 20 or more replicates are the same up to rounding."""
    if len(coefs) < 20:
        return np.zeros(coefs.shape[1], dtype=bool)
    found, ordered, quarter = inference.estimate, np.sort(coefs, axis=0), len(coefs) // 4
    rounding = 1e-13 * np.abs(found.fit.coef).max()
    rounding += 0.0 if found.equation.is_smooth else inference.problem.response_rounding
    widths = ordered[-1 - quarter] - ordered[quarter]
    return widths <= np.abs(found.parameters.to_reported).sum(axis=1) * rounding


def _report(
    inference: Inference, coefs: FloatArray, failures: Counter[str], total: str, excused: BoolArray
) -> None:
    names = np.array(inference.estimate.parameters.names)
    warn = partial(inference.notices.warn, category=StandardErrorWarning)
    for cause, count in failures.most_common(1):
        warn(
            f"{failures.total():,} of the bootstrap's {total} failed. The standard errors rest on "
            f"the other {len(coefs):,} and may be too small. The commonest cause, in {count:,}: "
            f"{cause}"
        )
    if (absent := np.isnan(coefs) & ~excused).any():
        warn(
            f"{absent.any(axis=1).sum():,} of the bootstrap's {total} could not estimate "
            f"{quoted(names[absent.any(axis=0)])}, from a lost level or separation. Those standard "
            "errors rest on the other replicates and may be too small. Merge rare levels."
        )
    if (stuck := _mostly_equal(inference, coefs) & ~excused).any():
        warn(
            f"Most of the bootstrap's {total} give one value for {quoted(names[stuck])}, as when "
            "a quantile falls on a tie. Normal limits and p-values do not apply there: read "
            "bootstrap_params instead."
        )
