"""Notices a prefit model that predicts on another scale than the formula's left side."""

from __future__ import annotations

import numpy as np

from mrci.errors import DataWarning
from mrci.intervals.curves import Curve, a_few
from mrci.intervals.scores import Side
from mrci.notices import Notices
from mrci.planning.problem import Problem

_FEWEST_JUDGED, _ROWS_JUDGED = 20, 1000
_LEANING = 0.9  # The share of errors on one side.
_FAR = 5  # A typical error, in standard deviations of the response.


def check_scale(centre: Curve, problem: Problem, side: Side, notices: Notices) -> None:
    """Warn if it is far off, or nearly always errs to one side and is worse than a constant."""
    parts = [(b, a_few(b.rows(problem.sample), _ROWS_JUDGED)) for b in problem.plan.branches]
    y = np.concatenate([rows.column(branch.response) for branch, rows in parts])
    distinct = np.unique(y, return_index=True)[1]
    if len(y) < _FEWEST_JUDGED or len(distinct) < 2:
        return
    fit = np.concatenate([centre(rows) for _, rows in parts if len(rows)])
    errors, spread = fit - y, np.abs(y - y.mean()).mean()
    bias = errors.mean()
    # Counting each value once too spares a right model of a response that is mostly zero.
    leans = min((own * np.sign(bias) > 0).mean() for own in (errors, errors[distinct])) >= _LEANING
    is_off = leans and abs(bias) > spread / 2 and (errors**2).mean() > y.var()
    # For one bound, the model may be of a quantile on that side.
    is_meant = not (side.lower if bias > 0 else side.upper)
    if (is_off and not is_meant) or np.median(np.abs(errors)) > _FAR * y.std():
        notices.warn(
            f"The prefit model's predictions average {fit.mean():.4g} where \""
            f'{problem.response.name}" averages {y.mean():.4g}, and a constant would do '
            "better. It may predict on another scale, such as a "
            "logarithm or other units. The intervals still cover, but are needlessly long. Give "
            "the formula the left side that the model was fitted to.",
            DataWarning,
        )
