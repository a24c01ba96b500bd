"""What a left side does to its columns: how to undo `log(y + 1)`, and whether it is a logarithm."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np

from mrci.arrays import FloatArray
from mrci.formula.design.binding import Expression

_BASES = {"log": math.e, "log1p": math.e, "log2": 2.0, "log10": 10.0}


@dataclass(frozen=True)
class Transformation:
    """`steps` are from the outside in: "log" with its base, "power", "times" or "plus"."""

    column: str
    steps: tuple[tuple[str, float], ...]

    @classmethod
    def of(cls, expression: Expression) -> Transformation | None:
        steps: list[tuple[str, float]] = []
        while expression.kind != "column":
            outermost = _steps(expression)
            if outermost is None:
                return None
            steps += outermost
            expression = next(each for each in expression.arguments if each.columns)
        return cls(expression.value, tuple(steps))

    def undone(self, values: FloatArray) -> FloatArray:
        for step, number in self.steps:
            with np.errstate(over="ignore"):
                if step == "log":
                    values = number**values
                elif step == "power":  # A limit below zero holds the same values as one at zero.
                    values = np.maximum(values, 0) ** (1 / number)
                else:
                    values = values / number if step == "times" else values - number
        return values


def log_base(expression: Expression) -> float | None:
    """The base in which a left side is a logarithm, as `log(a / b)` and `100 * log(a)` are."""
    if expression.kind == "operator" and expression.value in ("+", "-"):
        varying = [each for each in expression.arguments if each.columns]
        if len(varying) == 2:
            first, second = map(log_base, varying)
            return first if first == second else None
    steps = None if expression.kind == "column" else _steps(expression)
    if steps is None:
        return None
    step, number = steps[0] if steps else ("plus", 0.0)
    if step == "log":
        return number
    inner = log_base(next(each for each in expression.arguments if each.columns))
    if inner is None or step == "power" or (step == "times" and number < 0.01):
        return None
    return inner ** (1 / number) if step == "times" else inner


def _steps(expression: Expression) -> list[tuple[str, float]] | None:
    arguments, name = expression.arguments, expression.value
    if expression.kind == "foreign":
        function = name.resolve()
        name = function.__name__ if isinstance(function, np.ufunc) else None
    elif expression.kind not in ("builtin", "operator"):
        return None
    if len(arguments) == 1:
        if name in _BASES:
            return [("log", _BASES[name]), *[("plus", 1.0)] * (name == "log1p")]
        return {"I": [], "sqrt": [("power", 0.5)]}.get(name)
    numbers = [
        float(a.value) for a in arguments if a.kind == "constant" and isinstance(a.value, Real)
    ]
    if len(arguments) != 2 or len(numbers) != 1 or not (arguments[0].columns or name in ("+", "*")):
        return None
    (number,) = numbers
    if name in ("+", "-"):
        return [("plus", number if name == "+" else -number)]
    if name in ("*", "/") and number > 0:
        return [("times", number if name == "*" else 1 / number)]
    if name == "^" and 0 < number < 1:
        return [("power", number)]
    return [("log", number)] if name == "log" and number > 1 else None
