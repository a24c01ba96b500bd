"""Conditional laws: one distribution per row, evaluated at one point per row."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from scipy import special, stats

from mrci.arrays import FloatArray

_ROOT_TWO_PI = np.sqrt(2 * np.pi)


class Law(ABC):
    """A law for each of n rows. Every method takes and gives (n,) arrays."""

    mean: FloatArray
    smooth: ClassVar[bool] = True
    on_integers: ClassVar[bool] = False

    @abstractmethod
    def cdf(self, at: FloatArray) -> FloatArray:
        """P(Y <= at)."""

    def cdf_below(self, at: FloatArray) -> FloatArray:
        """P(Y < at)."""
        return self.cdf(at if self.smooth else np.nextafter(at, -np.inf))

    @abstractmethod
    def quantile(self, level: FloatArray) -> FloatArray: ...

    @abstractmethod
    def cdf_and_density(self, at: FloatArray, blur: float) -> tuple[FloatArray, FloatArray]:
        """For Newton's method, so a law with jumps spreads them over a width of about `blur`."""

    def slopes(self, at: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Those of the cdf in `at`, in the mean and in the log dispersion, if it has a density."""
        raise NotImplementedError


def _once_per_run(function: Callable[[FloatArray], FloatArray], level: FloatArray) -> FloatArray:
    """`function(level)`, without repeating it for the neighbouring rows that share a node."""
    starts = np.flatnonzero(np.concatenate([[True], level[1:] != level[:-1]]))
    return np.repeat(function(level[starts]), np.diff(starts, append=len(level)))


@dataclass(frozen=True)
class Normal(Law):
    mean: FloatArray
    sd: FloatArray | float

    def cdf(self, at: FloatArray) -> FloatArray:
        return special.ndtr((at - self.mean) / self.sd)

    def quantile(self, level: FloatArray) -> FloatArray:
        return self.mean + self.sd * _once_per_run(special.ndtri, level)

    def cdf_and_density(self, at: FloatArray, blur: float) -> tuple[FloatArray, FloatArray]:
        z = (at - self.mean) / self.sd
        return special.ndtr(z), np.exp(-0.5 * z * z) / (_ROOT_TWO_PI * self.sd)

    def slopes(self, at: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        z = (at - self.mean) / self.sd
        height = np.exp(-0.5 * z * z) / _ROOT_TWO_PI
        return height / self.sd, -height / self.sd, -0.5 * z * height


@dataclass(frozen=True)
class GammaLaw(Law):
    mean: FloatArray
    shape: float

    def cdf(self, at: FloatArray) -> FloatArray:
        return special.gammainc(self.shape, np.maximum(at, 0) * self.shape / self.mean)

    def quantile(self, level: FloatArray) -> FloatArray:
        standard = _once_per_run(partial(special.gammaincinv, self.shape), level)
        return standard * self.mean / self.shape

    def cdf_and_density(self, at: FloatArray, blur: float) -> tuple[FloatArray, FloatArray]:
        return self.cdf(at), stats.gamma.pdf(at, self.shape, scale=self.mean / self.shape)

    def slopes(self, at: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        density = stats.gamma.pdf(at, self.shape, scale=self.mean / self.shape)
        # The incomplete gamma function's slope in its shape has no closed form.
        wider, narrower = (
            GammaLaw(self.mean, self.shape * np.exp(h)).cdf(at) for h in (-1e-4, 1e-4)
        )
        return density, -density * at / self.mean, (wider - narrower) / 2e-4


@dataclass(frozen=True)
class InverseGaussianLaw(Law):
    mean: FloatArray
    shape: float

    def cdf(self, at: FloatArray) -> FloatArray:
        at = np.clip(at, 1e-100 * self.mean, 1e100 * self.mean)
        root, ratio = np.sqrt(self.shape / at), at / self.mean
        mirrored = 2 * self.shape / self.mean + special.log_ndtr(-root * (ratio + 1))
        return special.ndtr(root * (ratio - 1)) + np.exp(mirrored)

    def quantile(self, level: FloatArray) -> FloatArray:
        """Newton's method on a = sqrt(shape / y) (y / mean - 1), which is close to normal.

        SciPy's `ppf` is slow, and gives up on very skewed laws.
        """
        low, high = special.ndtri(level / 2), special.ndtri(level)
        a, width = low, 2 * np.sqrt(self.shape / self.mean)
        for _ in range(100):
            ratio = np.exp(2 * np.arcsinh(a / width))
            excess = self.cdf(ratio * self.mean) - level
            low, high = np.where(excess <= 0, a, low), np.where(excess >= 0, a, high)
            moved = a - excess * (1 + ratio) * _ROOT_TWO_PI * np.exp(a * a / 2) / 2
            a = np.where((low <= moved) & (moved <= high), moved, (low + high) / 2)
            if np.abs(excess).max() < 1e-9:
                break
        return self.mean * np.exp(2 * np.arcsinh(a / width))

    def cdf_and_density(self, at: FloatArray, blur: float) -> tuple[FloatArray, FloatArray]:
        return self.cdf(at), stats.invgauss.pdf(at, self.mean / self.shape, scale=self.shape)

    def slopes(self, at: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray]:
        density = self.cdf_and_density(at, 0.0)[1]
        at = np.clip(at, 1e-100 * self.mean, 1e100 * self.mean)
        tail = special.log_ndtr(-np.sqrt(self.shape / at) * (at / self.mean + 1))
        in_mean = -2 * self.shape / self.mean**2 * np.exp(2 * self.shape / self.mean + tail)
        # Scaling the point, the mean and the shape together changes nothing.
        return density, in_mean, at * density + self.mean * in_mean


class _Counts(Law):
    smooth = False
    on_integers = True

    def cdf_and_density(self, at: FloatArray, blur: float) -> tuple[FloatArray, FloatArray]:
        nearest = np.round(at)
        below = self.cdf(nearest - 1)
        mass = self.cdf(nearest) - below
        return below + (at - nearest + 0.5) * mass, mass


def _count_quantile(
    cdf: Callable[[FloatArray, FloatArray], FloatArray],
    mean: FloatArray,
    variance: FloatArray,
    level: FloatArray,
) -> FloatArray:
    """Bisection within Cantelli's bounds, since SciPy's `ppf` is slow."""
    odds = level / (1 - level)
    below = np.maximum(np.ceil(mean - np.sqrt(variance / odds)), 0) - 1
    above = _whole(mean + np.sqrt(variance * odds))
    while len(rows := np.flatnonzero(above - below > 1)):
        middle = (below[rows] + above[rows]) // 2
        reached = cdf(middle, mean[rows]) >= level[rows]
        above[rows[reached]], below[rows[~reached]] = middle[reached], middle[~reached]
    return above


def _whole(at: FloatArray) -> FloatArray:
    return np.floor(np.clip(at, 0, 1e15))


@dataclass(frozen=True)
class PoissonLaw(_Counts):
    mean: FloatArray

    def cdf(self, at: FloatArray) -> FloatArray:
        return special.gammaincc(_whole(at) + 1, self.mean) * (at >= 0)

    def quantile(self, level: FloatArray) -> FloatArray:
        return _count_quantile(lambda k, mean: PoissonLaw(mean).cdf(k), self.mean, self.mean, level)


@dataclass(frozen=True)
class NegativeBinomialLaw(_Counts):
    mean: FloatArray
    size: float

    def cdf(self, at: FloatArray) -> FloatArray:
        chance = self.size / (self.size + self.mean)
        return special.betainc(self.size, _whole(at) + 1, chance) * (at >= 0)

    def quantile(self, level: FloatArray) -> FloatArray:
        variance = self.mean + self.mean**2 / self.size
        return _count_quantile(
            lambda k, mean: NegativeBinomialLaw(mean, self.size).cdf(k), self.mean, variance, level
        )


@dataclass(frozen=True)
class Finite(_Counts):
    """A law on k sorted `values`, with `chances` (k, n)."""

    values: FloatArray
    chances: FloatArray

    @cached_property
    def mean(self) -> FloatArray:  # type: ignore[override]
        return self.values @ self.chances

    def cdf(self, at: FloatArray) -> FloatArray:
        return np.sum(self.chances * (self.values[:, None] <= at), axis=0)

    def quantile(self, level: FloatArray) -> FloatArray:
        return self.values[np.sum(np.cumsum(self.chances[:-1], axis=0) < level, axis=0)]


@dataclass(frozen=True)
class Errors:
    """Sorted residuals less their mean, the `bias`, and the weight at or below each."""

    values: FloatArray
    cumulated: FloatArray
    bias: float

    @classmethod
    def of(cls, residuals: FloatArray, weights: FloatArray) -> Errors:
        order, bias = np.argsort(residuals), float(np.average(residuals, weights=weights))
        cumulated = np.cumsum(weights[order] / weights.max())  # Equal weights give exact ranks.
        return cls(residuals[order] - bias, cumulated / cumulated[-1], bias)


@dataclass(frozen=True)
class Residuals(Law):
    """`mean` plus `sd` times one of the `errors`."""

    mean: FloatArray
    sd: FloatArray | float
    errors: Errors
    smooth = False

    def cdf(self, at: FloatArray) -> FloatArray:
        count = np.searchsorted(self.errors.values, (at - self.mean) / self.sd, side="right")
        return np.where(count, self.errors.cumulated[count - 1], 0.0)

    def quantile(self, level: FloatArray) -> FloatArray:
        rank = np.searchsorted(self.errors.cumulated[:-1], level)
        return self.mean + self.sd * self.errors.values[rank]

    def cdf_and_density(self, at: FloatArray, blur: float) -> tuple[FloatArray, FloatArray]:
        values, cumulated = self.errors.values, self.errors.cumulated
        levels = np.linspace(0, 1, 2 + int(np.sqrt(len(values))))
        ranks = np.interp(cumulated[0] + levels * (1 - cumulated[0]), cumulated, range(len(values)))
        ranks = np.round(ranks.round(6)).astype(np.intp)
        knots = values[ranks] + (levels - 0.5) * 0.1 * blur / np.mean(self.sd)
        slopes = np.concatenate([[0], np.diff(levels) / np.diff(knots), [0]])
        z = (at - self.mean) / self.sd
        return np.interp(z, knots, levels), slopes[np.searchsorted(knots, z)] / self.sd


@dataclass(frozen=True)
class PointMass(Law):
    """A value that was observed or drawn."""

    mean: FloatArray
    smooth = False

    def cdf(self, at: FloatArray) -> FloatArray:
        return (self.mean <= at).astype(float)

    def quantile(self, level: FloatArray) -> FloatArray:
        return self.mean

    def cdf_and_density(self, at: FloatArray, blur: float) -> tuple[FloatArray, FloatArray]:
        return Normal(self.mean, blur).cdf_and_density(at, blur)


class PointMassCount(PointMass):
    on_integers = True
