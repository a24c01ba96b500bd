"""The forward pass: each selection's weights are the next one's base weights."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from mrci.arrays import BoolArray
from mrci.core.linalg import MANY_ROWS
from mrci.core.tracing import Traced
from mrci.core.weights import (
    EmpiricalLikelihood,
    ExponentialTilt,
    Form,
    Solution,
    relax_weights,
    solve_weights,
)
from mrci.models.fitter import Fitter
from mrci.models.sample import Subset
from mrci.parallel import step
from mrci.selection.moments import MomentMeans, Moments
from mrci.selection.selection import Selection, SelectionModels
from mrci.selection.slopes import traced_weights
from mrci.selection.sparse import sparse_levels, without_sparse
from mrci.selection.system import SelectionUnits, System
from mrci.thresholds import THRESHOLDS

Taper = float | Literal["auto"] | None
OutcomeMoments = Callable[[Selection], list[Moments]]


@dataclass(frozen=True)
class WeightRules:
    taper: Taper
    n_units: int  # In the whole problem.
    factors: Collection[str]
    redundant: float  # The size under which a direction of the moments may be only rounding.
    leverage_power: float = 0.0
    keeps_means: bool = True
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
    given_up: Sequence[str] = ()

    @property
    def balanced(self) -> bool:
        return not (self.solution.ridge or self.given_up)

    def untraced(self) -> Weighted:
        groups = replace(self.groups, base=Traced(self.groups.base.value))
        return replace(self, groups=groups, weights=Traced(self.weights.value))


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
            untouched = Solution(EmpiricalLikelihood(), np.ones(1), np.ones(kept.sum()), True, 0, 0)
            results.append(Weighted(selection, groups, own, untouched))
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
    return weigh(selection, fitter, groups, moments, need, rules)


def final_weights(weighted: Sequence[Weighted], base: Traced, kept: Subset | None) -> Traced:
    return next((each.weights for each in weighted if each.selection.kept is kept), base)


def _propensity_moments(
    plan: SelectionModels,
    selection: Selection,
    fitter: Fitter,
    groups: SelectionUnits,
    rules: WeightRules,
) -> tuple[list[Moments], float]:
    """Those that make the right weights a member of the form, and the most that they ask for."""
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
) -> Weighted:
    form = EmpiricalLikelihood() if selection.target is None else ExponentialTilt()

    def attempt(counted: BoolArray | None) -> tuple[System, Solution | None]:
        system = System(groups, moments, rules.redundant, counted)
        return system, _tapered(system, form, rules, need)

    whole, solution = attempt(None)
    system, given_up = whole, list[str]()
    if solution is None:
        levels = list(sparse_levels(selection, fitter.sample, groups, rules.factors))
        found = without_sparse(levels, attempt)
        system, solution, given_up = found or (whole, relax_weights(*whole.on_kept, form), [])
    weights, means = traced_weights(system, solution, rules.leverage_power), None
    if rules.keeps_means or solution.ridge or given_up:
        means = system.means(solution)
        means = means.or_else(whole.means(solution)) if given_up else means
    return Weighted(
        selection, groups, weights, solution, system.rank, system.contributing, means, given_up
    )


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
