"""An analysis on arrays: the rows, the designs, the working models and the options."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mrci.arrays import IntArray
from mrci.core.families import Family
from mrci.core.losses import Loss
from mrci.errors import MrciError, counted
from mrci.formula import Response
from mrci.models.base import WorkingModel
from mrci.models.outcomes import Draws, OutcomeModel
from mrci.models.sample import Predictors, Sample
from mrci.models.seeds import Seeds


@dataclass(frozen=True)
class Options:
    """The checked arguments that `regress` and `conformal` share."""

    family: Family
    loss: Loss
    seeds: Seeds
    se: str | None
    n_boot: int
    draws: Draws | None
    drop_gaps: bool
    relax: bool
    n_jobs: int | None
    progress: bool | str


@dataclass(frozen=True)
class Problem:
    formula: str
    response: Response
    predictors: Predictors
    sample: Sample
    positions: IntArray  # Of the sample's rows in the data as given.
    incomplete: tuple[str, ...]  # The formula's covariates with gaps.
    propensity: dict[str, WorkingModel]
    outcome: dict[str, OutcomeModel]
    balance: Predictors | None
    scale: Predictors | None
    options: Options

    @property
    def keyed_models(self) -> list[tuple[str, WorkingModel]]:
        """Every propensity model, then every link of every outcome model."""
        links = ((key, link) for key, chain in self.outcome.items() for link in chain.links)
        return [*self.propensity.items(), *links]

    @property
    def models(self) -> list[WorkingModel]:
        return [model for _, model in self.keyed_models]

    @property
    def adjusts(self) -> bool:
        """False for a complete-case analysis, and when nothing is missing."""
        return bool(self.propensity or self.outcome or self.balance)

    @cached_property
    def response_rounding(self) -> float:
        """More than the rounding error of any fit to the response."""
        return float(1e-12 * np.nanstd(self.sample.y) + 1e-14 * abs(np.nanmean(self.sample.y)))

    @property
    def observed_columns(self) -> list[str]:
        table = self.sample.table
        return [name for name in table.names if not table.missing(name).any()]

    @property
    def factor_columns(self) -> set[str]:
        used = [self.predictors, self.balance, self.scale, *(m.predictors for m in self.models)]
        return {name for each in used if each for name in each.design.factor_columns}


def check_enough_cases(problem: Problem, sample: Sample, where: str) -> None:
    """Raise if a model has more terms than `sample` has complete cases."""
    m = int(sample.complete.sum())
    if m < problem.predictors.rank:
        raise too_few("The formula", problem.predictors.rank, sample, where)
    for model in problem.models:
        if not model.target.is_indicator and m <= model.predictors.rank:
            raise too_few(model.label, model.predictors.rank, sample, where)


def too_few(who: str, terms: int, sample: Sample, where: str) -> MrciError:
    return MrciError(
        f"{where} {counted(sample.complete.sum(), 'complete case')} among "
        f"{counted(len(sample), 'row')}. {who} has {counted(terms, 'coefficient')} and needs "
        "more complete cases than that. Use fewer terms, or more rows."
    )
