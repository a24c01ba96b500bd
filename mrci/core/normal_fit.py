"""The fit of the normal law of `normal_law`, and its derivative in the rows' weights."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.linalg import lapack

from mrci.arrays import BoolArray, FloatArray
from mrci.core.glm import Fit
from mrci.core.linalg import triangle
from mrci.core.normal_law import Conditional
from mrci.core.patterns import GapPatterns, rows_by_pattern
from mrci.core.tracing import Bars, Traced
from mrci.thresholds import THRESHOLDS

_SETTLED, _MEMORY = 1e-11, 12  # EM's last change, and how many steps its acceleration recalls.
_PATIENCE = 50  # After so many steps of EM, Newton's method is quicker.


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
        if (inverted := _inverted(moments)) is None:
            return None
        given = self._expected(inverted[0])
        sums = given.table @ given.table.T + THRESHOLDS.law_ridge * np.eye(len(moments))
        weighted = [mass * c for mass, c in zip(self._masses, given.covariances, strict=True)]
        sums[self._first :, self._first :] += self._patterns.total(weighted)[0]
        return (sums + sums.T) / (2 * self._total)

    def solve(self, start: FloatArray | None = None) -> Fit:
        """M (D, D), by EM with Anderson's acceleration."""
        point = plain = np.eye(len(self._table)) if start is None else start
        images, changes, least = list[FloatArray](), list[FloatArray](), np.inf
        for _ in range(min(_PATIENCE, THRESHOLDS.most_em_steps)):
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
        return self._by_newton(plain)

    def _by_newton(self, point: FloatArray) -> Fit:
        """EM crawls where nearly all the information is missing. These steps are (I + λ - T)⁻¹
        times EM's, with λ raised whenever one would lower the likelihood."""
        damping, (loss, given) = 0.01, self._loss(point)
        for _ in range(THRESHOLDS.most_em_steps // 2):
            image = self._step(point)
            assert image is not None and given is not None
            if np.abs(image - point).max() < _SETTLED * np.abs(image).max():
                return Fit(image)
            missing, scaled = partial(self._through_gaps, given), point * np.sqrt(1 + damping)
            (solved,) = _conjugate_gradients(
                (image - point)[None], missing, np.linalg.inv(scaled), 1e-6
            )
            trial = point + point @ (solved + solved.T) @ point / 2
            # A step of EM leads back into the valley, which bends.
            trial = trial if (settled := self._step(trial)) is None else settled
            found = self._loss(trial)
            if solved.any() and found[0] <= loss + 1e-13 * (1 + abs(loss)):
                point, damping, (loss, given) = trial, damping / 5, found
            else:
                damping *= 8
        return Fit(point, converged=False)

    def _loss(self, moments: FloatArray) -> tuple[float, Conditional | None]:
        """Minus twice the mean log-likelihood, the ridge's rows included; and the rows' law."""
        if (inverted := _inverted(moments)) is None:
            return np.inf, None
        inverse, factor = inverted
        given = self._expected(inverse)
        pairs = zip(self._masses, given.covariances, strict=True)
        total = np.sum(inverse @ given.table * given.table) + THRESHOLDS.law_ridge * inverse.trace()
        total -= sum(mass.ravel() @ np.linalg.slogdet(c)[1] for mass, c in pairs)
        return total / self._total + 2 * np.log(factor.diagonal()).sum(), given

    def _symmetric(self, bar: FloatArray) -> FloatArray:
        """From the precision's bar (k, q, D) to that of Λ (k, D, D)."""
        square = np.zeros((len(bar), bar.shape[2], bar.shape[2]))
        square[:, self._first :] = bar / 2
        return square + square.transpose(0, 2, 1)

    def _through_gaps(self, given: Conditional, bar: FloatArray) -> FloatArray:
        """From M's bar to that of the Λ which filled the gaps, with its sign changed."""
        first, patterns = self._first, self._patterns
        cells = patterns.apply(given.covariances, given.cell_rows.inner(bar[:, first:]))
        found = 2 * given.cell_rows.outer(cells)
        blocks = patterns.blocks_of(bar[:, first:, first:])
        each = zip(self._masses, given.covariances, blocks, strict=True)
        found[:, :, first:] += patterns.total([(w * c) @ b @ c for w, c, b in each], len(bar))
        return self._symmetric(found / self._total)

    def pull(self, moments: FloatArray, rows: Conditional, weights: Traced) -> Callable[..., Bars]:
        """From the precision's bar to the weights'. `rows` are the whole table's under this fit.

        With dM = T dM + dw (ẑẑ' + C - M) / (Σ w + κ), the bar of M solves (I - T') m = bar. T holds
        the shares of information that are missing, and is symmetric for tr(Λ a Λ b).
        """
        inverse, first = np.linalg.inv(moments), self._first
        missing = partial(self._through_gaps, self._expected(inverse))

        def pull(bar: FloatArray) -> Bars:
            solved = _conjugate_gradients(-self._symmetric(bar), missing, inverse, 1e-15)
            found = np.array([np.einsum("ij,ij->j", m @ rows.table, rows.table) for m in solved])
            blocks = rows.patterns.blocks_of(solved[:, first:, first:])
            for group, c, b in zip(rows.patterns.groups, rows.covariances, blocks, strict=True):
                found[:, group.rows] += (b * c).sum(axis=(2, 3))[:, group.pattern]
            yield weights, (found - (solved * moments).sum(axis=(1, 2))[:, None]) / self._total

        return pull


def _inverted(moments: FloatArray) -> tuple[FloatArray, FloatArray] | None:
    """The inverse and the Cholesky factor; None if these are no second moments."""
    factor, failed = lapack.dpotrf(moments)
    return None if failed else (lapack.dpotrs(factor, np.eye(len(moments)))[0], factor)


def _conjugate_gradients(
    right: FloatArray,
    missing: Callable[[FloatArray], FloatArray],
    inverse: FloatArray,
    within: float,
) -> FloatArray:
    """m (k, D, D) that solves M m M - missing(m) = right, where `inverse` is that of M."""

    def dot(one: FloatArray, other: FloatArray) -> FloatArray:
        return np.einsum("kij,kij->k", one, other)[:, None, None]

    found, left = np.zeros_like(right), right
    direction, lifted = inverse @ left @ inverse, left  # `lifted` is M direction M.
    size = first = dot(left, direction) + 1e-300
    for _ in range(THRESHOLDS.most_em_steps):
        image = lifted - missing(direction)
        if ((bend := dot(direction, image)) < 0).all():  # Only far from the likelihood's peak.
            break
        length = size / (bend + 1e-300)
        found, left = found + length * direction, left - length * image
        eased, before = inverse @ left @ inverse, size
        if ((size := dot(left, eased) + 1e-300) < within * first + 1e-290).all():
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
