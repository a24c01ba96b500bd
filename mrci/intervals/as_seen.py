"""A fit's bands for rows with gaps: at the gaps' expectation, and wider by what they hide."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.checks.models import check_models
from mrci.intervals.calibration import Calibrator
from mrci.intervals.curves import Curve, Moves, a_few
from mrci.intervals.filled_problem import FilledProblem
from mrci.intervals.filling import FilledTable, Filler
from mrci.intervals.gap_groups import GapGroups
from mrci.intervals.held_out import HeldOut
from mrci.intervals.scores import AnyBand, Band
from mrci.models.fitter import Fits
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample
from mrci.notices import Notices
from mrci.planning.problem import Problem

_ROWS_FOR_THE_SPREAD = 20_000
_SD_OVER_MEAN_SIZE = np.sqrt(np.pi / 2)  # Of a normal error.


def gap_columns(problem: Problem) -> tuple[str, ...]:
    """Those that a new row may lack. Its arm and its visit say what is asked, so it needs them."""
    designs = filter(None, [problem.predictors, problem.scale])
    used = {name for each in designs for name in each.columns}
    return tuple(sorted(used - set(problem.layout.branch_columns)))


def design_filler(problem: Problem) -> Filler:
    designs = list(filter(None, [problem.predictors, problem.scale]))
    factors = {name for each in designs for name in each.design.factor_columns}
    return Filler(problem.rows, gap_columns(problem), factors, designs)


@dataclass(frozen=True, eq=False)
class Sight:
    """How rows are filled, and what that leaves unknown of the centre."""

    filler: Filler
    moves: Moves | None  # None for sets, whose chances carry their own doubt.
    noise: float  # σ², the variance of a complete row's residual.
    hidden: BoolArray | None = None  # (patterns, columns), dealt out to the rows as further gaps.

    def filled(self, sample: Sample) -> FilledTable:
        def fill() -> FilledTable:
            if self.hidden is None:
                return self.filler(sample)
            return self.filler(sample, self.hidden[sample.ids % len(self.hidden)])

        return sample.remember(self, fill)

    def unknown(self, sample: Sample) -> FloatArray:
        """β'Cβ, where C is the covariance of a row's gaps given its cells."""
        filled, moves = self.filled(sample), self.moves
        assert moves is not None
        own = filled.sample
        return own.remember(moves, lambda: moves.variance(own, filled.variance_along))

    def band(self, band: AnyBand) -> AnyBand:
        if not isinstance(band, Band):
            return replace(band, chances=Expected(band.chances, self))
        low = band.low and Expected(band.low, self, -band.reach)
        high = low if band.high is band.low else band.high and Expected(band.high, self, band.reach)
        return Band(low, high, Widened(band.scale, self))


@dataclass(frozen=True, eq=False)
class Expected(Curve):
    """A curve given the row's cells. A quantile, `reach` SDs from the centre, moves outward."""

    curve: Curve
    sight: Sight
    reach: float = 0.0

    @property
    def predictors(self) -> Predictors:  # type: ignore[override]
        return self.curve.predictors

    def __call__(self, sample: Sample) -> FloatArray:
        sight, filled = self.sight, self.sight.filled(sample)
        values = self.curve.averaged(filled.sample, filled.variance_along)
        if not self.reach:
            return values
        extra = np.sqrt(sight.noise + sight.unknown(sample)) - np.sqrt(sight.noise)
        return values + self.reach * extra


@dataclass(frozen=True, eq=False)
class Widened(Curve):
    """√(σ² + β'Cβ), in the units that a complete row's score has."""

    scale: Curve | None
    sight: Sight

    @property
    def predictors(self) -> Predictors:  # type: ignore[override]
        return self.sight.filler.designs[0]

    def __call__(self, sample: Sample) -> FloatArray:
        unknown = self.sight.unknown(sample)
        if self.scale is None:
            return np.sqrt(1 + unknown / self.sight.noise)
        own = self.scale(self.sight.filled(sample).sample)
        return np.hypot(own, np.sqrt(unknown) / _SD_OVER_MEAN_SIZE)


class AsSeen:
    """Each part is made when it is first needed, which with complete rows is never."""

    def __init__(
        self,
        centre: Curve,
        band: AnyBand,
        calibrator: Calibrator,
        mask: BoolArray,
        filled: FilledProblem | None,
        filler: Filler | None = None,
    ) -> None:
        """`calibrator` is the fit's own, with plain bands. `mask` has the units that calibrate."""
        self._centre, self._band, self._own, self._mask = centre, band, calibrator, mask
        self.filled, self._filler = filled, filler
        self.columns = gap_columns(calibrator.held_out.problem)
        self.notices = Notices(is_silent=True)  # About the working models of rows with gaps.

    @property
    def problem(self) -> Problem:
        return self.filled.problem if self.filled else self._own.held_out.problem

    @cached_property
    def sight(self) -> Sight:
        held_out = self._own.held_out
        filler = self._filler or design_filler(held_out.problem)
        if not isinstance(self._band, Band):
            return Sight(filler, None, 1.0)
        branches = held_out.problem.plan.branches
        rows = held_out.training if len(held_out.training) else held_out.sample
        parts = [a_few(branch.rows(rows), _ROWS_FOR_THE_SPREAD) for branch in branches]
        y = np.concatenate([p.column(b.response) for p, b in zip(parts, branches, strict=True)])
        columns = dict.fromkeys(c for each in filler.designs for c in each.columns)
        cases = Sample.stacked(parts, columns)
        sight = Sight(filler, self._centre.moves(cases), 1.0)
        squares = np.average((y - self._centre(cases)) ** 2, weights=cases.weights)
        # Rows that were filled have β'Cβ in their residuals. A flexible centre may have none left.
        noise = squares - np.average(sight.unknown(cases), weights=cases.weights)
        return replace(sight, noise=float(max(noise, 0.1 * squares, 1e-6 * y.var()) or 1.0))

    @cached_property
    def centre(self) -> Curve:
        return Expected(self._centre, self.sight)

    @cached_property
    def band(self) -> AnyBand:
        return self.sight.band(self._band)

    @cached_property
    def column_filler(self) -> Filler:
        """For test rows, so that working models can use them."""
        if self.filled:
            return self.filled.filler
        problem = self.problem
        return Filler(problem.sample, problem.layout.steady(self.columns), problem.factor_columns)

    @cached_property
    def calibrator(self) -> Calibrator | None:
        """Of the rows that have gaps; None if the data has none that can be used."""
        if self.filled is None:
            return None
        problem, own = self.filled.problem, self._own.held_out
        bands, is_own = [self.sight.band(each) for each in own.bands], problem is own.problem
        held_out = replace(own, bands=bands)
        if not is_own:
            sample = problem.sample
            training = sample if self._mask.all() else sample.where(~self._mask)
            fits: Fits = {}
            check_models(problem, problem.fitter(training, fits), self.notices)
            held_out = HeldOut(problem, training, fits, sample.where(self._mask), bands, own.fold)
        return replace(self._own, held_out=held_out, gaps=GapGroups(self.columns, is_own))

    def hiding(self, patterns: BoolArray) -> Calibrator:
        """The fit's own calibration, with these gaps made in its rows."""
        sight, held_out = replace(self.sight, hidden=patterns), self._own.held_out
        bands = [sight.band(each) for each in held_out.bands]
        return replace(self._own, held_out=replace(held_out, bands=bands))
