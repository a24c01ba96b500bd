"""How much each unit or cluster pulls the fit to itself, and what that costs in small samples.

In a basis where the weighted design is orthonormal, a cluster's part of the hat matrix has the
eigenvalues of a p by p matrix B. So no matrix of a cluster's rows is ever formed.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from mrci.arrays import FloatArray, IntArray
from mrci.core.linalg import alone, gram, inflation, take_rows, times
from mrci.core.sampling import sums_by
from mrci.thresholds import THRESHOLDS

# Beyond this much work, plenty of degrees of freedom are found without the leverages.
_WORK = 2e7
# From this many multiplications in a cluster, a dense product for each beats sparse ones for all.
_WORTH_A_CALL = 5000


class Leverages:
    def __init__(self, x: FloatArray, weights: FloatArray, codes: IntArray | None) -> None:
        """`x` (m, p) is scaled by the root of each row's information. `codes` are its clusters."""
        values, vectors = np.linalg.eigh(gram(x, weights))
        kept = values > 1e-13 * values.max()
        self._whiten = vectors[:, kept] / np.sqrt(values[kept])
        self._colour = (vectors[:, kept] * np.sqrt(values[kept])).T
        self._x, self._weights, self._codes = times(x, self._whiten), weights, codes
        self._count = len(x) if codes is None else int(codes.max()) + 1
        self.of_rows = weights * np.einsum("ij,ij->i", self._x, self._x)
        self._traces = self._summed(self.of_rows[:, None])[:, 0]

    def _summed(self, values: FloatArray) -> FloatArray:
        return values if self._codes is None else sums_by(self._codes, values, self._count)

    @cached_property
    def _are_few(self) -> bool:
        m, p = self._x.shape
        return self._codes is not None and self._count * p <= max(m, 2**16)

    @cached_property
    def _blocks(self) -> FloatArray:
        """(2, clusters, p, p): B, and the same of the squared weights."""
        assert self._codes is not None
        return _grams_by(self._codes, self._x, np.array([self._weights, self._weights**2]))

    def _apply(self, z: FloatArray, power: int = 1) -> FloatArray:
        """Each cluster's matrix times its own row of `z`."""
        if self._are_few:
            return np.einsum("gij,gj->gi", self._blocks[power - 1], z)
        own = z if self._codes is None else z[self._codes]
        return self._summed(
            (self._x.T * (np.einsum("ij,ij->i", self._x, own) * self._weights**power)).T
        )

    @cached_property
    def _heavy(self) -> tuple[IntArray, FloatArray, FloatArray]:
        """The clusters with a large B, and its eigenvalues and eigenvectors."""
        heavy, p = np.flatnonzero(self._traces > THRESHOLDS.light_cluster), self._x.shape[1]
        if self._codes is None or not len(heavy):
            return heavy[:0], np.zeros((0, p)), np.zeros((0, p, p))
        if self._are_few:
            return heavy, *np.linalg.eigh(self._blocks[0, heavy])
        rows = np.flatnonzero(self._traces[self._codes] > THRESHOLDS.light_cluster)
        codes = np.searchsorted(heavy, self._codes[rows])
        (blocks,) = _grams_by(codes, self._x[rows], self._weights[None, rows])
        return heavy, *np.linalg.eigh(blocks)

    def _enlarged(self, z: FloatArray, power: float) -> FloatArray:
        """(I - B) to the minus `power`, times each cluster's row of `z`."""
        traces = np.clip(
            self._traces, 1e-12, None if self._codes is None else THRESHOLDS.light_cluster
        )
        result = z + self._apply(z) * ((inflation(traces, power) - 1) / traces)[:, None]
        heavy, values, vectors = self._heavy
        along = np.einsum("gij,gi->gj", vectors, z[heavy]) * inflation(values, power)
        result[heavy] = np.einsum("gij,gj->gi", vectors, along)
        return result

    def corrected(self, totals: FloatArray, power: float) -> FloatArray:
        """Clusters' influence on the coefficients: CR2 with a `power` of 1/2, CR3 with 1."""
        z = totals[: self._count] @ self._colour.T
        change = (self._enlarged(z, power) - z) @ self._whiten.T
        return totals + np.pad(change, ((0, len(totals) - self._count), (0, 0)))

    def resting_on_one(self) -> FloatArray:
        """Unit directions (p, k) of the coefficients that a single row or cluster determines."""
        if self._codes is None:
            found = self._x[alone(self.of_rows)]
        else:
            _, values, vectors = self._heavy
            found = vectors.transpose(0, 2, 1)[alone(values)]
        directions = self._whiten @ found.T
        return directions / np.linalg.norm(directions, axis=0)

    def uncorrelated(self, contrasts: FloatArray, rank: int) -> FloatArray:
        """`rank` contrasts that span the same, and are uncorrelated if the errors are alike."""
        white = contrasts @ self._whiten
        white /= np.linalg.norm(white, axis=1, keepdims=True)
        return linalg.qr(white.T, mode="economic", pivoting=True)[0].T[:rank] @ self._colour

    def degrees(self, contrasts: FloatArray) -> FloatArray:
        """Bell and McCaffrey's Satterthwaite degrees of freedom for each row of `contrasts`."""
        contrasts = contrasts @ self._whiten
        m, p = self._x.shape
        if self._are_few or m * p * p * len(contrasts) < _WORK:
            return np.array([self._exact(each) for each in contrasts])
        rough = ((self._rough(each), each) for each in contrasts)
        return np.array([d if d > THRESHOLDS.plenty_degrees else self._exact(c) for d, c in rough])

    def _rough(self, contrast: FloatArray) -> float:
        parts = self._summed(((self._x @ contrast * self._weights) ** 2)[:, None])[:, 0]
        return float(parts.sum() ** 2 / (parts @ parts)) if parts.any() else np.nan

    @cached_property
    def _mixing(self) -> FloatArray:
        identity = np.eye(self._x.shape[1])
        whole = self._blocks[1].sum(axis=0) if self._are_few else gram(self._x, self._weights**2)
        return np.block([[whole, -identity], [-identity, 0 * identity]])

    def _exact(self, contrast: FloatArray) -> float:
        """The variance estimate is a quadratic form in the errors: a diagonal plus a low rank."""
        parts = self._parts_by_row if self._codes is None else self._parts_by_cluster
        diagonal, own, cross = parts(contrast)
        product = self._mixing @ cross
        squares = diagonal @ (diagonal + 2 * own) + np.sum(product * product.T)
        return max(float((diagonal + own).sum() ** 2 / squares), 1.0) if squares > 0 else np.nan

    def _parts_by_cluster(self, contrast: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The diagonal, that of the low rank, and the cross-product of the low rank's factor."""
        z = self._enlarged(np.tile(contrast, (self._count, 1)), 0.5)
        squared = self._apply(z, 2)
        diagonal, sides = np.einsum("ij,ij->i", z, squared), np.hstack([self._apply(z), squared])
        return diagonal, np.einsum("ij,ij->i", sides @ self._mixing, sides), sides.T @ sides

    def _parts_by_row(self, contrast: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The same, where each row of that factor is a multiple of the design's."""
        x, weights = self._x, self._weights
        diagonal = (x @ contrast * weights) ** 2 * inflation(self.of_rows, 1.0)
        first, mixed, second = (gram(x, diagonal * weights**power) for power in range(3))
        return diagonal, diagonal * self._mixed_rows, np.block([[first, mixed], [mixed, second]])

    @cached_property
    def _mixed_rows(self) -> FloatArray:
        x, p = self._x, self._x.shape[1]
        return np.einsum("ij,ij->i", times(x, self._mixing[:p, :p]), x) - 2 * self.of_rows


def _grams_by(codes: IntArray, x: FloatArray, weights: FloatArray) -> FloatArray:
    """(k, clusters, p, p): each cluster's X'WX, for each row of `weights` (k, m)."""
    (m, p), count = x.shape, int(codes.max()) + 1
    if m * p * p < _WORTH_A_CALL * count:
        x, starts = np.ascontiguousarray(x), np.arange(m + 1)
        parts = [
            [sparse.csc_array((w * c, codes, starts), (count, m)) @ x for c in x.T] for w in weights
        ]
        return np.array(parts).transpose(0, 2, 1, 3)
    order = np.argsort(codes.astype(np.min_scalar_type(count)), kind="stable")  # A radix sort.
    x, weights, ends = take_rows(x, order), weights.take(order, axis=1), np.bincount(codes).cumsum()
    grams = np.zeros((len(weights), count, p, p))
    for cluster, (start, end) in enumerate(pairwise([0, *ends.tolist()])):
        for k, own in enumerate(weights[:, start:end]):
            grams[k, cluster] = gram(x[start:end], own)
    return grams
