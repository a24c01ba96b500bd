"""The terms of a right side, and those that working models derive from them."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any

from mrci.errors import MrciError
from mrci.formula.data.columns import Column
from mrci.formula.data.table import Table
from mrci.formula.design.binding import Expression
from mrci.formula.design.coding import Coding, Layout, code, lay_out
from mrci.formula.design.design import (
    LearntDesign,
    Matrix,
    check_design_size,
    column_names,
    column_sources,
)
from mrci.formula.design.evaluation import Evaluation, Memory, Variable, preview
from mrci.formula.design.expansion import Expansion, Term
from mrci.formula.functions.values import TermError


class Terms:
    """A right side whose names are resolved, but which is not yet computed."""

    def __init__(
        self, expansion: Expansion, order: Sequence[str], label: str, is_derived: bool = False
    ) -> None:
        """`order` has the keys of the expressions as they appear in the formula."""
        used = {e.key: e for term in (*expansion.terms, expansion.offsets) for e in term}
        self._expansion = expansion
        self._expressions = [used[key] for key in order if key in used]
        self._terms = tuple(tuple(e.key for e in term) for term in expansion.terms)
        self._offsets = tuple(offset.key for offset in expansion.offsets)
        self._has_intercept = expansion.has_intercept
        self._label = label
        # R's rule can leave out part of a term that lacks its margins. That is kept for what the
        # user typed, but derived terms must span all that they were derived from.
        self._in_full = is_derived and not _has_margins(expansion.terms)
        self.columns = tuple(dict.fromkeys(c for e in self._expressions for c in e.columns))
        # Without an intercept, the variable written first is the one that gets all its levels.
        written = () if self._has_intercept else tuple(e.key for e in self._expressions)
        self.key: Hashable = (
            self._has_intercept,
            self._terms,
            self._offsets,
            written,
            self._in_full,
        )

    def __repr__(self) -> str:
        return f"Terms({self.text!r})"

    @classmethod
    def of_columns(cls, names: Iterable[str], label: str) -> Terms:
        """An intercept and each column as it stands."""
        return cls.of_variables(map(Expression.of_column, names), label)

    @classmethod
    def of_variables(cls, variables: Iterable[Expression], label: str) -> Terms:
        return _derived(True, [(variable,) for variable in variables], (), label)

    @property
    def text(self) -> str:
        """Written out, as in "~ age + log(copper)"."""
        parts = [] if self._has_intercept else ["0"]
        parts += [":".join(e.spelling for e in term) for term in self._expansion.terms]
        parts += [offset.spelling for offset in self._expansion.offsets]
        return "~ " + (" + ".join(parts) or "1")

    def only(self, known: Collection[str], fixed: Collection[str] = ()) -> Terms:
        """The terms that can be computed from `known`, in rows where `fixed` are constant."""
        usable = {*known, *fixed}
        has_intercept, terms, offsets = self._expansion
        kept = []
        for term in terms:
            varying = _without(term, fixed)
            if varying and all(usable.issuperset(e.columns) for e in varying):
                kept.append(varying)
            elif all(e.may_have_levels for e in varying):
                has_intercept = True  # the dropped term spanned the constant
        kept_offsets = tuple(e for e in offsets if usable.issuperset(e.columns))
        if (tuple(kept), kept_offsets) == (terms, offsets):
            return self
        return _derived(has_intercept or not kept, sorted(kept, key=len), kept_offsets, self._label)

    def union(self, other: Terms) -> Terms:
        """These terms, then those of `other` that are new. The offsets of `other` are left out."""
        own = set(map(frozenset, self._terms))
        added = [term for term in other._expansion.terms if _keys(term) not in own]
        has_intercept = self._has_intercept or other._has_intercept
        if not added and has_intercept == self._has_intercept:
            return self
        terms = [*self._expansion.terms, *added]
        return _derived(has_intercept, terms, self._expansion.offsets, self._label)

    def by(self, column: str) -> Terms:
        """Every term, and the intercept, with its own coefficients at each value of `column`."""
        factor = Expression.factor_of(column)
        has_intercept, terms, offsets = self._expansion
        crossed = [(*_without(term, [column]), factor) for term in [()] * has_intercept + [*terms]]
        return _derived(has_intercept, sorted(crossed, key=len), offsets, self._label)

    def using(self, columns: Collection[str]) -> Terms:
        """An intercept and, each by itself, the variables that use any of these columns."""
        variables = [e for e in self._expressions if e.key not in self._offsets]
        return self.of_variables(
            (e for e in variables if set(e.columns) & set(columns)), self._label
        )

    def learn(self, table: Table, whole_rows: bool = True) -> tuple[LearntDesign, Matrix]:
        """Fix the levels and the stateful terms on `table`, and build its matrix."""
        check_design_size(self._label, table.n_rows, len(self._terms))
        memory = Memory()
        evaluation = Evaluation(table, self.columns, self._label, memory)
        # Wide variables wait until it is known that the whole design is within the limits.
        previews = {e.key: v for e in self._expressions if (v := preview(e, table, self._label))}
        variables = {e.key: previews.get(e.key, Variable(e, None, 1)) for e in self._expressions}
        values, contrasts = {}, {}
        n_wide = 0
        for expression in sorted(self._expressions, key=lambda e: e.key in previews):
            key = expression.key
            if key in previews:
                self._layouts(variables, table.n_rows)
            variable, value = evaluation.learn(expression)
            is_labels = isinstance(value, Column) and not value.is_logical
            if key in self._offsets and (variable.width != 1 or is_labels):
                raise evaluation.error(expression, "an offset must be one column of numbers.")
            n_wide += variable.width * (variable.width > 1)
            check_design_size(self._label, table.n_rows, n_wide)
            variables[key] = variable
            values[key] = value.values if isinstance(value, Column) else value
            contrasts[key] = value.contrast if isinstance(value, Column) else None
        groups = self._groups(variables, contrasts, evaluation)
        design = LearntDesign(
            names=column_names(groups, self._has_intercept),
            sources=column_sources(groups, self._has_intercept, variables),
            offset_sources=frozenset(c for e in self._expansion.offsets for c in e.columns),
            columns=self.columns,
            has_intercept=self._has_intercept,
            factor_columns=frozenset(memory.factors),
            summarised=frozenset(memory.summarised),
            cautions=tuple(memory.cautions),
            _label=self._label,
            _variables=variables,
            _groups=groups,
            _offsets=self._offsets,
            _memory=memory,
        )
        return design, design.fill(values, evaluation, whole_rows)

    def _layouts(self, variables: dict[str, Variable], n_rows: int) -> list[Layout]:
        try:
            return lay_out(self._terms, self._has_intercept, variables, n_rows, self._in_full)
        except TermError as error:
            raise MrciError(f"{self._label} is too large: {error}") from None

    def _groups(
        self, variables: dict[str, Variable], contrasts: dict[str, Any], evaluation: Evaluation
    ) -> tuple[tuple[Coding, ...], ...]:
        layouts = self._layouts(variables, evaluation.n_rows)
        codings = {}
        for key, is_complete in dict.fromkeys(item for group in layouts for item in group.items()):
            try:
                codings[key, is_complete] = code(variables[key], contrasts[key], is_complete)
            except Exception as error:  # the contrast can be the caller's own
                reason = f"its contrast does not fit its levels: {error}"
                raise evaluation.error(variables[key].expression, reason) from error
        return tuple(tuple(codings[item] for item in layout.items()) for layout in layouts)


def _derived(has_intercept: bool, terms: Iterable[Term], offsets: Term, label: str) -> Terms:
    distinct: dict[frozenset[str], Term] = {}
    for term in terms:
        distinct.setdefault(_keys(term), term)
    order = dict.fromkeys(e.key for term in (*distinct.values(), offsets) for e in term)
    expansion = Expansion(has_intercept, tuple(distinct.values()), offsets)
    return Terms(expansion, list(order), label, is_derived=True)


def _keys(term: Term) -> frozenset[str]:
    return frozenset(e.key for e in term)


def _without(term: Term, fixed: Collection[str]) -> Term:
    """The variables that still vary where the `fixed` columns are constant."""
    return tuple(e for e in term if not set(e.columns) <= set(fixed))


def _has_margins(terms: Iterable[Term]) -> bool:
    """Whether each interaction comes after all the terms within it."""
    earlier = {frozenset[str]()}
    for keys in map(_keys, terms):
        if any(keys - {key} not in earlier for key in keys):
            return False
        earlier.add(keys)
    return True
