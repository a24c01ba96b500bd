"""When two labels are the same one, and which comes first."""

from __future__ import annotations

import datetime
import decimal
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mrci.formula.data.text_checks import is_number

NUMBERS = (numbers.Real, decimal.Decimal, np.bool_)
SINGLE_DIGITS = 6  # A decimal of this many digits survives single precision.
_INTERVAL = re.compile(r"([(\[])([^,]+),([^,]+)([)\]])")
_MOMENT = re.compile(r"([0-9]{4}-[0-9]{2}-[0-9]{2})(?:[ T]([0-9]{2}:[0-9]{2})(:[0-9]{2})?)?")


def composed(text: str) -> str:
    """One Unicode form: an accent can be part of its letter, or a character after it."""
    return unicodedata.normalize("NFC", text)


def plain_label(label: Any) -> Hashable:
    """A Python scalar, with 2.0 as 2 and a float32's 0.1 as 0.1, whatever the level's dtype."""
    if isinstance(label, np.number | np.bool_ | np.str_):
        label = label.item()
    if isinstance(label, float) and label.is_integer() and abs(label) < 1e16:
        return int(label)
    if isinstance(label, float) and 1e-30 < abs(label) < 1e30:
        short = float(f"{label:.{SINGLE_DIGITS}g}")
        return short if float(np.float32(short)) == label else label
    return composed(label) if isinstance(label, str) else label


def label_text(label: object) -> str:
    """A label as R writes it, which is how R compares labels of different types."""
    return str(label).upper() if isinstance(label, bool) else str(plain_label(label))


def label_order(label: Any) -> tuple[Any, ...]:
    """Sort as R does in an English locale: "no" comes before "Yes", whatever their case."""
    if isinstance(label, NUMBERS):
        return (0, label)
    if isinstance(label, pd.Interval | datetime.timedelta):
        return (1, type(label).__name__, label)
    text = composed(str(label))
    letters = unicodedata.normalize("NFD", text.casefold())
    unaccented = [(c.isalnum(), c) for c in letters if not unicodedata.combining(c)]
    return (2, unaccented, letters, text.swapcase())


def matching_levels(labels: Iterable[Any], levels: Sequence[Hashable]) -> list[Hashable]:
    """For each label the level that it stands for, as "(0, 9]" does for an interval; or itself."""
    labels = list(map(plain_label, labels))
    known = {level: level for level in levels}
    if all(label in known for label in labels):
        return [known[label] for label in labels]
    meanings = list(map(_meaning, levels))
    counts = Counter(meanings)
    meant = {m: level for m, level in zip(meanings, levels, strict=True) if counts[m] == 1}

    def match(label: Any) -> Hashable:
        level = meant.get(_meaning(label), label)
        # As texts, "1.1" and "1.10" are different codes.
        are_codes = isinstance(label, str) and isinstance(level, str) and is_number(label)
        return label if are_codes else level

    return [known[label] if label in known else match(label) for label in labels]


def _meaning(label: Any) -> Hashable:
    """What a label has in common with the ways that it is written in a file."""
    text = label_text(label)
    if is_number(text):
        return decimal.Decimal(text)
    if parts := _INTERVAL.fullmatch(text):
        ends = (end.strip().lower() for end in parts.group(2, 3))
        return (parts[1], *map(_meaning, ends), parts[4])
    if parts := _MOMENT.fullmatch(text):
        return (parts[1], parts[2] or "00:00", parts[3] or ":00")
    return text.upper() if text in ("True", "False", "true", "false") else text
