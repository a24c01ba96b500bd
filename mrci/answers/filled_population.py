"""Averages over the population when gaps are scattered, by the same three steps as the fit.

With sampling weights b, and E[f | O] a function's expectation given a row's cells,

    Σ f ≈ Σ (b - w) E[f | O - y] + Σ w E[f | O] + Σ_k Σ (v_k - w) (E[f | O] - E[f | O - k]).

What the weights leave unbalanced is in that sum already, so they need only the propensities, and
one set serves every f.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.glm import Linear
from mrci.core.tracing import Traced
from mrci.formula import Table
from mrci.models.filled import Filled, NormalDesign
from mrci.models.fitter import Fitter
from mrci.models.predictors import Predictors
from mrci.models.sample import hidden_in
from mrci.planning.problem import Problem
from mrci.regression.every_cell import side_rules
from mrci.selection.forward import Weighted, forward


def three_steps(
    problem: Problem, fitter: Fitter, groups: Collection[str] = ()
) -> list[tuple[Traced, Filled]]:
    """Pairs of signed weights (n,) and what the rows are given.

    Where a column that makes the `groups` has gaps, only the rows that have it can count.
    """
    first, *beside = fitter.sample.remember(fitter.weights, lambda: _weighted(problem, fitter))
    w, shown = first.weights, fitter.filled()
    if not fitter.sample.has(groups).all():
        for each in (each for each in beside if set(each.selection.columns) & set(groups)):
            w = w * each.weights / (first.weights + ~first.groups.kept * 1.0)
        return [(w, shown)]
    steps = [(each.weights - w * (each.groups.kept * 1.0), each.selection) for each in beside]
    found = [(sum((more for more, _ in steps), w), shown)]
    found += [(more * -1.0, fitter.filled(selection.columns)) for more, selection in steps]
    if first.selection.loses:
        hidden = hidden_in(first.selection.known.view)
        found.append((fitter.weights - w, fitter.filled(hidden)))
    return found


def _weighted(problem: Problem, fitter: Fitter) -> list[Weighted]:
    plan, rules = problem.plan, side_rules(replace(problem.rules, keeps_means=False))
    (first,) = forward(
        plan, plan.branches[0].path, fitter, replace(rules, taper=problem.rules.taper)
    )
    return [first, *forward(plan, plan.beside, fitter, rules, base=first.weights)]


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
