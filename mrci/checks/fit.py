"""Reasons to doubt a fit, each as a warning that names the likely cause and the way out."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.linalg import depends_on
from mrci.errors import (
    ConvergenceWarning,
    InfeasibleWarning,
    MrciError,
    NotEstimableWarning,
    OverlapWarning,
    counted,
    quoted,
)
from mrci.models.base import Fitted
from mrci.models.sample import Sample
from mrci.problem.notices import Notices
from mrci.problem.problem import Problem
from mrci.regression.estimate import Estimate, FittedModels
from mrci.selection.moments import Balanced, infeasibility
from mrci.selection.weighting import Weighting

# A propensity under this share of the overall rate counts as next to none.
THIN_OVERLAP = 0.05

_USE_FEWER_TERMS = "Use fewer terms, and look for extreme values in the columns."
_USE_ANOTHER_LINK = (
    "This link lets the mean leave its range, and the best fit may lie on the edge. For ratios use "
    'family="poisson", and for differences family="gaussian": their standard errors are robust.'
)


def check_regions(problem: Problem, notices: Notices) -> None:
    """Levels and ranges of the always-observed columns that hold no complete case."""
    complete = problem.sample.complete
    if complete.all():
        return
    for name in problem.observed_columns:
        for where, count in _empty_regions(problem, name, complete):
            notices.warn(
                f"There is no complete case among the {counted(count, 'row')} where {where}. "
                "No weights can stand in for them, so the result can only assume that they are "
                "like the others. Merge them with similar rows, or leave them out.",
                OverlapWarning,
            )


def _empty_regions(problem: Problem, name: str, complete: BoolArray) -> Iterator[tuple[str, int]]:
    column = problem.sample.table.column(name)
    values, seen = column.values, column.values[complete]
    low, high = seen.min(), seen.max()
    if column.levels is not None or name in problem.factor_columns or low == high:
        unseen = ~np.isin(values, np.unique(seen))
        if unseen.any():
            labels = [
                column.levels[int(code)] if column.levels else f"{code:g}"
                for code in np.unique(values[unseen])
            ]
            yield f'"{name}" is {quoted(labels)}', int(unseen.sum())
        return
    # A few incomplete rows beyond the last complete case are chance.
    by_chance = max(0.02 * len(values), 15 / complete.mean())
    for outside, words in ((values < low, f"below {low:g}"), (values > high, f"above {high:g}")):
        if outside.sum() > by_chance:
            yield f'"{name}" is {words}', int(outside.sum())


def check_models(models: FittedModels, sample: Sample, notices: Notices) -> None:
    for fitted in models.all:
        label, fit = fitted.model.label, fitted.fit
        if not fitted.model.target.is_indicator and not fitted.model.is_noisy:
            _check_estimable(fitted, sample, notices)
        if not fit.converged:
            notices.warn(
                f"{label} did not converge, so do not count on it being the right model. Use "
                "its family's default link, or fewer terms.",
                ConvergenceWarning,
            )
        elif fitted.model.target.is_indicator:
            _check_propensity(fitted, sample, notices)
        elif fit.separated is not None:
            notices.warn(
                f"{label} separates the data: it predicts {counted(fit.separated.sum(), 'row')} "
                "with certainty, and some coefficients have no finite value. Merge rare levels, "
                "or remove the term that does it.",
                ConvergenceWarning,
            )


def _check_estimable(fitted: Fitted, sample: Sample, notices: Notices) -> None:
    predictors = fitted.model.predictors
    free = sample.free_directions(predictors)
    if free.size:
        names = np.array(predictors.design.names)[
            depends_on(predictors.basis.to_coefficients, free)
        ]
        notices.warn(
            f"{fitted.model.label} cannot estimate {quoted(names)}: a level or a combination of "
            "levels has no complete case among the rows that it is fitted on. Such rows are taken "
            "to have no effect of their own. Merge rare levels, or remove the term.",
            NotEstimableWarning,
        )


def _check_propensity(fitted: Fitted, sample: Sample, notices: Notices) -> None:
    label, separated = fitted.model.label, fitted.fit.separated
    if separated is not None and (separated & ~sample.complete).any():
        hopeless = counted((separated & ~sample.complete).sum(), "row")
        notices.warn(
            f"{label} separates the data: it gives {hopeless} no chance of being complete, and "
            "no complete case is like them. Remove a term that merely records the gaps, or merge "
            "rare levels.",
            ConvergenceWarning,
        )
        return
    if separated is not None:
        notices.note(
            f"{label} finds {counted(separated.sum(), 'row')} certain to be complete, as in a "
            "group that is always observed. That separation does the weights no harm."
        )
    if fitted.model.is_noisy:
        return
    floor = THIN_OVERLAP * sample.complete.mean()
    thin = fitted.mean(sample) < floor
    if thin.sum() >= max(0.02 * len(sample), 5):
        notices.warn(
            f"{label} gives {counted(thin.sum(), 'row')} a chance under {floor:.2g} of being "
            f"complete, and {(thin & sample.complete).sum():,} of them are: a region has next to "
            'no complete cases. See plot("overlap"), and consider restricting the population.',
            OverlapWarning,
        )


def check_estimate(problem: Problem, estimate: Estimate, notices: Notices) -> None:
    if not estimate.fit.converged and estimate.fit.separated is None:
        raise MrciError(
            f"The fit of the formula ({estimate.loss.label}) did not converge. "
            + (_USE_FEWER_TERMS if problem.options.family.keeps_range else _USE_ANOTHER_LINK)
        )
    check_balance(estimate.balanced, "beta_MR", notices)
    for key, optimum in estimate.imputed.items():
        if not optimum.converged:
            notices.warn(
                f"{problem.outcome[key].links[0].label} imputes values on which the formula's fit "
                "did not converge, so that model may not protect the result. Check that its family "
                "keeps to the response's range.",
                ConvergenceWarning,
            )
    predictors = problem.predictors
    names, mapping = np.array(predictors.design.names), predictors.basis.to_coefficients
    free = depends_on(mapping, estimate.sample.free_directions(predictors))
    if free.any():
        notices.warn(
            f"The complete cases cannot estimate {quoted(names[free])}, as when a level has none. "
            "Those coefficients are NaN, and so are predictions that need them. Merge rare "
            "levels, or remove the term.",
            NotEstimableWarning,
        )
    if estimate.fit.separated is not None:
        infinite = depends_on(mapping, estimate.undetermined(predictors)) & ~free
        certain = counted(estimate.fit.separated.sum(), "row")
        notices.warn(
            f"The formula separates the data: it predicts {certain} with certainty, so there is "
            f"no finite estimate of {quoted(names[infinite])}. Merge rare levels, or remove the "
            "term.",
            ConvergenceWarning,
        )


def check_balance(balanced: Balanced, stage: str, notices: Notices) -> None:
    if not balanced.weights.balanced:
        notices.warn(
            f"{infeasibility(balanced, stage)} The weights were relaxed, and multiple robustness "
            "is lost. Use fewer or smaller working models, or merge rare levels.",
            InfeasibleWarning,
        )


def check_weights(problem: Problem, weighting: Weighting, stage: str, notices: Notices) -> None:
    weights = weighting.weights.values
    m, ess, heaviest = len(weights), weighting.weights.ess, int(weights.argmax())
    findings = []
    if ess < min(max(m / 10, 30), m / 2):
        findings.append(
            f"an effective sample size of {ess:.1f} among {counted(m, 'complete case')}"
        )
    if weights[heaviest] > max(0.1, 10 / m):
        row = problem.sample.table.index[weighting.ids[weighting.complete][heaviest]]
        findings.append(f"{weights[heaviest]:.0%} of their total on row {row}")
    if findings:
        notices.warn(
            f"The weights for {stage} have {' and '.join(findings)}, so a few rows decide the "
            f"result. {_likely_cause(problem, weighting)} See diagnostics.heaviest.",
            OverlapWarning,
        )


def _likely_cause(problem: Problem, weighting: Weighting) -> str:
    ids, gaps = weighting.ids, {}
    for name in problem.observed_columns:
        values = problem.sample.column(name)[ids]
        gaps[name] = _standardised_gap(values, weighting.complete, weighting.target)
    worst = max(gaps, key=gaps.__getitem__, default=None)
    if worst is not None and gaps[worst] > 0.25:
        return f'The likely cause is "{worst}", in which the complete cases are least typical.'
    return f"The likely cause is too many moments ({weighting.weights.rank}) for these rows."


def _standardised_gap(values: FloatArray, complete: BoolArray, target: BoolArray) -> float:
    return float(abs(values[complete].mean() - values[target].mean()) / (values.std() or 1.0))
