"""Values that can be fitted but may not be what they seem. Each check gives a warning or None.

`benchmarks/false_alarms.py` measures how often these speak up about public data.
"""

from __future__ import annotations

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from mrci.arrays import FloatArray, IntArray
from mrci.counting import tally
from mrci.errors import counted, quoted
from mrci.formula.data import time_order
from mrci.formula.data.labels import NUMBERS, label_order, label_text
from mrci.formula.data.text_checks import is_number

_CODE = re.compile(r"-[1-9]|[7-9]|-?(?:9+[5-9]|99+[0-4]|8{2,}|7{2,}|6{2,}|9+\.9+|99+00+)")
_MOST_CODES = 9
_FEWEST_VALUES = 20
_MOST_IN_ORDER = 200  # Every pair is compared.
_GENOTYPE = re.compile(r"([a-z])/?\1")
_READ_THE_VALUES = (
    "For the values of a labelled SPSS or Stata column, read the file with "
    "convert_categoricals=False (apply_value_formats=False in pyreadstat)."
)


def missing_codes(values: FloatArray, name: str) -> str | None:
    """Numbers such as -99 or 999 that lie at one end of a column, apart from the rest."""
    if len(values) < _FEWEST_VALUES:
        return None
    if not (_is_code(np.fmin.reduce(values)) or _is_code(np.fmax.reduce(values))):
        return None
    finite = np.isfinite(values)
    distinct, counts = tally(values if finite.all() else values.compress(finite))
    found = _outlying_codes(distinct, counts)
    if not found.any():
        return None
    rest = distinct[~found]
    codes = [_as_typed(code) for code in distinct[found].tolist()]
    # In single precision, pandas 2.0 does not find a decimal as it is typed.
    single = [f"np.float32({code})" for code in codes if float(np.float32(code)) != float(code)]
    return (
        f'"{name}" is {" or ".join(codes)} in {counted(int(counts[found].sum()), "row")}, and '
        f"otherwise from {rest[0]:g} to {rest[-1]:g}. That looks like a code for missing, but is "
        "taken as observed. If it is one, use "
        f"data[{name!r}].replace([{', '.join(codes + single)}], np.nan)."
    )


def _as_typed(value: float) -> str:
    return str(int(value)) if value.is_integer() else repr(value)


def _is_code(value: float) -> bool:
    # Seven digits, because a 32-bit float does not hold 99.9 exactly.
    return bool(_CODE.fullmatch(f"{value:.0f}" if abs(value) > 1e6 else f"{value:.7g}"))


def _outlying_codes(distinct: FloatArray, counts: IntArray) -> np.ndarray:
    """Which of the sorted values are codes: the most, from either end, that stand apart."""
    n_values = len(distinct)
    most_low, most_high = (
        next((k for k, v in enumerate(end[:_MOST_CODES]) if not _is_code(v)), _MOST_CODES)
        for end in (distinct, distinct[::-1])
    )
    most_high *= bool(distinct[-1] >= 9)  # 7 and 8 are codes only beside a 9
    found = np.zeros(n_values, dtype=bool)
    for low in range(most_low + 1):
        for high in range(most_high + 1):
            stop = n_values - high
            if stop - low < 2 or low + high <= found.sum():
                continue
            rest = distinct[low:stop]
            below = not low or _stands_apart(distinct[low - 1], counts[:low].sum(), rest)
            above = not high or _stands_apart(distinct[stop], counts[stop:].sum(), rest)
            if below and above:
                found[:] = True
                found[low:stop] = False
    return found


def _stands_apart(code: float, copies: int, rest: FloatArray) -> bool:
    """`code` is the one nearest to the `rest`, which are sorted and distinct."""
    span = rest[-1] - rest[0]
    gap = max(rest[0] - code, code - rest[-1])
    if copies < 3:
        return abs(code) > 90 and gap > 3 * span
    if code < 0 <= rest[0]:
        # A scale such as -1, 0, 1 or -2 to 5 goes on by the same steps.
        return gap > 2 * np.diff(rest[:4]).max() or (len(rest) > 10 and rest[0] > 0 and gap >= 1)
    if abs(code) < 10:
        is_scale = code > 0 and rest[0] in (0, 1) and (np.diff(rest) == 1).all()
        return (is_scale and gap >= 3) or (code == -9 and len(rest) > 10 and gap > span / 2)
    return gap > (span / 2 if len(rest) > 10 else 2 * span)


def doubtful_labels(levels: Sequence[Hashable], counts: IntArray, name: str) -> str | None:
    return _twins(levels, name) or _coded_level(levels, counts, name)


def _twins(levels: Sequence[Hashable], name: str) -> str | None:
    plain = [_plain(str(level)) for level in levels]
    if len(set(plain)) == len(plain):
        return None
    alike = defaultdict(list)
    for text, level in zip(plain, levels, strict=True):
        alike[text].append(level)
    # In AA, Aa and aa the case is the meaning.
    if all(map(_GENOTYPE.fullmatch, alike)) and any(str(v).istitle() for v in levels):
        return None
    groups = [" and ".join(map(repr, group)) for group in alike.values() if len(group) > 1]
    if not groups:
        return None
    more = f"; and {len(groups) - 3:,} more" * (len(groups) > 3)
    return (
        f'"{name}" has labels that differ only in case or spaces: {"; ".join(groups[:3])}{more}. '
        "They are taken as different levels. If they are the same, use "
        f'data[{name!r}].astype("string").str.lower().str.split().str.join(" ").'
    )


def _plain(text: str) -> str:
    if not text.isascii():
        text = re.sub("[\u200b\ufeff]", "", unicodedata.normalize("NFKC", text))
    return " ".join(text.casefold().split())


def repeated_numbers(levels: Sequence[Hashable], name: str) -> str | None:
    """Identifiers such as "7", "007" and "7.0", as when files were read in different ways."""
    first: dict[str, Hashable] = {}
    for level in levels:
        digits = str(level).strip().removesuffix(".0")
        if digits.isdigit() and (other := first.setdefault(digits.lstrip("0"), level)) != level:
            return (
                f'"{name}" has labels that are the same number, such as {other!r} and {level!r}. '
                f"They are taken as different. If they are the same, use "
                f"pd.to_numeric(data[{name!r}])."
            )
    return None


def contradicted_order(labels: Sequence[Hashable], name: str) -> str | None:
    """For categories whose order is taken to mean something."""
    if len(labels) > _MOST_IN_ORDER or not (pair := time_order.out_of_order(labels)):
        return None
    return (
        f'The categories of "{name}" put "{pair[0]}" before "{pair[1]}", against their numbers, '
        f"and are taken in that order. If it is wrong, use data[{name!r}] = pd.Categorical("
        f"data[{name!r}], {time_order.likely_order(labels)!r}, ordered=True)."
    )


def alphabetical_order(levels: Sequence[Hashable], name: str) -> str | None:
    """For an ordered category. Any other order than the alphabet's was somebody's choice."""
    is_text = all(isinstance(level, str) for level in levels)
    if is_text and list(levels) in (sorted(levels, key=str), sorted(levels, key=label_order)):
        return contradicted_order(levels, name)
    return None


def _coded_level(levels: Sequence[Hashable], counts: IntArray, name: str) -> str | None:
    numeric = {float(text): at for at, v in enumerate(levels) if is_number(text := label_text(v))}
    distinct = np.array(sorted(numeric))
    if len(numeric) > 2:
        codes = distinct[_outlying_codes(distinct, counts[[numeric[v] for v in distinct]])].tolist()
    else:
        among_words = len(levels) > max(len(numeric), 2)
        codes = [v for v in distinct.tolist() if among_words and _is_code(v) and not -9 < v < 90]
    if not codes:
        return None
    labels = [levels[numeric[code]] for code in codes]
    return (
        f'"{name}" has the level {quoted(labels)}, which looks like a code for missing but is '
        "taken as observed. If it is one, use "
        f"data[{name!r}].mask(data[{name!r}].isin({labels!r}))."
    )


def partly_labelled(levels: Sequence[Hashable], name: str) -> str | None:
    """For a category that enters as it stands."""
    words = [level for level in levels if isinstance(level, str)]
    numbers = [level for level in levels if isinstance(level, NUMBERS)]
    if not (words and len(numbers) > 1):
        return None
    return (
        f'"{name}" has numbers ({quoted(numbers, most=3)}) beside labels '
        f"({quoted(words, most=3)}), so it is fitted as a factor with {len(levels):,} levels. "
        f"{_READ_THE_VALUES} If a factor is meant, put it in factor()."
    )


def _run_in_order(texts: list[str]) -> bool:
    """Whether their first numbers rise, or they differ only in a letter or a Roman numeral."""
    numbers = [re.search(r"\d+(?:\.\d+)?", text.replace(",", "")) for text in texts]
    if all(numbers):
        values = [float(number[0]) for number in numbers if number]
        return values == sorted(values)
    return len({re.sub(r"(?<![^\W_])(\w|[IVX]+[a-c]?)$", "", text) for text in texts}) == 1


def positions_for_values(levels: Sequence[Hashable], is_ordered: bool, name: str) -> str | None:
    """For a category that is turned into the positions of its levels."""
    texts = list(map(label_text, levels))
    numbers = {at: float(text) for at, text in enumerate(texts, 1) if is_number(text)}
    # Files are often read with their labels sorted, which puts "high" before "low".
    is_alphabetical = not is_ordered and len(texts) > 2 and texts == sorted(texts, key=label_order)
    is_doubtful = is_alphabetical and not _run_in_order(texts)
    if all(at == value for at, value in numbers.items()) and not is_doubtful:
        return None
    way_out = _READ_THE_VALUES
    if len(numbers) == len(texts):
        way_out = "For the values, put it in as.numeric(as.character())."
    return (
        f'"{name}" is a category, so as a number it gives the codes 1, 2, ... of its levels '
        f"({quoted(levels)}), not their values. {way_out} If the codes are meant, put it in "
        "as.numeric(factor())."
    )
