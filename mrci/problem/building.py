"""Builds the response, each distinct design once, and the working models on them."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from mrci.arrays import FloatArray
from mrci.core import families
from mrci.core.basis import orthonormalise
from mrci.core.families import Family
from mrci.core.linalg import take_rows
from mrci.errors import DataWarning, MrciError, NotEstimableWarning, quoted
from mrci.formula import Response
from mrci.models.base import WorkingModel
from mrci.models.binding import Setting, bind
from mrci.models.family_names import check_range, resolve_family
from mrci.models.sample import Predictors, Sample
from mrci.parallel import step
from mrci.problem.notices import Notices
from mrci.problem.problem import Options, too_few
from mrci.problem.roles import Link, RightSide, Roles


class Builder:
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
        if roles.response.trials(roles.table) is not None:
            raise MrciError(
                f"{roles.formula.label} has counts on its left, which cannot be fitted. Give each "
                "trial its own row."
            )
        for caution in roles.response.cautions:
            notices.warn(caution, DataWarning)
        y = roles.response.values(roles.table)
        _check_response(roles.response, y[~roles.response_missing], options.family, notices)
        table = roles.table.select(list(dict.fromkeys(columns)))
        self.sample = Sample(np.arange(table.n_rows), y, roles.complete, table)
        self.analysis = self.predictors(RightSide(roles.formula.label, roles.terms))

    def predictors(self, side: RightSide, warn: bool = True) -> Predictors:
        if side.terms.key in self._built:
            return self._built[side.terms.key]
        step("Building the designs")
        design, matrix = side.terms.learn(self.sample.table)
        for caution in design.cautions:
            self._notices.warn(caution, DataWarning)
        x = matrix.values
        if not matrix.observed.all():
            x = take_rows(x, np.flatnonzero(matrix.observed))
        if len(x) < x.shape[1]:
            raise too_few(side.label, x.shape[1], self.sample, "The data has")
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
            if not family.keeps_range and not self._roles.uses_defaults:
                family = replace(family, link=family.default_link())
        else:
            designs = [
                self.predictors(s, warn=s is not self._roles.balance).design
                for s in self._sides
                if target.name in s.terms.columns
            ]
            is_factor = self.sample.table.column(target.name).levels is not None or any(
                target.name in design.factor_columns for design in [self.analysis.design, *designs]
            )
        values = target.values(self.sample)
        scale = self.predictors(link.scale) if link.scale else None
        formula = link.formula.text + (f"; scale {link.spec.scale}" if link.scale else "")
        formula += ", without the offset" * (predictors is not self.predictors(link.side))
        observed = values[~np.isnan(values)]
        setting = Setting(
            link.side.label, formula, target, predictors, scale, observed, is_factor, family
        )
        return bind(link.spec, setting, self._options.seeds)


def _check_response(
    response: Response, observed: FloatArray, family: Family, notices: Notices
) -> None:
    name, levels = response.name, response.levels or ()
    labels = () if levels and isinstance(levels[0], bool | np.bool_) else levels
    if len(labels) > 1 and (len(labels) > 2 or not isinstance(family, families.Binomial)):
        way_out = 'Pass family="binomial".'
        if len(labels) > 2:
            way_out = (
                f'Model one level, as in I({name} == "{labels[-1]}") with family="binomial", or '
                "convert it to numbers."
            )
        raise MrciError(f'The response "{name}" holds labels ({quoted(labels)}). {way_out}')
    check_range(family, observed, "The analysis", name)
    mean = np.full_like(observed, observed.mean())
    if len(labels) == 1 or family.at_boundary(observed, mean).all():
        only = f'"{labels[0]}"' if labels else f"{observed[0]:g}"
        raise MrciError(
            f'The response "{name}" is {only} wherever it is observed, so there is nothing to '
            "model. Check the filter that made this data."
        )
    if labels:
        notices.note(f'The event is {name} = "{labels[1]}", against "{labels[0]}".')
