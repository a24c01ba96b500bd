"""From the user's arguments to a problem on arrays, with each distinct formula built once."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from mrci.arrays import IntArray
from mrci.core import families
from mrci.core.basis import orthonormalise
from mrci.core.families import Family
from mrci.core.linalg import take_rows
from mrci.core.losses import Loss
from mrci.errors import MrciError, NotEstimableWarning, counted, quoted
from mrci.formula import Response, Table
from mrci.models.base import WorkingModel
from mrci.models.binding import Setting, bind
from mrci.models.family_names import check_range, resolve_family
from mrci.models.outcomes import Draws, OutcomeModel
from mrci.models.sample import Predictors, Sample
from mrci.models.seeds import Seeds
from mrci.parallel import step
from mrci.stages.notices import Notices
from mrci.stages.roles import Link, Request, Roles, Side, any_missing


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

    @property
    def observed_columns(self) -> list[str]:
        table = self.sample.table
        return [name for name in table.names if not table.missing(name).any()]

    @property
    def factor_columns(self) -> set[str]:
        used = [self.predictors, self.balance, self.scale, *(m.predictors for m in self.models)]
        return {name for each in used if each for name in each.design.factor_columns}


def prepare(request: Request, table: Table, options: Options, notices: Notices) -> Problem:
    if not table.n_rows:
        raise MrciError("The data has 0 rows. Check the filter or the file that it came from.")
    roles, positions = _without_gaps(Roles(request, table), options.drop_gaps, notices)
    n, m = roles.table.n_rows, int(roles.complete.sum())
    if not m:
        gappy = [
            c for c in (*roles.response.columns, *roles.incomplete) if roles.table.missing(c).any()
        ]
        extents = "; ".join(f'"{name}" is {roles.extent(name)}' for name in gappy)
        raise MrciError(
            f"There is no complete case among the {counted(n, 'row')}: {extents}. Check how the "
            "file was read, or take a column that is never observed out of the formula."
        )
    adjusting = m < n
    if adjusting:
        roles.check_left_sides()
    builder = _Builder(roles, options, adjusting, notices)
    problem = Problem(
        formula=roles.formula.text,
        response=roles.response,
        predictors=builder.analysis,
        sample=builder.sample,
        positions=positions,
        incomplete=roles.incomplete,
        propensity={key: builder.model(k) for key, k in roles.propensity.items() if adjusting},
        outcome={
            key: OutcomeModel(tuple(map(builder.model, chain)))
            for key, chain in roles.outcome.items()
            if adjusting
        },
        balance=builder.predictors(roles.balance, warn=False)
        if roles.balance and adjusting
        else None,
        scale=builder.predictors(roles.scale) if roles.scale else None,
        options=options,
    )
    check_enough_cases(problem, problem.sample, "The data has")
    _describe(problem, roles, notices)
    return problem


def _without_gaps(roles: Roles, drop: bool, notices: Notices) -> tuple[Roles, IntArray]:
    gaps = roles.gaps()
    if not gaps:
        return roles, np.arange(roles.table.n_rows)
    columns = list(dict.fromkeys(column for _, column in gaps))
    dropped, n = any_missing(roles.table, columns), roles.table.n_rows
    if not drop or dropped.all():
        who, column = gaps[0]
        others = f" Also with gaps: {quoted(columns[1:])}." if columns[1:] else ""
        way_out = (
            f', or pass missing="drop" to analyse the other {counted((~dropped).sum(), "row")}.'
        )
        way_out = ", or leave it out." if dropped.all() else way_out
        if column in roles.incomplete:
            way_out += (
                " To keep those rows, use it in no working model's right side and give it an "
                "outcome model of its own (see mrci.chain)."
            )
        raise MrciError(
            f'{who} uses "{column}", which is {roles.extent(column)}.{others}\nFill it in{way_out}'
        )
    notices.note(
        f"Dropped {dropped.sum():,} of {counted(n, 'row')} with gaps in {quoted(columns)} "
        '(missing="drop"). The results describe the other rows.'
    )
    return Roles(roles.request, roles.table.drop_rows(dropped)), np.flatnonzero(~dropped)


class _Builder:
    def __init__(self, roles: Roles, options: Options, adjusting: bool, notices: Notices) -> None:
        self._roles, self._options, self._notices = roles, options, notices
        self._built: dict[Hashable, Predictors] = {}
        sides = [roles.scale]
        if adjusting:
            sides += [roles.balance, *(side for link in roles.links for side in link.sides)]
        columns = [*roles.response.columns, *roles.terms.columns]
        columns += [name for side in sides if side for name in side.terms.columns]
        columns += [] if roles.request.by is None else [roles.request.by]
        self._sides = [side for side in sides if side]
        y = roles.response.values(roles.table)
        self._check_response(y[~roles.response_missing])
        table = roles.table.select(list(dict.fromkeys(columns)))
        self.sample = Sample(np.arange(table.n_rows), y, roles.complete, table)
        self.analysis = self.predictors(Side(roles.formula.label, roles.terms))

    def _check_response(self, observed: np.ndarray) -> None:
        response, family = self._roles.response, self._options.family
        levels = response.levels
        if levels and len(levels) == 1:
            raise MrciError(
                f'The response "{response.name}" is "{levels[0]}" wherever it is observed, so '
                "there is nothing to model. Check the filter that made this data."
            )
        binary = isinstance(family, families.Binomial)
        if (
            levels
            and not isinstance(levels[0], bool | np.bool_)
            and (len(levels) != 2 or not binary)
        ):
            way_out = (
                'Pass family="binomial".'
                if len(levels) == 2
                else f'Model one level, as in I({response.name} == "{levels[-1]}") with '
                'family="binomial", or convert it to numbers.'
            )
            raise MrciError(
                f'The response "{response.name}" holds labels ({quoted(levels)}). {way_out}'
            )
        check_range(family, observed, "The analysis", response.name)
        if levels and len(levels) == 2 and not isinstance(levels[0], bool | np.bool_):
            self._notices.note(
                f'The event is {response.name} = "{levels[1]}", against "{levels[0]}".'
            )

    def predictors(self, side: Side, warn: bool = True) -> Predictors:
        if side.terms.key in self._built:
            return self._built[side.terms.key]
        step("Building the designs")
        design, matrix = side.terms.learn(self.sample.table)
        x = matrix.values
        if not matrix.observed.all():
            x = take_rows(x, np.flatnonzero(matrix.observed))
        if len(x) < x.shape[1]:
            raise _too_few(side.label, x.shape[1], self.sample, "The data has")
        if not x.any():
            raise MrciError(f"{side.label} has nothing to estimate. Add a term or the intercept.")
        basis = orthonormalise(x, design.has_intercept)
        dropped = [name for name, gone in zip(design.names, basis.dropped, strict=True) if gone]
        if dropped and warn:
            self._notices.warn(
                f"{side.label} cannot estimate {quoted(dropped)}: constant, or collinear with "
                "earlier terms. It is fitted without.",
                NotEstimableWarning,
            )
        predictors = Predictors(design, basis, matrix.offset is not None)
        self.sample.provide(predictors, matrix)
        self._built[side.terms.key] = predictors
        return predictors

    def model(self, link: Link) -> WorkingModel:
        target, family = link.target, None
        predictors = self.predictors(link.side)
        is_factor = False
        if target.is_indicator:
            family = resolve_family("binomial", None)
            if self._roles.uses_defaults:
                predictors = predictors.without_offset
        elif target.is_response:
            family = self._options.family
        else:
            designs = [
                self.predictors(s, warn=False).design
                for s in self._sides
                if target.name in s.terms.columns
            ]
            is_factor = self.sample.table.column(target.name).levels is not None or any(
                target.name in design.factor_columns for design in [self.analysis.design, *designs]
            )
        values = target.values(self.sample)
        scale = self.predictors(link.scale) if link.scale else None
        formula = link.formula.text + (f"; scale {link.spec.scale}" if link.scale else "")
        observed = values[~np.isnan(values)]
        setting = Setting(
            link.side.label, formula, target, predictors, scale, observed, is_factor, family
        )
        return bind(link.spec, setting, self._options.seeds)


def check_enough_cases(problem: Problem, sample: Sample, where: str) -> None:
    """Raise if a model has more terms than `sample` has complete cases."""
    m = int(sample.complete.sum())
    if m < problem.predictors.rank:
        raise _too_few("The formula", problem.predictors.rank, sample, where)
    for model in problem.models:
        if not model.target.is_indicator and m <= model.predictors.rank:
            raise _too_few(model.label, model.predictors.rank, sample, where)


def _too_few(who: str, terms: int, sample: Sample, where: str) -> MrciError:
    return MrciError(
        f"{where} {counted(sample.complete.sum(), 'complete case')} among "
        f"{counted(len(sample), 'row')}. {who} has {counted(terms, 'coefficient')} and needs "
        "more complete cases than that. Use fewer terms, or more rows."
    )


def _describe(problem: Problem, roles: Roles, notices: Notices) -> None:
    if problem.sample.complete.all():
        notices.note("Nothing is missing, so no working model is fitted and all weights are equal.")
    elif not problem.adjusts:
        notices.note(
            "With no working models this is a complete-case analysis: it leaves out "
            f"{counted((~problem.sample.complete).sum(), 'incomplete row')} and adjusts for "
            "nothing."
        )
    elif roles.uses_defaults:
        notices.note(
            "The working models are the defaults, built from the formula's own columns. List your "
            "own in propensity= and outcome= to use other columns."
        )
    if problem.incomplete and problem.adjusts:
        gappy = [
            *problem.incomplete,
            *(c for c in roles.response.columns if roles.table.missing(c).any()),
        ]
        notices.note(
            "This assumes that whether a row is complete depends on none of the incomplete "
            f"columns: {quoted(gappy, most=50)}."
        )
