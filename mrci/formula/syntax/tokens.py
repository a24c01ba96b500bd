"""Split a formula into tokens that remember their place, so errors can point at what was typed.

Python's tokenizer will not do: it knows nothing of backticks, `%in%` or `2L`, and Python
rewrites names such as `µg` before it looks them up.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import NamedTuple

from mrci.errors import MrciError

_NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.\u0300-\u036f\u3099\u309a]*"
_TOKEN = re.compile(
    rf"""(?P<space>\s+|\#[^\n]*)
    |(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?L?)
    |(?P<name>(?:(?:splines|stats|base)::)?{_NAME})
    |(?P<backticked>`(?:[^`\\]|\\.)*`)
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<symbol>%in%|%/%|%%|\*\*|//|&&|\|\||[<>=!]=|[-+*/^:~<>=!&|%,.()\[\]])
    |(?P<stray>.)""",
    re.VERBOSE | re.DOTALL,
)
_PLAIN_NAME = re.compile(_NAME)
_ESCAPE = re.compile(r"\\(u[0-9a-fA-F]{4}|.)", re.DOTALL)
_CLOSERS = {"(": ")", "[": "]"}
_DEEPEST_BRACKETS = 40
_STRAY_ADVICE = {
    **dict.fromkeys("`\"'", "The quote is never closed."),
    **dict.fromkeys("“”‘’", "Type straight quotes instead."),
    **dict.fromkeys("−–—", "Type a plain minus sign instead."),
    "∼": "Type a plain ~ instead.",
    "$": "Name the column alone, without its data frame.",
}


class Token(NamedTuple):
    kind: str  # "number", "name", "backticked", "string", or the symbol itself
    text: str  # without its quotes
    start: int
    end: int


@dataclass(frozen=True)
class Source:
    """A formula as typed, and what messages call it."""

    text: str
    label: str

    @classmethod
    def named(cls, text: str, who: str) -> Source:
        shown = " ".join(text.split())
        if len(shown) > 70:
            shown = f"{shown[:45]} ... {shown[-20:]}"
        return cls(text, f'{who} ("{shown}")')

    def spelling(self, start: int, end: int) -> str:
        """A stretch of the text, on one line."""
        typed = self.text[start:end]
        return re.sub(r"\s*\n\s*", " ", typed) if "\n" in typed else typed

    def error(self, complaint: str, start: int, end: int) -> MrciError:
        """`complaint` continues a sentence that begins with the formula's label."""
        first = max(self.text.rfind("\n", 0, start) + 1, start - 60)
        line = self.text[first : start + 60].split("\n")[0].replace("\t", " ").rstrip()
        carets = "^" * max(1, min(end, first + len(line)) - start)
        return MrciError(
            f"{self.label} {complaint}\n    {line}\n    {' ' * (start - first)}{carets}"
        )


def quote(name: object) -> str:
    """A column's name as it must be typed in a formula."""
    text = str(name)
    if _PLAIN_NAME.fullmatch(text):
        return text
    return "`" + text.replace("\\", "\\\\").replace("`", "\\`").replace("\n", "\\n") + "`"


def tokenize(source: Source) -> list[Token]:
    """The tokens of a formula whose quotes and brackets all close."""
    tokens = []
    for match in _TOKEN.finditer(source.text):
        kind, text = str(match.lastgroup), match.group()
        if kind == "space":
            continue
        if kind == "stray":
            advice = _STRAY_ADVICE.get(text, "If it is part of a name, put the name in backticks.")
            raise source.error(f"cannot be read at {text!r}. {advice}", *match.span())
        if kind == "symbol":
            kind = text
        elif kind == "name":
            text = text.rpartition("::")[2]
        elif kind != "number":
            text = _ESCAPE.sub(_unescape, text[1:-1])
        tokens.append(Token(kind, text, *match.span()))
    _check_brackets(tokens, source)
    return tokens


def outside_brackets(tokens: list[Token], start: int = 0) -> list[int]:
    """Positions from `start` that no further bracket encloses, up to the one that closes."""
    positions, depth = [], 0
    for position in range(start, len(tokens)):
        kind = tokens[position].kind
        if kind in ("(", "["):
            depth += 1
        elif kind in (")", "]"):
            depth -= 1
            if depth < 0:
                break
        elif depth == 0:
            positions.append(position)
    return positions


def _unescape(match: re.Match[str]) -> str:
    escaped = match.group(1)
    if len(escaped) > 1:
        return chr(int(escaped[1:], 16))
    if escaped in "\\`\"'":
        return escaped
    return {"n": "\n", "t": "\t"}.get(escaped, match.group())


def _check_brackets(tokens: list[Token], source: Source) -> None:
    opened: list[Token] = []
    for token in tokens:
        if token.kind in _CLOSERS:
            opened.append(token)
            if len(opened) > _DEEPEST_BRACKETS:
                complaint = f"nests more than {_DEEPEST_BRACKETS} brackets. Simplify it."
                raise source.error(complaint, token.start, token.end)
        elif token.kind in (")", "]") and (not opened or _CLOSERS[opened.pop().kind] != token.kind):
            complaint = f'has a "{token.kind}" that closes nothing. Remove it or open it.'
            raise source.error(complaint, token.start, token.end)
    if opened:
        last = opened[-1]
        complaint = f'has a "{last.kind}" that is never closed. Add the "{_CLOSERS[last.kind]}".'
        raise source.error(complaint, last.start, last.end)
