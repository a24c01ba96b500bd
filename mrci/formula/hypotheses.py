"""Linear hypotheses about coefficients, written with their names or given as a matrix."""

from __future__ import annotations

import difflib
import re
from collections.abc import Sequence
from typing import Any

import patsy

from mrci.arrays import FloatArray
from mrci.errors import MrciError, quoted


def linear_hypothesis(hypothesis: Any, names: Sequence[str]) -> tuple[FloatArray, FloatArray]:
    """R (k, p) and q (k,) of R beta = q."""
    listed = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(listed, list | tuple) and listed and all(isinstance(t, str) for t in listed):
        hypothesis = [part for text in listed for part in _levels_of(text, names) or [text]]
    try:
        constraint = patsy.DesignInfo(list(names)).linear_constraint(hypothesis)
    except (patsy.PatsyError, TypeError, ValueError) as error:
        close = difflib.get_close_matches(str(hypothesis), names, n=len(names), cutoff=0)
        raise MrciError(
            f'Cannot read the hypothesis. Write it as "{close[0]} = 0" with the coefficients\' '
            f"names ({quoted(close)}), or give a matrix with {len(names)} columns.\n{error}"
        ) from error
    return constraint.coefs, constraint.constants.ravel()


def _levels_of(term: str, names: Sequence[str]) -> list[str]:
    """The coefficients of a term such as `g`, `x:g` or `ns(x, 3)`."""
    pattern = ":".join(re.escape(part) + r"(\[[^\]]*\]+)?" for part in term.strip().split(":"))
    return [name for name in names if re.fullmatch(pattern, name)]
