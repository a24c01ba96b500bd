"""`propensity=`, `outcome=` and `balance=` for a time: each serves the censoring and the gaps."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mrci.errors import MrciError
from mrci.formula import Column, Formula, Table, Terms
from mrci.inputs.layout import indicator_of
from mrci.inputs.request import Request, RightSide
from mrci.models.sample import Sample
from mrci.models.specs import Glm, Spec, links_of, named_specs
from mrci.notices import Notices
from mrci.planning import columns as gaps
from mrci.thresholds import THRESHOLDS
from mrci.time_to_event.reading import EventFormula, has_surv


@dataclass(frozen=True)
class EventModels:
    """The right sides of the Cox working models, and the arguments for the planner."""

    propensity: Mapping[str, RightSide]
    outcome: Mapping[str, RightSide]
    balance: RightSide | None
    confounders: tuple[str, ...]
    are_defaults: bool
    request: Request
    table: Table  # With stand-ins in the gaps of columns that only working models use.

    @property
    def sides(self) -> list[RightSide]:
        return [*self.propensity.values(), *self.outcome.values(), *filter(None, [self.balance])]

    def with_columns(self, columns: Callable[[RightSide], list[str]]) -> EventModels:
        def longer(side: RightSide) -> RightSide:
            return replace(side, terms=side.terms.union(Terms.of_columns(columns(side), "")))

        return replace(
            self,
            propensity={key: longer(side) for key, side in self.propensity.items()},
            outcome={key: longer(side) for key, side in self.outcome.items()},
            balance=self.balance and longer(self.balance),
        )


def read_models(
    request: Request, formula: EventFormula, table: Table, notices: Notices
) -> EventModels:
    """For a fit that has Cox working models, which need their columns in every row."""
    models = _as_written(request, formula, table)
    own = {*formula.terms.columns, *models.confounders}
    used = dict.fromkeys(c for side in models.sides for c in side.terms.columns if c not in own)
    table, marks = _with_stand_ins(table, [c for c in used if table.missing(c).any()], notices)

    def indicators(side: RightSide) -> list[str]:
        return [indicator_of(name) for name in side.terms.columns if name in marks]

    models = replace(models, table=table).with_columns(indicators)
    extra = {}
    if request.treatment is None:  # The planner would take these to be from before the treatment.
        extra = {"had the event": formula.event * 1.0, "cumulative hazard": formula.hazard}
    return _for_planner(models, formula, {k: Column(v) for k, v in extra.items()}, notices)


def read_gap_models(
    request: Request, formula: EventFormula, table: Table, notices: Notices
) -> EventModels:
    """For a Cox regression without arms, whose working models serve only the covariates' gaps.

    Beside the response, which is the event less the hazard, they get the hazard itself.
    """
    extra = {"cumulative hazard": Column(formula.hazard)}
    return _for_planner(_as_written(request, formula, table), formula, extra, notices)


def unused_name(name: str, table: Table) -> str:
    return unused_name(f"{name}'", table) if name in table else name


def _as_written(request: Request, formula: EventFormula, table: Table) -> EventModels:
    reader, default, treatment = _Reader(request, formula, table), formula.terms, {}
    confounders = list[str]()
    for key, who, spec in named_specs(request.treatment, "treatment"):
        treatment[key], terms = reader.treatment(who, spec)
        default, confounders = default.union(terms), [*confounders, *terms.columns]

    def sides(role: str, given: object) -> dict[str, RightSide]:
        if given is None and (treatment or request.uses_defaults):
            label = f'{role.capitalize()} model 1 ("{default.text}")'
            return {f"{role} 1": RightSide(label, default)}
        return {key: reader.side(who, spec) for key, who, spec in named_specs(given, role)}

    return EventModels(
        sides("propensity", request.propensity),
        sides("outcome", request.outcome),
        None if request.balance is None else reader.side("balance", request.balance),
        tuple(confounders),
        request.uses_defaults,
        replace(request, treatment=_like(request.treatment, treatment)) if treatment else request,
        table,
    )


def _for_planner(
    models: EventModels, formula: EventFormula, extra: dict[str, Column], notices: Notices
) -> EventModels:
    """Where covariates have gaps, the planner's models also get the strata and the `extra`."""
    table, request, count = models.table, models.request, int(formula.stratum.max()) + 1
    has_gaps = any(table.missing(c).any() for c in [*formula.terms.columns, *models.confounders])
    if has_gaps and count > THRESHOLDS.strata_as_factor:
        notices.note(
            f"The models of the covariates' gaps leave out the {count:,} strata, which are more "
            f"than {THRESHOLDS.strata_as_factor}. If the gaps depend on them, list columns "
            "that describe the "
            "strata in propensity= and outcome=."
        )
    elif count > 1:
        extra = extra | {"stratum": Column(formula.stratum * 1.0, tuple(range(1, count + 1)))}
    added = {unused_name(name, table): column for name, column in extra.items() if has_gaps}
    passed = models.with_columns(lambda side: list(added))
    texts: dict[str, Any] = {"balance": models.balance and models.balance.terms.text}
    for role, sides in (("propensity", passed.propensity), ("outcome", passed.outcome)):
        if (given := getattr(request, role)) is not None or added:
            texts[role] = _like(given, {key: side.terms.text for key, side in sides.items()})
    return replace(models, request=replace(request, **texts), table=table.replace(added))


def _like(given: object, models: dict[str, Any]) -> Any:
    """By name if they were given by name."""
    return models if isinstance(given, Mapping) else list(models.values())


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
