"""What the numbers in labels such as "Week 2" or "2020-11" say about their order."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import combinations
from typing import Any, NamedTuple

# The hyphen in "Visit-2" is no minus sign; the one in "Day -7" is.
_ONE_NUMBER = re.compile(r"(\D*?)((?:(?<!\S)-)?[0-9]+(?:\.[0-9]+)?)(\D*)")
_YEAR_FIRST = re.compile(
    r"[12][0-9]{3}(?:(?:[-/][0-9]{1,2}){1,2}(?:[ t][0-9:]{4,8})?|[- ]?[qmwh][0-9]{1,2})"
)
_DAYS = {"hour": 1 / 24, "day": 1, "week": 7, "wk": 7, "month": 30.4, "mo": 30.4, "year": 365.25}
_FIRST_WORDS = ("screen", "run", "enrol", "pre", "before", "base", "bl", "random", "start")


class _Numbered(NamedTuple):
    wording: tuple[str, str]  # Before and after the number.
    value: tuple[float, ...]  # A date has several parts.
    days: float | None  # The length of its unit, if the wording is only a unit of time.


def _numbered(label: Any) -> _Numbered | None:
    text = str(label).strip().casefold()
    if _YEAR_FIRST.fullmatch(text):
        period = "".join(re.findall("[qmwh]", text))
        return _Numbered(("<date>", period), tuple(map(float, re.findall("[0-9]+", text))), None)
    if not (parts := _ONE_NUMBER.fullmatch(text)):
        return None
    wording = parts[1].strip(), parts[3].strip().removesuffix("s")
    return _Numbered(wording, (float(parts[2]),), _DAYS.get("".join(wording).strip("-_")))


def by_number(labels: Sequence[Any]) -> list[Any] | None:
    """Sorted, if they are alike but for a number or a date that each has to itself."""
    found = [each for each in map(_numbered, labels) if each]
    values = [each.value for each in found]
    if len({each.wording for each in found}) != 1 or len(set(values)) != len(labels):
        return None
    return [labels[k] for k in sorted(range(len(labels)), key=values.__getitem__)]


def likely_order(labels: Sequence[Any]) -> list[Any]:
    """A guess for a message to suggest: words such as "Baseline", numbers, then other words."""

    def place(label: Any) -> tuple[Any, ...]:
        own, text = _numbered(label), str(label).strip().casefold()
        rank = next((k for k, word in enumerate(_FIRST_WORDS) if text.startswith(word)), None)
        if rank is not None and not (own and own.days):
            return 0, rank, own.value if own else ()
        if own is None:
            return (3,)
        return (1, own.value[0] * own.days) if own.days else (2, own.wording, own.value)

    return sorted(labels, key=place)


def out_of_order(labels: Sequence[Any]) -> tuple[Any, Any] | None:
    """The first two labels whose numbers say that the second comes before the first."""
    found = [(label, own) for label in labels if (own := _numbered(label))]
    for (first, a), (second, b) in combinations(found, 2):
        if a.wording == b.wording:
            is_later = a.value > b.value
        else:  # "Week 1" may be the first week or its end, so each gets a unit of slack.
            is_later = bool(
                a.days and b.days and (a.value[0] - 1) * a.days > (b.value[0] + 1) * b.days
            )
        if is_later:
            return first, second
    return None
