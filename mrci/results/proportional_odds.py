"""A test that an ordinal fit's coefficients are the same at every threshold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mrci.analysis import analyse
from mrci.core.ordinal import SeparateCuts
from mrci.equations.levels import OrdinalEquation, SeparateCutsEquation
from mrci.errors import MrciError, StandardErrorWarning, quoted, warn
from mrci.formula.syntax.hypotheses import coefficients_named
from mrci.notices import Notices
from mrci.results.hypotheses import WaldTest, wald_test
from mrci.variance.inference import Inference


def proportional_odds_test(
    inference: Inference, terms: str | Sequence[str] | None = None
) -> WaldTest:
    """Brant's test, with the covariance from the influence, of the `terms` or of all of them.

    A binary model at each threshold j gives β_j. They are fitted together, with the same working
    models but with weights that balance their own expected scores, so they are as robust as the
    fit is. The Wald test is of β_j - β_0 = 0 for each j.
    """
    equation, design = inference.estimate.equation, inference.problem.predictors.design
    if not isinstance(equation, OrdinalEquation):
        raise MrciError('Proportional odds are an assumption of family="ordinal". Fit with that.')
    if inference.method is None:
        raise MrciError("The test needs standard errors. Fit without se=None.")
    names, n_cuts = list(design.names), len(equation.thresholds)
    wanted = names[1:] if terms is None else coefficients_named(terms, names[1:])
    estimated = ~inference.problem.predictors.basis.dropped
    tested = [k for k, name in enumerate(names) if name in wanted and estimated[k]]
    if n_cuts == 1 or not tested:
        raise MrciError(
            "There is nothing to test: it takes three levels or more, and a term with an estimate."
        )
    apart = _at_each_threshold(inference, equation)
    unknown = np.isnan(apart.uncertainty.root).any(axis=0).reshape(n_cuts, -1)[:, tested]
    if unknown.any():
        raise MrciError(
            f"{quoted(np.array(names)[tested][unknown.any(axis=0)])} cannot be estimated at every "
            f'threshold by itself, as when a group never has an end level of "'
            f'{inference.problem.response.name}". Merge rare levels, or test other terms.'
        )
    for message in apart.notices.warnings:
        if message not in inference.notices.warnings and "separates" not in message:
            warn(f"In the fit at each threshold: {message}", StandardErrorWarning)
    differences = np.kron(np.diff(np.eye(n_cuts), axis=0), np.eye(len(names))[tested])
    which = "Every coefficient" if terms is None else f"Each of {quoted(wanted)}"
    return replace(
        wald_test(differences, apart), hypothesis=f"{which} is the same at all thresholds"
    )


def _at_each_threshold(inference: Inference, ordinal: OrdinalEquation) -> Inference:
    equation = SeparateCutsEquation(SeparateCuts(ordinal.model.link), ordinal.response)
    problem, found = inference.problem, inference.estimate
    problem = replace(problem, options=replace(problem.options, equation=equation))
    return analyse(problem, found.sample, dict(found.fits), Notices(is_silent=True))
