"""The arguments that name columns, and the working formulas read from them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from mrci.formula import Formula, Namespace, Terms
from mrci.models.specs import Glm, Learner


@dataclass(frozen=True)
class Request:
    """The arguments that name columns, as the user gave them."""

    formula: object
    namespace: Namespace
    propensity: object = None
    outcome: object = None
    balance: object = None
    treatment: object = None
    order: str | Sequence[str] | None = None
    subject: str | None = None
    visit: str | None = None
    design: Mapping[str, str] = field(default_factory=dict)  # weights, strata, cluster and fpc
    scale: object = None
    by: str | None = None

    @property
    def uses_defaults(self) -> bool:
        return all(given is None for given in (self.propensity, self.outcome, self.balance))

    @property
    def asks_for_selections(self) -> bool:
        return self.order not in (None, "joint") or (self.treatment, self.visit) != (None, None)


@dataclass(frozen=True)
class RightSide:
    """A right side, and how messages name it."""

    label: str
    terms: Terms


@dataclass(frozen=True)
class WorkingFormula:
    """One working formula. `column` is the one that its left side names, if it names any."""

    spec: Glm | Learner
    text: str
    side: RightSide
    scale: RightSide | None
    column: str | None = None
    of_response: bool = False
    formula: Formula | None = None
    is_derived: bool = False

    @property
    def sides(self) -> list[RightSide]:
        return [self.side, self.scale] if self.scale else [self.side]

    def with_terms(self, terms: Terms, where: str = "") -> WorkingFormula:
        side = RightSide(self.side.label + where, terms)
        if terms is self.side.terms:
            return replace(self, side=side)
        return replace(self, side=side, text=terms.text, is_derived=True)
