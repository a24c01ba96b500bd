"""Parse the arithmetic inside a term, such as `I(-x^2 > 1 & !b)`, with R's precedence.

Python's operators are accepted beside R's. The result is a tree that can be pickled, and whose
calls can each keep what they learnt from the training data.
"""

from __future__ import annotations

import unicodedata
from typing import Any, NamedTuple

from mrci.errors import MrciError
from mrci.formula.syntax.tokens import Source, Token

# Binding strength of each infix operator, under the one spelling that the tree uses.
_STRENGTH = {
    "|": 1,
    "&": 2,
    **dict.fromkeys(["==", "!=", "<", "<=", ">", ">=", "in"], 4),
    **dict.fromkeys(["+", "-"], 5),
    **dict.fromkeys(["*", "/", "%", "//"], 6),
    **dict.fromkeys(["%%", "%/%", "%in%"], 7),
    ":": 8,
    "^": 10,
}
_NOT, _COMPARISON, _SIGN = 3, 4, 9
_SYNONYMS = {"**": "^", "&&": "&", "||": "|", "and": "&", "or": "|"}
_SAME_OPERATION = {"%": "%%", "//": "%/%", "in": "%in%"}
_STARTS_VALUE = ("name", "backticked", "number", "string", "(")
_DEEPEST_TREE = 120


class Node(NamedTuple):
    """One step of an expression.

    `kind` is "constant", "name", "backticked", "operator", "call", "method" or "attribute". The
    object of a method or attribute is its first argument.
    """

    kind: str
    value: Any
    start: int
    end: int
    arguments: tuple[Node, ...] = ()
    keywords: tuple[str | None, ...] = ()  # one for each argument
    depth: int = 0

    @property
    def plain_name(self) -> str | None:
        """The name, if the node is only a name: bare, in backticks or in `Q()`."""
        if self.kind in ("name", "backticked"):
            return self.value
        return None

    def outline(self) -> tuple[Any, ...]:
        """What is left when spacing, quoting and the `np.` prefix are ignored."""
        if self.plain_name is not None:
            return ("name", unicodedata.normalize("NFC", self.value))
        value = self.value
        if self.kind == "call":
            value = value.removeprefix("np.").removeprefix("numpy.")
            if value == "I" and len(self.arguments) == 1:
                return self.arguments[0].outline()
        return (self.kind, value, self.keywords, *(node.outline() for node in self.arguments))


class ExpressionParser:
    """Reads expressions from `position` onwards."""

    def __init__(self, tokens: list[Token], source: Source) -> None:
        self.tokens = tokens
        self.source = source
        self.position = 0
        self._nesting = 0

    def whole(self) -> Node:
        node = self.expression()
        if self.position < len(self.tokens):
            raise self.unexpected()
        return node

    def expression(self, weakest: int = 0) -> Node:
        self._nesting += 1
        if self._nesting > _DEEPEST_TREE:
            raise self._too_deep(self.tokens[self.position - 1].start)
        left = self._signed()
        compared = False
        while (operator := self._infix()) is not None and _STRENGTH[operator] >= weakest:
            strength = _STRENGTH[operator]
            if strength == _COMPARISON and compared:
                token = self.tokens[self.position]
                complaint = "chains two comparisons. Join them with &, as in a < x & x < b."
                raise self.source.error(complaint, token.start, token.end)
            compared = strength == _COMPARISON
            self.position += 1
            right = self.expression(strength if operator == "^" else strength + 1)
            operator = _SAME_OPERATION.get(operator, operator)
            left = self._node("operator", operator, left.start, [left, right])
        self._nesting -= 1
        return left

    def operand(self) -> Node:
        """A name, constant or bracket, with any calls and subscripts that follow it."""
        node = self._primary()
        while True:
            token = self._peek()
            if token.kind == "[":
                self.position += 1
                node = self._node("operator", "[", node.start, [node, *self._arguments("]")[0]])
            elif token.kind == "name" and token.text[0] == "." and token.start == node.end:
                self.position += 1
                if self._accept("("):
                    arguments, keywords = self._arguments(")")
                    node = self._node(
                        "method", token.text[1:], node.start, [node, *arguments], [None, *keywords]
                    )
                else:
                    node = self._node("attribute", token.text[1:], node.start, [node])
            else:
                return node

    def unexpected(self) -> MrciError:
        """The error for the token at the current position."""
        token = self._peek()
        if token.kind == "end":
            complaint = "has an operator with nothing after it. Complete it or remove it."
            return self.source.error(complaint, token.start, token.end)
        typed = self.source.spelling(token.start, token.end)
        if token.kind in _STARTS_VALUE:
            advice = "Put an operator before it, or backticks round a name such as `body mass`."
        elif token.kind == "=":
            advice = "Compare with ==."
        elif token.kind == ".":
            advice = "A dot stands for the other columns only as a term of the right side."
        else:
            advice = "Remove it, or add what should come before it."
        return self.source.error(f'has an unexpected "{typed}". {advice}', token.start, token.end)

    def _signed(self) -> Node:
        token = self._peek()
        is_not = token[:2] == ("name", "not") and self._peek(1).kind in _STARTS_VALUE
        if token.kind in ("+", "-", "~", "!") or is_not:
            self.position += 1
            operand = self.expression(_NOT if is_not or token.kind == "!" else _SIGN)
            operator = token.kind if token.kind in ("+", "-") else "!"
            return self._node("operator", operator, token.start, [operand])
        return self.operand()

    def _primary(self) -> Node:
        token = self._peek()
        if token.kind not in (*_STARTS_VALUE, "["):
            raise self.unexpected()
        self.position += 1
        if token.kind == "number":
            digits = token.text.rstrip("L")
            number = int(digits) if digits.isdigit() and len(digits) < 16 else float(digits)
            return Node("constant", number, token.start, token.end)
        if token.kind == "string":
            return Node("constant", token.text, token.start, token.end)
        if token.kind in ("(", "["):
            items, keywords = self._arguments(")" if token.kind == "(" else "]")
            has_comma = self.tokens[self.position - 2].kind == ","
            if token.kind == "(" and keywords == [None] and not has_comma:
                return items[0]._replace(start=token.start, end=self._end())
            return self._node("operator", ",", token.start, items)
        if token.kind == "name" and self._accept("("):
            arguments, keywords = self._arguments(")")
            if token.text == "Q" and [(a.kind, type(a.value)) for a in arguments] == [
                ("constant", str)
            ]:
                return Node("backticked", arguments[0].value, token.start, self._end())
            return self._node("call", token.text, token.start, arguments, keywords)
        return Node(token.kind, token.text, token.start, token.end)

    def _arguments(self, closer: str) -> tuple[list[Node], list[str | None]]:
        arguments: list[Node] = []
        keywords: list[str | None] = []
        while not self._accept(closer):
            keyword, token = None, self._peek()
            if token.kind in ("name", "backticked", "string") and self._peek(1).kind == "=":
                keyword = token.text
                if keyword in keywords:
                    complaint = f'gives the argument "{keyword}" twice. Remove one.'
                    raise self.source.error(complaint, token.start, token.end)
                self.position += 2
            arguments.append(self.expression())
            keywords.append(keyword)
            if not self._accept(",") and self._peek().kind != closer:
                raise self.unexpected()
        return arguments, keywords

    def _node(
        self,
        kind: str,
        value: str,
        start: int,
        arguments: list[Node],
        keywords: list[str | None] | None = None,
    ) -> Node:
        depth = 1 + max((node.depth for node in arguments), default=0)
        if depth > _DEEPEST_TREE:
            raise self._too_deep(start)
        names = tuple(keywords or [None] * len(arguments))
        return Node(kind, value, start, self._end(), tuple(arguments), names, depth)

    def _too_deep(self, start: int) -> MrciError:
        complaint = f"chains over {_DEEPEST_TREE} operations in one term. Compute it as a column."
        return self.source.error(complaint, start, self._end())

    def _infix(self) -> str | None:
        token = self._peek()
        if token.kind not in (token.text, "name"):
            return None
        operator = _SYNONYMS.get(token.text, token.text)
        return operator if operator in _STRENGTH else None

    def _peek(self, ahead: int = 0) -> Token:
        if self.position + ahead < len(self.tokens):
            return self.tokens[self.position + ahead]
        return self.tokens[-1]._replace(kind="end", text="")

    def _accept(self, kind: str) -> bool:
        found = self._peek().kind == kind
        self.position += found
        return found

    def _end(self) -> int:
        return self.tokens[self.position - 1].end
