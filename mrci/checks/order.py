"""The test of an order: a later column must not predict an earlier column's gaps."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import stats

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.linalg import gram, inverse_of, solve
from mrci.errors import DataWarning
from mrci.models.fitter import Fitter
from mrci.models.sample import Sample
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.selection.selection import Selection
from mrci.selection.weighting import Weighting

_LEVEL = 0.002  # The chance of a false alarm, over all the pairs of columns.
_MATTERS = 0.5  # The shift that it would give the later column's mean, in standard errors.
_FEWEST, _MOST_ROWS, _MOST_LEVELS = 10, 50_000, 30


def check_order(problem: Problem, weighting: Weighting, notices: Notices) -> None:
    """Among the rows that have the later column, given what is known before the earlier one.

    The later column's own gaps may follow the earlier one, whether it was seen or not. So the test
    must fail twice: on the rows as they are, and with those that have both columns reweighted.
    """
    if problem.plan.law or not problem.plan.adjusts:
        return
    pairs, failed = list(dict.fromkeys(_pairs(problem))), []
    sample, weights = weighting.sample, {w.selection: w.weights.value for w in weighting.weighted}
    fitter = problem.fitter(sample, weighting.fits) if pairs else None
    for selection, earlier, other, later in pairs:
        assert fitter is not None
        factors = np.divide(
            weights[other], weights[selection], np.ones(len(sample)), where=weights[selection] > 0
        )
        chances = []
        for own in (sample.weights, sample.weights * factors):
            chance, shift = _evidence(problem, fitter, own, selection, earlier, later)
            if not (chance < _LEVEL / len(pairs) and shift > _MATTERS):
                break
            chances.append(chance)
        else:
            failed.append((max(chances), selection, earlier, later))
    if not failed:
        return
    p, selection, earlier, later = min(failed, key=lambda each: each[0])
    way_out = f'Put "{later}" before "{earlier}" in order='
    if later in selection.columns:
        way_out = "One joint selection does not allow that. Pass order= with a list of the columns"
    if problem.layout.arms and later in problem.response.columns:
        way_out = "treatment= cannot allow that. Leave it out, and adjust in the formula instead"
    if not (problem.options.predicts or problem.layout.branch_columns):
        way_out += (
            ", or leave out order= and any outcome model of a covariate, so that no order is needed"
        )
    notices.warn(
        f'Whether "{earlier}" is missing depends on "{later}" (p = {max(p, 1e-16):.1g} among the '
        f"rows that have it), which this analysis assumes it does not. The result may be biased. "
        f"{way_out}. If something else drives both, add it to the working models.",
        DataWarning,
    )


def _pairs(problem: Problem) -> Iterator[tuple[Selection, str, Selection, str]]:
    steady = problem.layout.steady(problem.layout.columns)
    for branch in problem.plan.branches:
        own = [(each, c) for each in branch.path for c in each.columns if c in steady]
        for selection, earlier in own:
            for other, later in own if selection.loses else ():
                if later != earlier and branch.path.index(other) >= branch.path.index(selection):
                    yield selection, earlier, other, later


def _evidence(
    problem: Problem,
    fitter: Fitter,
    weights: FloatArray,
    selection: Selection,
    earlier: str,
    later: str,
) -> tuple[float, float]:
    """A robust score test of the later column in a regression of the gaps on the known ones."""
    sample = fitter.sample
    rows = np.flatnonzero(sample.mask(selection.at_risk) & sample.has([later]) & (weights > 0))
    rows = rows[:: 1 + len(rows) // _MOST_ROWS]
    gaps: BoolArray = ~sample.has([earlier])[rows]
    if min(gaps.sum(), (~gaps).sum()) < _FEWEST:
        return 1.0, 0.0
    names = [c for c in selection.known.columns if c in problem.layout.columns]
    known = [np.ones(len(rows)), *(v for c in names for v in _coded(problem, sample, c, rows))]
    known += [values * values for values in known if len(np.unique(values[:100])) > 2]
    for line in (line for line in problem.plan.shown if line.selection is selection):
        # Either kind of model may be the one that is right.
        if not line.first.target.selects and {later, *selection.columns}.isdisjoint(
            line.first.columns
        ):
            known.append(_standard(fitter.mean(line.first).value[rows]))
    for model in problem.plan.propensity.get(selection.kept, {}).values():
        known.append(fitter.predict(model).chance(selection.level).value[rows])
    x, own = np.array(known).T, np.array([gaps, *_coded(problem, sample, later, rows)]).T
    weights = weights[rows] / weights[rows].sum()
    residuals = own - x @ solve(gram(x, weights), (x.T * weights) @ own)
    scores = residuals[:, 1:] * (residuals[:, 0] * weights)[:, None]
    totals = problem.sampling.totals(scores, sample.ids[rows])
    rank = np.linalg.matrix_rank(totals, 1e-8 / len(rows)) if totals.size else 0
    if not rank:
        return 1.0, 0.0
    statistic = float(totals.sum(axis=0) @ inverse_of(totals.T @ totals) @ totals.sum(axis=0))
    return float(stats.chi2.sf(statistic, rank)), np.sqrt(
        statistic * gaps.mean() / (1 - gaps.mean())
    )


def _coded(problem: Problem, sample: Sample, name: str, rows: IntArray) -> list[FloatArray]:
    """A number in standard units, or a factor's indicators."""
    values = sample.column(name)[rows]
    if sample.table.unchecked(name).levels is not None or name in problem.factor_columns:
        levels = np.unique(values)
        return [(values == level) * 1.0 for level in levels[1:]] * (len(levels) <= _MOST_LEVELS)
    return [_standard(values)] if np.ptp(values) > 0 else []


def _standard(values: FloatArray) -> FloatArray:
    return (values - values.mean()) / (values.std() or 1.0)
