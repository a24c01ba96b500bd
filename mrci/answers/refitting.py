"""A fit's own arguments, kept to fit again with a subgroup's interaction."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from mrci.analysis import analyse
from mrci.answers.kept_data import KeptData
from mrci.checks.overlap import check_regions
from mrci.formula import Formula, Namespace, Table, Terms, quote
from mrci.formula.functions.namespace import Reference
from mrci.inputs.arguments import checked_request
from mrci.inputs.request import Request
from mrci.models.specs import Chain, Glm, Learner, links_of, named_specs
from mrci.notices import Notices
from mrci.planning.planner import prepare
from mrci.planning.problem import Problem
from mrci.variance.inference import Inference

_ROLES = ("propensity", "outcome", "treatment")


class _KeptNames(Namespace):
    """Only what the formulas name, so that a result does not hold on to its caller's variables."""

    def __init__(self, namespace: Namespace, texts: Iterable[object]) -> None:
        self._kept = namespace.references(re.findall(r"\w+", " ".join(map(str, texts))))

    def references(self, names: Iterable[str]) -> dict[str, Reference]:
        wanted = {name.partition(".")[0] for name in names}
        return {name: each for name, each in self._kept.items() if name in wanted}


class Recipe:
    def __init__(self, request: Request, data: Any) -> None:
        specs = (spec for role in _ROLES for *_, spec in named_specs(getattr(request, role), role))
        texts = [text for spec in specs for k in links_of(spec) for text in (k.formula, k.scale)]
        names = _KeptNames(request.namespace, [request.formula, request.balance, *texts])
        self.request, self.data = replace(request, namespace=names), KeptData(data)

    def __reduce__(self) -> tuple[Any, ...]:
        """Without the data it is of no use, so a saved result has none."""
        return type(None), ()

    def with_interaction(
        self, problem: Problem, table: Table, column: str, group: str, notices: Notices
    ) -> Inference:
        """The effect of `column`, at each visit, may differ between the levels of `group`."""
        request, schedule = self.request, problem.layout.schedule
        design = problem.predictors.design
        formula = Formula(request.formula, "The formula", request.namespace)
        terms = formula.terms(table, lambda: design.columns)
        factor, replaced = _as_factor(problem, terms, table, group)
        crossed = terms.only([column, *(schedule.by_visit if schedule else ())])
        effects = " + ".join(part for part in _right(crossed).split(" + ") if part != "0")
        both = f"{factor} * ({_right(terms.using([column]))})"
        models = {
            "propensity": _extended(request.propensity, "propensity", group, factor, both),
            "outcome": _extended(request.outcome, "outcome", group, factor, both),
            "treatment": _extended(request.treatment, "treatment", group, factor, factor),
        }
        text = f"{formula.left} ~ {_right(terms)}{replaced} + {factor} * ({effects})"
        request = checked_request(replace(request, formula=text, **models), table, problem.options)
        wider = prepare(request, table, problem.options, notices)
        check_regions(wider, notices)
        return analyse(wider, wider.sample, {}, notices)


def _right(terms: Terms) -> str:
    return terms.text.removeprefix("~ ")


def _as_factor(problem: Problem, terms: Terms, table: Table, group: str) -> tuple[str, str]:
    """A term with a mean for each group, and the text that removes a term that it replaces."""
    column = table.unchecked(group)
    is_plain = column.levels is not None and not column.doubt
    factor = quote(group) if is_plain else f"factor({quote(group)})"
    if group not in terms.columns:
        return factor, ""
    own, values = _right(terms.using([group])), problem.rows.column(group)
    width = sum(used == {group} for used in problem.predictors.design.sources)
    if width + 1 >= len({value for value in values.tolist() if value == value}):
        return f"({own})", ""
    return factor, "" if own == factor else f" - ({own})"


def _extended(given: Any, role: str, group: str, factor: str, crossed: str) -> Any:
    """The user's working models with the group's terms. The defaults follow the formula."""

    def extend(link: Glm | Learner) -> Glm | Learner:
        added = crossed if isinstance(link, Glm) else factor  # A learner crosses them itself.
        is_of_group = link.formula.partition("~")[0].strip(" `") == group
        return link if is_of_group else replace(link, formula=f"{link.formula} + {added}")

    if given is None:
        return None
    return {
        key: Chain(tuple(map(extend, spec.links))) if isinstance(spec, Chain) else extend(spec)
        for key, _, spec in named_specs(given, role)
    }
