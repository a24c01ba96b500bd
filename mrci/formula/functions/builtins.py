"""The functions that a formula can call with nothing to import.

One whose first parameter is `call` learns from the training data, and keeps what it learnt.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import numpy as np
from scipy import special

from mrci.arrays import FloatArray
from mrci.errors import quoted
from mrci.formula.data.labels import plain_label
from mrci.formula.functions import bases, factors
from mrci.formula.functions.operators import LONGEST_SEQUENCE, combine
from mrci.formula.functions.values import (
    Call,
    TermError,
    as_count,
    as_numbers,
    as_tuple,
    elementwise,
    has_rows,
)


def _identity(x: Any) -> Any:
    return x


def _of_one(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda x: elementwise(function, x)


def _log(x: Any, base: Any = None) -> Any:
    if base is None:
        return elementwise(np.log, x)
    return elementwise(lambda value, radix: np.log(value) / np.log(radix), x, base)


def _round(x: Any, digits: Any = 0) -> Any:
    places = as_count(digits, "digits", -300)
    return elementwise(lambda value: np.round(value, places), x)


def _parallel(function: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    return lambda *values: elementwise(lambda *arrays: reduce(function, arrays), *values)


def _seq(from_: Any, to: Any, by: Any = None, length_out: Any = None) -> tuple[Any, ...]:
    first, last = as_numbers(combine(from_, to))
    if length_out is not None:
        count = as_count(length_out, "length.out", 2)
        by = (last - first) / (count - 1)
    else:
        by = (1 if last >= first else -1) if by is None else by
        count = np.floor((last - first) / as_numbers(combine(by))[0] + 1e-10) + 1
    if not 1 <= count <= LONGEST_SEQUENCE:
        raise TermError(f"a sequence must have from 1 to {LONGEST_SEQUENCE:,} values.")
    values = np.clip(first + by * np.arange(count), min(first, last), max(first, last))
    return tuple(map(plain_label, values.tolist()))


def _summarise(call: Call, statistic: Callable[[FloatArray], Any], x: Any) -> Any:
    def learn() -> Any:
        sample = call.sample(as_numbers(x)) if has_rows(x) else as_numbers(combine(x))
        result = np.asarray(statistic(sample), dtype=float)
        return tuple(result.tolist()) if result.ndim else result.item()

    return call.remember(learn)


def _summary(statistic: Callable[[FloatArray], Any]) -> Callable[..., Any]:
    """A statistic of the observed training values, so `na.rm` makes no difference."""
    return lambda call, x, *, na_rm=True: _summarise(call, statistic, x)


def _quantile(call: Call, x: Any, probs: Any = (0, 0.25, 0.5, 0.75, 1), na_rm: Any = True) -> Any:
    as_tuple(probs, "probs")
    return _summarise(call, lambda sample: np.quantile(sample, as_numbers(probs)), x)


def _variance(sample: FloatArray) -> Any:
    return sample.var(ddof=1) if len(sample) > 1 else np.nan


_ELEMENTWISE: dict[str, Callable[[Any], Any]] = {
    **{
        name: getattr(np, name)
        for name in (
            *("log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sign", "floor", "trunc"),
            *("sin", "cos", "tan", "sinh", "cosh", "tanh"),
        )
    },
    **{
        f"a{name}": getattr(np, f"arc{name}")
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "ceiling": np.ceil,
    "plogis": special.expit,
    "qlogis": special.logit,
    "pnorm": special.ndtr,
    "qnorm": special.ndtri,
}

BUILTINS: dict[str, Callable[..., Any]] = {
    **{name: _of_one(function) for name, function in _ELEMENTWISE.items()},
    "I": _identity,
    "offset": _identity,
    "log": _log,
    "round": _round,
    "pmin": _parallel(np.minimum),
    "pmax": _parallel(np.maximum),
    "c": combine,
    "seq": _seq,
    "mean": _summary(np.mean),
    "median": _summary(np.median),
    "sum": _summary(np.sum),
    "min": _summary(np.min),
    "max": _summary(np.max),
    "range": _summary(lambda sample: [sample.min(), sample.max()]),
    "var": _summary(_variance),
    "sd": _summary(lambda sample: np.sqrt(_variance(sample))),
    "IQR": _summary(lambda sample: np.ptp(np.quantile(sample, [0.25, 0.75]))),
    "quantile": _quantile,
    "factor": factors.factor,
    "as.factor": factors.as_category,
    "ordered": factors.ordered,
    "as.ordered": factors.as_ordered,
    "C": factors.with_contrast,
    "relevel": factors.relevel,
    "interaction": factors.interaction,
    "cut": factors.cut,
    "ifelse": factors.ifelse,
    "as.character": factors.as_character,
    "as.numeric": factors.as_numeric,
    "as.double": factors.as_numeric,
    "as.integer": factors.as_integer,
    "as.logical": factors.as_logical,
    "scale": bases.scale,
    "center": bases.center,
    "standardize": bases.standardize,
    "poly": bases.poly,
    "bs": bases.bs,
    "ns": bases.ns,
}
TAKE_ONLY_DATA = frozenset(["ifelse", "pmin", "pmax", "interaction"])
KEEP_CATEGORIES = frozenset(["I", "factor", "as.factor", "ordered", "as.ordered", "C", "relevel"])
MAKE_LEVELS = KEEP_CATEGORIES | {"interaction", "cut", "as.character", "as.logical"}
TAKE_TIMES = KEEP_CATEGORIES - {"I"}
GIVE_POSITIONS = frozenset(["as.numeric", "as.double", "as.integer"])

_FILLS_GAPS = (
    "A row with a missing value in any column of a term stays missing. "
    "Compute the indicator or the filled-in values as a column first."
)
_USES_OTHER_ROWS = (
    "Its value for a row depends on the other rows, so it has no meaning on new data. "
    "Compute it as a column first."
)
_UNSUPPORTED = {
    **dict.fromkeys(["is.na", "is.nan", "complete.cases", "addNA", "coalesce"], _FILLS_GAPS),
    **dict.fromkeys(["rank", "cumsum", "cumprod", "lag", "diff", "ave", "rev"], _USES_OTHER_ROWS),
    **dict.fromkeys(["s", "te", "lo", "rcs", "pspline"], "Use a spline such as ns(x, 4)."),
    "cbind": "Model one response at a time. Binomial counts go on the left, as cbind(dead, alive).",
    "Surv": "It must be the whole left side, in regress, survival or conformal.",
}
_PYTHON_GAP_FUNCTIONS = frozenset(
    ["isna", "isnull", "isnan", "notna", "notnull", "fillna", "nan_to_num", "ffill", "bfill"]
)


def why_unsupported(name: str) -> str | None:
    if name.rpartition(".")[2] in _PYTHON_GAP_FUNCTIONS:
        return _FILLS_GAPS
    if name.startswith("contr."):
        return 'Name it without brackets, as in C(g, contr.sum), or use relevel(g, ref="b").'
    return _UNSUPPORTED.get(name)


@cache
def _signature(name: str) -> inspect.Signature:
    return inspect.signature(BUILTINS[name])


def call_builtin(
    name: str, call: Callable[[], Call], arguments: list[Any], keywords: dict[str, Any]
) -> Any:
    """Call with R's argument names: `Boundary.knots`, or any unambiguous start of one."""
    signature = _signature(name)
    parameters = [
        parameter.name
        for parameter in signature.parameters.values()
        if parameter.name != "call" and parameter.kind != parameter.VAR_POSITIONAL
    ]
    named = {}
    for keyword, value in keywords.items():
        typed = keyword.replace(".", "_").lower()
        matches = [typed] if typed in parameters else [p for p in parameters if p.startswith(typed)]
        if len(matches) != 1 or matches[0] in named:
            options = f" It takes {quoted(parameters, most=9)}." if parameters else ""
            raise TermError(f'{name}() cannot take the argument "{keyword}".{options}')
        named[matches[0]] = value
    if "call" in signature.parameters:
        arguments = [call(), *arguments]
    try:
        signature.bind(*arguments, **named)
    except TypeError as error:
        advice = f" For each row's own, use p{name}()." if name in ("min", "max") else ""
        raise TermError(f"{name}() is given the wrong arguments: {error}.{advice}") from None
    return BUILTINS[name](*arguments, **named)
