"""An analysis on arrays: the units, the formula's design, the selections and the options."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mrci.arrays import IntArray
from mrci.core.quantile import typical_deviation
from mrci.core.sampling import Sampling
from mrci.core.tracing import Traced
from mrci.errors import MrciError, counted
from mrci.formula import Response
from mrci.inputs.layout import Layout
from mrci.inputs.options import Options
from mrci.inputs.units import Units
from mrci.models.base import WorkingModel
from mrci.models.fitter import Fits, Fitter
from mrci.models.predictors import Predictors
from mrci.models.sample import RESPONSE, Sample
from mrci.models.targets import Arm
from mrci.planning.plan import Plan
from mrci.selection.forward import WeightRules, final_weights, forward
from mrci.thresholds import THRESHOLDS


@dataclass(frozen=True)
class Problem:
    formula: str
    layout: Layout
    units: Units
    sample: Sample  # Of the units.
    rows: Sample  # Of the data's own rows, which without visits are the units.
    positions: IntArray  # Of those rows in the data as given.
    sampling: Sampling
    predictors: Predictors
    scale: Predictors | None
    plan: Plan
    incomplete: tuple[str, ...]  # The formula's covariates with gaps.
    options: Options
    centre_plan: Plan | None = None  # For an interval's coefficients, if they have their own.

    @cached_property
    def for_centre(self) -> Problem:
        return replace(self, plan=self.centre_plan, centre_plan=None) if self.centre_plan else self

    @property
    def response(self) -> Response:
        return self.layout.response

    @property
    def unit(self) -> str:
        return "subject" if self.layout.schedule else "row"

    def rows_of(self, sample: Sample) -> Sample:
        """The data's own rows that belong to these units."""
        if self.rows is self.sample:
            return sample
        return self.rows.where(np.isin(self.units.of_row, sample.ids))

    def count_kept(self, sample: Sample) -> int:
        """The rows of the equation."""
        return sum(sample.count(branch.kept) for branch in self.plan.branches)

    @cached_property
    def response_rounding(self) -> float:
        """More than the rounding error of any fit to the response, whatever its outliers."""
        y = self.rows.column(RESPONSE)[self.rows.has([RESPONSE])]
        return float(1e-12 * typical_deviation(y) + 1e-14 * abs(np.median(y)))

    @property
    def _designs(self) -> list[Predictors]:
        used = [self.predictors, self.scale, *self.plan.balance.values()]
        return [*filter(None, used), *(model.predictors for model in self.plan.models)]

    @cached_property
    def factor_columns(self) -> frozenset[str]:
        return frozenset(name for each in self._designs for name in each.design.factor_columns)

    @cached_property
    def rules(self) -> WeightRules:
        rounding = max(each.basis.rounding for each in self._designs)
        redundant = max(THRESHOLDS.redundant, THRESHOLDS.rounding_margin * rounding)
        redundant = min(redundant, THRESHOLDS.never_redundant)
        return WeightRules(self.options.taper, len(self.sample), redundant)

    def fitter(
        self,
        sample: Sample,
        fits: Fits,
        start: Fits | None = None,
        traced: bool = False,
    ) -> Fitter:
        plan = self.plan
        make = partial(Fitter, history=plan.history, law=plan.law, priors=plan.priors)
        return make(sample, fits, reweigh=self._weights_for, start=start, traced=traced)

    def _weights_for(self, fitter: Fitter, model: WorkingModel) -> Traced | None:
        """A confounder's gaps may depend on the arm, so the rows that have it need weighting."""
        if not isinstance(model.target, Arm) or model.target.rows is None:
            return None
        path = self.plan.branches[0].path
        before = path[: [selection.is_arm for selection in path].index(True)]
        weighted = forward(self.plan, before, fitter, replace(self.rules, keeps_means=False))
        return final_weights(weighted, fitter.weights, model.target.rows)


def check_enough_cases(problem: Problem, sample: Sample, where: str) -> None:
    """Raise if the formula or a model has more terms than `sample` has cases to fit it on."""
    branches, n = problem.plan.branches, len(sample)
    counts = [sample.count(branch.kept) for branch in branches]
    if len(branches) > 1 and not all(counts):
        empty = branches[counts.index(0)]
        raise MrciError(
            f'{where} no complete case with {empty.label}, so nothing shows what "'
            f'{problem.response.name}" would be there. Leave those rows out, or merge them with '
            "others."
        )
    if sum(counts) < problem.predictors.rank:
        raise too_few("The formula", problem.predictors.rank, sum(counts), n, where, problem.unit)
    for model in problem.plan.models:
        m, rank = sample.count(model.target.rows), model.predictors.rank
        if not model.target.selects and m <= rank - (model.mean_only or rank == 1):
            error = too_few(model.label, rank, m, n, where, problem.unit)
            raise MrciError(f"{_thin_visit(problem, counts, rank)}{error}")


def _thin_visit(problem: Problem, counts: list[int], rank: int) -> str:
    """A stray label in the visit column makes a visit of its own, which no model can serve."""
    fewest = min(counts)
    if not problem.layout.schedule or not fewest <= rank < max(counts):
        return ""
    return (
        f"{counted(fewest, 'subject')} can be analysed with "
        f"{problem.plan.branches[counts.index(fewest)].label}, against up to {max(counts):,} "
        "elsewhere. If that is a slip or an unscheduled visit, recode those rows or drop them.\n"
    )


def too_few(
    who: str, terms: int, m: int, n: int, where: str = "The data has", unit: str = "row"
) -> MrciError:
    return MrciError(
        f"{where} {counted(m, 'complete case')} among {counted(n, unit)}. {who} has "
        f"{counted(terms, 'coefficient')} and needs more complete cases than that. Use fewer "
        f"terms, or more {unit}s{', or merge a thin visit with another' * (unit == 'subject')}."
    )
