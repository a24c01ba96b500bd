"""A fit under stated departures from missing at random, which answers whatever a fit does."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mrci.answers.completed import CompletedRows, with_settled_rows
from mrci.answers.estimated import Estimated, as_coefficients, estimated, parameters
from mrci.answers.grid import matched, shown
from mrci.answers.kept_data import KeptData
from mrci.answers.shifted_rows import by_row, by_visit, shifted_rows
from mrci.answers.shifts import Shifts, family_to_shift
from mrci.answers.strategies import (
    STRATEGIES,
    ReferenceShift,
    Strategy,
    after_leaving,
    checked_reference,
)
from mrci.arrays import BoolArray, FloatArray
from mrci.core.tracing import Traced
from mrci.errors import MrciError, counted, one_of, quoted
from mrci.models.fitter import Fitter
from mrci.models.sample import RESPONSE
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.variance.inference import Inference, Linearised, Statistic, Uncertainty, Variance
from mrci.variance.leverage import Leverages


@dataclass(frozen=True)
class Departure:
    """What is assumed of the missing responses. It holds for any formula on the same units."""

    delta: FloatArray  # (visits, units)
    strategies: tuple[Strategy, ...] = ()
    described: tuple[str, ...] = ()

    def shifts(
        self, base: Inference, groups: Sequence[BoolArray], points: FloatArray, asked: FloatArray
    ) -> Shifts:
        family = family_to_shift(base)
        borrowed = [ReferenceShift(each, base, family) for each in self.strategies]
        return Shifts(base.problem, family, self.delta, borrowed, groups, points, asked)


@dataclass(frozen=True, eq=False)
class Assumed(Inference):
    """The shifted estimate. Its complete cases are the `base`'s."""

    base: Inference
    departure: Departure
    settled: float  # The share of the gaps that count as failures or successes.

    @property
    def leverages(self) -> Leverages:
        return self.base.leverages

    def degrees(self, contrasts: FloatArray) -> FloatArray:
        """The base's, moved towards the completed data's as more of the gaps are settled."""
        degrees = self.base.degrees(contrasts)
        if not self.settled:
            return degrees
        completed = CompletedRows.of(self.base, self.estimate.fit.coef).degrees(contrasts)
        return 1 / ((1 - self.settled) / degrees + self.settled / completed)


def departure_of(inference: Inference) -> tuple[Inference, Departure]:
    """The fit under missing at random, and what has been assumed since."""
    if isinstance(inference, Assumed):
        return inference.base, inference.departure
    return inference, Departure(np.zeros(inference.problem.units.row_at.shape))


@dataclass(frozen=True)
class _ThroughShifts(Variance):
    """A statistic of the shifted estimate is one of the first, whose own method then serves."""

    base: Inference
    shifts: Shifts
    found: Uncertainty
    name: str | None = None

    def of_parameters(self, inference: Inference) -> Uncertainty:
        return self.found

    def of_statistic(self, inference: Inference, found: Linearised, notices: Notices) -> FloatArray:
        return after_shifts(self.base, self.shifts, found.statistic, notices).root


def after_shifts(
    base: Inference, shifts: Shifts, statistic: Statistic, notices: Notices
) -> Estimated:
    """The statistic at each of the shifts' points, one after the other."""
    if shifts.settled and base.variance.is_analytic and base.method != "linearized":
        return with_settled_rows(base, shifts, statistic, notices)
    return estimated(base, partial(_composed, shifts, statistic), notices)


def _composed(
    shifts: Shifts, statistic: Statistic, coef: Traced, fitter: Fitter, notices: Notices
) -> Iterator[Traced]:
    for shifted in shifts.coefficients(coef, fitter, notices):
        yield from statistic(shifted, fitter, notices)


def assumed(base: Inference, departure: Departure, notices: Notices) -> Assumed:
    shifts = departure.shifts(base, (), np.zeros((1, 0)), np.zeros(0))
    shifts.check(notices)
    found = after_shifts(base, shifts, parameters, notices)
    description, kinds = base.uncertainty.description, {s.anchored for s in departure.strategies}
    if kinds and base.method:
        description += (
            "; anchored: the strategy's shift is held fixed, much as in Rubin's rules"
            if True in kinds
            else "; allowing for the strategy's shift being estimated (not anchored)"
        )
    notices.assume('The missing values under "Assuming" depart from missing at random as stated.')
    uncertainty = Uncertainty(as_coefficients(found, base).root, description)
    fit = replace(base.estimate.fit, coef=found.values)
    estimate = replace(base.estimate, fit=fit, coef=Traced(found.values))
    variance = _ThroughShifts(base, shifts, uncertainty, base.method)
    return Assumed(base.problem, estimate, variance, notices, base, departure, shifts.settled)


def with_strategy(
    departure: Departure,
    problem: Problem,
    name: Any,
    reference: Any,
    anchored: bool,
    where: Any,
    data: KeptData | None,
    notices: Notices,
) -> Departure:
    one_of("strategy", name, STRATEGIES)
    column, level = checked_reference(problem, name, reference)
    rows = shifted_rows(problem, where, data, notices, after_leaving(problem, column, level))
    for earlier in departure.strategies:
        if twice := int((earlier.rows & rows).sum()):
            raise MrciError(
                f'strategy="{earlier.name}" already shifts {twice:,} of these missing values. '
                "Give each strategy its own subjects with where=, or start from the first fit."
            )
        if earlier.anchored != anchored:
            raise MrciError(f"Pass anchored={earlier.anchored}, as for the earlier strategy.")
    text = (
        f"{STRATEGIES[name]} ({column} = {shown(level)}), for {_values(rows, where)} after "
        f"{counted(int(rows.any(axis=0).sum()), 'subject')} left"
    )
    strategies = (*departure.strategies, Strategy(name, column, level, rows, anchored))
    return Departure(departure.delta, strategies, (*departure.described, text))


def with_delta(
    departure: Departure,
    problem: Problem,
    delta: Any,
    where: Any,
    data: KeptData | None,
    notices: Notices,
) -> Departure:
    rows = shifted_rows(problem, where, data, notices)
    values, text = _read_delta(problem, delta)
    values = np.where(rows, values, 0.0)
    if unknown := int(np.isnan(values).sum()):
        raise MrciError(
            f"delta is NaN for {counted(unknown, 'missing value')} to be shifted. Give those a "
            "number, or 0 for missing at random."
        )
    y = problem.rows.column(RESPONSE)
    if np.isinf(values).any() and not np.isin(y[~np.isnan(y)], (0, 1)).all():
        raise MrciError(
            "An infinite delta counts the missing as failures or successes, but "
            f'"{problem.response.name}" is not binary. Give a finite one.'
        )
    if (np.isinf(values) & np.isinf(departure.delta) & (values != departure.delta)).any():
        raise MrciError(
            "Some missing values would count both as failures and as successes. Give each delta "
            "its own rows with where=."
        )
    text += f", for {_values(values != 0, where)}"
    return Departure(departure.delta + values, departure.strategies, (*departure.described, text))


def _values(rows: BoolArray, where: Any) -> str:
    return counted(int(rows.sum()), "missing value") + f" (where {where})" * isinstance(where, str)


def _read_delta(problem: Problem, delta: Any) -> tuple[FloatArray, str]:
    """Values that broadcast to (visits, units), and the words for them."""
    if _is_number(delta):
        value, levels = float(delta), problem.response.levels or (0, 1)
        text = f"{problem.response.name} = {levels[int(value > 0)]}"
        return np.array(value), text if np.isinf(value) else f"a shift of {value:g}"
    if isinstance(delta, Mapping):
        return _delta_by_visit(problem, delta)
    own = by_row(problem, delta) if isinstance(delta, pd.Series | np.ndarray) else None
    if own is None or own.dtype.kind not in "fiu":
        raise MrciError(
            "delta must be a number, a dict of visits and numbers, or a Series of numbers with "
            "the data's index. To try several shifts in turn, use sensitivity([0, 1, 2])."
        )
    values = by_visit(problem, own.to_numpy(dtype=float, na_value=np.nan), "delta=")
    return values, "each row's own shift"


def _delta_by_visit(problem: Problem, delta: Mapping[Any, Any]) -> tuple[FloatArray, str]:
    if (schedule := problem.layout.schedule) is None:
        raise MrciError(
            "A dict in delta= gives a shift for each visit, but this fit has no visits. Give a "
            "number, and pick its rows with where=."
        )
    labels, values = list(schedule.labels), np.zeros((len(schedule.labels), 1))
    for visit, value in delta.items():
        if (label := matched(visit, labels)) not in labels:
            raise MrciError(
                f'delta= has {visit!r}, which is no visit: "{schedule.column}" has '
                f"{quoted(labels, 12)}. To shift one arm, pick it with where=."
            )
        if not _is_number(value):
            raise MrciError(f"delta= must give visit {visit!r} one number, not {value!r}.")
        values[labels.index(label)] = value
    each = (f"{d:g} at {schedule.column} {v}" for v, (d,) in zip(labels, values, strict=True) if d)
    return values, f"a shift of {', '.join(each) or 0}"


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
