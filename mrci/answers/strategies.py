"""Reference-based strategies: after leaving, a subject loses some of the effect of their arm.

With e_t the effect at visit t, a fitted mean less that in the reference arm, a missing response
moves by c_t - e_t, where c_t is the effect that carries over. Up to the last visit seen, c_t = e_t.
After it, c_t = Σ_{s<t} A_ts c_s, and the strategies differ only in A:

    jump         A = 0
    increments   A_ts = 1 for s = t - 1, and otherwise 0
    copy         A_t regresses the residual at visit t on the earlier ones
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mrci.answers.grid import matched, settable, shown, with_settings
from mrci.answers.shifted_rows import require_missing
from mrci.arrays import BoolArray, FloatArray
from mrci.core.blocks import Moving, glm_mean
from mrci.core.families import Family
from mrci.core.glm import is_least_squares
from mrci.core.linalg import depends_on, gram, inverse_of, take_rows
from mrci.core.tracing import Traced
from mrci.errors import MrciError, counted, quoted
from mrci.formula import quote
from mrci.inputs.groups import Groups
from mrci.models.fitter import Fitter
from mrci.models.sample import RESPONSE
from mrci.planning.problem import Problem
from mrci.variance.inference import Inference

STRATEGIES = {
    "jump": "jump to reference",
    "copy": "copy reference",
    "increments": "copy increments in reference",
}


@dataclass(frozen=True)
class Strategy:
    name: str
    column: str
    reference: Hashable
    rows: BoolArray  # (visits, units): the missing responses that it shifts.
    anchored: bool


def checked_reference(problem: Problem, name: str, reference: Any) -> tuple[str, Hashable]:
    """The arm's column, and its value in the reference arm."""
    schedule, arms = problem.layout.schedule, problem.layout.arms
    if schedule is None:
        raise MrciError(
            f'strategy="{name}" applies after a subject\'s last visit, but this fit has no visits. '
            "Fit long data with subject= and visit=, or shift the missing values by delta= alone."
        )
    if not isinstance(reference, Mapping) or len(reference) != 1:
        column = arms.column if arms else "arm"
        raise MrciError(
            f'strategy="{name}" needs the arm\'s column and its reference value, as in '
            f'reference={{"{column}": "placebo"}}, not {reference!r}.'
        )
    ((column, value),) = reference.items()
    column = settable(problem, column, "reference=")
    if column in (*schedule.varying, *schedule.by_visit, schedule.column):
        raise MrciError(
            f'reference= names "{column}", which changes between a subject\'s visits. Use the arm '
            "that each subject was randomised to, in all of their rows."
        )
    labels = Groups.of(problem.rows.table, column).labels
    if not np.isscalar(value) or (level := matched(value, labels)) not in labels:
        raise MrciError(
            f'reference= gives {value!r}, which is no value of "{column}". It has '
            f"{quoted(map(shown, labels))}."
        )
    sources = problem.predictors.design.sources
    if not any(column in used and used & set(schedule.by_visit) for used in sources):
        raise MrciError(
            f'strategy="{name}" is made of the effect of "{column}" at each visit, but '
            f'"{problem.formula}" has one effect for all visits. Write '
            f"factor({quote(schedule.column)}) * {quote(column)} in the formula."
        )
    return column, level


def after_leaving(problem: Problem, column: str, reference: Hashable) -> BoolArray:
    """(visits, units): after the last visit seen, outside the reference arm."""
    groups = Groups.of(problem.rows.table, column)
    others = groups.codes(problem.sample.table) != groups.labels.index(reference)
    if not (rows := _has_left(problem) & others).any():
        raise MrciError(
            f"Nobody outside {column} = {shown(reference)} left before the last visit, so a "
            "strategy has nothing to shift. Visits missed before a return take delta= alone."
        )
    return rows


def _has_left(problem: Problem) -> BoolArray:
    return np.logical_and.accumulate(require_missing(problem)[::-1])[::-1]


class ReferenceShift:
    """A strategy's shifts in one fit."""

    def __init__(self, strategy: Strategy, inference: Inference, family: Family) -> None:
        problem, fitted = inference.problem, inference.estimate
        assert problem.layout.schedule is not None
        self.strategy, self._problem, self._family = strategy, problem, family
        self._schedule, self._has_left = problem.layout.schedule, _has_left(problem)
        self._changes = [self._change(k, inference) for k in range(len(self._has_left))]
        self._fixed: FloatArray | None = None
        if strategy.anchored:
            fixed, fitter = np.zeros(strategy.rows.shape), problem.fitter(fitted.sample, {})
            values = self._estimated(Traced(fitted.fit.coef), fitter)
            fixed[:, fitted.sample.ids] = [each.value for each in values]
            self._fixed = fixed

    def values(self, coef: Traced, fitter: Fitter) -> list[Traced]:
        """c_t - e_t (n,) at each visit; zero outside the strategy's rows."""
        if self._fixed is not None:
            return [Traced(each[fitter.sample.ids]) for each in self._fixed]
        return self._estimated(coef, fitter)

    def _estimated(self, coef: Traced, fitter: Fitter) -> list[Traced]:
        ids, family, predictors = fitter.sample.ids, self._family, self._problem.predictors
        shifts, carried, residuals = [], list[Traced](), []
        usable = np.ones(len(ids), dtype=bool)
        for visit, change in enumerate(self._changes):
            rows = fitter.units.view(self._schedule.view(visit))
            eta = rows.moving(predictors).times(coef)
            mean, y = glm_mean(family, eta), rows.column(self._schedule.at(RESPONSE, visit))
            effect = mean - glm_mean(family, eta - Moving(take_rows(change, ids)).times(coef))
            usable = usable & ~np.isnan(y) & rows.has(predictors.columns)
            residuals.append((Traced(np.nan_to_num(y)) - mean) * (usable * 1.0))
            kept = effect * 0.0
            if self.strategy.name == "increments" and carried:
                kept = carried[-1]
            elif self.strategy.name == "copy" and carried:
                slopes = self._regression(residuals, usable, fitter)
                kept = sum((c * slope for c, slope in zip(carried, slopes, strict=True)), kept)
            lost = (kept - effect) * (self._has_left[visit, ids] * 1.0)
            carried.append(effect + lost)
            shifts.append(lost * (self.strategy.rows[visit, ids] * 1.0))
        return shifts

    def _regression(
        self, residuals: Sequence[Traced], usable: BoolArray, fitter: Fitter
    ) -> list[Traced]:
        """The slopes A of the last residual on the others z, which solve Σ w z (r - z'A) = 0."""
        *earlier, last = residuals
        if usable.sum() <= len(residuals):
            raise MrciError(
                f'strategy="copy" regresses each visit on the earlier ones, but at '
                f"{self._schedule.column} {self._schedule.labels[len(earlier)]} only "
                f"{counted(usable.sum(), 'subject')} had been to them all. Merge visits, or use "
                '"jump" or "increments".'
            )
        z, weights = np.array([each.value for each in earlier]), fitter.weights * (usable * 1.0)
        inverse = inverse_of(gram(z.T, weights.value))
        slopes = inverse @ (z @ (weights.value * last.value))
        left = sum((each * -slope for each, slope in zip(earlier, slopes, strict=True)), last)
        # These sums are zero. Adding them gives the slopes their derivative.
        sums = [weights.dot(each * left) for each in earlier]
        return [
            sum((each * factor for each, factor in zip(sums, row, strict=True)), Traced(slope))
            for slope, row in zip(slopes, inverse, strict=True)
        ]

    def _change(self, visit: int, inference: Inference) -> FloatArray:
        """(units, P): each subject's design at a visit, less the same in the reference arm."""
        problem, column = self._problem, self.strategy.column
        design, rows = problem.predictors.design, problem.sample.view(self._schedule.view(visit))
        as_reference = with_settings(problem, rows.table, {column: self.strategy.reference})
        own, other = (design.build(each, whole_rows=False) for each in (rows.table, as_reference))
        uses = np.array([column in used for used in design.sources])
        needed = {c for used in design.sources if column in used for c in used}
        needed = needed if is_least_squares(self._family) else set(design.columns)
        leavers = np.asarray(self.strategy.rows.any(axis=0))
        place = f'the effect of "{column}" at {self._schedule.column} '
        place += str(self._schedule.labels[visit])
        if lacking := [name for name in sorted(needed) if not rows.has([name])[leavers].all()]:
            raise MrciError(
                f"A strategy needs {place} for each subject who left, but that depends on "
                f"{quoted(lacking)}, which some of them lack. Take that out of the formula; "
                "working models may still use it."
            )
        change = np.where(uses & leavers[:, None], own.values - other.values, 0.0)
        change = change @ problem.predictors.basis.forward
        if depends_on(change, inference.estimate.undetermined()).any():
            raise MrciError(
                f"A strategy needs {place}, which the fit could not estimate. Merge that visit "
                "with another, or use fewer interactions."
            )
        return change
