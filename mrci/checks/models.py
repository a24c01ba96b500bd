"""Reasons to doubt a working model."""

from __future__ import annotations

import numpy as np

from mrci.checks.overlap import thin_units
from mrci.core.linalg import depends_on
from mrci.errors import (
    ConvergenceWarning,
    DataWarning,
    NotEstimableWarning,
    OverlapWarning,
    counted,
    quoted,
)
from mrci.models.base import Fitted, WorkingModel
from mrci.models.fitter import Fitter
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.selection.selection import Selection


def check_models(problem: Problem, fitter: Fitter, notices: Notices) -> None:
    """Fits any that nothing has needed yet, since held-out units may."""
    plan = problem.plan
    shown = {line.first for line in plan.shown}
    beside = {m for each in plan.beside for m in plan.propensity.get(each.kept, {}).values()}
    for model in plan.models:
        if model in beside and not model.is_noisy:  # It is penalised, and fitted where it is used.
            continue
        fitted = fitter.aside().fitted(model)
        if model in shown and not model.target.selects and not model.is_noisy:
            _check_estimable(model, fitter, notices)
        if fitted.unweighted:
            notices.warn(
                f"{model.label} takes no sample weights in its {', '.join(fitted.unweighted)}, so "
                "that is fitted to the rows as they are. Use an estimator whose fit takes "
                "sample_weight, or give it the columns that the weights depend on.",
                DataWarning,
            )
        if not fitted.fit.converged and fitted.fit.separated is None:
            notices.warn(
                f"{model.label} did not converge, so do not count on it being the right model. Use "
                "its family's default link, or fewer terms.",
                ConvergenceWarning,
            )
        elif fitted.fit.separated is not None and not model.target.selects:
            notices.warn(
                f"{model.label} separates the data: it predicts "
                f"{counted(fitted.fit.separated.sum(), 'row')} with certainty, and some "
                "coefficients have no finite value. Merge rare levels, or remove the term that "
                "does it.",
                ConvergenceWarning,
            )
    for selection in (each for each in plan.losing if each not in plan.beside):
        for model in plan.propensity.get(selection.kept, {}).values():
            _check_propensity(fitter.fitted(model), selection, fitter, notices)


def _check_estimable(model: WorkingModel, fitter: Fitter, notices: Notices) -> None:
    predictors = model.predictors
    free = fitter.seen_as(model.view).free_directions(predictors, model.target.rows)
    if free.size:
        names = np.array(predictors.design.names)[
            depends_on(predictors.basis.to_coefficients, free)
        ]
        notices.warn(
            f"{model.label} cannot estimate {quoted(names)}: a level or a combination of "
            "levels has no complete case among the rows that it is fitted on. Such rows are taken "
            "to have no effect of their own. Merge rare levels, or remove the term.",
            NotEstimableWarning,
        )


def _check_propensity(
    fitted: Fitted, selection: Selection, fitter: Fitter, notices: Notices
) -> None:
    model, sample, words = fitted.model, fitter.sample, selection.wording
    if model.is_noisy:
        return
    chances = fitter.predict(model).chance(selection.level).value
    kept, (thin, floor) = sample.mask(selection.kept), thin_units(selection, fitter, chances)
    if fitted.fit.separated is not None:
        separated = np.zeros(len(sample), dtype=bool)
        separated[sample.mask(selection.at_risk)] = fitted.fit.separated
        if hopeless := int((separated & thin & ~kept).sum()):
            notices.warn(
                f"{model.label} separates the data: it gives {counted(hopeless, 'row')} no chance "
                f"of being {words.kept}, and no {words.case} is like them. Remove a term that "
                "merely records that, or merge rare levels.",
                ConvergenceWarning,
            )
            return
        if not selection.is_arm:
            notices.note(
                f"{model.label} finds {counted(separated.sum(), 'row')} certain to be "
                f"{words.kept}, as in a group that is always observed. That separation does the "
                "weights no harm."
            )
    target = sample.mask(selection.at_risk) & sample.mask(selection.target)
    if np.count_nonzero(thin) >= max(0.02 * np.count_nonzero(target), 5):
        notices.warn(
            f"{model.label} gives {counted(thin.sum(), 'row')} a chance under {floor:.2g} of being "
            f"{words.kept}, and {(thin & kept).sum():,} of them are: a region has next to "
            f'no {words.case}. See plot("overlap"), and consider restricting the population.',
            OverlapWarning,
        )
