"""Parse the operators between terms, such as those of `(a + b)^2 - a:b`, with patsy's parser."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

from patsy import Origin, PatsyError, infix_parser

from mrci.formula.syntax.expressions import ExpressionParser, Node
from mrci.formula.syntax.tokens import Source, Token, outside_brackets, quote

_BINARY = {"+": 100, "-": 100, "*": 200, "/": 200, "%in%": 250, ":": 300, "^": 500}
_OPERATORS = [
    *(infix_parser.Operator(symbol, 2, strength) for symbol, strength in _BINARY.items()),
    infix_parser.Operator("+", 1, 400),
    infix_parser.Operator("-", 1, 400),
]
_ATOMS = ("variable", "number", ".")
_COMPARISONS = frozenset(["==", "!=", "<", "<=", ">", ">="])
_LOGICAL = _COMPARISONS | {"&", "&&", "!"}
_ONLY_INSIDE_CALLS = _LOGICAL | {"%%", "%/%", "%", "//"}
TOO_DEEP = "nests too many operators. Simplify it."


class SyntaxNode(NamedTuple):
    """An operator with its operands, or an atom with its parsed expression."""

    kind: str
    operands: tuple[SyntaxNode, ...]
    node: Node | None
    start: int
    end: int


def parse_right(tokens: list[Token], source: Source) -> SyntaxNode:
    """Parse a right side. No data is needed, so every syntax error is found here."""
    try:
        tree = infix_parser.infix_parse(_patsy_tokens(tokens, source), _OPERATORS, _ATOMS)
        return _branch(tree)
    except (PatsyError, RecursionError):
        raise source.error(TOO_DEEP, tokens[0].start, tokens[-1].end) from None


def _patsy_tokens(tokens: list[Token], source: Source) -> Iterator[infix_parser.Token]:
    parser = ExpressionParser(tokens, source)
    wants_term = True
    while parser.position < len(tokens):
        token = tokens[parser.position]
        kind = "^" if token.kind == "**" else token.kind
        origin = Origin(source.text, token.start, token.end)
        if kind in ("|", "||"):
            raise source.error(_about_bar(tokens[parser.position + 1 :]), token.start, token.end)
        if kind in _ONLY_INSIDE_CALLS:
            complaint = f'has "{kind}" between terms. Put the calculation inside I().'
            raise source.error(complaint, token.start, token.end)
        if not wants_term:
            if kind != ")" and kind not in _BINARY:
                raise parser.unexpected()
            wants_term = kind != ")"
            yield infix_parser.Token(kind if wants_term else infix_parser.Token.RPAREN, origin)
        elif kind in ("+", "-", "."):
            wants_term = kind != "."
            yield infix_parser.Token(kind, origin)
        elif kind == "(" and not _opens_condition(tokens, parser.position):
            yield infix_parser.Token(infix_parser.Token.LPAREN, origin)
        else:
            node = parser.operand()
            is_number = node.kind == "constant" and not isinstance(node.value, str)
            origin = Origin(source.text, node.start, node.end)
            yield infix_parser.Token("number" if is_number else "variable", origin, node)
            wants_term = False
            continue
        parser.position += 1
    if wants_term:
        raise parser.unexpected()


def _about_bar(following: list[Token]) -> str:
    """The advice for `(1 | site)`, with the first column that is named after the bar."""
    columns = (
        token.text
        for token, after in itertools.zip_longest(following, following[1:])
        if token.kind in ("name", "backticked", "string") and (after is None or after.kind != "(")
    )
    group = next(columns, "site")
    return (
        'has a "|", but random effects and conditioning are not supported. Where arms are '
        f"compared within the groups, write + factor({quote(group)}) instead. Where whole groups "
        f'were sampled or assigned, remove the term and pass cluster="{group}". '
        'A logical "or" goes inside I().'
    )


def _opens_condition(tokens: list[Token], position: int) -> bool:
    """Whether a bracket holds a condition such as `(x > 0)`, which R takes as one variable."""
    for at in outside_brackets(tokens, position + 1):
        following = [token.text for token in tokens[at : at + 3]]
        if tokens[at].kind in _LOGICAL or following == ["%in%", "c", "("]:
            return True
    return False


def _branch(tree: infix_parser.ParseNode) -> SyntaxNode:
    """Copy patsy's tree, which cannot be pickled, with each long sum laid flat."""
    start, end = tree.origin.start, tree.origin.end
    if tree.type not in ("+", "-"):
        return SyntaxNode(tree.type, tuple(map(_branch, tree.args)), tree.token.extra, start, end)
    summands = []
    while tree is not None and tree.type in ("+", "-"):
        last = _branch(tree.args[-1])
        summands.append(SyntaxNode(tree.type, (last,), None, last.start, last.end))
        tree = tree.args[0] if len(tree.args) == 2 else None
    if tree is not None:
        first = _branch(tree)
        summands.append(SyntaxNode("+", (first,), None, first.start, first.end))
    return SyntaxNode("sum", tuple(reversed(summands)), None, start, end)
