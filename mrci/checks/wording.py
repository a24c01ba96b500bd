"""One warning for a finding that several models, arms or visits share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from mrci.errors import counted, quoted
from mrci.notices import without_formula

_MOST_NAMED = 3


def models_named(labels: Iterable[str]) -> str:
    """Each model once, with the first few places at which it is meant."""
    places: dict[str, list[str]] = {}
    for label in labels:
        who, _, place = without_formula(label).partition(" at ")
        places.setdefault(who, []).extend(filter(None, [place]))
    return ", and ".join(who + at(own) for who, own in places.items())


def at(places: Iterable[str]) -> str:
    own = list(dict.fromkeys(places))
    if len(own) < 2:
        return "".join(f" at {place}" for place in own)
    return f" at {quoted(own, _MOST_NAMED)}"


def terms_named(names: Sequence[str], columns: Iterable[str]) -> str:
    """Coefficients by name, or if there are many, by their `columns`."""
    names, columns = list(dict.fromkeys(names)), sorted(set(columns))
    if len(names) <= 2 * _MOST_NAMED or not columns:
        return quoted(names)
    return f"{counted(len(names), 'coefficient')} of {quoted(columns)}"
