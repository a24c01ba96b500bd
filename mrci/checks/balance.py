"""What to say when the weights miss some moments, or have none to meet."""

from __future__ import annotations

from collections.abc import Sequence

from mrci.checks.overlap import empty_regions
from mrci.checks.wording import at
from mrci.errors import DataWarning, InfeasibleWarning, MrciError, quoted
from mrci.notices import Notices, without_formula
from mrci.planning.problem import Problem
from mrci.selection.forward import Weighted
from mrci.selection.weighting import Weighting

CORRECT_NOTHING = (
    "The working models correct nothing: they say no more than the formula does, so these are "
    "the coefficients of the complete cases. Add a column that predicts both the gaps and the "
    'response, as in propensity="~ x + s", outcome="~ x + s"; mrci.missingness suggests some.'
)


def check_balance(
    problem: Problem, weighted: Sequence[Weighted], stage: str, notices: Notices, relax: bool = True
) -> None:
    several, missed = len(problem.plan.losing) > 1, list[Weighted]()
    for each in weighted:
        is_chosen = problem.options.taper == "auto" and each.selection not in problem.plan.beside
        if is_chosen and each.solution.form.taper < float("inf"):
            where = stage + f" at {each.selection.label}" * several
            notices.fire("taper", where=where, taper=float(each.solution.form.taper))
        missed += [each] * (not each.balanced)
    if not missed:
        return
    where = stage + at(each.selection.label for each in missed) * several
    labels = [label for each in missed if each.means for label in each.means.unbalanced()]
    models = list(dict.fromkeys(without_formula(label).partition(" at ")[0] for label in labels))
    if not relax:
        raise MrciError(
            f"No weights on the complete cases balance every moment for {where}: some rows lie "
            f"outside what the complete cases span. Left unbalanced: {'; '.join(labels)}. Use "
            'fewer or smaller working models, merge rare levels, or pass on_infeasible="relax" '
            "for approximate balance."
        )
    effect = "and multiple robustness is lost"
    is_added = problem.plan.law or any(each.shortfall for each in missed)
    if stage == "beta_MR" and problem.plan.outcome and is_added:
        effect = "and what they miss is added from the outcome models, which must extrapolate"
    message = notices.record("relaxed", where=where, models=models, effect=effect)
    # Balance that the user asked for by name is never given up with only a note.
    is_explained = all(empty_regions(each.selection, notices).columns for each in missed)
    if is_explained and not problem.plan.balance:
        notices.note(message)
    else:
        notices.warn_once("relaxed", where, message, InfeasibleWarning)


def check_correction(problem: Problem, weighting: Weighting, notices: Notices) -> None:
    """Working models that add no moment leave a complete-case analysis."""
    idle = [each.selection for each in weighting.losing if not (each.rank or each.selection.is_arm)]
    if problem.plan.law or not (idle and problem.plan.adjusts):
        return
    if weighting.corrects:
        notices.note(
            f"No working model adds anything at {quoted(each.label for each in idle)}, so nothing "
            "is corrected for those gaps."
        )
        return
    notices.warn(CORRECT_NOTHING, DataWarning)
