"""Cumulative links: P(y is at most level j) = F(c_j - η), with η = x'β + offset.

The design keeps its intercept, and the first cut c_0 is 0 in its place. So the parameters are β
and the K - 2 other cuts, each of which is an index of its own.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Moving
from mrci.core.glm import Curvature, Linear, separated_rows
from mrci.core.levels import OfLevels
from mrci.core.linalg import depends_on, null_space
from mrci.core.parts import Designs, Factors
from mrci.core.tracing import Bars, Traced, derived
from mrci.thresholds import THRESHOLDS


@dataclass(frozen=True)
class _Tails:
    """F at the points a (K - 1, n), in logarithms so that no far row loses its score."""

    log_below: FloatArray
    log_above: FloatArray
    log_density: FloatArray
    tilt: FloatArray  # f'(a) / f(a)

    @classmethod
    def at(cls, link: str, a: FloatArray) -> _Tails:
        if link == "probit":
            log_density = -(a * a + np.log(2 * np.pi)) / 2
            return cls(special.log_ndtr(a), special.log_ndtr(-a), log_density, -a)
        if link == "cloglog":
            hazard = np.exp(np.clip(a, -700, 300))
            return cls(np.log(-np.expm1(-hazard)), -hazard, a - hazard, 1 - hazard)
        below = np.minimum(a, 0) - np.log1p(np.exp(-np.abs(a)))
        above = np.where(a > 0, below - a, -np.log1p(np.exp(np.minimum(a, 0))))
        return cls(below, above, below + above, -np.tanh(a / 2))

    def log_chances(self) -> FloatArray:
        """(K, n), each from the nearer tail. NaN if the cuts are out of order."""
        below, above = self.log_below, self.log_above
        is_low = below[1:] < above[:-1]
        larger, smaller = (
            np.where(is_low, below[1:], above[:-1]),
            np.where(is_low, below[:-1], above[1:]),
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.vstack([below[:1], larger + np.log(-np.expm1(smaller - larger)), above[-1:]])


def _distances(etas: Sequence[FloatArray]) -> FloatArray:
    """a_j = c_j - η."""
    return np.array([-etas[0], *(cut - etas[0] for cut in etas[1:])])


class Ordinal(OfLevels):
    name = "ordinal"
    links = ("logit", "probit", "cloglog")
    is_ordered = takes_offset = True

    def designs(self, design: Linear, n_levels: int) -> Designs:
        return Designs(design, constants=n_levels - 2)

    def effects(self, coef: FloatArray, rank: int) -> FloatArray:
        return coef[:rank, None]

    def chances(self, design: Moving, coef: Traced) -> Traced:
        p = design.x.shape[1]
        eta, cuts = design.times(coef[:p]), coef[p:]  # type: ignore[index]
        tails = _Tails.at(self.link_name, _distances([eta.value, *cuts.value]))
        log_density = tails.log_density

        def pull(bar: FloatArray) -> Bars:
            of_distances = (bar[:, :-1] - bar[:, 1:]) * np.exp(log_density)
            yield eta, -of_distances.sum(axis=1)
            yield cuts, of_distances[:, 1:].sum(axis=2)

        return derived(np.exp(tails.log_chances()), [eta, cuts], pull)

    def factors(self, shares: FloatArray, etas: Sequence[FloatArray]) -> Factors:
        """With u_j = f_j / p_j and v_j = f_j / p_(j+1) for the levels below and above cut j, the
        slope in a_j is g_j = s_j u_j - s_(j+1) v_j. Minus its slopes are s_j u_j² + s_(j+1) v_j² -
        g_j f'_j / f_j in a_j, and -s_(j+1) v_j u_(j+1) in a_(j+1). η lowers every a_j."""
        tails = _Tails.at(self.link_name, _distances(etas))
        log_chances = tails.log_chances()
        u, v = (np.exp(tails.log_density - own) for own in (log_chances[:-1], log_chances[1:]))
        lower, upper = shares[:-1] * u, shares[1:] * v
        slopes = lower - upper
        own, beside = lower * u + upper * v - slopes * tails.tilt, -upper[:-1] * u[1:]
        across = own.copy()
        across[:-1] += beside
        across[1:] += beside
        bends: list[list[Curvature]] = [[0.0] * len(own) for _ in own]
        bends[0][0] = across.sum(axis=0)
        for j in range(1, len(own)):
            bends[j][j] = own[j]
            bends[0][j] = bends[j][0] = -across[j]
            if j > 1:
                bends[j - 1][j] = bends[j][j - 1] = beside[j - 1]
        return [-slopes.sum(axis=0), *slopes[1:]], bends

    def start(self, design: Linear, totals: FloatArray) -> FloatArray:
        cuts = _pooled_cuts(self, totals)
        return np.append(design.level(-cuts[0]), cuts[1:] - cuts[0])

    def separated(self, design: Linear, shares: FloatArray, coef: FloatArray) -> BoolArray | None:
        """A row holds a cut in place if it borders it and has some chance of its other side."""
        tails = _Tails.at(self.link_name, _distances(self.designs(design, len(shares)).etas(coef)))
        edge, has = np.log(THRESHOLDS.separated_within), shares > THRESHOLDS.separated_within
        borders = has[:-1] | has[1:]
        holds = (has[:-1] & (tails.log_above > edge)) | (has[1:] & (tails.log_below > edge))
        if (holds == borders).all():
            return None
        p, axes = design.x.shape[1], np.eye(len(holds))[:, 1:]
        held = [
            np.hstack([-design.x[rows], np.tile(axis, (rows.sum(), 1))])
            for rows, axis in zip(holds, axes, strict=True)
        ]
        free = null_space(np.vstack(held))
        if depends_on(np.eye(len(coef))[p:], free).any():  # The cuts themselves fly apart.
            return np.ones(len(design.x), dtype=bool)
        return separated_rows(design.x, ~holds.any(axis=0))


class SeparateCuts(OfLevels):
    """P(y is at most level j) = F(-η_j): a binary model at each cut, with slopes of its own."""

    name = "separate_cuts"
    is_ordered = takes_offset = True

    def chances(self, design: Moving, coef: Traced) -> Traced:
        """They are negative where the cuts' lines cross."""
        etas = Designs(design, len(coef.value) // design.x.shape[1]).traced_etas(coef)
        tails = _Tails.at(self.link_name, -np.array([each.value for each in etas]))

        def pull(bar: FloatArray) -> Bars:
            of_etas = np.diff(bar, axis=1) * np.exp(tails.log_density)
            yield from zip(etas, of_etas.swapaxes(0, 1), strict=True)

        return derived(np.diff(np.exp(tails.log_below), axis=0, prepend=0, append=1), etas, pull)

    def factors(self, shares: FloatArray, etas: Sequence[FloatArray]) -> Factors:
        """Each cut is an ordinal model of two levels."""
        two, size = Ordinal(self.link), len(etas)
        scores, bends = [], [list[Curvature]([0.0] * size) for _ in etas]
        for j, eta in enumerate(etas):
            (score,), ((bends[j][j],),) = two.factors(_either_side(shares, j), [eta])
            scores.append(score)
        return scores, bends

    def start(self, design: Linear, totals: FloatArray) -> FloatArray:
        return np.concatenate([design.level(-cut) for cut in _pooled_cuts(self, totals)])

    def separated(self, design: Linear, shares: FloatArray, coef: FloatArray) -> BoolArray | None:
        two, cuts = Ordinal(self.link), enumerate(coef.reshape(len(shares) - 1, -1))
        by_cut = [two.separated(design, _either_side(shares, j), own) for j, own in cuts]
        separated = [rows for rows in by_cut if rows is not None]
        return np.any(separated, axis=0) if separated else None


def _either_side(shares: FloatArray, cut: int) -> FloatArray:
    return np.array([shares[: cut + 1].sum(axis=0), shares[cut + 1 :].sum(axis=0)])


def _pooled_cuts(family: OfLevels, totals: FloatArray) -> FloatArray:
    """Those that give the levels their shares of the `totals`, in order even if one is 0."""
    cumulated = np.cumsum(np.maximum(totals, 1e-6 * totals.sum()))
    return family.link(cumulated[:-1] / cumulated[-1])
