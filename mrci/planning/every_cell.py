"""The plan for scattered gaps: the response's selection, and one beside it for each column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components

from mrci.core.basis import orthonormalise
from mrci.errors import DataWarning, MrciError, counted, quoted
from mrci.inputs.request import RightSide, WorkingFormula
from mrci.inputs.roles import Roles
from mrci.models.base import WorkingModel
from mrci.models.cell_law import CellLaw, LawColumn, design_columns
from mrci.models.predictors import Predictors
from mrci.models.sample import HIDDEN, RESPONSE, Sample, Subset, View
from mrci.models.specs import Glm
from mrci.models.targets import Kept, OwnColumn
from mrci.notices import Notices, without_formula
from mrci.outcomes.filled_response import FilledResponse
from mrci.planning.building import Builder
from mrci.planning.plan import Plan, Shown
from mrci.selection.selection import Branch, Known, Selection, Wording
from mrci.thresholds import THRESHOLDS

MOST_INCOMPLETE, MOST_COLUMNS = 200, 500  # Of the law, with each level and spline column counted.
AT_RANDOM = (
    "Whether a value is missing may depend on the values that its row has, in any column that the "
    "analysis uses, but not on those that the row lacks."
)
_WAY_OUT = 'Use fewer terms, merge rare levels, or pass order="auto" to use the complete rows.'


class FillingBuilder(Builder):
    """Its designs need no complete row."""

    def predictors(
        self, side: RightSide, view: View = (), warn: bool = True, on: Sample | None = None
    ) -> Predictors:
        key, columns = (side.terms.key, (), True), side.terms.columns
        if (
            key not in self._built
            and (complete := self.sample.has(columns).sum()) < 2 * MOST_COLUMNS
        ):
            design, matrix = side.terms.learn(self.sample.table, whole_rows=False)
            if complete < 2 * len(design.names) < len(self.sample):
                for caution in design.cautions:
                    self._notices.warn(caution, DataWarning)
                x = np.where(np.isnan(x := matrix.values), np.nanmean(x, axis=0), x)
                basis = orthonormalise(x, design.has_intercept)
                self._built[key] = Predictors(design, basis, matrix.offset is not None)
        return super().predictors(side, view, warn, on)


def require_overlap(roles: Roles, sample: Sample) -> None:
    """Nothing in the data says how two columns go together if no row has both."""
    has = {name: sample.has([name]) for name in roles.model_columns}
    for name in (name for name in has if not has[name].any()):
        user = "The formula" if name in roles.analysis_columns else "A working model"
        raise MrciError(
            f'{user} uses "{name}", which is missing in every row. Check how the file was read, '
            "or remove it."
        )
    for pair in combinations(sorted(roles.gappy), 2):
        if not (has[pair[0]] & has[pair[1]]).any():
            extents = "; ".join(f'"{name}" is {roles.extent(name)}' for name in pair)
            removable = [name for name in pair if name not in roles.response.columns] or pair
            worst = min(removable, key=lambda name: has[name].sum())
            raise MrciError(
                f"{quoted(pair)} are never observed together ({extents}), so nothing shows how "
                f'they are related. Take one of them, such as "{worst}", out of the formula.'
            )


def plan_every_cell(roles: Roles, builder: Builder, notices: Notices) -> Plan:
    sample, response = builder.sample, roles.response
    own = (RESPONSE, *(c for c in response.columns if c not in roles.terms.columns))
    incomplete = [c for c in sorted(roles.model_columns) if not sample.has([c]).all()]
    first = _selection(roles, sample, response.name, own, Subset(has_all=(RESPONSE,)))
    first = replace(first, columns=response.columns, listed=first.loses)
    others = [c for c in incomplete if c not in own and roles.incomplete]
    beside = [
        _selection(roles, sample, ", ".join(names), names, Subset(first.kept, has_all=names))
        for names in going_together(sample.at(first.kept), others)
    ]
    losing = [each for each in (first, *beside) if each.loses]
    propensity = _propensities(roles, builder, losing)
    shown = [
        Shown(name := f"{key}: {each.label}", each, {name: model})
        for each in losing
        for key, model in propensity[each.kept].items()
    ]
    outcome, for_law = {}, [builder.analysis]
    for key, (link,) in roles.outcome.items():
        link = _without(link, roles, own)
        for_law.append(builder.predictors(link.side, warn=False))
        if first.loses:
            target = OwnColumn(response.name, first.kept, (RESPONSE,), is_response=True)
            model = builder.model(link, target, first.known.view)
            outcome[key] = FilledResponse(model.label, builder.analysis, (model,), own)
            shown.append(Shown(key, first, {key: model}))
        elif link.spec != Glm(link.spec.formula):
            notices.warn(
                f'{without_formula(link.side.label)} is a model of "{response.name}", which has no '
                "gaps, so only "
                "its terms are used: they join the normal law that fills the covariates. To model "
                'each covariate with it instead, pass order="auto".',
                DataWarning,
            )
    balance = {}
    if roles.balance:
        terms = builder.predictors(roles.balance, warn=False)
        balance = {each.kept: terms for each in losing}
    branch = Branch((first,), RESPONSE)
    plan = Plan((first, *beside), (branch,), propensity, balance, outcome, (), tuple(shown))
    needed = [*balance.values(), *(each for model in plan.models for each in model.designs)]
    columns = builder.options.equation.law_columns(frozenset([RESPONSE, *response.columns]))
    columns += [column for each in for_law for column in design_columns(each)]
    # A term that was filled without the others of its model would get a slope that is theirs.
    columns += [
        column
        for each in dict.fromkeys(needed)
        for column in design_columns(each)
        if column.sources.isdisjoint(own)
    ]
    _check_support(roles, sample, columns, incomplete, notices)
    twins: dict[bytes, list[str]] = {}
    for name in (name for each in beside for name in each.columns):
        twins.setdefault(sample.has([name]).tobytes(), []).append(name)
    hideable, focus = {*incomplete, *own * first.loses}, set(incomplete) - set(own)
    law = CellLaw.learn(columns, hideable, sample, list(twins.values()), focus)
    priors = {m: THRESHOLDS.propensity_prior for each in propensity.values() for m in each.values()}
    return replace(plan, priors=priors, law=law, beside=tuple(beside))


def going_together(sample: Sample, columns: Sequence[str]) -> list[tuple[str, ...]]:
    """Columns with gaps here, in groups that are linked by lacking nearly the same rows."""
    gaps = {name: ~sample.has([name]) for name in columns}
    names = [name for name in columns if gaps[name].any()]
    lacking = np.array([gaps[name] for name in names], dtype=float).reshape(len(names), len(sample))
    both = (lacking * sample.weights) @ lacking.T
    linked = both >= THRESHOLDS.nearly_together * (
        both.diagonal() + both.diagonal()[:, None] - both
    )
    if linked.sum() == len(names):
        return [(name,) for name in names]
    count, group = connected_components(linked)
    return [tuple(n for n, own in zip(names, group, strict=True) if own == k) for k in range(count)]


def _selection(
    roles: Roles, sample: Sample, label: str, hidden: tuple[str, ...], kept: Subset
) -> Selection:
    known = tuple(name for name in roles.model_columns if name not in hidden)
    return Selection(
        label,
        kept,
        Known(known, view=tuple((HIDDEN, name) for name in hidden)),
        columns=hidden,
        wording=Wording("observed", "missing", f'row with "{label}"'),
        loses=sample.count(kept) < sample.count(kept.within),
    )


def _without(link: WorkingFormula, roles: Roles, hidden: Sequence[str]) -> WorkingFormula:
    return link.with_terms(link.side.terms.only(set(roles.model_columns) - set(hidden)))


def _propensities(
    roles: Roles, builder: Builder, selections: Sequence[Selection]
) -> dict[Subset, dict[str, WorkingModel]]:
    """All columns' models share one design, in which each sees its own terms as constant."""
    found: dict[Subset, dict[str, WorkingModel]] = {each.kept: {} for each in selections}
    for key, link in roles.propensity.items():
        with_response = link.side.terms.union(roles.response.as_terms())
        for each in (each for each in selections if link.column in (None, *each.columns)):
            terms = link.side.terms if each.at_risk is None else with_response
            if (usable := terms.only(each.known.columns)).columns:
                own = replace(link.with_terms(terms, f" at {each.label}"), is_derived=True)
                own = own if usable is terms else replace(own, text=usable.text)
                target = Kept("R", each.at_risk, each.kept)
                found[each.kept][key] = builder.model(own, target, each.known.view)
    return found


def _check_support(
    roles: Roles, sample: Sample, columns: list[LawColumn], incomplete: list[str], notices: Notices
) -> None:
    distinct = {column.key: column for column in columns}.values()
    size, gappy = len(distinct), sum(not c.sources.isdisjoint(incomplete) for c in distinct)
    if gappy > MOST_INCOMPLETE or size > MOST_COLUMNS:
        raise MrciError(
            f"The formula and the working models have {counted(size, 'column')}, counting each "
            f"level, and {gappy:,} of them have gaps. With scattered gaps the limits are "
            f"{MOST_COLUMNS} and {MOST_INCOMPLETE}. {_WAY_OUT}"
        )
    seen = {name: int(sample.has([name, RESPONSE]).sum()) for name in incomplete}
    seen |= {c: int(sample.has([c]).sum()) for c in incomplete if c not in roles.analysis_columns}
    few = max(THRESHOLDS.rows_per_law_column * size, THRESHOLDS.fewest_values)
    if thin := sorted((name for name in seen if seen[name] < few), key=seen.__getitem__):
        fact = (
            f"{quoted(thin)} can be learnt from as few as {counted(seen[thin[0]], 'row')}, for a "
            f"law of {counted(size, 'column')}, counting each level"
        )
        way_out = "Take those columns out, use fewer terms, or merge rare levels."
        if seen[thin[0]] <= size:
            raise MrciError(f"{fact}. It needs more rows than columns. {way_out}")
        notices.warn(
            f"{fact}. With under {few:,}, the estimates are noisy and the limits may be too "
            f"narrow. {way_out}",
            DataWarning,
        )
