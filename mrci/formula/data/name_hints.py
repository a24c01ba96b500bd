"""Explain why a column was not found: a misspelling, or a file that was read wrongly."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence

from mrci.errors import quoted
from mrci.formula.data.text_checks import is_number
from mrci.formula.syntax.tokens import quote

_SEPARATORS = {";": '";"', "\t": r'"\t"', "|": '"|"', ",": '","', " ": r'r"\s+"'}
_MISREAD_MARKS = {"ï»¿": "utf-8-sig", "\ufeff": "utf-8-sig", "ÿþ": "utf-16", "þÿ": "utf-16"}


def explain_absence(
    name: str,
    names: Sequence[str],
    index_names: Sequence[object],
    first_rows: Callable[[], list[list[object]]],
) -> str:
    """The likeliest cause and its cure, as sentences."""
    if name in index_names:
        return "It is in the index: pass data.reset_index()."
    return (
        _misread_header(name, names)
        or _header_among_rows(name, first_rows())
        or _closest(name, names)
    )


def _misread_header(name: str, names: Sequence[str]) -> str | None:
    for header in names:
        for mark, encoding in _MISREAD_MARKS.items():
            if header.startswith(mark) and (encoding == "utf-16" or name in header):
                return (
                    f"The header {header!r} starts with a byte-order mark: "
                    f'read the file with encoding="{encoding}".'
                )
        if header.strip(" \t\xa0\"'") == name:
            return (
                f"The header {header!r} has spaces or quotes round it: remove them with "
                """data.columns = data.columns.str.strip().str.strip('"')."""
            )
        if header.encode("latin-1", "replace").decode("utf-8", "replace") == name:
            return (
                f'The header {header!r} was decoded wrongly: read the file with encoding="utf-8".'
            )
        if header.lower().startswith("sep="):
            return 'The file starts with a "sep=" line: read it with skiprows=1 and that separator.'
    for header in names:
        separator = _separator(name, header)
        if separator and (len(names) == 1 or separator in ";\t"):
            decimal = ', and decimal="," if it has decimal commas' if separator == ";" else ""
            return (
                f"The header {header[:60]!r} holds several names, so the file was not split into "
                f"columns: read it with sep={_SEPARATORS[separator]}{decimal}."
            )
    return None


def _separator(name: str, line: str) -> str | None:
    for separator in _SEPARATORS:
        fields = [field.strip(" \"'") for field in line.split(separator)]
        if len(fields) > 1 + (separator == " ") and name in fields:
            return separator
    return None


def _header_among_rows(name: str, rows: list[list[object]]) -> str | None:
    for position, row in enumerate(rows):
        for cell in (value for value in row if isinstance(value, str)):
            separator = _separator(name, cell)
            if cell.strip() == name or (separator and separator != " "):
                split = f" and sep={_SEPARATORS[separator]}" if separator else ""
                return (
                    f"The name is in row {position + 1} of the values, so the header was not "
                    "read, as happens below a title row: read the file with "
                    f"skiprows={position + 1} (more if it has blank lines){split}."
                )
    return None


def _closest(name: str, names: Sequence[str]) -> str:
    if not names:
        return "It has no columns."
    if 2 * sum(map(is_number, names)) >= len(names):
        return f"Its columns are {quoted(names)}: if the file has no header, read it with names=."
    simple = _simplified(name)
    simplified = {other: _simplified(other) for other in names}
    close = [other for other in names if simplified[other] == simple]
    if not close:
        matches = difflib.get_close_matches(simple, set(simplified.values()), n=3)
        close = [other for match in matches for other in names if simplified[other] == match]
    close = close or [other for other in names if re.match(rf"{re.escape(name)}\W", other)]
    if not close:
        return f"Its columns are {quoted(names, most=12)}."
    shown = [f'"{other}"' if quote(other) == other else quote(other) for other in close[:3]]
    return f"Did you mean {' or '.join(shown)}?"


def _simplified(name: str) -> str:
    """R's `read.csv` turns "Body mass" into `Body.mass`; both simplify alike."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold()) or name
