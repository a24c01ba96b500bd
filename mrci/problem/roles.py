"""Reads the formulas against the data: which columns are incomplete, and who may use which."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mrci.arrays import BoolArray
from mrci.errors import MrciError, counted
from mrci.formula import Formula, Table, Terms, quote
from mrci.models.base import Target
from mrci.models.specs import Chain, Glm, Learner, Spec, links_of, named_specs
from mrci.problem.groups import require_group_column

INDICATOR = Target("R")


@dataclass(frozen=True)
class Request:
    """The arguments that name columns, as the user gave them."""

    formula: object
    namespace: Any
    propensity: object = None
    outcome: object = None
    balance: object = None
    scale: object = None
    by: str | None = None


@dataclass(frozen=True)
class RightSide:
    """A right side, and how messages name it."""

    label: str
    terms: Terms


@dataclass(frozen=True)
class Link:
    spec: Glm | Learner
    formula: Formula
    target: Target
    side: RightSide
    scale: RightSide | None
    may_use: tuple[str, ...] = ()  # Incomplete columns that its chain has already modelled.

    @property
    def sides(self) -> list[RightSide]:
        return [self.side, self.scale] if self.scale else [self.side]


def any_missing(table: Table, columns: Iterable[str]) -> BoolArray:
    missing = np.zeros(table.n_rows, dtype=bool)
    for name in columns:
        missing |= table.missing(name)
    return missing


class Roles:
    def __init__(self, request: Request, table: Table) -> None:
        self.request, self.table = request, table
        self.formula = Formula(request.formula, "The formula", request.namespace)
        if self.formula.left is None:
            raise MrciError(f'{self.formula.label} needs the response on its left, as in "y ~ x".')
        self.response = self.formula.response(table)
        self.terms = self.formula.terms(table, self._analysis_dot)
        self.response_missing = any_missing(table, self.response.columns)
        # In I(after - before), "before" is an ordinary column.
        own = [c for c in self.response.columns if c not in self.terms.columns]
        self.unknown_ahead = [c for c in own if table.missing(c).any()] or own
        self.incomplete = tuple(c for c in self.terms.columns if table.missing(c).any())
        self.complete = ~(self.response_missing | any_missing(table, self.incomplete))
        self.uses_defaults = all(
            given is None for given in (request.propensity, request.outcome, request.balance)
        )
        propensity, outcome = (
            self._default_models() if self.uses_defaults else (request.propensity, request.outcome)
        )
        self._outcome_specs = named_specs(outcome, "outcome")
        self.outcome = {key: self._chain(who, spec) for key, who, spec in self._outcome_specs}
        self.propensity = {
            key: self._propensity(who, spec)
            for key, who, spec in named_specs(propensity, "propensity")
        }
        self.balance = self._one_sided(request.balance, "balance", self._working_dot())
        self.scale = self._one_sided(request.scale, "scale", self.terms.columns)
        if request.by is not None:
            require_group_column(table, request.by)

    @property
    def links(self) -> list[Link]:
        return [*self.propensity.values(), *(k for chain in self.outcome.values() for k in chain)]

    def _analysis_dot(self) -> list[str]:
        table = self.table
        others = [name for name in table.names if name not in self.response.columns]
        indicators = [~any_missing(table, self.response.columns), ~any_missing(table, table.names)]
        return _without_copies(table, others, indicators)

    def _working_dot(self, earlier: Sequence[str] = (), modelled: Sequence[str] = ()) -> Any:
        def columns() -> list[str]:
            hidden = {*modelled, *self._modelled_covariates}
            if self.response_missing.any():
                hidden.update(self.unknown_ahead)
            others = [c for c in self.table.names if c in earlier or c not in hidden]
            return _without_copies(self.table, others, [self.complete, ~self.response_missing])

        return columns

    @cached_property
    def _modelled_covariates(self) -> set[str]:
        """Covariates whose gaps are the problem to solve, rather than a flaw in a predictor."""
        if not self.response_missing.any():
            return set(self.incomplete)
        formulas = (
            Formula(link.formula, who, self.request.namespace)
            for _, who, spec in self._outcome_specs
            for link in links_of(spec)
        )
        return set(self.incomplete) & {formula.left_name for formula in formulas}

    def _default_models(self) -> tuple[list[Spec], list[Spec]]:
        if self.complete.all():
            return [], []
        if self.response_missing.any():
            if not self.terms.columns:
                raise MrciError(
                    f"{self.formula.label} has no terms to build working models from, so the "
                    "answer would be that of the complete cases. Name the columns that predict "
                    'the gaps or the response, as in propensity="~ x + z", outcome="~ x + z"; or '
                    "pass propensity=[], outcome=[] for a complete-case analysis."
                )
            own_terms: list[Spec] = [Glm(f"~ {self.formula.right}")]
            return own_terms, own_terms
        columns = dict.fromkeys([*self.response.columns, *self.terms.columns])
        known = [quote(name) for name in columns if name not in self.incomplete]
        gappy = [quote(name) for name in self.incomplete]
        links = (Glm(f"{name} ~ {' + '.join(known + gappy[:k])}") for k, name in enumerate(gappy))
        return [Glm(f"~ {' + '.join(known)}")], [Chain(tuple(links))]

    def _propensity(self, who: str, spec: Spec) -> Link:
        if isinstance(spec, Chain):
            raise MrciError(f"{who} is a chain, which is for outcome models. Give one formula.")
        formula = Formula(spec.formula, who, self.request.namespace)
        # On the left R is the indicator, and on the right it may be a covariate.
        right = formula
        if formula.left is not None and formula.left_name in (None, *self.terms.columns):
            right = Formula(f"~ {formula.right}", who, self.request.namespace)
        return replace(self._link(spec, right, who, INDICATOR, ()), formula=formula)

    def _chain(self, who: str, spec: Spec) -> list[Link]:
        chain: list[Link] = []
        for link in links_of(spec):
            formula = Formula(link.formula, who, self.request.namespace)
            earlier = tuple(k.target.column for k in chain if k.target.column is not None)
            chain.append(self._link(link, formula, who, self._target(formula), earlier))
        return chain

    def _target(self, formula: Formula) -> Target:
        if formula.left is None or formula.same_left(self.formula):
            return Target(self.response.name, self.formula.left_name, is_response=True)
        if formula.left_name is not None:
            self.table.require([formula.left_name], formula.label)
        if formula.left_name not in self.terms.columns:
            raise MrciError(
                f'{formula.label} has "{formula.left}" on its left, which is neither the '
                f'analysis formula\'s left side, "{self.formula.left}", nor one of its covariates. '
                "Leave the left side out to model the response, or name an incomplete covariate "
                "without a transform."
            )
        assert formula.left_name is not None
        return Target(formula.left_name, formula.left_name)

    def _link(
        self,
        spec: Glm | Learner,
        formula: Formula,
        who: str,
        target: Target,
        earlier: tuple[str, ...],
    ) -> Link:
        modelled = self.unknown_ahead if target.is_response else [target.column or ""]
        dot = self._working_dot(earlier, modelled)
        own_terms = self.uses_defaults and self.response_missing.any()
        side = RightSide(formula.label, self.terms if own_terms else formula.terms(self.table, dot))
        scale = self._one_sided(spec.scale, f"The scale of {who[0].lower()}{who[1:]}", dot)
        return Link(spec, formula, target, side, scale, earlier)

    def _one_sided(self, text: object, who: str, dot: Any) -> RightSide | None:
        if text is None:
            return None
        if not isinstance(text, str) or "~" not in text:
            raise MrciError(f'{who} must be a one-sided formula such as "~ x + z", not {text!r}.')
        formula = Formula(text, who, self.request.namespace)
        if formula.left is not None:
            raise MrciError(f'{formula.label} takes no left side. Write "~ {formula.right}".')
        return RightSide(
            formula.label, formula.terms(self.table, dot if callable(dot) else lambda: dot)
        )

    @property
    def gappy(self) -> list[str]:
        """The formula's columns with gaps."""
        columns = dict.fromkeys([*self.incomplete, *self.response.columns])
        return [name for name in columns if self.table.missing(name).any()]

    def extent(self, column: str) -> str:
        gaps = self.table.missing(column)
        return f"missing in {gaps.sum():,} of {counted(len(gaps), 'row')}"


def _without_copies(table: Table, names: list[str], indicators: list[BoolArray]) -> list[str]:
    varying = [indicator for indicator in indicators if not indicator.all()]
    return [n for n in names if not any(table.equals_indicator(n, r) for r in varying)]
