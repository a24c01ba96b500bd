"""Terms in which some columns of codes are factors."""

from __future__ import annotations

from collections.abc import Collection

from mrci.formula.design.binding import Expression
from mrci.formula.design.terms import Terms, _derived


def with_factors(terms: Terms, columns: Collection[str]) -> Terms:
    """With `factor(column)` wherever one of the `columns` stands by itself."""

    def converted(variable: Expression) -> Expression:
        is_code = variable.kind == "column" and variable.value in columns
        return Expression.factor_of(variable.value) if is_code else variable

    if set(columns).isdisjoint(terms.columns):
        return terms
    has_intercept, own, offsets = terms._expansion
    changed = [tuple(map(converted, term)) for term in own]
    return _derived(has_intercept, changed, offsets, terms._label)
