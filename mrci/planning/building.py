"""Builds each distinct design once, and the working models on them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from mrci.arrays import FloatArray
from mrci.core import families
from mrci.core.basis import orthonormalise
from mrci.core.families import Family
from mrci.core.levels import OfLevels
from mrci.core.linalg import take_rows
from mrci.core.sampling import Sampling
from mrci.equations.levels import LevelsEquation, ResponseLevels
from mrci.equations.negative_binomial import NegativeBinomialEquation
from mrci.errors import DataWarning, MrciError, NotEstimableWarning, quoted
from mrci.formula import Response
from mrci.formula.design.as_factors import with_factors
from mrci.formula.design.response import are_ascending
from mrci.inputs.options import Options
from mrci.inputs.request import RightSide, WorkingFormula
from mrci.inputs.roles import Roles
from mrci.models.base import WorkingModel
from mrci.models.binding import Setting, bind, check_terms
from mrci.models.family_names import check_range, resolve_family
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample, View
from mrci.models.specs import Glm
from mrci.models.targets import Arm, Kept, Target
from mrci.notices import Notices, without_formula
from mrci.parallel import step
from mrci.planning.problem import too_few
from mrci.planning.response_levels import read_levels, require_counts


class Builder:
    def __init__(
        self,
        roles: Roles,
        sample: Sample,
        every_visit: Sample,
        sampling: Sampling,
        options: Options,
        notices: Notices,
    ) -> None:
        """The formula and `scale` learn their levels and knots from `every_visit` of every unit."""
        self._roles, self.options, self._notices = roles, options, notices
        self.sample, self._clusters = sample, sampling.cluster if sampling.is_clustered else None
        self._built: dict[Hashable, Predictors] = {}
        self._codes: set[str] = set()  # Columns of numbers that only name a nominal response.
        self.analysis = self.predictors(RightSide(roles.formula.label, roles.terms), on=every_visit)
        self.scale = self.predictors(roles.scale, on=every_visit) if roles.scale else None
        self.levels: ResponseLevels | None = None
        if isinstance(equation := options.equation, LevelsEquation):
            check_terms(equation.model, self.analysis, roles.formula.label)
            y = roles.response.values(roles.table)
            self.levels = read_levels(roles.response, y, equation, notices)
            self.options = replace(options, equation=equation.with_levels(self.levels))
            self._codes = set() if equation.model.is_ordered else self._copies_of_response()

    def _copies_of_response(self) -> set[str]:
        """Its own column and its value at each visit, where those are numbers."""
        table, own = self.sample.table, self._roles.response.source
        prefix, given = f"{self._roles.response.name}[", self._roles.table
        copies = (c for c in table.names if c == own or (c.startswith(prefix) and c not in given))
        return {name for name in copies if table.unchecked(name).levels is None}

    def predictors(
        self, side: RightSide, view: View = (), warn: bool = True, on: Sample | None = None
    ) -> Predictors:
        side = replace(side, terms=with_factors(side.terms, self._codes))
        rows = self.sample.view(view) if on is None else on
        shown = tuple(pair for pair in view if pair[0] in side.terms.columns)
        key = side.terms.key, shown, on is None or on is self.sample
        if key in self._built:
            return self._built[key]
        step("Building the designs")
        design, matrix = side.terms.learn(rows.table)
        for caution in design.cautions if not shown else ():
            self._notices.warn(caution, DataWarning)
        x = matrix.values
        if not matrix.observed.all():
            x = take_rows(x, np.flatnonzero(matrix.observed))
        if len(x) < x.shape[1]:
            raise too_few(side.label, x.shape[1], int(self._roles.complete.sum()), len(rows))
        if not (x[0].any() or x.any()):
            raise MrciError(f"{side.label} has nothing to estimate. Add a term or the intercept.")
        basis = orthonormalise(x, design.has_intercept)
        if basis.dropped.any() and not matrix.observed.all():
            # A level that only incomplete rows have is unknown, and must not pass for another.
            partial = design.build(rows.table, whole_rows=False).values[~matrix.observed]
            if len(more := partial[basis.shows_more(partial)]):
                more = np.where(np.isnan(more), x.mean(axis=0), more)
                basis = orthonormalise(np.vstack([x, more]), design.has_intercept)
        dropped = [name for name, gone in zip(design.names, basis.dropped, strict=True) if gone]
        if dropped and warn:
            self._notices.warn(
                f"{without_formula(side.label)} cannot estimate {quoted(dropped)}: constant, or "
                "collinear with earlier terms. It is fitted without.",
                NotEstimableWarning,
            )
        predictors = self._built[key] = Predictors(design, basis, matrix.offset is not None)
        (rows if shown or on is not None else self.sample).provide(predictors, matrix)
        return predictors

    @property
    def response_family(self) -> Family:
        """An outcome model's default: that of the analysis, with a link that keeps to its range."""
        family, roles = self.options.family, self._roles
        if family.keeps_range or (roles.uses_defaults and not roles.stepwise):
            return family
        return replace(family, link=family.default_link())

    def _check_offset(self, link: WorkingFormula, own: Predictors) -> None:
        columns = self.analysis.design.offset_sources
        if columns and not (own.has_offset or link.is_derived) and columns.isdisjoint(own.columns):
            self._notices.warn(
                f"{without_formula(link.side.label)} does not use {quoted(sorted(columns))}, so it "
                "is hardly right: it does not inherit the formula's offset. Add the offset to it, "
                "or for a learner the column.",
                DataWarning,
            )

    def model(
        self,
        link: WorkingFormula,
        target: Target,
        view: View = (),
        mean_only: bool = False,
        family: Family | None = None,
    ) -> WorkingModel:
        whole = predictors = self.predictors(link.side, view, warn=not link.is_derived)
        is_factor = isinstance(target, Arm)
        if isinstance(target, Kept):
            family = resolve_family("binomial", None)
            predictors = whole.without_offset if link.formula is None else whole
        elif target.is_response:
            family = family or self.response_family
            self._check_offset(link, whole)
        elif mean_only:
            family, predictors = resolve_family("gaussian", None), whole.without_offset
        else:
            is_factor = is_factor or self._is_factor(target.name)
        text = link.text + (f"; scale {link.spec.scale}" if link.scale else "")
        values = target.observed(self.sample)
        gaps = np.isnan(values)
        setting = Setting(
            link.side.label,
            text + ", without the offset" * (predictors is not whole),
            target,
            predictors,
            self.predictors(link.scale, view) if link.scale else None,
            values.compress(~gaps) if gaps.any() else values,
            is_factor,
            family,
            view,
            mean_only,
        )
        setting = (
            self._of_response(setting, link) if target.is_response else self._of_column(setting)
        )
        # Where nothing is known yet, a learner has nothing to learn from.
        spec = Glm("") if link.is_derived and not predictors.feature_names else link.spec
        return bind(spec, setting, self.options.seeds, self._clusters)

    def _of_response(self, setting: Setting, link: WorkingFormula) -> Setting:
        response = self._roles.response
        setting = replace(setting, labels=response.levels, has_order=response.has_order)
        if self.levels:
            return replace(setting, is_factor=True, support=self.levels.support)
        # A later model of a joint law needs values of the response, and not its law.
        chains = [] if self._roles.stepwise else self._roles.outcome.values()
        is_drawn = any(link is each for chain in chains for each in chain[:-1])
        has_alpha = isinstance(self.options.equation, NegativeBinomialEquation)
        return replace(setting, is_summed=has_alpha and not is_drawn)

    def _of_column(self, setting: Setting) -> Setting:
        if setting.mean_only or setting.target.name not in self.sample.table:
            return setting
        column = self.sample.table.unchecked(setting.target.name)
        has_order = column.is_ordered or are_ascending(column.levels)
        labels = None if setting.target.selects else column.levels
        return replace(setting, labels=labels, has_order=has_order)

    def _is_factor(self, name: str) -> bool:
        roles = self._roles
        sides = [roles.scale, roles.balance, *(side for link in roles.links for side in link.sides)]
        designs = [
            self.predictors(side, warn=side is not roles.balance).design
            for side in sides
            if side and name in side.terms.columns
        ]
        return self.sample.table.column(name).levels is not None or any(
            name in design.factor_columns for design in [self.analysis.design, *designs]
        )


def check_response(
    response: Response, observed: FloatArray, family: Family, notices: Notices
) -> None:
    name, levels = response.name, response.levels or ()
    for caution in response.cautions:
        notices.warn(caution, DataWarning)
    if isinstance(family, OfLevels):  # `read_levels` checks these.
        return
    labels = () if levels and isinstance(levels[0], bool | np.bool_) else levels
    if len(labels) > 1 and (len(labels) > 2 or not isinstance(family, families.Binomial)):
        way_out = 'Pass family="binomial".'
        if len(labels) > 2:
            way_out = (
                'Pass family="ordinal" if they have an order, or family="multinomial" if not. Or '
                f'model one level, as in I({name} == "{labels[-1]}") with family="binomial".'
            )
        raise MrciError(f'The response "{name}" holds labels ({quoted(labels)}). {way_out}')
    check_range(family, observed, "The analysis", name)
    if isinstance(family, families.NegativeBinomial) and family.alpha is None:
        require_counts(name, observed)
    mean = np.full_like(observed, observed.mean())
    if len(labels) == 1 or family.at_boundary(observed, mean).all():
        only = f'"{labels[0]}"' if labels else f"{observed[0]:g}"
        raise MrciError(
            f'The response "{name}" is {only} wherever it is observed, so there is nothing to '
            "model. Check the filter that made this data."
        )
    if labels:
        notices.note(f'The event is {name} = "{labels[1]}", against "{labels[0]}".')
