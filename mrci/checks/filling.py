"""Reasons to doubt what the outcome models add to a fit, and their filling of scattered gaps."""

from __future__ import annotations

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.linalg import triangle
from mrci.errors import ConvergenceWarning, DataWarning, OverlapWarning, quoted
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.regression.estimate import Estimate

# In real tables the bias that is left is about this share of the columns' corrections, times the
# share of the gaps that have another in their row. From so many standard errors it matters.
_LEFT, _MATTERS = 0.4, 0.55
# Rows that lack a column are too telling with this share of the squared residuals, if its odds are
# this many times those of their share of the rows.
_TELLING, _UNLIKE = 0.5, 3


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
    if not np.any(lacking) or _warned_of_telling_rows(problem, estimate, notices):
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


def _warned_of_telling_rows(problem: Problem, estimate: Estimate, notices: Notices) -> bool:
    """The rows that say most about the fit may be those that lack a column, with few like them."""
    rows, equation, weights = estimate.rows, estimate.equation, estimate.weights
    etas = equation.etas(rows.design, estimate.fit.coef)
    squares = weights * sum(r**2 for r in equation.at_estimate(rows.y, etas, weights)[0])
    found = {}
    for each in problem.plan.beside:
        lacks = ~estimate.sample.mask(each.kept)[rows.units]
        plain, share = weights @ lacks, squares @ lacks / (squares.sum() or 1.0)
        if share > _TELLING and share * (1 - plain) > _UNLIKE * plain * (1 - share):
            found[each.label] = share, plain
    if found:
        names = sorted(found, key=found.__getitem__, reverse=True)
        (share, plain), response = found[names[0]], problem.response.name
        logarithm = "log" if rows.y.min() > 0 else "log1p"
        notices.warn(
            f'Rows with an extreme "{response}" mostly lack {quoted(names, 3)}: those without '
            f'"{names[0]}" are {plain:.0%} of the rows, but have {share:.0%} of the squared '
            "residuals. Few rows like them can correct how they are filled, so the estimates may "
            "be biased and the limits too narrow. Compare a fit that leans less on the extremes: "
            f"least squares on {logarithm}({response}), or its median.",
            OverlapWarning,
        )
    return bool(found)


def in_standard_errors(estimate: Estimate, moves: FloatArray) -> tuple[np.ndarray, FloatArray]:
    """The names (q,) of the estimable parameters, and `moves` (k, P) of θ as moves (k, q) of them.

    The standard errors take the weights as known.
    """
    is_known = ~np.isnan(estimate.reported())
    mapping = estimate.parameters.to_reported[is_known]
    errors = np.linalg.norm(mapping @ triangle(estimate.influence_with_known_weights()).T, axis=1)
    floor = 1e-8 * np.abs(mapping @ estimate.fit.coef) + 1e-300
    names = np.array(estimate.parameters.names)[is_known]
    return names, moves @ mapping.T / np.maximum(errors, floor)
