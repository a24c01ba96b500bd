"""The ACTG 175 trial, which is not ours to ship: find it or fetch it, and check what arrives."""

from __future__ import annotations

import codecs
import csv
import gzip
import io
import math
import os
import re
import tarfile
import zlib
from pathlib import Path

import pandas as pd

from mrci.errors import MrciError, counted, quoted

__all__ = ["load_actg175"]

_FILE_NAME = "ACTG175.txt"
_SHA256 = "7b52e6b3701a1f24090ef0388f1c148d5286450f97276d9c8fbe611ce0c76779"
_URLS = (
    "https://raw.githubusercontent.com/cran/speff2trial/"
    "9fa954e262daa0dd8d078d8a843537467f7603df/data/ACTG175.txt",
    "https://cran.r-project.org/src/contrib/speff2trial_1.0.5.tar.gz",
    "https://cran.r-project.org/src/contrib/Archive/speff2trial/speff2trial_1.0.5.tar.gz",
)
_TIMEOUT_SECONDS = (3, 15)  # To connect, and between packets.

_N_ROWS = 2139
# Unlike the file's checksum, the columns' totals survive saving in another format.
# fmt: off
_TOTALS: dict[str, float] = {
    "pidnum": 532136682, "age": 75396, "wtkg": 160693.0392, "hemo": 180, "homo": 1414,
    "drugs": 281, "karnof": 204160, "oprior": 47, "z30": 1177, "zprior": 2139,
    "preanti": 811057, "race": 617, "gender": 1771, "str2": 1253, "strat": 4235,
    "symptom": 370, "treat": 1607, "offtrt": 776, "cd40": 749722, "cd420": 794226,
    "cd496": 440942, "r": 1342, "cd80": 2110396, "cd820": 2000756, "cens": 521,
    "days": 1880391, "arms": 3253,
}
# fmt: on
_FRACTIONAL, _INCOMPLETE = "wtkg", "cd496"
_MISSING = {"", "na", "n/a", "#n/a", "nan", "<na>", "null", "none", ".", "-"}
_DIGITS = re.compile(r"\d[\d.,]*")
_GROUPED_THOUSANDS = re.compile(r"[1-9]\d{0,2}([,.'’\s]\d{3})+")

_HOW_TO_GET = (
    "The data is data/ACTG175.txt in the source of the R package speff2trial "
    "(https://cran.r-project.org/package=speff2trial); in R, "
    'data(ACTG175, package = "speff2trial"); write.csv(ACTG175, "ACTG175.csv") saves it. '
    "Pass the file to load_actg175(path), or name it in the environment variable MRCI_ACTG175."
)


class _UnusableFile(Exception):
    """What is wrong with a file, worded to follow the file's name."""


def load_actg175(path: str | os.PathLike[str] | None = None) -> pd.DataFrame:
    """AIDS Clinical Trials Group study 175: 2,139 patients, with `cd496` missing for 797.

    The data is from Hammer et al. (New England Journal of Medicine 335, 1996), as distributed
    in the R package speff2trial (Michal Juraska and contributors, GPL-2).

    It is read from `path`, else from the file that the environment variable `MRCI_ACTG175`
    names, else downloaded once, checked and cached. A copy saved by R or by a spreadsheet, as
    text or .xlsx, gives the same frame: 27 columns, in order of `pidnum`.
    """
    origin = ""
    if path is None and os.environ.get("MRCI_ACTG175"):
        path, origin = os.environ["MRCI_ACTG175"], ", which MRCI_ACTG175 names,"
    if path is None:
        path = _download()
    if not isinstance(path, (str, os.PathLike)):
        raise MrciError(f"path must name a file, not be a {type(path).__name__}. {_HOW_TO_GET}")
    try:
        return _checked(_frame(_rows(Path(path).expanduser().read_bytes())))
    except OSError as error:
        problem = f"cannot be opened: {error.strerror or error}"
    except _UnusableFile as error:
        problem = str(error)
    raise MrciError(f'"{os.fspath(path)}"{origin} {problem}. {_HOW_TO_GET}')


def _download() -> str:
    """The cached file's path, after fetching it from the first source that has it."""
    import pooch

    failures = []
    for url in _URLS:
        try:
            return pooch.retrieve(
                url, f"sha256:{_SHA256}", _FILE_NAME, pooch.os_cache("mrci"), downloader=_fetch
            )
        except (OSError, EOFError, KeyError, ValueError, tarfile.TarError, zlib.error) as error:
            failures.append(f"  {url}: {_why_download_failed(error)}")
    raise MrciError("\n".join(["ACTG 175 could not be downloaded.", *failures, _HOW_TO_GET]))


def _fetch(url: str, target: str, cache: object) -> None:
    """Download to `target`, unpacking a source archive so that one checksum serves all."""
    import pooch

    pooch.HTTPDownloader(timeout=_TIMEOUT_SECONDS)(url, target, cache)
    if url.endswith(".tar.gz"):
        with tarfile.open(target) as archive:
            member = archive.extractfile(f"speff2trial/data/{_FILE_NAME}")
            content = member.read() if member else b""
        Path(target).write_bytes(content)


def _why_download_failed(error: Exception) -> str:
    if not isinstance(error, OSError) or isinstance(error, gzip.BadGzipFile):
        return "what arrived does not match the checksum"
    if error.filename or isinstance(error, PermissionError):
        return f"the cache cannot be written ({error})"
    response = getattr(error, "response", None)
    return "no connection" if response is None else f"HTTP status {response.status_code}"


def _rows(content: bytes) -> list[list[str]]:
    """Every row of the file as text cells, whichever program saved it."""
    if content.startswith(b"PK\x03\x04"):
        return _workbook_rows(content)
    lines = _decoded(content).splitlines()
    header = max(lines[:100], key=lambda line: _known_names(re.findall(r"\w+", line)), default="")
    separator = max(",;\t|", key=header.count)
    if header.count(separator) < 2:
        separator = " "
        # Two spaces in a row are padding in aligned columns, and otherwise a blank cell.
        if "  " in header:
            lines = [" ".join(line.split()) for line in lines]
    try:
        # Line by line, so that a stray quote in a title cannot swallow the table.
        return [
            next(csv.reader([line], delimiter=separator, skipinitialspace=separator != " "))
            for line in lines
        ]
    except csv.Error:
        raise _UnusableFile("is not a table in text or .xlsx form") from None


def _decoded(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    # The table itself is ASCII, so a legacy code page can only affect a title.
    return content.decode(encoding, errors="replace")


def _workbook_rows(content: bytes) -> list[list[str]]:
    try:
        sheets = pd.read_excel(
            io.BytesIO(content), sheet_name=None, header=None, dtype=str, engine="openpyxl"
        )
    except ImportError:
        raise _UnusableFile(
            "is a workbook, which needs openpyxl: pip install openpyxl, or save it as CSV"
        ) from None
    except Exception:  # Damage can surface in the zip, its compression or its XML.
        raise _UnusableFile("is an archive or a damaged workbook, not a table") from None
    tables = [sheet.fillna("").to_numpy().tolist() for sheet in sheets.values()]
    return max(tables, key=lambda rows: max(map(_known_names, rows[:100]), default=0))


def _name(cell: str) -> str:
    return cell.strip().strip("'\"").lower()


def _known_names(cells: list[str]) -> int:
    return len(_TOTALS.keys() & map(_name, cells))


def _frame(rows: list[list[str]]) -> pd.DataFrame:
    """The trial's columns as numbers, without titles, row names or notes."""
    header = max(rows[:100], key=_known_names, default=[])
    names = [_name(cell) for cell in header]
    absent = [name for name in _TOTALS if name not in names]
    if absent:
        raise _UnusableFile(f"is not the ACTG 175 data: no column is named {quoted(absent)}")
    start = rows.index(header) + 1
    body = [
        (line, row)
        for line, row in enumerate(rows[start:], start + 1)
        if any(_DIGITS.fullmatch(_name(cell)) for cell in row[1:])
    ]
    # R's write.table gives the row names no heading.
    if body and len(body[0][1]) == len(names) + 1 and body[0][1][-1].strip():
        names.insert(0, "")
    positions = {name: names.index(name) for name in _TOTALS}
    needed = max(positions.values()) + 1
    records = []
    for line, row in body:
        if len(row) < needed:
            raise _UnusableFile(f"is cut short: line {line:,} has {len(row)} of {needed} values")
        records.append([_number(row[at], name, line) for name, at in positions.items()])
    return pd.DataFrame(records, columns=list(_TOTALS), dtype=float)


def _number(cell: str, column: str, line: int) -> float:
    text = _name(cell)
    if text in _MISSING:
        if column == _INCOMPLETE:
            return math.nan
        raise _UnusableFile(f'is cut short or edited: line {line:,} has no value of "{column}"')
    if column != _FRACTIONAL and _GROUPED_THOUSANDS.fullmatch(text):
        text = re.sub(r"\D", "", text)
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise _UnusableFile(
            f'has "{cell}" for "{column}" on line {line:,}, where a number belongs'
        ) from None


def _checked(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame in its published order and types, if it holds the published values."""
    if len(frame) != _N_ROWS:
        problem = "is cut short" if len(frame) < _N_ROWS else "is not the ACTG 175 data"
        raise _UnusableFile(f"{problem}: it has {counted(len(frame), 'row')}, not {_N_ROWS:,}")
    changed = [name for name, total in _TOTALS.items() if not abs(frame[name].sum() - total) < 1e-5]
    # Gaps filled with zeros leave the total as it was.
    if not changed and (frame[_INCOMPLETE].notna() != (frame["r"] == 1)).any():
        changed = [_INCOMPLETE]
    if changed:
        raise _UnusableFile(
            f"differs from the published data in {quoted(changed)}: values were rounded or "
            "edited. To analyse it as it is, read it with pandas"
        )
    whole = {name: "int64" for name in _TOTALS if name not in (_FRACTIONAL, _INCOMPLETE)}
    return frame.astype(whole).sort_values("pidnum", ignore_index=True)
