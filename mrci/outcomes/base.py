"""What every kind of outcome model must answer, given what is known of each unit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.blocks import Moving
from mrci.core.intervals import Nested
from mrci.core.newton import Optimum
from mrci.core.tracing import Traced
from mrci.equations.base import Equation
from mrci.models.base import WorkingModel
from mrci.models.fitter import Fitter
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample, Subset
from mrci.models.seeds import Draws
from mrci.outcomes.scoring import ExpectedScores, Scoring
from mrci.selection.selection import Branch, Selection

Reach = FloatArray | float  # q: one for all units, or one for each.
Chance = Callable[[Reach], FloatArray]  # F(q) = P(y is in I(x, q)), for each unit.


@dataclass(frozen=True)
class FoldIntervals:
    """Some held-out units, and the nested intervals I(x, q) that were fitted without them."""

    positions: IntArray  # Among all the held-out units.
    fitter: Fitter
    of_rows: Callable[[Sample], Nested]  # For rows that have every covariate.
    # For a sample's expected design, given the positions of its unknown columns.
    at_expected: Callable[[Moving, Collection[int], Sample], Nested]


@dataclass(frozen=True)
class RowFunction:
    """From a design, and the units that its rows belong to, to a value for each row."""

    of: Callable[[Moving, np.ndarray | slice], Traced]
    inputs: Sequence[Traced]  # What else it depends on.
    by_design: bool = False  # Whether it is x times the value that will be averaged.


@dataclass(frozen=True, eq=False)
class OutcomeModel(ABC):
    label: str  # As messages name it.
    predictors: Predictors  # The analysis formula's.
    models: tuple[WorkingModel, ...]
    # Whether q_k counts the kept units' own scores, rather than their chances.
    uses_seen_scores: ClassVar[bool] = False

    @abstractmethod
    def expected_scores(
        self, key: str, scoring: Scoring, at: Traced | None, start: Optimum | None
    ) -> ExpectedScores:
        """E[U(β_k) | known] at each selection. β_k is `at` if this model `needs_pilot`."""

    def needs_pilot(self, equation: Equation) -> bool:
        """Whether β_k has no equation of its own, and must come from an earlier pass."""
        return False

    @abstractmethod
    def chances(
        self, branch: Branch, folds: Sequence[FoldIntervals], trainer: Fitter, draws: Draws | None
    ) -> dict[Subset, Chance]:
        """F(q) given what is known at each selection, by the units that it keeps."""

    @property
    def chances_may_jump(self) -> bool:
        return True

    def mean_scores(self, folds: Sequence[FoldIntervals], draws: Draws | None) -> FloatArray:
        """The mean of each unit's drawn conformity scores. Only a model that can draw has one."""
        raise NotImplementedError

    @abstractmethod
    def expectation(
        self, function: RowFunction, branch: Branch, selection: Selection, fitter: Fitter
    ) -> Iterator[tuple[Moving | None, Traced]]:
        """E[function | known] at a selection, with the expected design if it is taken at that."""

    @abstractmethod
    def lost_responses(
        self, branch: Branch, fitter: Fitter
    ) -> Iterator[tuple[BoolArray, Moving, Traced]]:
        """For each selection: the units that it loses, their expected design and E y."""

    @abstractmethod
    def sandwich_obstacles(self, equation: Equation, sample: Sample) -> Iterator[str | None]:
        """Why the expected scores have no derivative in the sampling weights."""


def joined_chances(n: int, pieces: Callable[[], Iterator[tuple[IntArray, Chance]]]) -> Chance:
    """One function for all n units, from those for some of them."""

    def chance(q: Reach) -> FloatArray:
        found = np.zeros(n)
        for positions, own in pieces():
            found[positions] = own(q if np.ndim(q) == 0 else np.asarray(q)[positions])
        return found

    return chance
