"""Linear hypotheses about coefficients, written with their names or given as a matrix."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import patsy

from mrci.arrays import FloatArray
from mrci.errors import MrciError, quoted


def linear_hypothesis(hypothesis: Any, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    """R (k, p) and q (k,) of R beta = q."""
    listed = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    listed = sorted(listed, key=str) if isinstance(listed, set | frozenset) else listed
    if isinstance(listed, list | tuple) and listed and all(isinstance(t, str) for t in listed):
        composed = [unicodedata.normalize("NFC", name) for name in names]
        if len(set(composed)) == len(names):
            names, listed = composed, [unicodedata.normalize("NFC", text) for text in listed]
        hypothesis = [part for text in listed for part in _expanded(text, names)]
    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except (patsy.PatsyError, IndexError, TypeError, ValueError) as error:
        close = difflib.get_close_matches(str(hypothesis), names, n=len(names), cutoff=0)
        raise MrciError(
            f'Cannot read the term or hypothesis. Write it as "{close[0]}" or '
            f'"{close[0]} = 0", with the coefficients\' '
            f"names ({quoted(close)}), or give a matrix with {len(names)} columns.\n{error}"
        ) from error
    return constraint.coefs, constraint.constants.ravel()


def coefficients_named(terms: Any, names: Sequence[str]) -> list[str]:
    """In the order asked for. A term, such as a factor, stands for all its coefficients."""
    listed = [terms] if isinstance(terms, str) or not isinstance(terms, Iterable) else list(terms)
    if isinstance(terms, set | frozenset):  # Its own order changes from run to run.
        listed.sort(key=str)
    found = []
    for term in listed or [listed]:
        if not (own := _coefficients_of(str(term), names)):
            close = difflib.get_close_matches(str(term), names, n=len(names) or 1, cutoff=0)
            raise MrciError(
                f'terms= has "{term}", which is no term or coefficient of the fit. It has '
                f"{quoted(close)}."
            )
        found += own
    return list(dict.fromkeys(found))


def _expanded(text: str, names: Sequence[str]) -> list[str]:
    """The text, with each term that stands alone replaced by its coefficients."""
    pieces = [text]
    if not _coefficients_of(text, names):
        pieces = re.split(r",(?![^(\[]*[)\]])", text)
    found = [_coefficients_of(piece, names) for piece in pieces]
    if not any(found):
        return [text]
    return [part for piece, parts in zip(pieces, found, strict=True) for part in parts or [piece]]


def _coefficients_of(term: str, names: Sequence[str]) -> list[str]:
    """For a term such as `g`, `x:g` or `ns(x, 3)`, in any order and spacing."""

    def parts(text: str) -> list[str]:
        return sorted("".join(text.split()).split(":"))

    if term.strip() in names:
        return [term.strip()]
    wanted = parts(re.sub(r"(?<![<>=!])=\s*0\s*$", "", term))
    return [name for name in names if parts(term_of(name)) == wanted]


def term_of(coefficient: str) -> str:
    """`x:g` for `x:g[T.b]`."""
    return re.sub(r"\[[^\]]*\]+(?=:|$)", "", coefficient)
