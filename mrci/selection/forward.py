"""The forward pass: each selection's weights are the next one's base weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from mrci.core.blocks import Columns, total_of
from mrci.core.linalg import MANY_ROWS
from mrci.core.tracing import Traced
from mrci.core.weights import (
    EmpiricalLikelihood,
    ExponentialTilt,
    Form,
    Solution,
    solve_weights,
)
from mrci.models.fitter import Fitter
from mrci.models.sample import Subset
from mrci.parallel import step
from mrci.selection.moments import MomentMeans, Moments
from mrci.selection.selection import Selection, SelectionModels
from mrci.selection.slopes import traced_weights
from mrci.selection.system import SelectionUnits, System
from mrci.thresholds import THRESHOLDS

Taper = float | Literal["auto"] | None
OutcomeMoments = Callable[[Selection], list[Moments]]


@dataclass(frozen=True)
class WeightRules:
    taper: Taper
    n_units: int  # In the whole problem.
    redundant: float  # The size under which a direction of the moments may be only rounding.
    leverage_power: float = 0.0
    keeps_means: bool = True
    adds: bool = False  # Whether the caller adds each `shortfall` to its equation.
    slack: float = 0.0  # As a number of rows: balance gives way where fewer would have to carry it.


@dataclass(frozen=True)
class Weighted:
    """What became of one selection in one sample."""

    selection: Selection
    groups: SelectionUnits
    weights: Traced  # (n,): zero outside the kept units, and as large in total as the target.
    solution: Solution
    rank: int = 0
    contributing: frozenset[tuple[str, str]] = frozenset()
    means: MomentMeans | None = None
    balanced: bool = True  # False if exact weights were wanted, and there are none.
    # Σ_target b h - Σ_kept w h (P,), for the expected scores h that the weights do not balance.
    shortfall: Traced | None = None

    def untraced(self) -> Weighted:
        groups = replace(self.groups, base=Traced(self.groups.base.value))
        return replace(self, groups=groups, weights=Traced(self.weights.value), shortfall=None)


def forward(
    plan: SelectionModels,
    selections: Sequence[Selection],
    fitter: Fitter,
    rules: WeightRules,
    outcome_moments: OutcomeMoments = lambda selection: [],
    base: Traced | None = None,
) -> list[Weighted]:
    """`base` are the first selection's base weights, if not the fitter's sampling weights."""
    sample, results = fitter.sample, []
    weights: dict[Subset | None, Traced] = {}
    for selection in selections:
        at_risk, kept = sample.mask(selection.at_risk), sample.mask(selection.kept)
        target = at_risk if selection.target is None else at_risk & sample.mask(selection.target)
        before = weights.setdefault(selection.at_risk, base or fitter.weights)
        groups = SelectionUnits(at_risk, kept, target, before, sample.positions(selection.kept))
        if np.array_equal(kept, target):
            own = groups.base if np.array_equal(kept, at_risk) else groups.base * (kept * 1.0)
            results.append(Weighted(selection, groups, own, _untouched(groups)))
        else:
            own_step = selection.own_weights or calibrate
            results.append(own_step(plan, selection, fitter, groups, rules, outcome_moments))
        weights[selection.kept] = results[-1].weights
    return results


def calibrate(
    plan: SelectionModels,
    selection: Selection,
    fitter: Fitter,
    groups: SelectionUnits,
    rules: WeightRules,
    outcome_moments: OutcomeMoments,
) -> Weighted:
    """w = b φ(η'H) on the kept units, with η such that Σ_kept w H = Σ_target b H."""
    moments, need = _propensity_moments(plan, selection, fitter, groups, rules)
    moments += outcome_moments(selection)
    if balance := plan.balance.get(selection.kept):
        moments.append(Moments.of_balance(balance, fitter.seen_as(selection.known.view)))
    if len(fitter.sample) > MANY_ROWS:
        fitter.sample.shed()
    step("Solving for the weights")
    return weigh(selection, fitter, groups, moments, need, rules, plan.ease.get(selection.kept, 0))


def final_weights(weighted: Sequence[Weighted], base: Traced, kept: Subset | None) -> Traced:
    return next((each.weights for each in weighted if each.selection.kept is kept), base)


def _propensity_moments(
    plan: SelectionModels,
    selection: Selection,
    fitter: Fitter,
    groups: SelectionUnits,
    rules: WeightRules,
) -> tuple[list[Moments], float]:
    """π̂ (n,) for each model, or with another target log(π̂ / π̂_target); and the largest multiple
    of an equal weight that any of them asks for."""
    moments, need, edge = [], 1.0, 1 / rules.n_units
    base, rows = groups.base.value, groups.kept_rows
    for key, model in plan.propensity.get(selection.kept, {}).items():
        prediction = fitter.predict(model)
        column = prediction.chance(selection.level)
        if selection.target is None:
            mean, least = base @ column.value / base.sum(), column.value.take(rows).min()
            need = max(need, mean / least if least > 0 else np.inf)
        else:
            other = prediction.chance(selection.target_level)
            column = (column.clip(edge, 1 - edge) / other.clip(edge, 1 - edge)).log()
            odds = np.exp(-column.value.take(rows))
            need = max(need, odds.max() / np.average(odds, weights=base.take(rows)))
        moments.append(Moments.of_column(("propensity", key), model.label, column))
    return moments, need


def weigh(
    selection: Selection,
    fitter: Fitter,
    groups: SelectionUnits,
    moments: list[Moments],
    need: float,
    rules: WeightRules,
    ease: float = 0.0,
) -> Weighted:
    """w = (1 - ease) × the balanced weights + ease × b / π.

    Where no weights balance the moments, those with some slack take their place.
    """
    form = EmpiricalLikelihood() if selection.target is None else ExponentialTilt()
    system, ease = System(groups, moments, rules.redundant), ease * rules.adds
    solution, balanced, weights = _untouched(groups), True, Traced(0.0)
    if ease < 1:
        exact = (_with_slack if rules.slack else _tapered)(system, form, rules, need)
        if exact and rules.adds and _strain(exact) > THRESHOLDS.barely_balanced:
            exact = None  # At the very edge of what the kept span, as if just beyond it.
        solution, balanced = exact or _relaxed(system, form, rules, need), bool(exact or ease)
        weights = traced_weights(system, solution, rules.leverage_power)
    if ease:
        weights = weights * (1 - ease) + _inverse_chances(groups, moments) * ease
        factors = weights.value[groups.kept_rows] / (system.on_kept[1] * system.total)
        solution = replace(solution, factors=factors)
    shortfall, scores = None, [each.block for each in moments if each.is_score]
    if rules.adds and scores and (ease or not balanced):
        missed = (groups.base * (groups.target * 1.0) - weights) * (1 / len(scores))
        shortfall = sum((total_of(each, missed, groups.at_risk) for each in scores), Traced(0.0))
    means = system.means(solution) if rules.keeps_means or not balanced else None
    found = system.rank, system.contributing, means, balanced, shortfall
    return Weighted(selection, groups, weights, solution, *found)


def _untouched(groups: SelectionUnits) -> Solution:
    return Solution(EmpiricalLikelihood(), np.ones(1), np.ones(len(groups.kept_rows)), True, 0, 0)


def _inverse_chances(groups: SelectionUnits, moments: Sequence[Moments]) -> Traced:
    """b / π on the kept, scaled to the total of b. π is the mean of the propensity models'."""
    blocks = [each.block for each in moments if each.key[0] == "propensity"]
    chances = [column for block in blocks if isinstance(block, Columns) for column in block.columns]
    weights, ones = groups.base * (groups.kept * 1.0), np.ones(len(groups.kept))
    if chances:  # A learner can predict 0.
        floor = THRESHOLDS.least_chance * groups.kept.sum() / groups.at_risk.sum()
        weights = weights / (sum(chances, Traced(0.0)) / len(chances)).clip(floor, 1)
    return weights * (groups.base.dot(ones) / weights.dot(ones))


def _strain(solution: Solution) -> float:
    """|η|, on moments of unit variance. Weights from a fair propensity have it under 1."""
    return float(np.linalg.norm(solution.eta[1:]))


def _relaxed(system: System, form: Form, rules: WeightRules, need: float) -> Solution:
    """With slack there are always weights, unless rounding defeats Newton's method."""
    count = np.count_nonzero(system.groups.target)
    slack = system.total * max(THRESHOLDS.slack / count, THRESHOLDS.least_slack)
    found = _with_slack(system, form, replace(rules, slack=slack), need)
    return found or replace(_untouched(system.groups), eta=np.eye(1 + system.rank)[0], slack=1e8)


def _with_slack(system: System, form: Form, rules: WeightRules, need: float) -> Solution | None:
    """Where η is still large the slack grows: chasing a target far out of reach would only pile the
    weight on a few units."""
    found = _tapered(system, form, rules, need)
    if found and (strain := _strain(found) / THRESHOLDS.most_strain) > 1:
        return _tapered(system, form, replace(rules, slack=rules.slack * strain**2), need) or found
    return found


def _tapered(system: System, form: Form, rules: WeightRules, need: float) -> Solution | None:
    """An automatic taper starts no lower than `need`, so a right propensity's weights are kept."""
    guess = system.inverse_propensity() if isinstance(form, EmpiricalLikelihood) else None
    taper, slack = rules.taper, rules.slack / system.total
    solved = partial(solve_weights, *system.on_kept, guess=guess, slack=slack)
    if taper is not None and taper != "auto":
        return solved(replace(form, taper=taper))
    solution = solved(form)
    extreme = max(THRESHOLDS.extreme_weight, THRESHOLDS.extreme_over_need * need)
    if taper is None or solution is None or solution.factors.max() <= extreme:
        return solution
    return solved(replace(form, taper=max(THRESHOLDS.lowest_taper, need))) or solution
