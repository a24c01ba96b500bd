"""One normal law for D columns with gaps anywhere, fitted by EM, and what it expects in the gaps.

A table is (D, n). Its first rows are complete, and one of them is a constant, so a law with a mean
of zero is a regression of the last q on those. With second moments M and Λ = M⁻¹, a row that hides
the columns H and shows the columns O has

    C = (Λ_HH)⁻¹,    E[z_H | O] = -C Λ_HO z_O,    Cov(z_H | O) = C.

Only Λ's last q rows are needed. They are called the `precision` (q, D).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mrci.arrays import BoolArray, FloatArray
from mrci.core.glm import Fit
from mrci.core.linalg import triangle
from mrci.core.patterns import GapPatterns, rows_by_pattern
from mrci.core.tracing import Bars, Traced, derived
from mrci.thresholds import THRESHOLDS

_SETTLED, _MEMORY = 1e-11, 12  # EM's last change, and how many steps its acceleration recalls.


@dataclass(frozen=True)
class Conditional:
    """The law of each row's hidden cells given the others."""

    patterns: GapPatterns
    table: FloatArray  # (D, n), with each hidden cell at its expectation.
    covariances: list[FloatArray]  # C, for each pattern.
    precision: Traced
    cells: Traced  # (N,): those expectations.

    @classmethod
    def of(cls, table: FloatArray, patterns: GapPatterns, precision: Traced) -> Conditional:
        """Whatever `table` has in a hidden cell is ignored. Their slope is dẑ = -C dΛ ẑ."""
        table, first = table.copy(order="C"), len(table) - patterns.q
        hideable = table[first:].reshape(-1)
        hideable[patterns.flat] = 0
        covariances = [_inverses(each) for each in patterns.blocks_of(precision.value[:, first:])]
        pushes = (precision.value @ table).take(patterns.flat)
        hideable[patterns.flat] = values = -patterns.apply(covariances, pushes[None])[0]

        def pull(bar: FloatArray) -> Bars:
            yield precision, -patterns.outer(patterns.apply(covariances, bar), table)

        return cls(patterns, table, covariances, precision, derived(values, [precision], pull))

    def fixed(self) -> Conditional:
        """The same, as a constant."""
        constants = Traced(self.precision.value), Traced(self.cells.value)
        return Conditional(self.patterns, self.table, self.covariances, *constants)

    def recentred(self, shown: Conditional, weights: Traced) -> Conditional:
        """The same, with the gaps of the rows that have weight at the means that `shown` gives.

        `shown` hides less. Each column's gaps all move alike, so no row learns what it hides.
        """
        patterns, gaps = self.patterns, shown.patterns
        positions = np.zeros(patterns.q * patterns.n, dtype=np.intp)
        positions[patterns.flat] = np.arange(len(patterns.flat))
        positions, mass = positions[gaps.flat], weights.take(gaps.rows)
        is_moved = np.zeros(len(patterns.flat))
        is_moved[positions] = mass.value > 0

        def by_column(values: Traced) -> Traced:
            sums = gaps.by_column(values.value[None])[0]
            return derived(sums, [values], lambda bar: [(values, bar[:, gaps.columns])])

        totals = by_column((shown.cells - self.cells.take(positions)) * mass)
        sizes = by_column(mass)
        cells = (
            self.cells + (totals / (sizes + (sizes.value == 0))).take(patterns.columns) * is_moved
        )
        table = self.table.copy()
        table[len(table) - patterns.q :].reshape(-1)[patterns.flat] = cells.value
        return Conditional(patterns, table, self.covariances, self.precision, cells)

    def covariance_with(self, direction: Traced) -> Traced:
        """c = C t on the cells (N,), for t (q,). Its slope is dc = C dt - C dΛ c."""
        patterns, first = self.patterns, len(self.table) - self.patterns.q
        values = patterns.apply(self.covariances, direction.value[None, patterns.columns])[0]

        def pull(bar: FloatArray) -> Bars:
            pairs = zip(self.covariances, patterns.by_pattern(bar), strict=True)
            lifted = [(c @ sums.transpose(1, 2, 0)).transpose(2, 0, 1) for c, sums in pairs]
            if direction.live:
                yield direction, patterns.on_columns(lifted, len(bar))
            if self.precision.live:
                each = zip(lifted, self.covariances, patterns.groups, strict=True)
                blocks = [
                    u[..., None] * (direction.value[g.columns][:, None] @ c) for u, c, g in each
                ]
                whole = np.zeros((len(bar), *self.precision.value.shape))
                whole[:, :, first:] = -patterns.total(blocks, len(bar))
                yield self.precision, whole

        return derived(values, [direction, self.precision], pull)

    def spread_out(self, values: FloatArray) -> FloatArray:
        """(q, n): `values` in the hidden cells, and zero in the others."""
        whole = np.zeros((self.patterns.q, self.patterns.n))
        whole.reshape(-1)[self.patterns.flat] = values
        return whole

    def along(self, cells: Traced, direction: Traced) -> Traced:
        """(n,): each row's sum of its `cells` (N,) times their columns' `direction` (q,)."""
        patterns, own = self.patterns, direction.value[self.patterns.columns]

        def pull(bar: FloatArray) -> Bars:
            bar = bar.take(patterns.rows, axis=1)
            if direction.live:
                yield direction, patterns.by_column(bar * cells.value)
            yield cells, np.multiply(bar, own, out=bar)

        return derived(patterns.by_row(cells.value * own), [cells, direction], pull)


def _inverses(blocks: FloatArray) -> FloatArray:
    return 1 / blocks if blocks.shape[1] == 1 else np.linalg.inv(blocks)


class NormalFit:
    """The fixed point M = (Σ w (ẑẑ' + C) + κ I) / (Σ w + κ).

    The ridge κ counts as that many rows of unrelated columns, which must be of about unit size.
    """

    def __init__(self, table: FloatArray, hidden: BoolArray, weights: FloatArray) -> None:
        """`table` is (D, n), and `hidden` (q, n)."""
        self._first, self._total = len(table) - len(hidden), weights.sum() + THRESHOLDS.law_ridge
        self._table, hidden, masses = _condensed(table, hidden, weights)
        self._patterns = GapPatterns(hidden)
        self._masses = self._patterns.masses(masses)

    def _expected(self, inverse: FloatArray) -> Conditional:
        return Conditional.of(self._table, self._patterns, Traced(inverse[self._first :]))

    def _step(self, moments: FloatArray) -> FloatArray | None:
        """EM's next M; None if these are no second moments."""
        factor, failed = lapack.dpotrf(moments)
        if failed:
            return None
        given = self._expected(lapack.dpotrs(factor, np.eye(len(moments)))[0])
        sums = given.table @ given.table.T + THRESHOLDS.law_ridge * np.eye(len(moments))
        weighted = [mass * c for mass, c in zip(self._masses, given.covariances, strict=True)]
        sums[self._first :, self._first :] += self._patterns.total(weighted)[0]
        return (sums + sums.T) / (2 * self._total)

    def solve(self, start: FloatArray | None = None) -> Fit:
        """M (D, D), by EM with Anderson's acceleration."""
        point = plain = np.eye(len(self._table)) if start is None else start
        images, changes, least = list[FloatArray](), list[FloatArray](), np.inf
        for _ in range(THRESHOLDS.most_em_steps):
            image = self._step(point)
            change = np.inf if image is None else np.abs(image - point).max()
            if image is None or (change > 10 * least and point is not plain):  # A leap too far.
                point, images, changes, least = plain, [], [], np.inf
                continue
            if change < _SETTLED * np.abs(image).max():
                return Fit(image)
            images = [*images[-_MEMORY:], image.ravel()]
            changes = [*changes[-_MEMORY:], (image - point).ravel()]
            point, plain, least = image, image, min(least, change)
            if len(images) > 2:
                mix = np.linalg.lstsq(np.diff(changes, axis=0).T, changes[-1], rcond=1e-12)[0]
                point = image - (mix @ np.diff(images, axis=0)).reshape(image.shape)
        return Fit(plain, converged=False)

    def pull(self, moments: FloatArray, rows: Conditional, weights: Traced) -> Callable[..., Bars]:
        """From the precision's bar to the weights'. `rows` are the whole table's under this fit.

        With dM = T dM + dw (ẑẑ' + C - M) / (Σ w + κ), the bar of M solves (I - T') m = bar. T holds
        the shares of information that are missing, and is symmetric for tr(Λ a Λ b).
        """
        inverse, first, patterns = np.linalg.inv(moments), self._first, self._patterns
        given = self._expected(inverse)

        def whole(bar: FloatArray) -> FloatArray:
            square = np.zeros((len(bar), *moments.shape))
            square[:, first:] = bar / 2
            return square + square.transpose(0, 2, 1)

        def through_gaps(bar: FloatArray) -> FloatArray:
            """From M's bar to that of the Λ which filled the gaps, with its sign changed."""
            cells = patterns.apply(given.covariances, patterns.inner(bar[:, first:], given.table))
            found = 2 * patterns.outer(cells, given.table)
            blocks = patterns.blocks_of(bar[:, first:, first:])
            each = zip(self._masses, given.covariances, blocks, strict=True)
            found[:, :, first:] += patterns.total([(w * c) @ b @ c for w, c, b in each], len(bar))
            return whole(found / self._total)

        def pull(bar: FloatArray) -> Bars:
            solved = _conjugate_gradients(-whole(bar), through_gaps, inverse)
            found = np.array([np.einsum("ij,ij->j", m @ rows.table, rows.table) for m in solved])
            blocks = rows.patterns.blocks_of(solved[:, first:, first:])
            for group, c, b in zip(rows.patterns.groups, rows.covariances, blocks, strict=True):
                found[:, group.rows] += (b * c).sum(axis=(2, 3))[:, group.pattern]
            yield weights, (found - (solved * moments).sum(axis=(1, 2))[:, None]) / self._total

        return pull


def _conjugate_gradients(
    right: FloatArray, missing: Callable[[FloatArray], FloatArray], inverse: FloatArray
) -> FloatArray:
    """m (k, D, D) that solves M m M - missing(m) = right, where `inverse` is that of M."""

    def dot(one: FloatArray, other: FloatArray) -> FloatArray:
        return np.einsum("kij,kij->k", one, other)[:, None, None]

    found, left = np.zeros_like(right), right
    direction, lifted = inverse @ left @ inverse, left  # `lifted` is M direction M.
    size = first = dot(left, direction) + 1e-300
    for _ in range(THRESHOLDS.most_em_steps):
        image = lifted - missing(direction)
        length = size / (dot(direction, image) + 1e-300)
        found, left = found + length * direction, left - length * image
        eased, before = inverse @ left @ inverse, size
        if ((size := dot(left, eased) + 1e-300) < 1e-15 * first + 1e-290).all():
            break
        direction, lifted = eased + size / before * direction, left + size / before * lifted
    return found


def _condensed(
    table: FloatArray, hidden: BoolArray, weights: FloatArray
) -> tuple[FloatArray, BoolArray, FloatArray]:
    """Fewer rows with the same weighted products in each pattern, and each one's weight."""
    order, counts = rows_by_pattern(hidden)
    width, is_common = len(table), counts > 2 * len(table)
    rare = order[~np.repeat(is_common, counts)]
    parts = [(table[:, rare] * np.sqrt(weights[rare]), hidden[:, rare], weights[rare])]
    for stop, count in zip(counts.cumsum()[is_common], counts[is_common], strict=True):
        rows = order[stop - count : stop]
        seen = np.append(np.ones(width - len(hidden), dtype=bool), ~hidden[:, rows[0]])
        root = np.zeros((width, seen.sum()))
        root[seen] = triangle(table[seen].take(rows, axis=1).T, weights[rows]).T
        size = root.shape[1]
        parts.append((root, hidden[:, rows[:size]], np.full(size, weights[rows].sum() / size)))
    tables, masks, masses = zip(*parts, strict=True)
    return np.hstack(tables), np.hstack(masks), np.concatenate(masses)
