"""Expand the right side of a formula, such as `(a + b)^2 - a:b`, into its terms.

patsy parses the operators. They are expanded here because R's rules differ from patsy's in the
order of terms, `%in%`, `.` and offsets, and because a runaway expansion must be stopped early.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from mrci.errors import MrciError
from mrci.formula.design.binding import Expression
from mrci.formula.functions.limits import MOST_COLUMNS
from mrci.formula.syntax.expressions import Node
from mrci.formula.syntax.right_side import TOO_DEEP, SyntaxNode
from mrci.formula.syntax.tokens import Source

_MOST_PRODUCTS = 100 * MOST_COLUMNS

Term = tuple[Expression, ...]
_TermSet = dict[frozenset[str], Term]


class Expansion(NamedTuple):
    has_intercept: bool
    terms: tuple[Term, ...]
    offsets: tuple[Expression, ...]


def expand(
    tree: SyntaxNode,
    source: Source,
    bind: Callable[[Node], Expression],
    dot: Callable[[], Sequence[Expression]],
) -> Expansion:
    """The terms in R's order: by the number of variables in each, then as written."""
    expander = _Expander(source, bind, dot)
    try:
        terms = sorted(expander.terms(tree, adding=True, summand=True).values(), key=len)
    except RecursionError:
        raise source.error(TOO_DEEP, tree.start, tree.end) from None
    return Expansion(expander.has_intercept, tuple(terms), tuple(expander.offsets.values()))


class _Expander:
    def __init__(
        self,
        source: Source,
        bind: Callable[[Node], Expression],
        dot: Callable[[], Sequence[Expression]],
    ) -> None:
        self.source = source
        self.bind = bind
        self.dot = dot
        self.has_intercept = True
        self.offsets: dict[str, Expression] = {}
        self.products = 0

    def terms(self, tree: SyntaxNode, adding: bool, summand: bool = False) -> _TermSet:
        if tree.kind == "sum":
            return self._sum(tree, adding, summand)
        if tree.kind == ".":
            return self._distinct(((variable,) for variable in self.dot()), tree)
        if tree.node is not None:
            return self._atom(tree, tree.node, adding, summand)
        if tree.kind == "^":
            return self._power(tree, adding)
        left, right = (self._crossed(operand, adding) for operand in tree.operands)
        if tree.kind == ":":
            return self._product(left.values(), right.values(), tree)
        if tree.kind == "%in%":
            return self._product(left.values(), [sum(right.values(), ())], tree)
        if tree.kind == "/":
            return left | self._product([sum(left.values(), ())], right.values(), tree)
        crossed = self._product(left.values(), right.values(), tree)
        return self._distinct([*left.values(), *right.values(), *crossed.values()], tree)

    def _sum(self, tree: SyntaxNode, adding: bool, summand: bool) -> _TermSet:
        total: _TermSet = {}
        for signed in tree.operands:
            is_plus = signed.kind == "+"
            for key, term in self.terms(signed.operands[0], adding == is_plus, summand).items():
                if is_plus:
                    total.setdefault(key, term)
                else:
                    total.pop(key, None)
            if len(total) > MOST_COLUMNS:
                raise self._too_many(tree)
        return total

    def _atom(self, tree: SyntaxNode, node: Node, adding: bool, summand: bool) -> _TermSet:
        if tree.kind == "number":
            if node.value not in (0, 1):
                complaint = (
                    f"has the number {node.value} as a term. Put arithmetic inside I(), and a "
                    "column's name in backticks if it starts with a digit."
                )
                raise self._error(complaint, tree)
            self.has_intercept = adding == (node.value == 1)
            return {}
        if node.kind == "call" and node.value == "offset":
            if not (adding and summand) or len(node.arguments) != 1:
                complaint = "can only add an offset of one value, as in + offset(-log(t))."
                raise self._error(complaint, tree)
            offset = self.bind(node)
            self.offsets[offset.key] = offset
            return {}
        variable = self.bind(node)
        return {frozenset([variable.key]): (variable,)}

    def _crossed(self, tree: SyntaxNode, adding: bool) -> _TermSet:
        terms = self.terms(tree, adding)
        if not terms and tree.kind != ".":
            complaint = "has an interaction with no variable in it. Put arithmetic inside I()."
            raise self._error(complaint, tree)
        return terms

    def _power(self, tree: SyntaxNode, adding: bool) -> _TermSet:
        base, exponent = tree.operands
        power = exponent.node.value if exponent.node and exponent.kind == "number" else 0
        if base.kind == "variable":
            typed = self.source.spelling(tree.start, tree.end)
            complaint = f"has {typed}, which in a formula is not a power. Write I({typed})."
            raise self._error(complaint, tree)
        if power < 1 or power % 1 != 0:
            raise self._error("needs a whole number of 1 or more after ^.", exponent)
        terms = result = self._crossed(base, adding)
        for _ in range(min(int(power), len(terms)) - 1):
            result = self._product(terms.values(), result.values(), tree)
        return result

    def _product(self, left: Iterable[Term], right: Iterable[Term], tree: SyntaxNode) -> _TermSet:
        pairs = itertools.product(left, right)
        return self._distinct((first + second for first, second in pairs), tree)

    def _distinct(self, terms: Iterable[Term], tree: SyntaxNode) -> _TermSet:
        distinct: _TermSet = {}
        for term in terms:
            variables = {variable.key: variable for variable in term}
            distinct.setdefault(frozenset(variables), tuple(variables.values()))
            self.products += 1
            if len(distinct) > MOST_COLUMNS or self.products > _MOST_PRODUCTS:
                raise self._too_many(tree)
        return distinct

    def _too_many(self, tree: SyntaxNode) -> MrciError:
        complaint = f"expands past the limit of {MOST_COLUMNS:,} columns. Use fewer terms."
        return self._error(complaint, tree)

    def _error(self, complaint: str, tree: SyntaxNode) -> MrciError:
        return self.source.error(complaint, tree.start, tree.end)
