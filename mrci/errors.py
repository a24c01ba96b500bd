"""Errors and warnings, one warning class per cause so that each can be filtered alone."""

from __future__ import annotations

import difflib
import inspect
import warnings
from collections.abc import Iterable


class MrciError(ValueError):
    """The input cannot be analysed as given."""


class MrciWarning(UserWarning):
    """The result stands, but something about it needs a look."""


class AlphaWarning(MrciWarning):
    """`alpha` looks like a coverage rather than a miscoverage."""


class ConvergenceWarning(MrciWarning):
    """A model separates the data or did not converge."""


class DataWarning(MrciWarning):
    """Part of the data could not be used as asked."""


class InfeasibleWarning(MrciWarning):
    """No weights balance every working model, so they were relaxed."""


class InfiniteIntervalWarning(MrciWarning):
    """There are too few calibration scores for a finite interval."""


class NotEstimableWarning(MrciWarning):
    """The data cannot determine a coefficient or a prediction."""


class OverlapWarning(MrciWarning):
    """Some rows have few complete cases like them."""


class StandardErrorWarning(MrciWarning):
    """Some standard errors are unavailable or rest on fewer replicates than asked."""


def warn(message: str, category: type[MrciWarning] = MrciWarning) -> None:
    """Warn at the user's own line, however deep in the package the cause was found."""
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in _INTERNAL:
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


_INTERNAL = ("mrci", "functools")


def quoted(names: Iterable[object], most: int = 6) -> str:
    """List names for a message: `"a", "b" and 3 more`."""
    shown = [f'"{name}"' for name in names]
    if len(shown) > most:
        shown[most:] = [f"{len(shown) - most:,} more"]
    return " and ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))


def counted(number: int, noun: str) -> str:
    """`1 row`, `2,139 rows`."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def one_of(argument: str, value: object, choices: Iterable[object]) -> None:
    """Raise unless `value` is among the choices, suggesting the closest."""
    choices = list(choices)
    if (value is None or isinstance(value, str)) and value in choices:
        return
    close = difflib.get_close_matches(str(value).lower(), [str(c) for c in choices], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    options = ", ".join(map(repr, choices))
    raise MrciError(f"{argument} must be one of {options}, not {value!r}.{hint}")
