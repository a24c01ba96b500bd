"""Whether the columns that a randomised trial adjusts for differ by arm as baseline ones can."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import stats

from mrci.arrays import FloatArray, IntArray
from mrci.errors import DataWarning, quoted
from mrci.formula import Column
from mrci.inputs.roles import Roles
from mrci.inputs.sampling import read_test_design
from mrci.inputs.visit_order import read_subjects
from mrci.models.sample import ARM, Sample
from mrci.notices import Notices

# The chance of a warning when every column does precede the randomisation.
_FALSE_ALARMS = 0.001
_MOST_LEVELS = 50


def check_baseline(roles: Roles, sample: Sample, names: Sequence[str], notices: Notices) -> None:
    arms, clusters = sample.column(ARM), _clusters(roles)
    compared = range(int(arms.max()) + 1) if arms.max() > 1 else [1]
    tests = [
        (name, _imbalance(values, arms == arm, sample.weights, clusters))
        for name in names
        for values in _as_numbers(sample.table.unchecked(name))
        for arm in compared
    ]
    limit = stats.norm.isf(_FALSE_ALARMS / 2 / max(len(tests), 1))
    if not (found := sorted((test for test in tests if test[1] > limit), key=lambda t: -t[1])):
        return
    notices.warn(
        f'The arms of "{roles.treated_column}" differ in {quoted(dict(found))} by up to '
        f"{found[0][1]:.1f} standard errors, which randomisation does not explain. Adjusting for a "
        "column measured after it removes part of the effect: keep only baseline columns in the "
        "formula, outcome= and balance=, and put later ones in propensity= alone. If the arm was "
        "chosen by such a column, list it in treatment=; if whole sites were randomised, pass "
        "cluster=.",
        DataWarning,
    )


def _clusters(roles: Roles) -> IntArray | None:
    """Of each unit."""
    request = roles.request
    if "cluster" not in request.design:
        return None
    subjects = read_subjects(roles.table, request.subject) if request.subject else None
    of_row = read_test_design(roles.table, request.design, subjects).sampling.cluster
    return of_row[np.unique(subjects.subject, return_index=True)[1]] if subjects else of_row


def _as_numbers(column: Column) -> list[FloatArray]:
    """A factor's commonest levels, each as an indicator."""
    if column.levels is None:
        return [column.values]
    commonest = np.argsort(-column.level_counts(), kind="stable")[:_MOST_LEVELS]
    return [column.per_row(np.arange(len(column.levels)) == level) for level in commonest]


def _imbalance(
    x: FloatArray, in_arm: np.ndarray, weights: FloatArray, clusters: IntArray | None
) -> float:
    """|Σ w (a - ā)(x - x̄)| over its standard error, among the units that have x.

    The variance is the larger of that under random assignment and the empirical one, by cluster.
    A rare value can make either of them alone far too small.
    """
    seen = np.isfinite(x)
    x, in_arm, weights = x[seen], in_arm[seen], weights[seen]
    if not len(x) or x.min() == x.max():
        return 0.0
    share = np.average(in_arm, weights=weights)
    centred = weights * (x - np.average(x, weights=weights))
    centred /= np.abs(centred).max()
    parts = centred * (in_arm - share)
    parts = parts if clusters is None else np.bincount(clusters[seen], parts)
    variance = max(share * (1 - share) * (centred @ centred), parts @ parts)
    return float(abs(parts.sum()) / np.sqrt(variance)) if variance > 0 else 0.0
