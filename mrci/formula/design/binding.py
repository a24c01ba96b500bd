"""Decide what each name in an expression is: a column, a constant or a function.

A column always wins, and the caller's variables never supply data: a sequence of theirs is
accepted only as a setting, such as `knots=`.
"""

from __future__ import annotations

import difflib
import inspect
import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from mrci.errors import MrciError
from mrci.formula.data.table import Table
from mrci.formula.functions import builtins
from mrci.formula.functions.namespace import Reference, as_constant
from mrci.formula.syntax.expressions import Node
from mrci.formula.syntax.tokens import Source, quote

_ACCESSOR = re.compile(r"(.+?)\.((?:dt|cat)\..+)")
_CONSTANTS = {
    **dict.fromkeys(["TRUE", "T", "True"], True),
    **dict.fromkeys(["FALSE", "F", "False"], False),
    **dict.fromkeys(["NULL", "None"], None),
    **dict.fromkeys(["NA", "NaN"], math.nan),
    "Inf": math.inf,
    "pi": math.pi,
}
_PATSY_NAMES = {
    **{name: name for name in ("Treatment", "Sum", "Helmert", "Diff", "Poly", "cr", "cc")},
    **{f"contr.{name.lower()}": name for name in ("Treatment", "Sum", "Helmert", "Poly")},
}
_LIBRARIES = frozenset(
    [
        "numpy",
        "scipy",
        "pandas",
        "polars",
        "patsy",
        "formulaic",
        "statsmodels",
        "sklearn",
        "matplotlib",
        "statistics",
        "logging",
    ]
)
_ALWAYS_VISIBLE = {
    "np": Reference("numpy", is_module=True),
    "numpy": Reference("numpy", is_module=True),
    "pd": Reference("pandas", is_module=True),
    **{name: Reference("builtins", (name,), True) for name in ("int", "float", "str", "bool")},
    **{name: Reference("patsy", (target,), True) for name, target in _PATSY_NAMES.items()},
}


@dataclass(frozen=True)
class Expression:
    """An expression whose names are resolved.

    `kind` is "column", "constant", "object" (a `Reference`), "operator", "builtin", "foreign"
    (a call of a `Reference`), "method", "attribute" or "counts" (`cbind` on the left).
    Equal `key`s mean equal values.
    """

    kind: str
    value: Any
    key: str
    spelling: str
    columns: tuple[str, ...] = ()
    arguments: tuple[Expression, ...] = ()
    keywords: tuple[str | None, ...] = ()
    may_have_levels: bool = True  # False only if it is sure to give numbers

    @classmethod
    def of_column(cls, name: str, spelling: str | None = None) -> Expression:
        return cls("column", name, f"column {name!r}", spelling or quote(name), (name,))

    @classmethod
    def factor_of(cls, name: str) -> Expression:
        spelling = f"factor({quote(name)})"
        return _compound("builtin", "factor", "factor", spelling, [cls.of_column(name)], (None,))

    def combined(self, operator: str, other: Expression, spelling: str) -> Expression:
        return _compound("operator", operator, operator, spelling, [self, other], (None, None))

    def __deepcopy__(self, memo: object) -> Expression:
        return self


class Binder:
    def __init__(self, source: Source, table: Table, references: Mapping[str, Reference]) -> None:
        self.source = source
        self.table = table
        self.references = references

    def variable(self, node: Node) -> Expression:
        """Resolve a whole term or left side, which must draw on the table."""
        expression = self._bind(node, is_setting=False)
        if not expression.columns:
            self.table.require(_value_names(node), self.source.label)
            complaint = (
                f"has {expression.spelling}, which uses no column. "
                "Quote a column's name with backticks, as in `body mass`."
            )
            raise self.source.error(complaint, node.start, node.end)
        return expression

    def column(self, name: str, spelling: str | None = None) -> Expression:
        has_levels = name not in self.table or self.table.skim(name).levels is not None
        column = Expression.of_column(self.table.own_name(name), spelling)
        return replace(column, may_have_levels=has_levels)

    def left(self, node: Node) -> Expression:
        """Resolve a left side, which alone can be `cbind(successes, failures)`."""
        if (node.kind, node.value, len(node.arguments)) != ("call", "cbind", 2):
            return self.variable(node)
        counts = list(map(self.variable, node.arguments))
        spelling = self.source.spelling(node.start, node.end)
        return _compound("counts", "cbind", "cbind", spelling, counts, (None, None))

    def _bind(self, node: Node, is_setting: bool) -> Expression:
        spelling = self.source.spelling(node.start, node.end)
        if node.kind == "constant":
            return _constant(node.value, spelling)
        if node.plain_name is not None:
            return self._name(node, spelling, is_setting)
        if node.kind == "call":
            return self._call(node, spelling, is_setting)
        if node.kind == "operator" and node.value != "%in%":
            arguments = [self._bind(argument, is_setting) for argument in node.arguments]
        else:
            self._refuse_if_unsupported(node.value, node)
            arguments = self._data_then_settings(node, is_setting)
        return _compound(node.kind, node.value, node.value, spelling, arguments, node.keywords)

    def _name(self, node: Node, spelling: str, is_setting: bool) -> Expression:
        name = node.value
        if name in self.table:
            return self.column(name, spelling)
        if node.kind == "name":
            reference = self._reference(name)
            found = reference.resolve() if reference else None
            constant = as_constant(found)
            if constant is not None and (is_setting or not isinstance(constant, tuple | dict)):
                return _constant(constant, spelling)
            if name in _CONSTANTS:
                return _constant(_CONSTANTS[name], spelling)
            is_object = callable(found) or hasattr(found, "code_without_intercept")
            if reference and is_setting and is_object:
                return Expression("object", reference.frozen(), _identity(reference), spelling)
            column, _, attribute = name.rpartition(".")
            if column in self.table and attribute == "values":
                return self.column(column, spelling)
            if (parts := _ACCESSOR.fullmatch(name)) and parts[1] in self.table:
                owner = [self.column(parts[1])]
                return _compound("attribute", parts[2], parts[2], spelling, owner, (None,))
        raise self._unknown_column(name)

    def _call(self, node: Node, spelling: str, is_setting: bool) -> Expression:
        name = node.value
        reference = self._reference(name)
        function = reference.resolve() if reference else None
        is_users_own = _is_users_own(function)
        if name in builtins.BUILTINS and not is_users_own:
            if name in builtins.TAKE_ONLY_DATA:
                arguments = [self._bind(argument, is_setting) for argument in node.arguments]
            else:
                arguments = self._data_then_settings(node, is_setting)
            return _compound("builtin", name, name, spelling, arguments, node.keywords)
        if not is_users_own:
            self._refuse_if_unsupported(name, node)
        parts = name.split(".")
        for length in range(len(parts) - 1, 0, -1):
            column, method = ".".join(parts[:length]), ".".join(parts[length:])
            if column in self.table and not (reference and reference.is_module):
                arguments = [self.column(column)]
                arguments += [self._bind(argument, True) for argument in node.arguments]
                keywords = (None, *node.keywords)
                return _compound("method", method, method, spelling, arguments, keywords)
        if reference is None or not callable(function):
            raise self._unknown_function(node)
        arguments = self._data_then_settings(node, is_setting)
        key = _identity(reference)
        return _compound("foreign", reference.frozen(), key, spelling, arguments, node.keywords)

    def _data_then_settings(self, node: Node, is_setting: bool) -> list[Expression]:
        return [
            self._bind(argument, is_setting or position > 0 or keyword not in (None, "x"))
            for position, (argument, keyword) in enumerate(
                zip(node.arguments, node.keywords, strict=True)
            )
        ]

    def _reference(self, name: str) -> Reference | None:
        head, *path = name.split(".")
        root = self.references.get(head) or _ALWAYS_VISIBLE.get(head)
        if root is None:
            return _ALWAYS_VISIBLE.get(name)
        reference = replace(root, path=(*root.path, *path))
        try:
            reference.resolve()
        except Exception:  # an attribute can be any code
            return None
        return reference

    def _refuse_if_unsupported(self, name: str, node: Node) -> None:
        if advice := builtins.why_unsupported(name):
            raise self.source.error(f"cannot use {name}(). {advice}", node.start, node.end)

    def _unknown_column(self, name: str) -> MrciError:
        message = self.table.absence([name], self.source.label)
        if name in self.references:
            message += f' Your variable "{name}" is not used: data must be in the table.'
        return MrciError(message)

    def _unknown_function(self, node: Node) -> MrciError:
        name = node.value
        close = difflib.get_close_matches(name, list(builtins.BUILTINS), n=1)
        advice = "Define or import it before the call, or compute the term as a column."
        if name in self.table:
            advice = f'"{name}" is a column: put an operator such as * before the bracket.'
        elif close:
            advice = f"Did you mean {close[0]}()? {advice}"
        complaint = f"calls {name}(), which is not a known function. {advice}"
        return self.source.error(complaint, node.start, node.end)


def _is_users_own(function: object) -> bool:
    """An import such as `from math import log` is not meant to replace the formula's own `log`."""
    return inspect.isfunction(function) and str(function.__module__).split(".")[0] not in _LIBRARIES


def _value_names(node: Node) -> list[str]:
    if node.plain_name is not None:
        return [node.plain_name]
    return [name for argument in node.arguments for name in _value_names(argument)]


def _constant(value: object, spelling: str) -> Expression:
    return Expression(
        "constant", value, repr(value), spelling, may_have_levels=isinstance(value, str | bool)
    )


def _identity(reference: Any) -> str:
    return f"{reference.root if reference.is_module else id(reference.root)}{reference.path}"


def _compound(
    kind: str,
    value: object,
    head: str,
    spelling: str,
    arguments: list[Expression],
    keywords: tuple[str | None, ...],
) -> Expression:
    key = f"{kind} {head}{keywords}({', '.join(argument.key for argument in arguments)})"
    columns = dict.fromkeys(name for argument in arguments for name in argument.columns)
    has_levels = _may_have_levels(kind, value, arguments)
    return Expression(
        kind, value, key, spelling, tuple(columns), tuple(arguments), keywords, has_levels
    )


def _may_have_levels(kind: str, value: Any, arguments: list[Expression]) -> bool:
    if kind == "operator":
        return value not in ("+", "-", "*", "/", "^", "%%", "%/%")
    if kind == "builtin" and value in ("I", "ifelse"):
        return any(argument.may_have_levels for argument in arguments[-2:])
    if kind == "builtin":
        return value in builtins.MAKE_LEVELS
    return not (kind == "foreign" and "d->d" in getattr(value.resolve(), "types", ()))
