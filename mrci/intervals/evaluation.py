"""Coverage, length and interval score on test units, some of which may have gaps."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from mrci.arrays import BoolArray, FloatArray, IntArray
from mrci.core.intervals import bound_score, interval_score
from mrci.core.weights import effective_size
from mrci.errors import DataWarning, MrciError, counted, quoted, warn
from mrci.formula import Table
from mrci.inputs.named_columns import cautions_about
from mrci.inputs.sampling import read_test_design
from mrci.inputs.units import Units
from mrci.inputs.visit_order import read_visits
from mrci.intervals.held_out_weights import HeldOutWeights
from mrci.intervals.scores import Side
from mrci.models.sample import ARM, RESPONSE, Sample, Subset
from mrci.planning.plan import Plan
from mrci.planning.problem import Problem
from mrci.selection.selection import Branch, Known, Selection

_Z = float(special.ndtri(0.975))


@dataclass(frozen=True)
class Performance:
    n: int
    coverage: float = np.nan
    coverage_se: float = np.nan
    coverage_complete: float = np.nan
    length: float = np.nan
    interval_score: float = np.nan
    coverage_low: float = np.nan
    coverage_high: float = np.nan


def on_test_data(problem: Problem, table: Table) -> tuple[Problem, Sample, Units]:
    """The test data's units, with their weights and clusters if it has those columns."""
    layout, schedule = problem.layout, problem.layout.schedule
    table.require(
        [*problem.response.columns, *problem.incomplete, *layout.branch_columns], "evaluate"
    )
    for name in dict.fromkeys([*problem.response.columns, *problem.predictors.columns]):
        if name in table and (caution := table.unchecked(name).caution):
            warn(caution, DataWarning)
    named = problem.sampling.columns
    visits = read_visits(table, schedule.subject, schedule.column) if schedule else None
    units = layout.units(table)
    if not (units.rows.n_rows and Sample.of(units.rows).has([RESPONSE]).any()):
        raise MrciError(
            f"The test data has no complete case among its {counted(table.n_rows, 'row')}, so "
            "there is nothing to measure coverage on. Use predict for intervals alone."
        )
    design = read_test_design(table, named, visits)
    of_visits = {"subject": schedule.subject, "visit": schedule.column} if schedule else {}
    for caution in cautions_about(table, {**design.sampling.columns, **of_visits}):
        warn(caution, DataWarning)
    if "weights" in named and named["weights"] not in table:
        warn(
            f'The test data has no "{named["weights"]}", so its rows count equally. If they are a '
            "simple random sample of the population, add that column with a 1 in every row.",
            DataWarning,
        )
    units = units.where(design.weights[units.first_rows] > 0)
    sampling, weights = design.of_units(units.first_rows)
    # Beyond the fit's own units, so that a learner takes none of these for one of them.
    first = len(problem.sample)
    clusters = np.concatenate([np.zeros(first, dtype=np.intp), sampling.cluster])
    sample = Sample.of(units.table, weights)
    sample.ids = sample.ids + first
    return replace(problem, sampling=replace(sampling, cluster=clusters)), sample, units


def require_one_group_each(codes: IntArray, units: Units, by: str | None) -> None:
    if ((codes[units.row_at] != codes[units.first_rows]) & (units.row_at >= 0)).any():
        raise MrciError(
            f'by="{by}" changes between a subject\'s visits. Use a column that does not.'
        )


def complete_in(problem: Problem, branch: Branch) -> Subset:
    """The units with the branch's response and covariates, whatever else they lack."""
    view = dict(branch.view)
    arm = next((each.kept.equals for each in branch.path if each.is_arm), None)
    needed = [view.get(name, name) for name in problem.predictors.columns]
    return Subset(has_all=(branch.response, *needed), equals=arm)


def unadjusted(problem: Problem, branch: Branch) -> tuple[Problem, Branch]:
    """The same branch as one selection with no working models."""
    path = (Selection("", complete_in(problem, branch), Known(())),)
    branch = replace(branch, path=path, population=None)
    return replace(problem, plan=Plan(path, (branch,))), branch


def can_adjust(problem: Problem, branch: Branch, sample: Sample) -> bool:
    """Whether working models weight these incomplete test units. Raises if they lack columns."""
    plan = problem.plan
    if not plan.adjusts:
        count = (~sample.mask(complete_in(problem, branch))).sum()
        warn(
            f"{counted(count, 'test row')} {'is' if count == 1 else 'are'} incomplete, and the fit "
            "has no working model to adjust for that. The figures are the complete cases'.",
            DataWarning,
        )
        return False
    if not sample.mask(branch.population).any():
        warn(
            f"No test row is treated, so none can be weighted to stand for the treated. The "
            f"figures for {branch.label} are its own complete cases'.",
            DataWarning,
        )
        return False
    for selection in branch.path:
        models = [*plan.propensity.get(selection.kept, {}).values()]
        models += [line.first for line in plan.shown if line.selection is selection]
        needs = [(model.label, model.columns) for model in models]
        if balance := plan.balance.get(selection.kept):
            needs.append(("balance=", balance.columns))
        for who, columns in needs:
            own = [dict(selection.known.view).get(name, name) for name in columns]
            if absent := [
                c for c, name in zip(columns, own, strict=True) if name not in sample.table
            ]:
                lacking = (
                    "rows in other arms or with gaps" if selection.is_arm else "incomplete rows"
                )
                raise MrciError(
                    f"{who} needs {quoted(absent)} to adjust for {lacking}, but the test data has "
                    "no such column. Add the columns that the working models use."
                )
            for name in set(own) - {*selection.columns, RESPONSE, ARM} - _filled(plan):
                if (gaps := sample.mask(selection.at_risk) & ~sample.has([name])).any():
                    raise MrciError(
                        f'{who} needs "{name}" to adjust for incomplete test rows, but it is '
                        f"missing in {counted(gaps.sum(), 'row')}. Fill it in, or remove them."
                    )
    new = [s for s in branch.path if not s.loses and not s.is_arm]
    if lost := [s.label for s in new if (sample.mask(s.at_risk) & ~sample.mask(s.kept)).any()]:
        warn(
            f"The test data has gaps at {quoted(lost)}, where the fit had none and so has no "
            "working model. They are taken to be completely at random.",
            DataWarning,
        )
    was_complete = problem.rows.has([RESPONSE]).all() and not problem.layout.branch_columns
    if was_complete and (gaps := ~sample.has([branch.response])).any():
        raise MrciError(
            f'A fit to a complete response needs "{problem.response.name}" to adjust for '
            f"incomplete test rows, but it is missing in {counted(gaps.sum(), 'row')}. Fill it "
            "in, or remove them."
        )
    return True


def _filled(plan: Plan) -> set[str]:
    return {model.target.name for model in plan.history}


@dataclass(frozen=True)
class Verdicts:
    """For each test unit. Those without a response have only a length."""

    covered: BoolArray
    lengths: FloatArray  # Of an interval, or a set's number of classes.
    losses: FloatArray  # The interval score.

    @classmethod
    def of_bounds(cls, y: FloatArray, bounds: FloatArray, alpha: float, side: Side) -> Verdicts:
        lower, upper = bounds
        with np.errstate(invalid="ignore"):
            if side.lower and side.upper:
                losses = interval_score(y, lower, upper, alpha)
            else:
                losses = bound_score(y - lower if side.lower else upper - y, alpha)
            return cls((lower <= y) & (y <= upper), upper - lower, losses)


def performance(
    weighted_rows: HeldOutWeights,
    complete: BoolArray,
    verdicts: Verdicts,
    among: BoolArray | None = None,
) -> Performance:
    """The `complete` units have a response and an answer. `among` is a class of the response."""
    weights, kept = weighted_rows.weights, weighted_rows.kept
    sample, covered, lengths = weighted_rows.weighting.sample, verdicts.covered, verdicts.lengths
    share: FloatArray | float = 1.0
    if among is not None:
        if not weights[among[kept]].any():
            return Performance(int(among.sum()))
        share = among[kept] / weights[among[kept]].sum()
        weights, complete = weights * share, complete & among
    coverage = _mean(covered[kept], weights)
    # A length needs no response, so it needs the weights only when a covariate has gaps.
    aims = [
        each.selection.target for each in weighted_rows.weighting.weighted if each.selection.target
    ]
    target = sample.mask(aims[0] if aims else None)
    known = among is None and not np.isnan(lengths[target]).any()
    variance = weighted_rows.variance((covered[kept] - coverage) * share)
    spread = coverage * (1 - coverage)
    # One cluster has no variance between clusters, so its own rows are taken as the units.
    is_flat = spread < 1e-12 or variance < 1e-12 * spread
    low, high = _wilson(coverage, effective_size(weights) if is_flat else spread / variance)
    return Performance(
        n=len(sample) if among is None else int(among.sum()),
        coverage=coverage,
        coverage_se=(high - low) / (2 * _Z) if is_flat else float(np.sqrt(variance)),
        coverage_complete=float(covered[complete].mean()),
        length=_mean(lengths[target], sample.weights[target])
        if known
        else _mean(lengths[kept], weights),
        interval_score=_mean(verdicts.losses[kept], weights),
        coverage_low=low,
        coverage_high=high,
    )


def _wilson(share: float, n: float) -> tuple[float, float]:
    pull = _Z**2 / n
    centre = (share + pull / 2) / (1 + pull)
    margin = np.sqrt(pull * max(share * (1 - share), 0) + pull**2 / 4) / (1 + pull)
    return max(float(centre - margin), 0.0), min(float(centre + margin), 1.0)


def _mean(values: np.ndarray, weights: FloatArray) -> float:
    weights = weights / weights.max()  # Equal weights then give the plain mean, to the last bit.
    return float(np.average(values[weights > 0], weights=weights[weights > 0]))
