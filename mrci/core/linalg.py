"""Small dense linear algebra that tolerates the rank a subset of rows may lose."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from mrci.arrays import BoolArray, FloatArray, IntArray

# Eigenvalues of a Gram matrix carry rounding error of a few 1e-16 times the largest.
_ROUNDING = 1e-13
_BLOCK_CELLS = 2**18
_NARROW, _TALL = 10, 2**13
# Work on this many rows starts with every so-manyth. A prime seldom matches a period.
MANY_ROWS, THINNED = 30_000, slice(None, None, 17)


def take_rows(x: FloatArray, rows: IntArray) -> FloatArray:
    """`x[rows]`, kept in Fortran order."""
    return x.T.take(rows, axis=-1).T


def times(x: FloatArray, small: FloatArray) -> FloatArray:
    """`x @ small` for a tall `x`, kept in Fortran order."""
    multiply = np.dot if len(small) == 1 else np.matmul  # Each is much the faster there.
    return multiply(small.T, x.T).T


def gram(x: FloatArray, weights: FloatArray | float) -> FloatArray:
    """X'WX."""
    if isinstance(weights, float):
        is_thin = len(x) > _TALL and x.shape[1] <= _NARROW
        return (_thin_gram(x, None) if is_thin else x.T @ x) * weights
    if len(x) <= _TALL:
        return (x.T * weights) @ x
    if x.shape[1] <= _NARROW:
        return _thin_gram(x, weights)
    if not weights.min() >= 0:
        return np.sum([(x[at].T * weights[at]) @ x[at] for at in row_blocks(x)], axis=0)
    scaled = (x[at].T * np.sqrt(weights[at]) for at in row_blocks(x))
    return np.sum([block @ block.T for block in scaled], axis=0)  # Symmetry halves the work.


def _thin_gram(x: FloatArray, weights: FloatArray | None) -> FloatArray:
    """A column at a time, since BLAS is slow on so thin a matrix product."""
    total = np.zeros(x.shape[1:] * 2)
    for at in row_blocks(x):
        for j, column in enumerate(x[at].T):
            total[j, j:] += (column if weights is None else column * weights[at]) @ x[at, j:]
            total[j:, j] = total[j, j:]
    return total


def row_blocks(x: FloatArray) -> list[slice]:
    """Each has as many rows as fit the processor's cache."""
    size = max(_BLOCK_CELLS // max(x.shape[1], 1), 8 * x.shape[1])
    return [slice(start, start + size) for start in range(0, len(x), size)]


def triangle(x: FloatArray, weights: FloatArray | None = None) -> FloatArray:
    """The (p, p) factor R of X = QR. With `weights`, R'R is X'WX."""
    if weights is not None:
        x = (x.T * np.sqrt(weights)).T
    if len(x) > _TALL and (factor := _safe_cholesky(x)) is not None:
        return factor
    return _householder(x)


def _safe_cholesky(x: FloatArray) -> FloatArray | None:
    """A few times as fast, and as good if the columns are far from collinear."""
    with np.errstate(all="ignore"):
        cross = gram(x, 1.0)
    lengths = np.sqrt(cross.diagonal())
    if not (len(cross) and ((lengths > 1e-100) & (lengths < 1e100)).all()):
        return None
    cosines = cross / np.outer(lengths, lengths)
    if np.linalg.eigvalsh(cosines)[0] < 1e-3:
        return None
    return np.linalg.cholesky(cosines).T * lengths


def _householder(x: FloatArray) -> FloatArray:
    n, p = x.shape
    if len(blocks := row_blocks(x)) > 1:
        return _householder(np.vstack([_householder(x[at]) for at in blocks]))
    factor = np.zeros((p, p))
    if n and p:
        factor[: min(n, p)] = lapack.dgeqrf(x, lwork=64 * p)[0][:p]
    return np.triu(factor)


def inverse_of(symmetric: FloatArray) -> FloatArray:
    return solve(symmetric, np.eye(len(symmetric)))


def solve(symmetric: FloatArray, right: FloatArray) -> FloatArray:
    """Solve a symmetric system; the shortest solution if it is singular.

    Negative eigenvalues count by their size, so a Newton step always goes uphill.
    """
    if not len(symmetric):
        return np.zeros_like(right)
    factor, solution, failed = lapack.dposv(symmetric, right)
    if _clearly_regular(symmetric, factor, failed):
        return solution
    values, vectors = np.linalg.eigh(symmetric)
    values = np.abs(values)
    kept = values > _ROUNDING * values.max()
    return (vectors[:, kept] / values[kept]) @ (vectors[:, kept].T @ right)


def _clearly_regular(symmetric: FloatArray, cholesky: FloatArray, failed: int) -> bool:
    """By its condition number: the pivots of a singular matrix need not be small."""
    return not failed and lapack.dpocon(cholesky, sum(symmetric.diagonal().tolist()))[0] > 1e-11


def null_space(x: FloatArray, among: BoolArray | None = None) -> FloatArray:
    """Orthonormal directions (p, k) of the coefficients that the rows of `x` say nothing about."""
    for at in [THINNED, slice(None)] if len(x) > MANY_ROWS else [slice(None)]:
        rows = x[at] if among is None else x[at][among[at]]
        rows = np.asfortranarray(rows) if at is THINNED else rows
        cross = rows.T @ rows
        if _clearly_regular(cross, *lapack.dpotrf(cross)):
            return np.zeros((len(cross), 0))
    values, vectors = np.linalg.eigh(cross)
    return vectors[:, values <= _ROUNDING * values.max(initial=0.0)]


def depends_on(rows: FloatArray, directions: FloatArray) -> BoolArray:
    """Which linear combinations (rows) change as the coefficients move along unit `directions`."""
    if not directions.shape[1]:
        return np.zeros(len(rows), dtype=bool)
    return np.linalg.norm(rows @ directions, axis=1) > 1e-7 * np.linalg.norm(rows, axis=1)


def leverage(x: FloatArray, weights: FloatArray, inverse: FloatArray | None = None) -> FloatArray:
    """The diagonal of the weighted hat matrix. `inverse` is that of X'WX, if it is at hand."""
    inverse = inverse_of(gram(x, weights)) if inverse is None else inverse
    parts = [np.einsum("ij,ij->i", times(x[at], inverse), x[at]) for at in row_blocks(x)]
    return weights * np.concatenate([np.zeros(0), *parts])


def alone(leverages: FloatArray) -> BoolArray:
    """The rows that a fit passes through exactly, whatever their response."""
    return leverages > 1 - 1e-8


def inflation(leverages: FloatArray, power: float) -> FloatArray:
    """1 - leverage, to the minus `power`. A row that is `alone` has no residual to enlarge."""
    left = 1 - leverages
    left[alone(leverages)] = 1
    return 1 / left**power
