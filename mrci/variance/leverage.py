"""How much each unit or cluster pulls the fit to itself, and what that costs in small samples.

In a basis where the weighted design is orthonormal, a cluster's part of the hat matrix has the
eigenvalues of a p by p matrix B. So no matrix of a cluster's rows is ever formed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.linalg import alone, gram, inflation, take_rows, times, triangle
from mrci.core.sampling import sums_by
from mrci.thresholds import THRESHOLDS

# Beyond this much work, plenty of degrees of freedom are found without the leverages.
_WORK = 2e7
# From this many multiplications in a cluster, a dense product for each beats sparse ones for all.
_WORTH_A_CALL = 5000
_CELLS_AT_ONCE = 2**17


class _White:
    """One index's design, in a basis where X'WX is the identity."""

    def __init__(self, x: FloatArray, weights: FloatArray) -> None:
        values, vectors = np.linalg.eigh(gram(x, weights))
        kept = values > 1e-13 * values.max()
        self.whiten = vectors[:, kept] / np.sqrt(values[kept])
        self.colour = (vectors[:, kept] * np.sqrt(values[kept])).T
        self.x = times(x, self.whiten)
        self.of_rows = weights * np.einsum("ij,ij->i", self.x, self.x)


class Leverages:
    def __init__(
        self,
        x: FloatArray,
        weights: FloatArray,
        codes: IntArray | None,
        others: Sequence[FloatArray] = (),
    ) -> None:
        """`x` (m, p) is scaled by the root of each row's information. `codes` are its clusters.

        `others` are the designs of any further indices, each with parameters of its own. A row
        then counts once for each index, as a small cluster would. `of_rows` is of the first.
        """
        self._row_weights, self._row_codes = weights, codes
        self._count = len(x) if codes is None else int(codes.max()) + 1
        distinct = {id(each): each for each in (x, *others)}  # Indices often share a design.
        white = {key: _White(each, weights) for key, each in distinct.items()}
        self._parts = [white[id(each)] for each in (x, *others)]
        self._whiten = linalg.block_diag(*(part.whiten for part in self._parts))
        self._colour = linalg.block_diag(*(part.colour for part in self._parts))
        self._shape = len(x) * len(self._parts), len(self._colour)
        self._has_clusters = codes is not None or bool(others)
        self.of_rows = self._parts[0].of_rows
        self._traces = self._over_rows(reduce(np.add, (part.of_rows for part in self._parts)))

    def _over_rows(self, values: FloatArray) -> FloatArray:
        """Each cluster's sum of a value for each row."""
        codes = self._row_codes
        return values if codes is None else sums_by(codes, values[:, None], self._count)[:, 0]

    @cached_property
    def _x(self) -> FloatArray:
        """The indices' rows, one below the other. Many independent rows never need it."""
        first, *others = (part.x.T for part in self._parts)
        return (linalg.block_diag(first, *others) if others else first).T

    @cached_property
    def _weights(self) -> FloatArray:
        return np.tile(self._row_weights, len(self._parts))

    @cached_property
    def _codes(self) -> IntArray:
        own = np.arange(self._count) if self._row_codes is None else self._row_codes
        return np.tile(own, len(self._parts))

    def _summed(self, values: FloatArray) -> FloatArray:
        return sums_by(self._codes, values, self._count) if self._has_clusters else values

    @cached_property
    def _are_few(self) -> bool:
        m, p = self._shape
        return self._has_clusters and self._count * p <= max(m, 2**16)

    @cached_property
    def _blocks(self) -> FloatArray:
        """(2, clusters, p, p): B, and the same of the squared weights."""
        return _grams_by(self._codes, self._x, np.array([self._weights, self._weights**2]))

    def _apply(self, z: FloatArray, power: int = 1) -> FloatArray:
        """Each cluster's matrix times its own k vectors in `z` (clusters, k, p)."""
        if self._are_few:
            return z @ self._blocks[power - 1]
        products = []
        for each in z.transpose(1, 0, 2):
            own = each[self._codes] if self._has_clusters else each
            along = np.einsum("ij,ij->i", self._x, own) * self._weights**power
            products.append(self._summed((self._x.T * along).T))
        return np.stack(products, axis=1)

    @cached_property
    def _heavy(self) -> tuple[IntArray, FloatArray, FloatArray]:
        """The clusters with a large B, and its eigenvalues and eigenvectors."""
        heavy, p = np.flatnonzero(self._traces > THRESHOLDS.light_cluster), self._shape[1]
        if not (self._has_clusters and len(heavy)):
            return heavy[:0], np.zeros((0, p)), np.zeros((0, p, p))
        if self._are_few:
            return heavy, *np.linalg.eigh(self._blocks[0, heavy])
        rows = np.flatnonzero(self._traces[self._codes] > THRESHOLDS.light_cluster)
        codes = np.searchsorted(heavy, self._codes[rows])
        (blocks,) = _grams_by(codes, self._x[rows], self._weights[None, rows])
        return heavy, *np.linalg.eigh(blocks)

    def _enlarged(self, z: FloatArray, power: float) -> FloatArray:
        """(I - B) to the minus `power`, times each cluster's vectors in `z` (clusters, k, p)."""
        traces = np.clip(
            self._traces, 1e-12, THRESHOLDS.light_cluster if self._has_clusters else None
        )
        result = z + self._apply(z) * ((inflation(traces, power) - 1) / traces)[:, None, None]
        heavy, values, vectors = self._heavy
        along = z[heavy] @ vectors * inflation(values, power)[:, None]
        result[heavy] = along @ vectors.transpose(0, 2, 1)
        return result

    def corrected(self, totals: FloatArray, power: float) -> FloatArray:
        """Clusters' influence on the coefficients: CR2 with a `power` of 1/2, CR3 with 1."""
        z = totals[: self._count] @ self._colour.T
        change = (self._enlarged(z[:, None], power)[:, 0] - z) @ self._whiten.T
        return totals + np.pad(change, ((0, len(totals) - self._count), (0, 0)))

    def resting_on_one(self) -> FloatArray:
        """Unit directions (p, k) of the coefficients that a single row or cluster determines."""
        if not self._has_clusters:
            found = self._x[alone(self.of_rows)]
        else:
            _, values, vectors = self._heavy
            found = vectors.transpose(0, 2, 1)[alone(values)]
        directions = self._whiten @ found.T
        return directions / np.linalg.norm(directions, axis=0)

    def untouched_by(self, rows: BoolArray, contrasts: FloatArray) -> BoolArray:
        """The `contrasts` (k, p) whose estimates do not depend on the responses of these rows."""
        white, rows_at = contrasts @ self._whiten, np.flatnonzero(rows)
        root = triangle(take_rows(self._x, rows_at), self._weights.take(rows_at))
        return np.linalg.norm(white @ root.T, axis=1) < 1e-10 * np.linalg.norm(white, axis=1)

    def uncorrelated(self, contrasts: FloatArray, rank: int) -> tuple[FloatArray, FloatArray]:
        """The nearest contrasts (k, p) that are uncorrelated if the errors are alike; their shares.

        With the standardised contrasts as U S V', they are U V'. That treats all alike, so their
        order does not matter. The shares (k,) sum to 1, and are equal unless some are redundant.
        """
        white = contrasts @ self._whiten
        white /= np.linalg.norm(white, axis=1, keepdims=True)
        left, _, right = np.linalg.svd(white, full_matrices=False)
        nearest = left[:, :rank] @ right[:rank]
        sizes = np.sum(nearest**2, axis=1)
        return nearest @ self._colour, sizes / sizes.sum()

    def degrees(self, contrasts: FloatArray) -> FloatArray:
        """Bell and McCaffrey's Satterthwaite degrees of freedom for each row of `contrasts`.

        A variance estimate is a quadratic form in the errors, with the matrix Q = diag(d) + L for
        an L of low rank. The degrees of freedom are tr(Q)² / tr(Q²).
        """
        contrasts = contrasts @ self._whiten
        m, p = self._shape
        is_quick = self._are_few or m * p * p * len(contrasts) < _WORK
        if not self._has_clusters:
            blocks = _in_blocks(contrasts, max(_CELLS_AT_ONCE // m, 16))
            return np.array([d for block in blocks for d in self._by_row(block, is_quick)])
        degrees = np.array([np.nan if is_quick else self._rough(each) for each in contrasts])
        wanted = ~(degrees > THRESHOLDS.plenty_degrees)
        blocks = _in_blocks(contrasts[wanted], max(4 * _CELLS_AT_ONCE // (self._count * p), 1))
        degrees[wanted] = [d for block in blocks for d in self._by_cluster(block)]
        return degrees

    def _rough(self, contrast: FloatArray) -> float:
        ends = np.cumsum([part.x.shape[1] for part in self._parts])
        pairs = zip(self._parts, np.split(contrast, ends[:-1]), strict=True)
        squares = [np.dot(part.x, own) ** 2 for part, own in pairs if own.any()]
        parts = self._over_rows(reduce(np.add, squares, 0.0) * self._row_weights**2)
        return float(parts.sum() ** 2 / (parts @ parts)) if parts.any() else np.nan

    @cached_property
    def _mixing(self) -> FloatArray:
        identity = np.eye(self._x.shape[1])
        whole = self._blocks[1].sum(axis=0) if self._are_few else gram(self._x, self._weights**2)
        return np.block([[whole, -identity], [-identity, 0 * identity]])

    def _by_cluster(self, contrasts: FloatArray) -> Iterator[float]:
        """L = F M F', with a row of F (clusters, 2p) for each cluster and M the `_mixing`."""
        z = self._enlarged(np.tile(contrasts, (self._count, 1, 1)), 0.5)
        squared = self._apply(z, 2)
        diagonals = np.einsum("gki,gki->kg", z, squared)
        every = np.concatenate([self._apply(z), squared], axis=2).transpose(1, 0, 2)
        mixtures = (every.reshape(-1, every.shape[2]) @ self._mixing).reshape(every.shape)
        for diagonal, sides, mixed in zip(diagonals, every, mixtures, strict=True):
            own = np.einsum("ij,ij->i", mixed, sides)
            product = mixed @ sides.T if len(sides) < sides.shape[1] else mixed.T @ sides
            squares = diagonal @ (diagonal + 2 * own) + np.sum(product * product.T)
            yield _ratio((diagonal + own).sum(), squares)

    def _by_row(self, contrasts: FloatArray, is_quick: bool) -> Iterator[float]:
        """L_ij = √(d_i d_j) K_ij, where K_ij = x_i' (X'W²X) x_j - (w_i + w_j) x_i' x_j."""
        enlarged, own = self._of_each_row
        every = contrasts @ self._x.T
        every *= self._weights
        for parts in np.square(every, out=every):
            total, squares = parts.sum(), parts @ parts
            if not is_quick and total**2 > THRESHOLDS.plenty_degrees * squares:
                yield float(total**2 / squares)
                continue
            # The effect of one level among many rests on few rows, and only their pairs count.
            least = 0.0 if is_quick or not total else THRESHOLDS.slight_part * squares / total
            diagonal, rows = parts * enlarged, np.flatnonzero(parts > least)
            whole, lower = diagonal * (1 + own), diagonal[rows] * own[rows]
            pairs = self._squared_pairs(rows, diagonal[rows]) - lower @ lower
            yield _ratio(whole.sum(), whole @ whole + pairs)

    @cached_property
    def _of_each_row(self) -> tuple[FloatArray, FloatArray]:
        """1 / (1 - leverage), and the diagonal of K."""
        return inflation(self.of_rows, 1.0), 2 * np.einsum("ij,ij->i", self._half_mixed, self._x)

    @cached_property
    def _half_mixed(self) -> FloatArray:
        """Z (m, p), with K = Z X' + X Z'."""
        x, p = self._x, self._x.shape[1]
        return x @ (self._mixing[:p, :p] / 2) - x * self._weights[:, None]

    def _squared_pairs(self, rows: IntArray, diagonal: FloatArray) -> float:
        """Σ d_i d_j K_ij² over these rows, through the smaller of two matrices."""
        x, half = self._x[rows], self._half_mixed[rows]
        if len(rows) < 3 * x.shape[1]:
            product = half @ x.T
            return float(diagonal @ (product + product.T) ** 2 @ diagonal)
        cross = (half.T * diagonal) @ x
        return float(2 * np.sum(gram(x, diagonal) * gram(half, diagonal) + cross * cross.T))


def _in_blocks(rows: FloatArray, size: int) -> Iterator[FloatArray]:
    return (rows[at : at + size] for at in range(0, len(rows), size))


def _ratio(trace: float, squares: float) -> float:
    return max(float(trace**2 / squares), 1.0) if squares > 0 else np.nan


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
