"""What to say when the weights miss some moments, or have none to meet."""

from __future__ import annotations

from collections.abc import Sequence

from mrci.errors import DataWarning, InfeasibleWarning, MrciError, quoted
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
        if each.solution.form.taper < float("inf") and problem.options.taper == "auto":
            notices.note(
                f"The weights for {where} were tapered from {each.solution.form.taper:.3g} times "
                "an equal weight, since a few rows would have carried too much. Balance is exact."
            )
        if each.balanced:
            continue
        assert each.means is not None
        if each.given_up:
            cause = f"too few of them have {quoted(each.given_up, 12)}"
            outcome = (
                "Only those levels' moments were given up, so an outcome model no longer protects "
                "their coefficients. Merge rare levels."
            )
        else:
            cause = (
                "some rows lie outside what the complete cases span. Left unbalanced: "
                f"{'; '.join(each.means.unbalanced())}"
            )
            outcome = (
                "The weights were relaxed, and multiple robustness is lost. Use fewer or smaller "
                "working models, or merge rare levels."
            )
        message = f"No weights on the complete cases balance every moment for {where}: {cause}."
        if not relax:
            raise MrciError(
                f"{message} Use fewer or smaller working models, merge rare levels, or pass "
                'on_infeasible="relax" for approximate balance.'
            )
        notices.warn(f"{message} {outcome}", InfeasibleWarning)


def check_correction(problem: Problem, weighting: Weighting, notices: Notices) -> None:
    """Working models that add no moment leave a complete-case analysis."""
    idle = [each.selection for each in weighting.losing if not (each.rank or each.selection.is_arm)]
    if not (idle and problem.plan.adjusts):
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
