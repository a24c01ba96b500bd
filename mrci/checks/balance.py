"""What to say when the weights miss some moments, or have none to meet."""

from __future__ import annotations

from collections.abc import Sequence

from mrci.errors import DataWarning, MrciError, quoted
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.selection.forward import Weighted
from mrci.selection.weighting import Weighting


def check_balance(
    problem: Problem, weighted: Sequence[Weighted], stage: str, notices: Notices, relax: bool = True
) -> None:
    several = len(problem.plan.losing) > 1
    for each in weighted:
        where = stage + f" at {each.selection.label}" * several
        is_chosen = problem.options.taper == "auto" and each.selection not in problem.plan.beside
        if is_chosen and each.solution.form.taper < float("inf"):
            notices.fire("taper", where=where, taper=float(each.solution.form.taper))
        if each.balanced:
            continue
        assert each.means is not None
        models = each.means.unbalanced()
        if not relax:
            raise MrciError(
                f"No weights on the complete cases balance every moment for {where}: some rows lie "
                f"outside what the complete cases span. Left unbalanced: {'; '.join(models)}. Use "
                'fewer or smaller working models, merge rare levels, or pass on_infeasible="relax" '
                "for approximate balance."
            )
        effect = "and multiple robustness is lost"
        if stage == "beta_MR" and problem.plan.outcome:
            effect = "and what they miss is added from the outcome models, which must extrapolate"
        notices.fire("relaxed", where=where, models=models, effect=effect)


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
    notices.warn(
        "The working models correct nothing: they say no more than the formula does, so these are "
        "the coefficients of the complete cases. Add a column that predicts both the gaps and the "
        'response, as in propensity="~ x + s", outcome="~ x + s"; mrci.missingness suggests some.',
        DataWarning,
    )
