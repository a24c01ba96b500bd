"""Expected scores under sequential regressions, for a response that is a level or a count.

The unknown design columns are taken as x̂ + L z, with z standard normal and L L' the mean product
of their changes from here on. The response leans on z by as much as those changes say. Then

    E U ≈ U(0) + Σ_axes [E U(z along one axis) - U(0)],

where each expectation takes three nodes. That is exact for a score that is cubic in z.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from mrci.core import traced_algebra as algebra
from mrci.core.blocks import Moving, Products
from mrci.core.predictions import Prediction
from mrci.core.tracing import Traced
from mrci.equations.likelihood import THREE_NODES, Average, LikelihoodEquation
from mrci.models.predictors import Predictors
from mrci.models.targets import OFFSET
from mrci.outcomes.scoring import Scoring
from mrci.outcomes.sequential_path import Expectation, average, before_and_after


def response_law(
    path: Sequence[Expectation], equation: LikelihoodEquation, scoring: Scoring
) -> Prediction:
    """Of the response, given what is known at the first selection of the `path`."""
    first = path[0]
    if not first.lacks_response or (first.expected and first.expected.has_law):
        return first.y
    steps = before_and_after(path, scoring.fitter)
    changes = [(after.y.mean - before.y.mean, kept) for before, after, kept in steps]
    variance = algebra.total(average(d * d, kept, scoring.fitter) for d, kept in changes)
    return equation.law_from(first.y, variance, _over_kept(path, scoring))


def scores_over_nodes(
    path: Sequence[Expectation], equation: LikelihoodEquation, scoring: Scoring, coef: Traced
) -> Products:
    """E U (n, P) at that selection."""
    y, indices = response_law(path, equation, scoring), equation.indices(path[0].design, coef)
    if not (columns := _unknown_columns(path[0], scoring.predictors)):
        return equation.expected(y, indices)[0]
    own, shared = _covariances(path, columns, equation, scoring)
    loadings, laws = algebra.cholesky(own), [[y] * len(THREE_NODES)] * len(columns)
    if path[0].lacks_response:
        with_axes = zip(*(algebra.solve_lower(loadings, each) for each in shared), strict=True)
        laws = equation.given_nodes(y, list(with_axes), _over_kept(path, scoring))
    slopes = [dict(_slopes(equation, scoring.predictors, column)) for column in columns]
    sums = [r * (1.0 - len(columns)) for r in equation.traced_factors(y, indices.etas)]
    crossed: dict[tuple[int, int], Traced] = defaultdict(lambda: Traced(0.0))  # E[(x_c - x̂_c) r_j]
    for axis, at_nodes in enumerate(laws):
        moves = [(c, j, loadings[c][axis]) for c in range(axis, len(columns)) for j in slopes[c]]
        shifts = [Traced(0.0)] * len(sums)
        for c, j, loading in moves:
            shifts[j] += slopes[c][j].times(coef)[0] * loading
        tilted = [Traced(0.0)] * len(sums)
        for (z, mass), law in zip(THREE_NODES, at_nodes, strict=True):
            etas = [eta + shift * z for eta, shift in zip(indices.etas, shifts, strict=True)]
            for j, score in enumerate(equation.traced_factors(law, etas)):
                sums[j], tilted[j] = sums[j] + score * mass, tilted[j] + score * (mass * z)
        for c, j, loading in moves:
            crossed[c, j] += tilted[j] * loading
    rest = ((Moving(slopes[c][j].x[0]), factor) for (c, j), factor in crossed.items())
    return Products(*indices.scores(sums).terms, *rest)


def _over_kept(path: Sequence[Expectation], scoring: Scoring) -> Average:
    _, _, kept = next(before_and_after(path, scoring.fitter))
    return partial(average, rows=kept, fitter=scoring.fitter)


def _unknown_columns(first: Expectation, predictors: Predictors) -> list[int]:
    """By name, so that the axes do not depend on the order of the terms."""
    unknown = [j for j, column in first.fitted.items() if np.ndim(column.value)]
    return sorted(unknown, key=lambda j: "" if j == OFFSET else predictors.design.names[j])


def _covariances(
    path: Sequence[Expectation],
    columns: Sequence[int],
    equation: LikelihoodEquation,
    scoring: Scoring,
) -> tuple[algebra.Triangle, list[list[Traced]]]:
    """Of the unknown columns with each other, and of each summary of the response with them."""
    fitter, zero = scoring.fitter, Traced(0.0)
    own = [[zero] * (c + 1) for c in range(len(columns))]
    shared = [[zero] * len(columns) for _ in equation.summaries(path[0].y)]
    for before, after, kept in before_and_after(path, fitter):
        dx = {
            c: after.column(j) - before.fitted[j]
            for c, j in enumerate(columns)
            if j in before.fitted
        }
        pairs = zip(equation.summaries(after.y), equation.summaries(before.y), strict=True)
        dy = [later - earlier for later, earlier in pairs] if before.lacks_response else []
        for c, change in dx.items():
            for d in (d for d in dx if d <= c):
                own[c][d] += average(change * dx[d], kept, fitter)
            for row, other in zip(shared, dy, strict=False):
                row[c] += average(change * other, kept, fitter)
    return own, shared


def _slopes(
    equation: LikelihoodEquation, predictors: Predictors, column: int
) -> Iterator[tuple[int, Moving]]:
    """Each index that moves with a column, and its design's slope in it, as one row."""
    rest = Moving(np.zeros((1, predictors.rank)))
    moved = Moving(rest.x, np.ones(1))
    if column != OFFSET:
        moved = Moving(predictors.basis.forward[None, column])
    for j, (a, b) in enumerate(zip(equation.designs(moved), equation.designs(rest), strict=True)):
        if np.any(a.x != b.x) or np.any(a.offset):
            yield j, Moving(a.x - b.x, a.offset)
