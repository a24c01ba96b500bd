"""beta_MR with scattered gaps: fill them, then correct for what filling gets wrong.

Û(O) is a row's expected score given its cells O, and O - k is the row with column k hidden. With
the response's weights w, β̃ solves Σ w Û(O; β) = 0. Column k's selection then gives v_k, and

    Σ w Û(O; β) + Σ_k Σ_{rows with k} (v_k - w) [Û(O; β̃) - Û(O - k; β̃)] = 0.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import linalg

from mrci.arrays import FloatArray
from mrci.core.blocks import Products, root, total_of, weighted_sum
from mrci.core.glm import Fit
from mrci.core.linalg import inverse_of, null_space, times
from mrci.core.newton import TOLERANCE, maximise
from mrci.core.tracing import Traced, deferred, derived, source
from mrci.equations.base import Equation
from mrci.models.filled import NormalDesign
from mrci.outcomes.scoring import Scoring
from mrci.parallel import step
from mrci.planning.plan import Plan
from mrci.regression.filled_rows import FilledRows
from mrci.regression.weight_shares import WeightShares
from mrci.selection.backward import jacobians
from mrci.selection.forward import Weighted, WeightRules, forward
from mrci.selection.selection import Selection
from mrci.thresholds import THRESHOLDS


@dataclass(frozen=True)
class Correction:
    """What hiding each column showed."""

    first: FloatArray  # β̃ (P,)
    # (columns, P): about how far each column's term would move θ if the law had no focus.
    moves: FloatArray
    known_influence: FloatArray  # (n, P), with the law and all weights taken as known.
    # The bias in θ if the response's gaps follow these columns even where they were not recorded.
    unrecorded: Mapping[tuple[str, ...], FloatArray]


class _Equations:
    """Σ w Û(O; θ) + offset = 0, over all n units, where w is zero without a response."""

    def __init__(self, rows: FilledRows, scoring: Scoring, weights: Traced, start: Fit) -> None:
        self._rows, self._scoring, self._weights, self._start = rows, scoring, weights, start
        self.everyone, self._total = np.ones(len(rows.sample), dtype=bool), weights.value.sum()
        self.y = np.repeat(rows.y[:1], len(rows.sample), axis=0)
        self.y[rows.units] = rows.y
        self.design = scoring.fitter.filled().design(rows.predictors)
        eta = scoring.equation.etas(rows.design, start.coef)[0]
        forms = scoring.equation.smoothed(rows.y, eta, weights.value[rows.units])
        self._for_newton, self._for_sandwich = forms
        self._settled = partial(
            scoring.equation.settled, rows.predictors, free=null_space(rows.design.x)
        )
        self._constant_slope: FloatArray | None = None

    def scores(self, design: NormalDesign, coef: Traced) -> Products:
        return self._for_sandwich.over_normal_design(self.y, design, coef)

    def _mean(
        self, equation: Equation, coef: FloatArray
    ) -> tuple[FloatArray, Callable[[], FloatArray]]:
        """Σ w Û / Σ w, and a function for minus its slope in θ."""
        at, shares = source(coef), Traced(self._weights.value / self._total)
        scores = equation.over_normal_design(self.y, self.design.fixed(), at)
        mean = total_of(scores, shares, self.everyone)

        def slope() -> FloatArray:
            if self._constant_slope is not None:
                return self._constant_slope
            found = -jacobians(mean, [at], len(self.y))[at]
            if self._is_held(coef):
                found = linalg.block_diag(found[:-1, :-1], self._at_zero)
            self._constant_slope = found if equation.quadratic else None
            return found

        if self._is_held(coef):  # Below 0 its score goes on as a line, so that there is a root.
            return np.append(mean.value[:-1], mean.value[-1] - coef[-1] * self._at_zero), slope
        return mean.value, slope

    def _is_held(self, coef: FloatArray) -> bool:
        return self._scoring.equation.stops_at_zero and coef[-1] <= 0

    @cached_property
    def _at_zero(self) -> float:
        """Minus the slope of the last parameter's mean score in itself, where it is 0."""
        equation, rows = self._scoring.equation, self._rows
        etas = equation.etas(rows.design, np.append(self._start.coef[:-1], 0.0))
        shares = rows.shares([self._weights])
        return float(
            equation.totals(rows.design, equation.factors(rows.y, etas), shares)[1][-1, -1]
        )

    def inverse(self, coef: FloatArray) -> FloatArray:
        """A⁻¹, where A = -Σ w ∂Û/∂θ."""
        known = self._constant_slope
        return (
            inverse_of(self._mean(self._for_sandwich, coef)[1]() if known is None else known)
            / self._total
        )

    def solved(self, offset: Traced, start: FloatArray) -> tuple[Fit, Traced]:
        def derivatives(coef: FloatArray) -> tuple[FloatArray, Callable[[], FloatArray]]:
            mean, slope = self._mean(self._for_newton, coef)
            return mean + offset.value / self._total, slope

        tolerance = TOLERANCE * self._scoring.pilot.loss_scale
        optimum = maximise(
            derivatives, start, tolerance=tolerance, quadratic=self._for_newton.quadratic
        )
        point, unmet = optimum.point.copy(), np.zeros(len(start))
        if self._is_held(point):
            point[-1], unmet[-1] = 0.0, point[-1] * self._at_zero
        fit = Fit(self._settled(point), optimum.converged, self._start.separated)

        def trace() -> Any:
            scores = weighted_sum(
                self.scores(self.design, Traced(fit.coef)), self._weights, self.everyone
            )
            # The score of a parameter that is held at 0 is centred, as it is without gaps.
            added = (
                offset - self._weights.dot(self.everyone * 1.0) * unmet if unmet.any() else offset
            )
            return root([scores, lambda bar: [(added, bar.copy())]], self.inverse(fit.coef))

        return fit, deferred(fit.coef, [self._weights], trace)


def side_rules(rules: WeightRules) -> WeightRules:
    """The correction holds whatever these weights leave unbalanced, so they can be mild."""
    taper = THRESHOLDS.side_taper if rules.taper == "auto" else rules.taper
    return replace(rules, taper=taper, slack=THRESHOLDS.slack, adds=False)


def solve_with_every_cell(
    plan: Plan,
    rows: FilledRows,
    scoring: Scoring,
    rules: WeightRules,
    weights: Traced,
    start: FloatArray | None,
) -> tuple[Fit, Traced, list[Weighted], Correction]:
    """θ, the same with its derivative, the selections that ran side by side, and what they did."""
    fitter = scoring.fitter
    plain = scoring.equation.solve(rows.design, rows.y, rows.shares([weights]), start)
    equations = _Equations(rows, scoring, weights, plain)
    fit, first = equations.solved(Traced(0.0), plain.coef)
    shown = equations.scores(equations.design, first)
    values, excess = shown.values(), np.zeros(len(rows.sample))
    by_unit, totals, unlike, weighted = values * weights.value[:, None], [], [], []
    # Each term's slopes are taken at once, so that only one column's arrays are held at a time.
    inputs = [
        each
        for each in {weights, fitter.weights, first, equations.design.given.precision}
        if each.live
    ]
    slopes: dict[Traced, FloatArray] = {}

    shares = WeightShares(plan, fitter, weights.value)
    unrecorded: dict[tuple[str, ...], FloatArray]
    unrecorded = {(name,): -shares.of([name]) @ values for name in shares.auxiliaries}

    def hide(selection: Selection) -> None:
        own = fitter.aside()
        hidden = equations.scores(own.filled(selection.columns).design(rows.predictors), first)
        moments = scoring.moments("every cell", "The law of every cell", [hidden])
        (found,) = forward(plan, [selection], own, side_rules(rules), lambda _: moments, weights)
        kept = found.groups.kept
        more = found.weights - weights * (kept * 1.0)
        without = hidden.values()
        errors, usual = values - without, weights.value * kept
        # Σ (v - w) errors. The second part adds nothing to it but its slope in the hidden scores.
        pull = weighted_sum(hidden, Traced(-more.value), kept)
        term = more.mapped(errors.T) + derived(np.zeros(len(fit.coef)), [hidden], pull)
        for node, slope in jacobians(term, inputs, len(kept)).items():
            slopes[node] = np.add(slopes[node], slope, out=slope) if node in slopes else slope
        by_unit[:] += errors * more.value[:, None]
        unlike.append(term.value - usual @ errors * (more.value.sum() / usual.sum()))
        if shares.loses:
            unrecorded[selection.columns] = -shares.of(selection.columns) @ without
        excess[:] += more.value
        totals.append(term.value)
        weighted.append(found.untraced())

    for selection in plan.beside:
        step(f"Hiding {selection.label}")
        hide(selection)
    by_column, moves = (np.reshape(each, (-1, len(fit.coef))) for each in (totals, unlike))
    through_shown = weighted_sum(shown, Traced(excess), equations.everyone)
    offset = derived(
        by_column.sum(axis=0),
        inputs,
        lambda bar: [
            *((node, np.tensordot(bar, slope, axes=1)) for node, slope in slopes.items()),
            *through_shown(bar),
        ],
    )
    final, coef = equations.solved(offset, fit.coef)
    if rows.has_run_away(scoring.equation, fit, final):
        final = replace(final, converged=False)
    final = rows.with_separation(scoring.equation, final, rows.shares([weights]))
    inverse = equations.inverse(final.coef)
    known, biases = times(by_unit, inverse), {k: each @ inverse for k, each in unrecorded.items()}
    return final, coef, weighted, Correction(fit.coef, moves @ inverse, known, biases)
