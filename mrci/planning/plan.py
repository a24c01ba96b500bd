"""The plan: selections, each after the one that it draws on, and their working models."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

from mrci.models.base import WorkingModel
from mrci.models.cell_law import CellLaw
from mrci.models.predictors import Predictors
from mrci.models.sample import Subset
from mrci.outcomes.base import OutcomeModel
from mrci.selection.selection import Branch, Selection


@dataclass(frozen=True)
class Shown:
    """One line of the table of working models."""

    key: str
    selection: Selection
    models: Mapping[str, WorkingModel]  # By their keys in the result.

    @property
    def first(self) -> WorkingModel:
        return next(iter(self.models.values()))


@dataclass(frozen=True)
class Plan:
    selections: tuple[Selection, ...]
    branches: tuple[Branch, ...]
    propensity: Mapping[Subset, Mapping[str, WorkingModel]] = field(default_factory=dict)
    balance: Mapping[Subset, Predictors] = field(default_factory=dict)
    outcome: Mapping[str, OutcomeModel] = field(default_factory=dict)
    history: tuple[WorkingModel, ...] = ()  # Each fills a missed visit, for later models to use.
    shown: tuple[Shown, ...] = ()
    # For small selections: the share of the weights that is 1 / π rather than balanced.
    ease: Mapping[Subset, float] = field(default_factory=dict)
    priors: Mapping[WorkingModel, float] = field(default_factory=dict)  # Of penalised models.
    # With scattered gaps: the law that fills them, and the selections that run side by side.
    law: CellLaw | None = None
    beside: tuple[Selection, ...] = ()

    @property
    def losing(self) -> list[Selection]:
        return [selection for selection in self.selections if selection.loses]

    @property
    def models(self) -> list[WorkingModel]:
        groups = [self.history, *(each.values() for each in self.propensity.values())]
        groups += [each.models for each in self.outcome.values()]
        return list(dict.fromkeys(model for group in groups for model in group))

    @property
    def adjusts(self) -> bool:
        """False for a complete-case analysis, and when nothing is missing."""
        return bool(any(self.propensity.values()) or self.outcome or self.balance or self.law)
