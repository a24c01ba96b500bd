"""Reasons to doubt a working model. Each gives one warning, however many models it holds for."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mrci.checks.overlap import empty_regions, thin_units
from mrci.checks.wording import models_named, terms_named
from mrci.core.linalg import depends_on
from mrci.errors import (
    ConvergenceWarning,
    DataWarning,
    MrciWarning,
    NotEstimableWarning,
    OverlapWarning,
    counted,
)
from mrci.models.base import Fitted, WorkingModel
from mrci.models.fitter import Fitter
from mrci.notices import Notices, without_formula
from mrci.planning.problem import Problem
from mrci.regression.filled_rows import FilledRows
from mrci.regression.rows import KeptRows
from mrci.selection.selection import Selection


@dataclass(frozen=True)
class _Finding:
    """Of a propensity model at one selection."""

    category: type[MrciWarning]
    rows: int
    place: str
    fact: str
    advice: str


def check_models(problem: Problem, fitter: Fitter, notices: Notices) -> None:
    """Fits any that nothing has needed yet, since held-out units may."""
    plan = problem.plan
    beside = {m for each in plan.beside for m in plan.propensity.get(each.kept, {}).values()}
    # The others are penalised, and fitted where they are used.
    fits = [fitter.aside().fitted(m) for m in plan.models if m not in beside or m.is_noisy]
    _check_estimable(problem, fitter, notices)
    _check_fits(fits, notices)
    found = [
        finding
        for selection in plan.losing
        if selection not in plan.beside
        for model in plan.propensity.get(selection.kept, {}).values()
        if (finding := _judged(fitter.fitted(model), selection, fitter, notices))
    ]
    for category in (ConvergenceWarning, OverlapWarning):
        if own := sorted((f for f in found if f.category is category), key=lambda f: -f.rows):
            others = list(dict.fromkeys(each.place for each in own))[1:]
            also = f" So does {models_named(others)}." * bool(others)
            notices.warn(f"{own[0].fact}{also} {own[0].advice}", category)


def _check_fits(fits: Sequence[Fitted], notices: Notices) -> None:
    def named(own: Sequence[Fitted]) -> str:
        return models_named(each.model.label for each in own)

    if unweighted := [each for each in fits if each.unweighted]:
        parts = dict.fromkeys(part for each in unweighted for part in each.unweighted)
        notices.warn(
            f"{named(unweighted)} takes no sample weights in its {', '.join(parts)}, so "
            "that is fitted to the rows as they are. Use an estimator whose fit takes "
            "sample_weight, or give it the columns that the weights depend on.",
            DataWarning,
        )
    if stuck := [each for each in fits if not each.fit.converged and each.fit.separated is None]:
        notices.warn(
            f"{named(stuck)} did not converge, so do not count on it being the right model. Use "
            "its family's default link, or fewer terms.",
            ConvergenceWarning,
        )
    certain = {
        k: int(each.fit.separated.sum())
        for k, each in enumerate(fits)
        if each.fit.separated is not None and not each.model.target.selects
    }
    if certain:
        notices.warn(
            f"{named([fits[k] for k in certain])} separates the data: it predicts "
            f"{'up to ' * (len(certain) > 1)}{counted(max(certain.values()), 'row')} with "
            "certainty, and some coefficients have no finite value. Merge rare levels, or remove "
            "the term that does it.",
            ConvergenceWarning,
        )


def _check_estimable(problem: Problem, fitter: Fitter, notices: Notices) -> None:
    labels, names, columns = list[str](), list[str](), set[str]()
    for model in dict.fromkeys(line.first for line in problem.plan.shown):
        if not (model.target.selects or model.is_noisy) and (lost := _lost(model, fitter)):
            labels.append(model.label)
            names += lost
            columns.update(*lost.values())
    if not labels:
        return
    message = (
        f"{models_named(labels)} cannot estimate {terms_named(names, columns)}: a level or a "
        "combination of levels has no complete case among the rows that it is fitted on. Such rows "
        "are taken to have no effect of their own. Merge rare levels, or remove the term."
    )
    if follows_from_regions(problem, columns, notices) or _is_lost_too(problem, fitter, names):
        notices.note(message)
    else:
        notices.warn(message, NotEstimableWarning)


def follows_from_regions(problem: Problem, columns: set[str], notices: Notices) -> bool:
    """Whether the warning about empty regions has named the reason to lose these columns' terms."""
    named = {c for each in problem.plan.losing for c in empty_regions(each, notices).columns}
    return bool(columns) and columns <= named


def _is_lost_too(problem: Problem, fitter: Fitter, names: Sequence[str]) -> bool:
    """Whether the regression itself will warn that it cannot estimate these."""
    design = problem.predictors.design
    if problem.options.predicts or not set(names) <= set(design.names):
        return False
    rows = FilledRows(problem, fitter) if problem.plan.law else KeptRows(problem, fitter.units)
    lost = depends_on(problem.predictors.basis.to_coefficients, rows.free_directions)
    return set(names) <= set(np.array(design.names)[lost])


def _lost(model: WorkingModel, fitter: Fitter) -> dict[str, frozenset[str]]:
    """The coefficients that its rows cannot estimate, each with its columns."""
    predictors = model.predictors
    free = fitter.seen_as(model.view).free_directions(predictors, model.target.rows)
    lost = np.flatnonzero(depends_on(predictors.basis.to_coefficients, free)) if free.size else ()
    return {predictors.design.names[k]: predictors.design.sources[k] for k in lost}


def _judged(
    fitted: Fitted, selection: Selection, fitter: Fitter, notices: Notices
) -> _Finding | None:
    """Units in a region that has been warned of are not counted again."""
    model, sample, words = fitted.model, fitter.sample, selection.wording
    if model.is_noisy:
        return None
    label = without_formula(model.label)
    place = label if " at " in label else f"{label} at {selection.label}"
    chances = fitter.predict(model).chance(selection.level).value
    kept, (thin, floor) = sample.mask(selection.kept), thin_units(selection, fitter, chances)
    is_new = thin
    if len(told := empty_regions(selection, notices).ids):
        is_new = thin & ~np.isin(sample.ids, told)
    if fitted.fit.separated is not None:
        separated = np.zeros(len(sample), dtype=bool)
        separated[sample.mask(selection.at_risk)] = fitted.fit.separated
        hopeless = separated & thin & ~kept
        if hopeless.any():
            fact = (
                f"{label} separates the data: it gives {counted(hopeless.sum(), 'row')} no chance "
                f"of being {words.kept}, and no {words.case} is like them."
            )
            advice = "Remove a term that merely records that, or merge rare levels."
            if (hopeless & is_new).any():
                return _Finding(ConvergenceWarning, int(hopeless.sum()), place, fact, advice)
            notices.note(f"{fact} {advice}")
        elif not selection.is_arm:
            notices.note(
                f"{label} finds {counted(separated.sum(), 'row')} certain to be "
                f"{words.kept}, as in a group that is always observed. That separation does the "
                "weights no harm."
            )
    target = sample.mask(selection.at_risk) & sample.mask(selection.target)
    if np.count_nonzero(is_new) < max(0.02 * np.count_nonzero(target), 5):
        return None
    fact = (
        f"{label} gives {counted(thin.sum(), 'row')} a chance under {floor:.2g} of being "
        f"{words.kept}, and {(thin & kept).sum():,} of them are: a region has next to "
        f"no {words.case}."
    )
    advice = 'See plot("overlap"), and consider restricting the population.'
    return _Finding(OverlapWarning, int(thin.sum()), place, fact, advice)
