"""Designs of several indices, η_j = D_j θ, where no two indices share a parameter.

D_j (n, P) is then zero outside its own *part* of the columns, and work on it can skip the rest.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Moving, Products, Push, ones
from mrci.core.glm import Curvature, Linear
from mrci.core.linalg import gram
from mrci.core.tracing import Bars, Traced

Factors = tuple[Sequence[FloatArray], Sequence[Sequence[Curvature]]]  # r_j, and b_jl = -∂r_j/∂η_l.
Totals = tuple[FloatArray, FloatArray]  # Σ w U (P,), and minus its slope in θ (P, P).

CACHED_CELLS = 2**16  # An array of so many products fits the processor's cache.


class Designs(Sequence[Moving]):
    """Each D_j, formed only if it is read."""

    def __init__(self, design: Linear, copies: int = 1, constants: int = 0) -> None:
        """`copies` indices have coefficients for the design; then `constants` are one parameter."""
        self._design, (n, p) = Moving.of(design), design.x.shape
        self.size = copies * p + constants
        # Index j is its own design times these of the parameters.
        self.parts = [(slice(j * p, (j + 1) * p), self._design) for j in range(copies)]
        if constants:
            one = ones(n)
            self.parts += [(slice(at, at + 1), one) for at in range(copies * p, self.size)]

    def __len__(self) -> int:
        return len(self.parts)

    def __getitem__(self, j: Any) -> Any:
        return self._whole[j]

    @cached_property
    def _whole(self) -> list[Moving]:
        if len(self) == 1:
            return [self._design]
        axes, shape = np.eye(self.size), (len(self._design.x), self.size)
        return [
            own.mapped(axes[at])
            if own is self._design
            else Moving(np.broadcast_to(axes[at], shape))
            for at, own in self.parts
        ]

    def etas(self, coef: FloatArray) -> list[FloatArray]:
        return [own.eta(coef[at]) for at, own in self.parts]

    def traced_etas(self, coef: Traced) -> list[Traced]:
        if len(self) == 1:
            return [self._design.times(coef)]
        return [own.times(coef[at]) for at, own in self.parts]  # type: ignore[index]

    def scores(self, factors: Sequence[Traced]) -> Products:
        """U = Σ_j D_j r_j (n, P)."""
        return _Scores(self, factors) if len(self) > 1 else Products((self._design, factors[0]))

    def totals(self, factors: Factors, weights: FloatArray) -> Totals:
        """Σ_j D_j'(w r_j), and Σ_jl D_j' diag(w b_jl) D_l for a symmetric b."""
        scores, bends = factors
        sums = [(weights * r) @ own.x for r, (_, own) in zip(scores, self.parts, strict=True)]
        if len(self) == 1:
            return sums[0], gram(self._design.x, weights * bends[0][0])
        slope, alike = np.zeros((self.size, self.size)), {}
        for j, k in combinations_with_replacement(range(len(self)), 2):
            (rows, one), (columns, other), bend = self.parts[j], self.parts[k], bends[j][k]
            if other is self._design and np.ndim(bend):
                alike[j, k] = bend
            elif np.ndim(bend) or bend:
                slope[rows, columns] = one.x.T @ (other.x * (weights * bend)[:, None])
        grams = _grams(self._design.x, weights, list(alike.values()))
        for (j, k), block in zip(alike, grams, strict=True):
            slope[self.parts[j][0], self.parts[k][0]] = block
        return np.concatenate(sums), np.triu(slope) + np.triu(slope, 1).T


def _grams(x: FloatArray, weights: FloatArray, bends: Sequence[Any]) -> Sequence[FloatArray]:
    """X' diag(w b) X for each b. If they are many, they share the products of the columns."""
    if len(bends) < x.shape[1]:
        return [gram(x, weights * bend) for bend in bends]
    first, second = np.triu_indices(x.shape[1])
    sums, size = np.zeros((len(bends), len(first))), max(CACHED_CELLS // len(first), 256)
    for at in (slice(start, start + size) for start in range(0, len(x), size)):
        own, columns = np.array([bend[at] for bend in bends]), x[at].T
        sums += own @ (columns[first] * (columns * weights[at])[second]).T
    grams = np.empty((len(bends), x.shape[1], x.shape[1]))
    grams[:, first, second] = grams[:, second, first] = sums
    return list(grams)


class _Scores(Products):
    """Each index's products, side by side."""

    def __init__(self, designs: Designs, factors: Sequence[Traced]) -> None:
        self._designs, self._factors = designs, factors

    @cached_property
    def terms(self) -> tuple[tuple[Moving, Traced], ...]:  # type: ignore[override]
        return tuple(zip(self._designs, self._factors, strict=True))

    def _blocks(self) -> Iterator[tuple[slice, Products]]:
        for (at, own), factor in zip(self._designs.parts, self._factors, strict=True):
            yield at, Products((own, factor))

    @property
    def live(self) -> bool:
        return any(block.live for _, block in self._blocks())

    def scaled(self, by: Traced | FloatArray) -> Products:
        return _Scores(self._designs, [factor * by for factor in self._factors])

    def values(self) -> FloatArray:
        total = np.empty((self._designs.size, len(self._designs.parts[0][1].x)))
        self.write(total)
        return total.T

    def write(self, out: FloatArray) -> None:
        for at, block in self._blocks():
            block.write(out[at])

    def pull(self, push: Push) -> Bars:
        for at, block in self._blocks():
            tilt = None if push.tilt is None else push.tilt[at]
            yield from block.pull(replace(push, across=push.across[:, at], tilt=tilt))

    def pull_sum(self, across: FloatArray, weights: Traced, rows: BoolArray) -> Bars:
        for at, block in self._blocks():
            yield from block.pull_sum(across[:, at], weights, rows)
