"""The score test of proportional hazards: does a term's effect change with time?"""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from mrci.arrays import FloatArray
from mrci.core.linalg import solve, times
from mrci.core.partial_likelihood import PartialLikelihood
from mrci.core.risk_sets import RiskSets
from mrci.core.sampling import sums_by
from mrci.equations.cox import CoxEquation, flat, pinned
from mrci.errors import MrciError
from mrci.planning.problem import Problem
from mrci.regression.rows import KeptRows
from mrci.variance.covariance import plain_deviations


def proportionality(
    problem: Problem, rows: KeptRows, weights: FloatArray, coef: FloatArray
) -> pd.DataFrame:
    """Adds x g(t) to the model, with g one minus the pooled Kaplan-Meier curve just before t.

    Its score U_g has the variance I_gg - I_gβ I⁻¹ I_βg, as in R's cox.zph. With weights or
    clusters that does not hold, and the variance is that of the score residuals.
    """
    sets, free = CoxEquation.risk_sets(rows.y), rows.free_directions
    own = PartialLikelihood(sets, rows.design, weights * len(weights), coef)
    factor = _time_scale(rows.y, sets)
    (score, mixed), plain = own.derivatives(factor), pinned(own.derivatives()[1], free)
    through = solve(plain, mixed)
    variance = own.derivatives(factor**2)[1] - mixed @ through
    if flat(pinned(variance / len(sets.events), free)).size:
        raise MrciError(
            "There are too few distinct event times to test proportional hazards for every term. "
            "Merge rare levels, or use fewer terms."
        )
    if problem.sampling.columns or np.ptp(weights) > 0:
        residuals = (own.residuals(factor) - times(own.residuals(), through)) * weights[:, None]
        totals = sums_by(rows.units, residuals * len(weights), len(rows.sample))
        root = plain_deviations(problem, rows.sample.ids, totals, not problem.sampling.is_complex)
        variance = root.T @ root
    predictors = problem.predictors
    terms: dict[str, list[int]] = {}
    for position in predictors.basis.kept[1:]:
        used = predictors.design.sources[position]
        terms.setdefault(":".join(c for c in predictors.columns if c in used), []).append(position)
    tests = []
    for columns in [*terms.values(), list(predictors.basis.kept[1:])]:
        directions = np.linalg.qr(predictors.basis.backward[1:, columns])[0]
        part, spread = score[1:] @ directions, directions.T @ variance[1:, 1:] @ directions
        statistic, df = part @ solve(spread, part), np.linalg.matrix_rank(spread, hermitian=True)
        tests.append((statistic, df, stats.chi2.sf(statistic, df)))
    index = pd.Index([*terms, "(all terms)"], name="term")
    return pd.DataFrame(tests, index, ["statistic", "df", "p_value"])


def _time_scale(y: FloatArray, sets: RiskSets) -> FloatArray:
    """g (G,), centred over the events."""
    pooled = RiskSets(y[:, 1], y[:, 2] == 1, np.zeros(len(y), np.intp))
    survival = np.cumprod(1 - pooled.ties / pooled.at_risk(np.ones(len(y))))
    scale = 1 - np.append(1.0, survival)[np.searchsorted(pooled.times.times, sets.times.times)]
    return scale - np.average(scale, weights=sets.ties)
