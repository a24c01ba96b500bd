"""Averages over the population when gaps are scattered, filled and corrected as the fit is.

With sampling weights b, and E[f | O] a function's expectation given a row's cells,

    Σ f ≈ Σ b E[f | O] + Σ_k Σ_{rows with k} m_k (E[f | O] - E[f | O - k]).

m_k is the weight that a row carries for those that lack column k. Among rows with a response it
comes from k's selection, and among the others from its propensity. What the weights leave
unbalanced is in that sum already, so they need only the propensities, and one set serves every f.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.glm import Linear
from mrci.core.traced_algebra import total
from mrci.core.tracing import Traced
from mrci.formula import Table
from mrci.models.filled import Filled, NormalDesign
from mrci.models.fitter import Fitter
from mrci.models.predictors import Predictors
from mrci.planning.plan import Plan
from mrci.planning.problem import Problem
from mrci.regression.every_cell import side_rules
from mrci.selection.forward import forward
from mrci.selection.selection import Selection
from mrci.thresholds import THRESHOLDS


def filled_and_corrected(
    problem: Problem, fitter: Fitter, groups: Collection[str] = ()
) -> list[tuple[Traced, Filled]]:
    """Pairs of signed weights (n,) and what the rows are given.

    Where a column that makes the `groups` has gaps, only the rows that have it can count.
    """
    plan, sample, base = problem.plan, fitter.sample, fitter.weights
    (first,), rules = plan.branches[0].path, side_rules(replace(problem.rules, keeps_means=False))
    answered = sample.mask(first.kept)
    own, others = base * (answered * 1.0), base * (~answered * 1.0)
    beside = sample.remember(base, lambda: forward(plan, plan.beside, fitter, rules, base=own))
    if not sample.has(groups).all():
        of_response = partial(
            forward, plan, [first], fitter, replace(rules, taper=problem.rules.taper)
        )
        (found,) = sample.remember((base, first), of_response)
        weights = found.weights
        for each in (each for each in beside if set(each.selection.columns) & set(groups)):
            weights = weights * each.weights / (base + (base.value == 0) * 1.0)
        return [(weights, fitter.filled())]
    shown, steps = base, []
    for each in beside:
        columns = each.selection.columns
        more = each.weights - own * (each.groups.kept * 1.0)
        more += _by_odds(others, sample.has(columns), each.selection, plan, fitter)
        steps.append((more * -1.0, fitter.filled(columns)))
        shown += more
    return [(shown, fitter.filled()), *steps]


def _by_odds(
    weights: Traced, kept: BoolArray, selection: Selection, plan: Plan, fitter: Fitter
) -> Traced:
    """The weight of the rows that are not `kept`, spread over those as far as the taper allows."""
    shares, lacking = weights * (kept * 1.0), weights.dot(~kept * 1.0)
    if not (shares.value.any() and lacking.value):
        return Traced(0.0)
    odds = Traced(np.ones(len(kept)))
    if models := plan.propensity[selection.kept].values():
        chance = total(fitter.predict(model).chance(1) for model in models) / len(models)
        odds = odds / chance.clip(THRESHOLDS.least_chance, 1 - 1e-6) - 1.0
    return shares * (odds * (lacking / shares.dot(odds))).clip(0, THRESHOLDS.side_taper - 1)


@dataclass(frozen=True)
class SetDesign:
    """The formula's design with some columns set, as a function of the law's columns."""

    predictors: Predictors
    sources: list[frozenset[str]]  # The incomplete ones, of each column and then of the offset.
    loadings: FloatArray  # (p + 1, D)
    # (n, p + 1): all of a complete column, and what a regression leaves of others.
    rest: FloatArray

    @classmethod
    def of(cls, problem: Problem, table: Table, fixed: Collection[str]) -> SetDesign:
        """`table` has the `fixed` columns set in every row."""
        law, sample, design = problem.plan.law, problem.sample, problem.predictors.design
        assert law is not None
        matrix = design.build(table, whole_rows=False)
        offset = np.zeros(len(sample)) if matrix.offset is None else matrix.offset
        rest = np.column_stack([matrix.values, offset])
        sources = [
            (s & law.incomplete) - set(fixed) for s in (*design.sources, design.offset_sources)
        ]
        loadings, known = np.zeros((len(sources), law.size)), np.nan_to_num(law.table(sample))
        for j in (j for j, own in enumerate(sources) if own):
            loadings[j] = law.expressed(rest[:, j], sources[j], sample)
            rest[:, j] = np.nan_to_num(rest[:, j] - loadings[j] @ known)
        return cls(problem.predictors, sources, loadings, rest)

    def given(self, filled: Filled) -> NormalDesign:
        is_shown = [own.isdisjoint(filled.hidden) for own in self.sources]
        whole = self.rest[filled.sample.ids] * is_shown + (self.loadings @ filled.given.table).T
        hideable = self.loadings[:, filled.law.n_complete :].T
        loadings = Linear(hideable[:, :-1], hideable[:, -1])
        return filled.on_basis(self.predictors, Linear(whole[:, :-1], whole[:, -1]), loadings)
