"""A formula as the user typed it: checked for syntax at once, and matched to a table later."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache

from mrci.errors import MrciError
from mrci.formula.data.table import Table
from mrci.formula.design.binding import Binder, Expression
from mrci.formula.design.expansion import expand
from mrci.formula.design.response import Response
from mrci.formula.design.terms import Terms
from mrci.formula.functions.namespace import Namespace
from mrci.formula.syntax.expressions import ExpressionParser, Node
from mrci.formula.syntax.right_side import parse_right
from mrci.formula.syntax.tokens import Source, Token, outside_brackets, tokenize


class Formula:
    """`who` is what messages call the formula, such as "Propensity model 2"."""

    def __init__(self, text: object, who: str, namespace: Namespace) -> None:
        if not isinstance(text, str):
            raise MrciError(f'{who} must be text such as "y ~ x + z", not {type(text).__name__}.')
        source = self._source = Source.named(text, who)
        self.text = text
        self.label = source.label
        tokens = tokenize(source)
        left, right = _split(tokens, source)
        self._left = ExpressionParser(left, source).whole() if left else None
        self._right = parse_right(right, source)
        self.left = text[left[0].start : left[-1].end] if left else None
        self.left_name = self._left.plain_name if self._left else None
        self.right = text[right[0].start : right[-1].end]
        self._references = namespace.references(t.text for t in tokens if t.kind == "name")

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def same_left(self, other: Formula) -> bool:
        """Whether the left sides differ at most in spacing, quoting and the `np.` prefix."""
        if self._left is None or other._left is None:
            return self._left is other._left
        return self._left.outline() == other._left.outline()

    def response(self, table: Table) -> Response:
        if self._left is None:
            raise MrciError(f'{self.label} has no response. Put one before the ~, as in "y ~ x".')
        return Response(self._binder(table).left(self._left), table, self.label)

    def terms(self, table: Table, dot: Callable[[], Sequence[str]]) -> Terms:
        """Resolve the right side. `dot()` gives the columns that `.` stands for, if it is used."""
        binder = self._binder(table)
        on_left = self._left_columns(binder)
        places: dict[str, Node | None] = {}  # in the order of first appearance

        def bind(node: Node) -> Expression:
            expression = binder.variable(node)
            places[expression.key] = places.get(expression.key) or node
            return expression

        @cache
        def others() -> list[Expression]:
            expressions = [binder.column(name) for name in dot() if name not in on_left]
            for expression in expressions:
                places.setdefault(expression.key, None)
            return expressions

        expansion = expand(self._right, self._source, bind, others)
        terms = Terms(expansion, list(places), self.label)
        # Part of the left side may be a covariate too, as in I(after - before) ~ before.
        if set(on_left) <= set(terms.columns):
            for expression in (e for term in (*expansion.terms, expansion.offsets) for e in term):
                shared = [name for name in expression.columns if name in on_left]
                if shared and (node := places[expression.key]):
                    complaint = f'has "{shared[0]}" on both sides. Remove it from the right.'
                    raise self._source.error(complaint, node.start, node.end)
        table.require(terms.columns, self.label)
        return terms

    def _binder(self, table: Table) -> Binder:
        return Binder(self._source, table, self._references)

    def _left_columns(self, binder: Binder) -> tuple[str, ...]:
        if self._left is None:
            return ()
        if self.left_name is not None:  # it need not be a column
            return (binder.table.own_name(self.left_name),)
        return binder.left(self._left).columns


def _split(tokens: list[Token], source: Source) -> tuple[list[Token], list[Token]]:
    tildes = [at for at in outside_brackets(tokens) if tokens[at].kind == "~"]
    if not tildes:
        raise MrciError(
            f'{source.label} has no ~. Add one before the predictors, as in "y ~ x + z", '
            'or "~ x + z" for a working model.'
        )
    last = tokens[tildes[-1]]
    if len(tildes) > 1:
        raise source.error("has more than one ~. Keep only the first.", last.start, last.end)
    if last is tokens[-1]:
        complaint = "has nothing after the ~. Add predictors, or 1 for an intercept alone."
        raise source.error(complaint, last.start, last.end)
    return tokens[: tildes[0]], tokens[tildes[0] + 1 :]
