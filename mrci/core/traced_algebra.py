"""Small matrices whose entries are traced numbers, so that their slopes come for free."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np

from mrci.core.tracing import Traced, derived

Triangle = Sequence[Sequence[Traced]]  # Row j has the entries up to the diagonal.


def total(parts: Iterable[Traced]) -> Traced:
    return sum(parts, Traced(0.0))


def stacked(rows: Sequence[Traced]) -> Traced:
    values = np.array([row.value for row in rows])
    return derived(values, rows, lambda bar: zip(rows, bar.swapaxes(0, 1), strict=True))


def cholesky(covariance: Triangle) -> Triangle:
    """L with L L' the covariance. A slight ridge lets its columns be collinear or constant."""
    factor: list[list[Traced]] = []
    for row in covariance:
        own = solve_lower(factor, row[:-1])
        left = row[-1] * (1 + 1e-8) + 1e-100 - total(each * each for each in own)
        factor.append([*own, left.sqrt()])
    return factor


def solve_lower(factor: Triangle, right: Sequence[Traced]) -> list[Traced]:
    """L⁻¹ b."""
    found: list[Traced] = []
    for row, value in zip(factor, right, strict=True):
        found.append((value - total(a * b for a, b in zip(row, found, strict=False))) / row[-1])
    return found


def solve_factored(factor: Triangle, right: Sequence[Traced]) -> list[Traced]:
    """(L L')⁻¹ b. L' is a lower triangle too when read from its last entry."""
    back = range(len(factor))[::-1]
    mirrored = [[factor[i][j] for i in back if i >= j] for j in back]
    return solve_lower(mirrored, solve_lower(factor, right)[::-1])[::-1]
