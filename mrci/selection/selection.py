"""A selection, and the plan that strings selections together."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from mrci.formula import Terms
from mrci.models.base import WorkingModel
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample, Subset, View
from mrci.outcomes.joint_nodes import JointLaw


@dataclass(frozen=True)
class Known:
    """What working models may use at a selection."""

    columns: tuple[str, ...]  # By their names in the formulas.
    fixed: tuple[str, ...] = ()  # Set to one value here, as the visit and the arm are.
    view: View = ()
    unasked: tuple[Terms, ...] = ()  # Terms that every model gets, such as earlier responses.
    alongside: Mapping[str, Terms] = field(default_factory=dict)  # For a model that uses a column.
    revealed: tuple[str, ...] = ()  # The columns that earlier selections made known.


@dataclass(frozen=True)
class Wording:
    """How tables, plots and messages speak of a selection."""

    kept: str = "complete"
    lost: str = "incomplete"
    case: str = "complete case"


@dataclass(frozen=True, eq=False)
class Selection:
    """Of the units at risk some are kept, and weighted to stand for them all or for a `target`."""

    label: str
    kept: Subset
    known: Known
    columns: tuple[str, ...] = ()  # The formulas' columns whose gaps it is about.
    reveals: frozenset[str] = frozenset()  # The units' columns that are known from here on.
    wording: Wording = field(default_factory=Wording)
    target: Subset | None = None
    # Among the levels that a propensity model predicts: the kept units', and the target's.
    level: int = 1
    target_level: int = 0
    is_arm: bool = False
    listed: bool = False  # Whether tables show it even if it loses nobody.
    loses: bool = True  # In the data of the fit. If not, it has no working models.

    @property
    def at_risk(self) -> Subset | None:
        return self.kept.within


@dataclass(frozen=True, eq=False)
class Branch:
    """One part of the loss: all of it, or an arm's, a visit's, or an arm's at a visit."""

    path: tuple[Selection, ...]
    response: str  # The units' column that holds it.
    view: View = ()
    labels: tuple[tuple[str, object], ...] = ()  # The arm and the visit, by their columns.
    visit: int = 0
    population: Subset | None = None  # Whom it stands for.

    @property
    def kept(self) -> Subset | None:
        return self.path[-1].kept if self.path else None

    @property
    def losing(self) -> list[Selection]:
        return [selection for selection in self.path if selection.loses]

    @property
    def label(self) -> str:
        return ", ".join(f"{column} = {value}" for column, value in self.labels)

    def counted_at(self, kept: Subset) -> Subset | None:
        """Whose expectations count at a selection: before the arm's, only the population's."""
        reached = next(each for each in self.path if each.is_arm or each.kept is kept)
        return None if reached.is_arm else self.population

    def rows(self, sample: Sample) -> Sample:
        """The kept units, with the formula's columns as they are in this branch."""
        return sample.view(self.view).at(self.kept)


@dataclass(frozen=True)
class RegressionStep:
    """Models for what a branch's formula still lacks at a selection, given what is known there."""

    selection: Selection
    response: WorkingModel | None
    columns: Mapping[int, WorkingModel | float]  # By position in the design; a number if constant.

    @property
    def models(self) -> list[WorkingModel]:
        columns = [each for each in self.columns.values() if isinstance(each, WorkingModel)]
        return [self.response, *columns] if self.response else columns

    @property
    def lacks_covariates(self) -> bool:
        return any(isinstance(each, WorkingModel) for each in self.columns.values())

    @property
    def has_law(self) -> bool:
        """Whether only the response is unknown, and its own model applies."""
        return not (self.lacks_covariates or self.response is None or self.response.mean_only)


@dataclass(frozen=True, eq=False)
class SequentialRegressions:
    """An outcome model as regressions, from each branch's last selection back to its first."""

    label: str  # As messages name it.
    expected: Mapping[Branch, list[RegressionStep]]

    @cached_property
    def models(self) -> tuple[WorkingModel, ...]:
        every = (each for path in self.expected.values() for each in reversed(path))
        return tuple(dict.fromkeys(model for each in every for model in each.models))


Outcome = JointLaw | SequentialRegressions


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
    """Selections, each after the one that it draws on, and their working models."""

    selections: tuple[Selection, ...]
    branches: tuple[Branch, ...]
    propensity: Mapping[Subset, Mapping[str, WorkingModel]] = field(default_factory=dict)
    balance: Mapping[Subset, Predictors] = field(default_factory=dict)
    outcome: Mapping[str, Outcome] = field(default_factory=dict)
    history: tuple[WorkingModel, ...] = ()  # Each fills a missed visit, for later models to use.
    shown: tuple[Shown, ...] = ()

    @property
    def losing(self) -> list[Selection]:
        return [selection for selection in self.selections if selection.loses]

    @property
    def models(self) -> list[WorkingModel]:
        return list(dict.fromkeys(self._models()))

    def _models(self) -> Iterator[WorkingModel]:
        yield from self.history
        for models in self.propensity.values():
            yield from models.values()
        for outcome in self.outcome.values():
            yield from outcome.models

    @property
    def adjusts(self) -> bool:
        """False for a complete-case analysis, and when nothing is missing."""
        return bool(any(self.propensity.values()) or self.outcome or self.balance)
