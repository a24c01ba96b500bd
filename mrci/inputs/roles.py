"""Reads the formulas against the data: which columns are incomplete, and who may use which."""

from __future__ import annotations

import copy
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mrci.arrays import BoolArray
from mrci.errors import MrciError, counted, quoted
from mrci.formula import Formula, Table, quote
from mrci.inputs.groups import require_group_column
from mrci.inputs.request import Request, RightSide, WorkingFormula
from mrci.models.specs import Chain, Glm, Learner, Spec, links_of, named_specs


def any_missing(table: Table, columns: Iterable[str]) -> BoolArray:
    missing = np.zeros(table.n_rows, dtype=bool)
    for name in columns:
        missing |= table.missing(name)
    return missing


class Roles:
    def __init__(self, request: Request, table: Table) -> None:
        self.request, self.table = request, table
        self.stepwise = request.asks_for_selections  # A selection per column, not one for all.
        self.has_visits = request.visit is not None
        self.formula = Formula(request.formula, "The formula", request.namespace)
        if self.formula.left is None:
            raise MrciError(f'{self.formula.label} needs the response on its left, as in "y ~ x".')
        self.response = self.formula.response(table)
        self.terms = self.formula.terms(table, self._analysis_dot)
        self.analysis_columns = tuple(dict.fromkeys([*self.response.columns, *self.terms.columns]))
        self.response_column = table.own_name(self.formula.left_name)  # None if it is transformed.
        self.response_missing = any_missing(table, self.response.columns)
        # In I(after - before), "before" is an ordinary column.
        own = [c for c in self.response.columns if c not in self.terms.columns]
        if request.treatment is not None and len(own) > 1:
            earlier = self._named_by_models()
            own = [c for c in own if c not in earlier] or own
        self.unknown_ahead = [c for c in own if table.missing(c).any()] or own
        self.incomplete = tuple(c for c in self.terms.columns if table.missing(c).any())
        self.complete = ~(self.response_missing | any_missing(table, self.incomplete))
        self.uses_defaults = request.uses_defaults
        self._outcome_specs = named_specs(request.outcome, "outcome")
        self.treatment = self._each(request.treatment, "treatment", self._treatment)
        self._read_working_models()
        self.scale = self._one_sided(request.scale, "scale", lambda: self.terms.columns)
        if request.by is not None:
            require_group_column(table, request.by)

    def column_by_column(self) -> Roles:
        """For a selection per column, where `.` and the default models mean something else."""
        roles = copy.copy(self)
        roles.stepwise = True
        roles._read_working_models()
        return roles

    def _read_working_models(self) -> None:
        request = self.request
        self.propensity = self._each(request.propensity, "propensity", self._propensity)
        self.outcome = {key: self._chain(who, spec) for key, who, spec in self._outcome_specs}
        self._add_defaults()
        self.balance = self._one_sided(request.balance, "balance", self._working_dot())

    def _named_by_models(self) -> set[str]:
        """The columns that treatment and outcome models name, which precede the treatment."""
        found: set[str] = set()
        for role in ("treatment", "outcome"):
            for _, who, spec in named_specs(getattr(self.request, role), role):
                for link in links_of(spec):
                    formula = Formula(link.formula, who, self.request.namespace)
                    found.update(formula.terms(self.table, list).columns)
        return found

    @property
    def links(self) -> list[WorkingFormula]:
        return [*self.propensity.values(), *(k for chain in self.outcome.values() for k in chain)]

    @property
    def models_a_covariate(self) -> bool:
        """Whether the user wrote a chain, or an outcome formula with a covariate on its left."""
        is_chain = any(isinstance(spec, Chain) for _, _, spec in self._outcome_specs)
        written = [link for chain in self.outcome.values() for link in chain if self._outcome_specs]
        return is_chain or not all(link.of_response for link in written)

    @property
    def model_columns(self) -> list[str]:
        """Those of the formula and of every working model."""
        return list(dict.fromkeys([*self.analysis_columns, *self.working_columns]))

    @property
    def working_columns(self) -> list[str]:
        sides = [side for link in [*self.treatment.values(), *self.links] for side in link.sides]
        return [c for side in [*sides, self.balance] if side for c in side.terms.columns]

    @property
    def interval_columns(self) -> list[str]:
        by = self.request.by
        return [*(self.scale.terms.columns if self.scale else ()), *([] if by is None else [by])]

    @property
    def confounders(self) -> list[str]:
        return list(dict.fromkeys(c for k in self.treatment.values() for c in k.side.terms.columns))

    @property
    def treated_column(self) -> str:
        names = list(dict.fromkeys(str(link.column) for link in self.treatment.values()))
        if len(names) > 1:
            raise MrciError(
                f"treatment= has models of {quoted(names)}, but there is one treatment. Combine "
                "those columns into one with an arm for each combination."
            )
        return names[0]

    @property
    def outcome_groups(self) -> dict[str, list[WorkingFormula]]:
        """Formulas that each name a column make one model: the first for each, then the second."""
        groups: dict[str, list[WorkingFormula]] = {}
        named: list[list[WorkingFormula]] = []
        for key, chain in self.outcome.items():
            if len(chain) > 1 or chain[0].formula is None or chain[0].formula.left is None:
                groups[key] = chain if len(chain) > 1 else [replace(chain[0], column=None)]
                continue
            free = (g for g in named if all(link.column != chain[0].column for link in g))
            if (group := next(free, None)) is None:
                named.append(group := groups.setdefault(key, []))
            group.append(chain[0])
        return groups

    def _each(
        self, given: object, role: str, read: Callable[[str, Glm | Learner], WorkingFormula]
    ) -> dict[str, WorkingFormula]:
        found = {}
        for key, who, spec in named_specs(given, role):
            if isinstance(spec, Chain):
                raise MrciError(f"{who} is a chain, which is for outcome models. Give one formula.")
            found[key] = read(who, spec)
        return found

    @cached_property
    def _hidden_from_dot(self) -> set[str | None]:
        return {*self.request.design.values(), self.request.subject}

    def _analysis_dot(self) -> list[str]:
        table, hidden = self.table, {*self.response.columns, *self._hidden_from_dot}
        indicators = [~any_missing(table, self.response.columns), ~any_missing(table, table.names)]
        return _without_copies(table, [c for c in table.names if c not in hidden], indicators)

    def _working_dot(
        self, earlier: Sequence[str | None] = (), modelled: Sequence[str | None] = ()
    ) -> Callable[[], list[str]]:
        def columns() -> list[str]:
            hidden = {*modelled, *self._hidden_from_dot}
            hidden.update(self.unknown_ahead if self.stepwise else self._modelled_covariates)
            if self.response_missing.any():
                hidden.update(self.unknown_ahead)
            if self.request.treatment is not None:  # Gaps cannot tell a baseline from an outcome.
                hidden.update(set(self.response.columns) - set(self.terms.columns))
            others = [c for c in self.table.names if c in earlier or c not in hidden]
            return _without_copies(self.table, others, [self.complete, ~self.response_missing])

        return columns

    @cached_property
    def _modelled_covariates(self) -> set[str]:
        """Covariates whose gaps are the problem to solve, rather than a flaw in a predictor."""
        if not self.response_missing.any():
            return set(self.incomplete)
        formulas = (
            Formula(link.formula, who, self.request.namespace)
            for _, who, spec in self._outcome_specs
            for link in links_of(spec)
        )
        return set(self.incomplete) & {
            self.table.own_name(formula.left_name) for formula in formulas
        }

    def _add_defaults(self) -> None:
        request = self.request
        if not self.treatment and (
            not self.uses_defaults or (self.complete.all() and not self.has_visits)
        ):
            return
        if not (self.stepwise or self.response_missing.any()):
            known = [self._as_term(c) for c in self.analysis_columns if c not in self.incomplete]
            gappy = [quote(name) for name in self.incomplete]
            links = (Glm(f"{c} ~ {' + '.join(known + gappy[:k])}") for k, c in enumerate(gappy))
            self.propensity = self._each(f"~ {' + '.join(known)}", "propensity", self._propensity)
            self.outcome = {"outcome 1": self._chain("Outcome model 1", Chain(tuple(links)))}
            return
        if not (self.terms.columns or self.has_visits):
            raise MrciError(
                f"{self.formula.label} has no terms to build working models from, so the "
                "answer would be that of the complete cases. Name the columns that predict "
                'the gaps or the response, as in propensity="~ x + z", outcome="~ x + z"; or '
                "pass propensity=[], outcome=[] for a complete-case analysis."
            )
        terms = self.terms
        for link in self.treatment.values():
            terms = terms.union(link.side.terms)
        text = f"~ {self.formula.right}" if terms is self.terms else terms.text

        def default(role: str, **fields: object) -> WorkingFormula:
            side = RightSide(f'{role} model 1 ("{text}")', terms)
            return WorkingFormula(Glm(text), text, side, None, **fields)  # type: ignore[arg-type]

        if request.propensity is None:
            self.propensity = {"propensity 1": default("Propensity")}
        if request.outcome is None:
            own = default("Outcome", column=self.unknown_ahead[0], of_response=True)
            self.outcome = {"outcome 1": [own]}

    def _as_term(self, name: str) -> str:
        """The column itself; or the formula's own use of one that cannot stand alone, as a date."""
        column = self.table.unchecked(name)
        if name in self.terms.columns and (
            column.fault or column.doubt or column.times is not None
        ):
            return self.terms.using([name]).text.removeprefix("~ ")
        return quote(name)

    def _column_on_left(self, formula: Formula) -> str | None:
        """Alone, or as factor(column)."""
        factor = re.fullmatch(r"(?:factor|as\.factor|C)\((.*)\)", formula.left or "")
        return self.table.own_name(factor[1].strip("` ") if factor else formula.left_name)

    def _treatment(self, who: str, spec: Glm | Learner) -> WorkingFormula:
        formula = Formula(spec.formula, who, self.request.namespace)
        name = self._column_on_left(formula)
        if name is None:
            raise MrciError(
                f'{formula.label} needs the treatment\'s column on its left, as in "arm ~ age", '
                'or "arm ~ 1" for a randomised trial.'
            )
        self.table.require([name], formula.label)
        if name not in self.terms.columns:
            raise MrciError(
                f'The treatment "{name}" is not in the formula, so no coefficient would be its '
                f'effect. Add it to the right side, as in "... ~ {quote(name)}".'
            )
        link = self._link(spec, formula, who, self._working_dot((), [name, self.request.visit]))
        if own := [c for c in link.side.terms.columns if c in self.unknown_ahead]:
            raise MrciError(
                f'{formula.label} uses the response, "{own[0]}". Use only columns from before '
                "the treatment."
            )
        return replace(link, column=name)

    def _propensity(self, who: str, spec: Glm | Learner) -> WorkingFormula:
        formula = Formula(spec.formula, who, self.request.namespace)
        # On the left R is the indicator, and on the right it may be a covariate.
        right = formula
        if formula.left is not None and self.table.own_name(formula.left_name) in (
            None,
            *self.terms.columns,
        ):
            right = Formula(f"~ {formula.right}", who, self.request.namespace)
        link = replace(self._link(spec, right, who, self._working_dot()), text=formula.text)
        return replace(link, formula=formula, column=self._selected_by(formula))

    def _selected_by(self, formula: Formula) -> str | None:
        """The column whose gaps a propensity's left side marks; None for those of any."""
        table, name, left = (
            self.table,
            self.table.own_name(formula.left_name),
            "".join((formula.left or "").split()),
        )
        if formula.left is None or name in ("R", "r"):
            return None
        subject = self._column_on_left(formula)
        # With no gaps the model is not fitted, so a treatment on its left would go unadjusted.
        if self.complete.all() and not self.stepwise and subject not in self.terms.columns:
            return None
        marks = None
        if name and name in table and not table.unchecked(name).is_text:
            marks = table.unchecked(name).values
        if marks is not None and np.array_equal(marks, self.complete):
            return None
        for column in (
            table.names if name is None or marks is not None else [name] * (name in table)
        ):
            if name is None and left != f"!is.na({quote(column)})".replace(" ", ""):
                continue
            seen = ~table.missing(column)
            if name is None and np.array_equal(seen, self.complete) and not self.stepwise:
                return None
            names_it = name in (None, column) or np.array_equal(marks, seen)  # type: ignore[arg-type]
            if names_it and (not seen.all() or (self.has_visits and column in self.unknown_ahead)):
                return column
        way_out = "Leave the left side out."
        if subject in table and subject not in self.response.columns:
            way_out = (
                f'If it is a treatment, pass this formula as treatment="{formula.text}". If not: '
                + way_out
            )
        raise MrciError(
            f'{formula.label} has "{formula.left}" on its left, which is not 1 in the complete '
            f"cases and 0 elsewhere. {way_out}"
        )

    def _chain(self, who: str, spec: Spec) -> list[WorkingFormula]:
        chain: list[WorkingFormula] = []
        for each in links_of(spec):
            formula = Formula(each.formula, who, self.request.namespace)
            of_response = formula.left is None or formula.same_left(self.formula)
            column = self.unknown_ahead[0] if of_response else self._modelled(formula)
            modelled = self.unknown_ahead if of_response else [column]
            dot = self._working_dot(self.filled_by(chain), modelled)
            link = self._link(each, formula, who, dot)
            chain.append(replace(link, column=column, of_response=of_response))
        return chain

    def filled_by(self, links: Sequence[WorkingFormula]) -> list[str | None]:
        """The columns that these models impute. A transformed response fills none."""
        return [self.response_column if link.of_response else link.column for link in links]

    def _modelled(self, formula: Formula) -> str:
        name = self.table.own_name(formula.left_name)
        if name is not None:
            self.table.require([name], formula.label)
        is_auxiliary = name is not None and name not in self.response.columns
        if name is None or not (
            name in self.terms.columns or (is_auxiliary and self.table.missing(name).any())
        ):
            raise MrciError(
                f'{formula.label} has "{formula.left}" on its left, which is neither the '
                f'analysis formula\'s left side, "{self.formula.left}", nor one of its covariates. '
                "Leave the left side out to model the response, or name an incomplete covariate "
                "without a transform."
            )
        if not (self.has_visits or self.complete.all() or self.table.missing(name).any()):
            raise MrciError(
                f'{formula.label} models "{name}", which has no gaps. Leave the left side out, so '
                "that it serves every incomplete column."
            )
        return name

    def _link(
        self, spec: Glm | Learner, formula: Formula, who: str, dot: Callable[[], Sequence[str]]
    ) -> WorkingFormula:
        side = RightSide(formula.label, formula.terms(self.table, dot))
        scale = self._one_sided(spec.scale, f"The scale of {who[0].lower()}{who[1:]}", dot)
        return WorkingFormula(spec, formula.text, side, scale, formula=formula)

    def _one_sided(
        self, text: object, who: str, dot: Callable[[], Sequence[str]]
    ) -> RightSide | None:
        if text is None:
            return None
        if not isinstance(text, str) or "~" not in text:
            raise MrciError(f'{who} must be a one-sided formula such as "~ x + z", not {text!r}.')
        formula = Formula(text, who, self.request.namespace)
        if formula.left is not None:
            raise MrciError(f'{formula.label} takes no left side. Write "~ {formula.right}".')
        return RightSide(formula.label, formula.terms(self.table, dot))

    @property
    def gappy(self) -> list[str]:
        """The formula's columns with gaps."""
        columns = dict.fromkeys([*self.incomplete, *self.response.columns])
        return [name for name in columns if self.table.missing(name).any()]

    def extent(self, column: str) -> str:
        gaps = self.table.missing(column)
        return f"missing in {gaps.sum():,} of {counted(len(gaps), 'row')}"


def _without_copies(table: Table, names: list[str], indicators: list[BoolArray]) -> list[str]:
    varying = [indicator for indicator in indicators if not indicator.all()]
    return [n for n in names if not any(table.equals_indicator(n, r) for r in varying)]
