"""`propensity=`, `outcome=` and `balance=` for a time: each serves the censoring and the gaps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mrci.errors import MrciError
from mrci.formula import Column, Formula, Table, Terms
from mrci.inputs.layout import indicator_of
from mrci.inputs.request import Request, RightSide
from mrci.models.sample import Sample
from mrci.models.specs import Glm, Spec, links_of, named_specs
from mrci.notices import Notices
from mrci.planning import columns as gaps
from mrci.time_to_event.reading import EventFormula, has_surv


@dataclass(frozen=True)
class EventModels:
    """The right sides of the Cox working models, and the same arguments as the planner takes them."""

    propensity: Mapping[str, RightSide]
    outcome: Mapping[str, RightSide]
    balance: RightSide | None
    confounders: tuple[str, ...]
    request: Request
    table: Table  # With stand-ins in the gaps of columns that only working models use.


def read_models(
    request: Request, formula: EventFormula, table: Table, notices: Notices
) -> EventModels:
    reader = _Reader(request, formula, table)
    treatment = {
        key: reader.treatment(who, spec)
        for key, who, spec in named_specs(request.treatment, "treatment")
    }
    default = formula.terms
    for _, terms in treatment.values():
        default = default.union(terms)
    sides = {
        role: {key: reader.side(who, spec) for key, who, spec in named_specs(given, role)}
        for role, given in (("propensity", request.propensity), ("outcome", request.outcome))
    }
    balance = None if request.balance is None else reader.side("balance", request.balance)
    every = [*sides["propensity"].values(), *sides["outcome"].values(), balance]
    used = dict.fromkeys(c for side in every if side for c in side.terms.columns)
    gappy = [c for c in used if c not in default.columns and table.missing(c).any()]
    table, marks = _with_stand_ins(table, gappy, notices)

    def marked(side: RightSide) -> RightSide:
        own = [indicator_of(name) for name in side.terms.columns if name in marks]
        return replace(side, terms=side.terms.union(Terms.of_columns(own, "")))

    sides = {role: {k: marked(side) for k, side in own.items()} for role, own in sides.items()}
    balance = balance and marked(balance)
    for role, own in sides.items():
        if (given := getattr(request, role)) is not None:
            texts = {key: side.terms.text for key, side in own.items()}
            passed = texts if isinstance(given, Mapping) else list(texts.values())
            request = replace(request, **{role: passed})  # type: ignore[arg-type]
    request = replace(request, balance=balance and balance.terms.text)
    for role, own in sides.items():
        if getattr(request, role) is None and (treatment or request.uses_defaults):
            label = f'{role.capitalize()} model 1 ("{default.text}")'
            own[f"{role} 1"] = marked(RightSide(label, default))
    if treatment:
        specs = {key: spec for key, (spec, _) in treatment.items()}
        is_named = isinstance(request.treatment, Mapping)
        request = replace(request, treatment=specs if is_named else list(specs.values()))
    confounders = tuple(c for _, terms in treatment.values() for c in terms.columns)
    return EventModels(sides["propensity"], sides["outcome"], balance, confounders, request, table)


@dataclass(frozen=True)
class _Reader:
    request: Request
    formula: EventFormula
    table: Table

    def side(self, who: str, spec: object) -> RightSide:
        text = spec.formula if isinstance(spec, Glm) and spec == Glm(spec.formula) else spec
        if not isinstance(text, str):
            raise MrciError(
                f'{who} must be a plain formula such as "~ age + sex". With Surv() it is fitted '
                "as a Cox model, so it cannot be a learner or a chain, or have a family."
            )
        parsed = Formula(text, who, self.request.namespace)
        if parsed.left is not None and not has_surv(text):
            raise MrciError(f'{parsed.label} takes no left side here. Write "~ {parsed.right}".')
        if "strata(" in parsed.right.replace(" ", ""):
            raise MrciError(
                f"{parsed.label} has strata(). Put that in the main formula, where it gives every "
                "working model a baseline hazard in each stratum."
            )
        return RightSide(parsed.label, self._terms(parsed, who))

    def treatment(self, who: str, spec: Spec) -> tuple[Spec, Terms]:
        """With its dot written out, which must not take in the time."""
        link = links_of(spec)[0]
        parsed = Formula(link.formula, who, self.request.namespace)
        terms = self._terms(parsed, who, parsed.left_name)
        if link is spec and parsed.left and "." in parsed.right.replace("+", " ").split():
            spec = replace(link, formula=f"{parsed.left} {terms.text}")
        return spec, terms

    def _terms(self, parsed: Formula, who: str, hidden: str | None = None) -> Terms:
        own = replace(self.formula, hidden=self.formula.hidden | {hidden or ""})
        return own.read_terms(f"~ {parsed.right}", who, self.request.namespace, self.table)


def _with_stand_ins(table: Table, names: list[str], notices: Notices) -> tuple[Table, list[str]]:
    """Also gives the columns with enough gaps for an indicator of them."""
    why = "a Cox model needs it in every row"
    typical = gaps.stand_ins(Sample.of(table), names, why, notices)
    added, marks = dict[str, Column](), []
    for name, value in typical.items():
        column, missing = table.unchecked(name), table.missing(name)
        added[name] = replace(column, values=np.where(missing, value.values, column.values))
        if gaps.earns_indicator(missing):
            added[indicator_of(name)] = Column(missing * 1.0)
            marks.append(name)
    return (table.replace(added) if added else table), marks
