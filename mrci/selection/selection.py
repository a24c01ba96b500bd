"""A selection, and the branches that string selections together."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from mrci.formula import Terms
from mrci.models.base import WorkingModel
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample, Subset, View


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
    # For a kind that makes its weights in its own way: called as `forward.calibrate` is.
    own_weights: Callable[..., Any] | None = None

    @property
    def at_risk(self) -> Subset | None:
        return self.kept.within


@dataclass(frozen=True, eq=False)
class Branch:
    """One part of the equation: all of it, or an arm's, a visit's, or an arm's at a visit."""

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


class SelectionModels(Protocol):
    """What the weights are fitted to besides the outcome models, by the units that are kept."""

    @property
    def propensity(self) -> Mapping[Subset, Mapping[str, WorkingModel]]: ...

    @property
    def ease(self) -> Mapping[Subset, float]: ...

    @property
    def balance(self) -> Mapping[Subset, Predictors]: ...
