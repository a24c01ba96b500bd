"""What an estimating equation must say, and all that follows from it.

An equation's P parameters θ reach a row through m *indices*, η_j = D_j θ. A GLM has one, the linear
predictor, whose D is the design. A parameter that is no design column, such as a dispersion, is an
index of its own. The row's score is U = Σ_j D_j r_j(y, η), and the estimate solves

    Σ_i w_i U_i(θ) + offset = 0.

A new equation needs a `name` and `factors`. It may replace the other methods with faster ones.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Moving, Products, glm_mean
from mrci.core.families import Family
from mrci.core.glm import Curvature, Fit, Linear
from mrci.core.newton import TOLERANCE, maximise
from mrci.core.nodes import NORMAL_NODES, normal_points
from mrci.core.parts import Designs, Factors, Totals
from mrci.core.predictions import Prediction
from mrci.core.tracing import Traced, pointwise
from mrci.errors import MrciError
from mrci.models.cell_law import LawColumn
from mrci.models.filled import NormalDesign
from mrci.models.predictors import Predictors
from mrci.models.sample import RESPONSE


@dataclass(frozen=True)
class ParameterMap:
    """Between θ, on the design's orthonormal basis, and the q parameters that users see."""

    names: tuple[str, ...]
    to_reported: FloatArray  # (q, P)
    from_reported: FloatArray  # (P, q)
    dropped: BoolArray  # (q,): collinear with earlier ones.


@dataclass(frozen=True)
class Pilot:
    """A start for θ and the sizes of things, from the complete cases."""

    coef: FloatArray
    score_scale: float = 1.0
    loss_scale: float = 1.0
    blur: float = 0.0  # The width over which Newton's method spreads a jump in the score.


@dataclass(frozen=True)
class Indices:
    """Each index's design D_j (n, P) and value η_j (n,)."""

    designs: Designs
    etas: Sequence[Traced]

    def scores(self, factors: Sequence[Traced]) -> Products:
        """U = Σ_j D_j r_j."""
        return self.designs.scores(factors)


@dataclass(frozen=True)
class Noise:
    """How far the first index and the response lie from what is expected of them."""

    eta: Traced  # The variance.
    y: Traced | None = None  # The variance; None when the response is known.
    shared: Traced | None = None  # The covariance.
    typical: Traced | None = None  # The mean of the family's variance function.

    @property
    def residual(self) -> Traced:
        """Var(y - η)."""
        return self.eta if self.y is None else self.eta + self.y - self.shared - self.shared


class Equation(ABC):
    name: ClassVar[str] = ""  # What `family=` calls it, unless it has arguments of its own.
    extra: tuple[str, ...] = ()  # The names of parameters that are not design columns.
    beside: tuple[str, ...] = ()  # Further columns of the response. With any, y is (n, 1 + these).
    auxiliary_title: ClassVar[str] = "Other parameters"  # Of the table of the `auxiliary` ones.
    family: Family | None = None  # Only a GLM has one.
    needs_law: ClassVar[bool] = True  # Whether E r depends on more of y's law than its mean.
    is_smooth: ClassVar[bool] = True  # Whether r has a slope everywhere.
    stops_at_zero: ClassVar[bool] = False  # Whether the last parameter cannot be negative.

    @property
    def label(self) -> str:
        return self.name.replace("_", " ")

    @property
    def quadratic(self) -> bool:
        """Whether this is least squares."""
        return False

    @property
    def levels(self) -> tuple[Hashable, ...]:
        """Those of the response, if each has a fitted value of its own."""
        return ()

    @property
    def fitted_family(self) -> Family | None:
        """Whose range the fitted values keep to, and on whose link they get their limits."""
        return self.family

    @property
    def ratio_name(self) -> str | None:
        """What the exponential of a term's coefficient is, unless a GLM's link says so."""
        return None

    @property
    def auxiliary(self) -> tuple[str, ...]:
        """The last of the parameters that users see, which are no term's coefficients."""
        return self.extra

    def coefficients_of(self, column: str) -> list[str]:
        """The names of the parameters that multiply a column of the design."""
        return [column]

    @abstractmethod
    def factors(self, y: FloatArray, etas: Sequence[FloatArray]) -> Factors:
        """Each row's r_j = -∂loss/∂η_j (n,), a log-likelihood's slope; and b_jl = -∂r_j/∂η_l."""

    def parameters(self, predictors: Predictors) -> ParameterMap:
        if both := [name for name in self.extra if name in predictors.design.names]:
            raise MrciError(
                f'"{both[0]}" is the name of a term, and also of a parameter of this model '
                f"({self.label}). Rename the column, or write I({both[0]})."
            )
        basis, own = predictors.basis, np.eye(len(self.extra))
        to, back = basis.to_coefficients, basis.backward
        if self.extra:
            to, back = linalg.block_diag(to, own), linalg.block_diag(back, own)
        dropped = np.append(basis.dropped, np.zeros(len(own), dtype=bool))
        return ParameterMap((*predictors.design.names, *self.extra), to, back, dropped)

    def lifted(self, directions: FloatArray) -> FloatArray:
        """From directions (rank, k) of the design's coefficients to directions (P, k) of θ."""
        return np.pad(directions, ((0, len(self.extra)), (0, 0)))

    def settled(self, predictors: Predictors, coef: FloatArray, free: FloatArray) -> FloatArray:
        """θ with no effect along the design's `free` directions, as `Basis.settle` has it."""
        rank = predictors.rank
        return np.append(predictors.basis.settle(coef[:rank], free), coef[rank:])

    def designs(self, design: Linear) -> Designs:
        """D_j for each index."""
        return Designs(design, constants=len(self.extra))

    def indices(self, design: Linear, coef: Traced) -> Indices:
        designs = self.designs(design)
        return Indices(designs, designs.traced_etas(coef))

    def etas(self, design: Linear, coef: FloatArray) -> list[FloatArray]:
        return self.designs(design).etas(coef)

    def totals(self, design: Linear, factors: Factors, weights: FloatArray) -> Totals:
        return self.designs(design).totals(factors, weights)

    def pilot(self, design: Linear, y: FloatArray) -> Pilot:
        return Pilot(np.zeros(design.x.shape[1] + len(self.extra)))

    def solve(
        self,
        design: Linear,
        y: FloatArray,
        weights: FloatArray,
        start: FloatArray | None = None,
        offset: FloatArray | None = None,
    ) -> Fit:
        """The root of Σ w U(θ) + offset, by Newton's method. The `weights` sum to 1."""
        pilot = self.pilot(design, y)

        def derivatives(coef: FloatArray) -> Totals:
            total, slope = self.totals(design, self.factors(y, self.etas(design, coef)), weights)
            return total if offset is None else total + offset, slope

        first = pilot.coef if start is None else start
        optimum = maximise(derivatives, first, tolerance=TOLERANCE * pilot.loss_scale)
        return Fit(optimum.point, optimum.converged)

    def expected(self, y: Prediction, indices: Indices) -> list[Products]:
        """E U when y has a law, as a sum over its nodes; then any other moments to balance."""
        etas, sums = [each.value for each in indices.etas], [Traced(0.0)] * len(indices.etas)
        for mass, value in y.nodes():
            step = 1e-6 * (np.std(value.value) or 1.0) * value.live
            scores, bends = self.factors(value.value, etas)
            rises = self.factors(value.value + step, etas)[0] if step else scores
            for j, (score, row) in enumerate(zip(scores, bends, strict=True)):
                slopes = ((eta, -bend) for eta, bend in zip(indices.etas, row, strict=True))
                in_y = value, (rises[j] - score) / (step or 1.0)
                sums[j] = sums[j] + mass * pointwise(score, in_y, *slopes)
        return [indices.scores(sums)]

    def expected_factors(self, y: Prediction, etas: Sequence[FloatArray], pilot: Pilot) -> Factors:
        """E r and E b as plain arrays, smooth enough for Newton's method."""
        nodes: list[Any] = [
            (mass.value, *self.factors(value.value, etas)) for mass, value in y.nodes()
        ]
        m = range(len(etas))
        bends = [[sum(mass * b[j][k] for mass, _, b in nodes) for k in m] for j in m]
        return [np.asarray(sum(mass * r[j] for mass, r, _ in nodes)) for j in m], bends

    def blurred(self, y: Traced, indices: Indices, noise: Noise) -> tuple[Products, list[Traced]]:
        """x̂ E r when the design is only known to be normal around x̂; and moments that span the
        rest of E U, which is Cov(x, r). This default leaves out the design's noise."""
        law = Prediction.known(y) if noise.y is None else Prediction.normal(y, noise.y)
        return self.expected(law, indices)[0], []

    def law_columns(self, sources: frozenset[str]) -> list[LawColumn]:
        """What stands for the response in the law of every cell."""
        return [LawColumn(RESPONSE, sources)]

    def over_normal_design(self, y: FloatArray, design: NormalDesign, coef: Traced) -> Products:
        """E U (n, P) for a known y, when x is normal around x̂.

        Write x = x̂ + Σ_a u_a z_a + a rest that no index depends on, with z standard normal. U is
        linear in x given the indices, so E U = Σ_j D_j(x̂) E r_j + Σ_ja D_j(u_a) E[z_a r_j].
        """
        given, rank, at_mean = design.given, design.x.shape[1], self.indices(design.mean, coef)
        probes = self.designs(Moving(np.eye(rank + 1, rank), np.eye(rank + 1)[rank]))
        origins = self.designs(Moving(np.zeros((1, rank))))
        maps = {j: p.x[:rank] - o.x for j, (p, o) in enumerate(zip(probes, origins, strict=True))}
        maps = {j: matrix for j, matrix in maps.items() if matrix.any()}
        slopes = {
            j: design.direction(coef.mapped(m), np.ndim(probes[j].offset) > 0)
            for j, m in maps.items()
        }
        axes: list[Traced] = []  # u_a on the hidden cells, by Gram and Schmidt's method.
        for j, matrix in maps.items():
            if any(np.array_equal(matrix, maps[k]) for k in maps if k < j):
                continue
            cells = given.covariance_with(slopes[j])
            for axis in axes:
                cells = cells - axis * given.along(axis, slopes[j]).take(given.patterns.rows)
            sd = (given.along(cells, slopes[j]) + 1e-12).sqrt()
            axes.append(cells / sd.take(given.patterns.rows))
        reach = [{j: given.along(axis, slope) for j, slope in slopes.items()} for axis in axes]
        means = [Traced(0.0)] * len(probes)
        tilts = [dict.fromkeys(maps, Traced(0.0)) for _ in axes]
        for a, z, mass in normal_points(len(axes)):
            etas = [
                eta + reach[a][j] * z if j in maps else eta for j, eta in enumerate(at_mean.etas)
            ]
            node = self.expected(Prediction.known(Traced(y)), Indices(at_mean.designs, etas))[0]
            for j, (_, factor) in enumerate(node.terms):
                means[j] = means[j] + factor * mass
                if j in maps:
                    tilts[a][j] = tilts[a][j] + factor * (mass * z)
        changes = zip(map(design.change, axes), tilts, strict=True)
        others = [(u.mapped(maps[j]), tilt) for u, own in changes for j, tilt in own.items()]
        return Products(*at_mean.scores(means).terms, *others)

    def smoothed(
        self, y: FloatArray, eta: FloatArray, weights: FloatArray
    ) -> tuple[Equation, Equation]:
        """For `over_normal_design`: a form for Newton's method, and one for the sandwich."""
        return self, self

    def at_estimate(
        self, y: FloatArray, etas: Sequence[FloatArray], weights: FloatArray
    ) -> Factors:
        """The factors that the sandwich is made of."""
        return self.factors(y, etas)

    def fitted(self, eta: FloatArray) -> FloatArray:
        """The prediction on the response's scale, from the first index."""
        return eta

    def traced_fitted(self, design: Moving, coef: Traced) -> list[Traced]:
        """The predictions (n,) with their slopes: for each of the `levels`, or else just one."""
        eta = self.indices(design, coef).etas[0]
        if family := self.fitted_family:
            return [glm_mean(family, eta)]

        def slope() -> FloatArray:
            step = 1e-5 * (np.abs(eta.value).mean() or 1.0)
            high, low = eta.value + step, eta.value - step
            return (self.fitted(high) - self.fitted(low)) / (high - low)

        return [pointwise(self.fitted(eta.value), (eta, slope))]

    def averaged_fitted(self, design: NormalDesign, coef: Traced) -> list[Traced]:
        """Their expectations when x is normal around x̂, and so the first index is normal too.

        A link whose range has an edge is taken at the mean of that index.
        """
        family, mean, rank = self.fitted_family, design.mean, design.x.shape[1]
        if self.quadratic or not self.is_smooth or (family and not family.keeps_range):
            return self.traced_fitted(mean, coef)
        slopes = coef.mapped(self.designs(Moving(np.eye(rank)))[0].x)
        sd = (design.covariance(slopes)[1] + 1e-12).sqrt()
        in_offset, nodes = Linear(np.zeros(rank), np.ones(1)), []
        for z, mass in NORMAL_NODES:
            inputs = [*mean.inputs, (sd * z, lambda: in_offset)]
            shifted = Moving(mean.x, mean.offset + sd.value * z, inputs)
            nodes.append([each * mass for each in self.traced_fitted(shifted, coef)])
        return [sum(each, Traced(0.0)) for each in zip(*nodes, strict=True)]

    def limits(
        self, values: FloatArray, margins: FloatArray, y: FloatArray, weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Of the parameters that users see. A margin is a standard error times a quantile."""
        return values - margins, values + margins

    def information(self, eta: FloatArray) -> Curvature:
        """Each row's weight in the hat matrix."""
        return 1.0

    def extra_noise(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> float:
        """The noise in a variance estimate beyond that of normal errors, as a multiple of it."""
        return 0.0

    def sandwich_obstacle(self, y: FloatArray, eta: FloatArray, n_terms: int) -> str | None:
        """Why the sandwich cannot be trusted for this fit, if it cannot."""
        return None

    def inference_caveat(self, y: FloatArray, eta: FloatArray, weights: FloatArray) -> str | None:
        """Why no method's limits can be trusted on so few rows, if they cannot."""
        return None
