"""Recognise text that is really numbers, dates or gaps, before it becomes a dummy per value."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from mrci.arrays import IntArray
from mrci.errors import counted, quoted

_NUMBER = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_FORMATTED_NUMBER = re.compile(
    r"\(?[-+−–]?[$€£¥]?\s?[-−]?[.,]?[0-9]+(?:[,.'’\s][0-9]+)*(?:[eE][-+]?[0-9]+)?\s?[%$€£]?\)?"
)
_DECIMAL_COMMA = re.compile(r"-?[0-9.]*,(?:[0-9]{1,2}|[0-9]{4,})")
_MEASUREMENT = re.compile(r"[<>≤≥~]?=?\s?-?[0-9]+(?:[.,][0-9]+)?\s?(?:[^\W\d]|[/°*]){0,6}")
_WHOLE = re.compile(r"-?[0-9]+")
_PADDED_CODE = re.compile(r"0[0-9]+")
_DATE = re.compile(
    r"(?:[0-9]{4}[-/.][0-9]{1,2}[-/.][0-9]{1,2}"
    r"|[0-9]{1,2}[-/.][0-9]{1,2}[-/.](?:[0-9]{4}|[0-9]{2})"
    r"|[0-9]{1,2}[- ]?(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[- ]?[0-9]{2,4})"
    r"(?:[ T][0-9]{1,2}:.*)?",
    re.IGNORECASE,
)
# These mean "missing" among labels too. The second set does so only among numbers.
_GAPS = frozenset(["", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "?"])
_GAPS_AMONG_NUMBERS = _GAPS | {
    *("-", "--", "–", "—", "..", "*", "none", "missing", "unknown", "nd", "n.d.", "inf", "-inf"),
    *("#div/0!", "#value!", "#num!", "#null!", "#ref!"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),
}
_MOST_CODES = 12


def is_number(text: str) -> bool:
    return _NUMBER.fullmatch(text.strip()) is not None


def date_advice(name: str, is_duration: bool = False) -> str:
    column = f"data[{name!r}]"
    if is_duration:
        return f"holds durations. Convert it to a number, as in {column} / pd.Timedelta(days=1)."
    return (
        "holds dates or times. Convert it to a number, as in "
        f'(pd.to_datetime({column}) - pd.Timestamp("2020-01-01")).dt.days, or to levels with '
        '.astype("category"); or leave it out.'
    )


def examine(labels: Sequence[object], counts: IntArray, name: str) -> tuple[str | None, str | None]:
    """The fault and the doubt, if any, of a text column with these distinct values."""
    texts = [str(label).strip() for label in labels]
    gaps = [at for at, text in enumerate(texts) if text.lower() in _GAPS]
    if sum(bool(_DATE.fullmatch(text)) for text in texts) > (len(texts) - len(gaps)) / 2:
        return None, date_advice(name)
    fault, doubt = _numbers_as_text(labels, texts, counts, name)
    if fault:
        return fault, None
    if gaps:
        return gaps_as_text(labels, counts, name), None
    if len(set(texts)) < len(texts):
        repeated = Counter(texts).most_common(1)[0][0]
        twins = [repr(v) for v, text in zip(labels, texts, strict=True) if text == repeated]
        return (
            "has labels that differ only in spaces or type: "
            f"{', '.join(twins[:4])}. "
            f"Make them alike, as with data[{name!r}].astype('string').str.strip()."
        ), None
    return None, doubt


def gaps_as_text(labels: Sequence[object], counts: IntArray, name: str) -> str | None:
    gaps = [at for at, label in enumerate(labels) if str(label).strip().lower() in _GAPS]
    if not gaps:
        return None
    markers = [str(labels[at]) for at in gaps]
    return (
        f"has {quoted(markers)} in {counted(int(counts[gaps].sum()), 'row')}, as text rather "
        f"than as missing. Mark the gaps with data[{name!r}].replace({markers!r}, np.nan), or "
        'keep them as a level with .astype("category").'
    )


def without_label_advice(problem: str) -> str:
    """For a column that can only be numbers."""
    return re.sub(r"(, or with \.astype|\. If the values are labels).*", ".", problem)


def _numbers_as_text(
    labels: Sequence[object], texts: list[str], counts: IntArray, name: str
) -> tuple[str | None, str | None]:
    odd = [at for at, text in enumerate(texts) if not _NUMBER.fullmatch(text)]
    if not odd:
        are_codes = any(map(_PADDED_CODE.fullmatch, texts)) or len(texts) <= _MOST_CODES
        if are_codes and all(map(_WHOLE.fullmatch, texts)):
            return None, None
        return None, (
            f"holds numbers as text, such as {quoted(texts[:3])}. Convert it with "
            f'pd.to_numeric(data[{name!r}]), or with .astype("category") if they are labels.'
        )
    unread = [texts[at] for at in odd if not _FORMATTED_NUMBER.fullmatch(texts[at])]
    n_numbers = len(texts) - len(unread)
    words = [text for text in unread if text.lower() not in _GAPS_AMONG_NUMBERS]
    has_fractions = any(_NUMBER.fullmatch(text) and "." in text for text in texts)
    mostly_numbers = n_numbers > len(words) and (n_numbers > _MOST_CODES / 2 or has_fractions)
    # A stray word among 0s and 1s, such as a unit or a repeated header.
    n_worded = sum(counts[at] for at in odd if texts[at] in words[:3])
    has_stray = n_numbers > 1 and len(words) <= 2 and n_worded <= min(2, counts.sum() / 10)
    advice = _reading_advice([str(labels[at]) for at in odd])
    shown = quoted(texts[at] for at in odd)
    if mostly_numbers or has_stray or (n_numbers and not words):
        problem = (
            f"holds numbers as text, because of {shown} in {counted(int(counts[odd].sum()), 'row')}"
            f'. {advice} If the values are labels, convert it with .astype("category").'
        )
        has_gaps = any(text.lower() in _GAPS for text in unread)
        return (problem, None) if has_gaps else (None, problem)
    if len(words) > 2 * _MOST_CODES and all(map(_MEASUREMENT.fullmatch, words)):
        return None, (
            f"holds numbers with units or signs, such as {quoted(words[:3])}. Remove those and "
            'convert it with pd.to_numeric, or with .astype("category") if the values are labels.'
        )
    return None, None


def _reading_advice(odd: list[str]) -> str:
    formatted = {text.strip() for text in odd if _FORMATTED_NUMBER.fullmatch(text.strip())}
    # A value with digits, such as "<0.5", was observed: making it a gap would bias the analysis.
    unread = [t for t in odd if t.strip().lower() in _GAPS_AMONG_NUMBERS or not re.search(r"\d", t)]
    options = [f"na_values={unread[:6]!r}"] if unread else []
    if any(map(_DECIMAL_COMMA.fullmatch, formatted)):
        options.append('decimal=","')
    elif any("," in text for text in formatted):
        options.append('thousands="," (or decimal="," if the comma marks decimals)')
    if marks := {mark for text in formatted for mark in re.findall(r"[0-9]([\s'’])[0-9]", text)}:
        options.append(f"thousands={min(marks)!r}")
    if not options:
        return "Rewrite them as plain numbers and convert it with pd.to_numeric."
    return f"Correct them, or read the file with pd.read_csv(..., {', '.join(options)})."
