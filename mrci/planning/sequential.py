"""Turns an outcome model into regressions, from each branch's last selection to its first."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from mrci.core import families
from mrci.errors import MrciError
from mrci.formula import Terms
from mrci.inputs.layout import Layout
from mrci.inputs.request import WorkingFormula
from mrci.inputs.roles import Roles
from mrci.models import estimators
from mrci.models.base import WorkingModel
from mrci.models.glms import GlmModel
from mrci.models.levels import LevelsModel
from mrci.models.specs import Glm, Learner
from mrci.models.targets import OFFSET, DesignColumn, FittedValues, OwnColumn, Target
from mrci.notices import Notices
from mrci.outcomes.base import OutcomeModel
from mrci.outcomes.sequential import SequentialRegressions
from mrci.outcomes.sequential_path import RegressionStep
from mrci.planning.building import Builder
from mrci.planning.history import on_link_scale
from mrci.planning.plan import Shown
from mrci.planning.visits import carried_forward
from mrci.selection.selection import Branch, Known, Selection


def known_terms(terms: Terms, known: Known) -> Terms:
    """The terms that are known, and those that come unasked."""
    own = terms.only(known.columns, known.fixed)
    if carried := carried_forward(known).intersection(own.columns):
        # An earlier visit's value may be a term, but it is not this visit's offset.
        own = own.only(set(known.columns) - carried, known.fixed).union(own)
    for extra in (
        *(t for name, t in known.alongside.items() if name in terms.columns),
        *known.unasked,
    ):
        own = own.union(extra) if extra.columns else own
    return own


def sequential_regressions(
    roles: Roles, layout: Layout, builder: Builder, branches: Sequence[Branch], notices: Notices
) -> Iterator[tuple[str, OutcomeModel, list[Shown]]]:
    several = roles.has_visits or len({each for b in branches for each in b.losing}) > 1
    for key, links in roles.outcome_groups.items():
        maker = _Maker(links, roles, builder, several, on_link_scale(roles, layout, builder))
        steps = {branch: list(maker.path(branch))[::-1] for branch in branches}
        models = (m for path in steps.values() for each in reversed(path) for m in each.models)
        fits = SequentialRegressions(
            links[0].side.label, builder.analysis, tuple(dict.fromkeys(models)), steps
        )
        maker.require_options_used(fits)
        yield key, fits, list(_shown(key, fits, several))


class _Maker:
    def __init__(
        self,
        links: Sequence[WorkingFormula],
        roles: Roles,
        builder: Builder,
        several: bool,
        rescale: Callable[[Terms], Terms],
    ) -> None:
        """`links` are one formula for every column, or formulas that each name their own.

        `rescale` adapts the terms that come unasked.
        """
        self._links, self._roles, self._builder, self._several = links, roles, builder, several
        self._rescale = rescale
        self._at: dict[Selection, WorkingFormula] = {}

    def path(self, branch: Branch) -> Iterator[RegressionStep]:
        """From the last selection back. What the next one predicts is the target of this one."""
        design, view = self._builder.analysis.design, dict(branch.view)
        sources = dict(enumerate(design.sources)) | {OFFSET: design.offset_sources}
        unknown: set[str] = set()
        later = RegressionStep(branch.path[0], None, {}) if branch.path else None
        for selection in reversed(branch.path):
            unknown |= selection.reveals
            if not selection.loses or later is None:
                continue
            lacking = [j for j, used in sources.items() if unknown & {view.get(c, c) for c in used}]
            columns = {j: self._column(branch, selection, j, later.columns.get(j)) for j in lacking}
            response = None
            if branch.response in unknown:
                response = self._response(branch, selection, later.response)
            later = RegressionStep(selection, response, columns)
            yield later

    def _link(self, selection: Selection) -> WorkingFormula:
        """The formula for this selection's column, or else one with the terms of them all."""
        if selection not in self._at:
            roles, known = self._roles, selection.known
            columns = selection.columns or roles.response.columns
            link = next((k for k in self._links if k.column in (None, *columns)), None)
            if link is None:
                terms = roles.terms
                for other in self._links:
                    terms = terms.union(other.side.terms)
                link = replace(self._links[0], spec=Glm(""), scale=None).with_terms(terms)
            known = replace(known, unasked=tuple(map(self._rescale, known.unasked)))
            terms = known_terms(link.side.terms, known)
            revealed = roles.terms.using(known.revealed).only(known.columns, known.fixed)
            terms = terms.union(revealed) if revealed.columns else terms
            self._at[selection] = link.with_terms(terms, f" at {selection.label}" * self._several)
        return self._at[selection]

    def _serves(self, later: WorkingModel, selection: Selection) -> bool:
        """A model whose terms are all known here needs no second regression."""
        own = self._builder.predictors(self._link(selection).side, selection.known.view, warn=False)
        return later.predictors.design is own.design

    def _response(
        self, branch: Branch, selection: Selection, later: WorkingModel | None
    ) -> WorkingModel:
        link, name, view = self._link(selection), self._roles.response.name, selection.known.view
        if later is None:
            target = OwnColumn(name, selection.kept, (branch.response,), is_response=True)
            if link.scale:
                terms = link.scale.terms.only(selection.known.columns, selection.known.fixed)
                link = replace(link, scale=replace(link.scale, terms=terms))
            return self._builder.model(link, target, view)
        if self._serves(later, selection):
            return later
        family = later.family if isinstance(later, GlmModel) else self._builder.response_family
        if isinstance(later, LevelsModel) and self._builder.levels:
            family = later.family
        if isinstance(family, families.NegativeBinomial):
            family = families.Poisson(family.link)
        return self._of_mean(
            link, FittedValues(name, selection.kept, later, is_response=True), selection, family
        )

    def _column(
        self,
        branch: Branch,
        selection: Selection,
        position: int,
        later: WorkingModel | float | None,
    ) -> WorkingModel | float:
        if isinstance(later, float) or (later and self._serves(later, selection)):
            return later
        analysis = self._builder.analysis
        name = "the offset" if position == OFFSET else analysis.design.names[position]
        target: Target = FittedValues(name, selection.kept, later)
        if later is None:
            target = DesignColumn(name, selection.kept, analysis, branch.view, position)
            values = target.observed(self._builder.sample)
            if np.nanmin(values) == np.nanmax(values):  # As another visit's column is.
                return float(np.nanmin(values))
        return self._of_mean(self._link(selection), target, selection, None)

    def _of_mean(
        self,
        link: WorkingFormula,
        target: Target,
        selection: Selection,
        family: families.Family | None,
    ) -> WorkingModel:
        """By the user's regressor if there is one, and otherwise by a GLM."""
        spec = link.spec
        regresses = isinstance(spec, Learner) and not estimators.is_classifier(spec.estimator)
        link = replace(link, spec=replace(spec, scale=None) if regresses else Glm(""), scale=None)
        return self._builder.model(
            link, target, selection.known.view, mean_only=True, family=family
        )

    def require_options_used(self, fits: SequentialRegressions) -> None:
        every = fits.every_step
        for link in self._links:
            spec, label = link.spec, link.side.label
            shapes = spec.scale is not None or (
                isinstance(spec, Glm) and spec.errors == "empirical"
            )
            if isinstance(spec, Learner):
                has_law = estimators.is_classifier(spec.estimator)
            else:
                has_law = spec.family is not None or spec.link is not None
            of_response = link.column in (None, *self._roles.response.columns)
            if (has_law or shapes) and not (of_response and any(e.response for e in every)):
                raise MrciError(
                    f"{label} gives a law (a family, link, scale or classifier) for a covariate. "
                    "With a selection for each column, a covariate's terms are fitted by least "
                    "squares or by a regressor: give a plain formula, or a regressor."
                )
            if shapes and not any(each.has_law for each in every):
                raise MrciError(
                    f"{label} has scale= or errors=, which apply only where the response is all "
                    "that is unknown. Leave them out, or put the response last in order=."
                )


def _shown(key: str, fits: SequentialRegressions, several: bool) -> Iterator[Shown]:
    """At each selection, the models of what it reveals; or failing that, of what comes later."""
    lines: dict[Selection, dict[str, WorkingModel]] = {}
    met: set[WorkingModel] = set()
    for branch, path in fits.steps.items():
        for each in reversed(path):
            new = [model for model in each.models if model not in met]
            met.update(new)
            own = [model for model in new if not isinstance(model.target, FittedValues)]
            if new and each.selection not in lines:
                place = each.selection.label
                lines[each.selection] = {
                    _key(key, model, place, several, bool(branch.labels) or not own): model
                    for model in own or new[:1]
                }
    order = [each.selection for each in fits.every_step]
    for selection in sorted(lines, key=order.index):
        yield Shown(f"{key}: {selection.label}" if several else key, selection, lines[selection])


def _key(key: str, model: WorkingModel, place: str, several: bool, needs_place: bool) -> str:
    name = model.target.name
    if not needs_place:
        return f"{key}: {name}" if several or not model.target.is_response else key
    return f"{key}: {place}" if model.target.is_response else f"{key}: {name} at {place}"
