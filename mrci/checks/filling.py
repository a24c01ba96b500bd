"""Reasons to doubt what the outcome models add to a fit, and their filling of scattered gaps."""

from __future__ import annotations

import numpy as np

from mrci.arrays import FloatArray
from mrci.errors import ConvergenceWarning, DataWarning, quoted
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.regression.estimate import Estimate

# In real tables the bias that is left is about this share of the columns' corrections, times the
# share of the gaps that have another in their row. From so many standard errors it matters.
_LEFT, _MATTERS = 0.4, 0.55


def check_filling(problem: Problem, estimate: Estimate, notices: Notices) -> None:
    plan, correction = problem.plan, estimate.correction
    if not estimate.is_added:
        notices.fire("not added")
    if correction is None:
        return
    if not estimate.fits[plan.law].fit.converged:
        counts = {each.label: estimate.sample.count(each.kept) for each in plan.losing}
        notices.warn(
            "EM did not converge for the law that fills the gaps, so the estimates may be off. "
            f"The data say least about {quoted(sorted(counts, key=counts.__getitem__), 3)}: take "
            "the thinnest columns out, or merge rare levels.",
            ConvergenceWarning,
        )
    mask = estimate.sample.mask
    lacking = sum(mask(each.at_risk) & ~mask(each.kept) for each in plan.beside)
    if not np.any(lacking):
        return
    several = float(np.sum(lacking * (lacking > 1)) / np.sum(lacking))
    names, moves = in_standard_errors(estimate, correction.moves)
    gross = np.abs(moves).sum(axis=0)
    if _LEFT * several * gross.max(initial=0) > _MATTERS:
        worst = int(gross.argmax())
        order = np.argsort(-np.abs(moves[:, worst]))
        sizes = np.abs(moves[order, worst])
        named = [plan.beside[k].label for k in order[sizes > sizes[0] / 3]]
        name = names[worst]
        notices.warn(
            f"The outcome model is visibly wrong for {quoted(named)}: correcting how gaps are "
            f'filled moves "{name}" by {gross[worst]:.1f} standard errors, column by column. '
            f"That is exact only for a row with one gap, and {several:.0%} of the gaps share their "
            "row with another, so some bias may be left. Add the squares or interactions that "
            "those columns follow to outcome=, or transform skewed columns.",
            DataWarning,
        )


def in_standard_errors(estimate: Estimate, moves: FloatArray) -> tuple[np.ndarray, FloatArray]:
    """The names (q,) of the estimable parameters, and `moves` (k, P) of θ as moves (k, q) of them.

    The standard errors take the weights as known.
    """
    is_known = ~np.isnan(estimate.reported())
    mapping = estimate.parameters.to_reported[is_known]
    errors = np.linalg.norm(estimate.influence_with_known_weights() @ mapping.T, axis=0)
    floor = 1e-8 * np.abs(mapping @ estimate.fit.coef) + 1e-300
    names = np.array(estimate.parameters.names)[is_known]
    return names, moves @ mapping.T / np.maximum(errors, floor)
