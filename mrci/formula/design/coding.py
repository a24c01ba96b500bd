"""Choose the columns that stand for each term.

R's rule decides what the design spans. Where that rule would repeat a column, as for `a:b` beside
an intercept, the repeat is left out, as patsy does.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from patsy import Treatment

from mrci.arrays import FloatArray
from mrci.formula.design.evaluation import Variable
from mrci.formula.functions.limits import check_size

# The variables of a group of columns, and for each factor whether it has a column for every level.
Layout = dict[str, bool]


@dataclass(frozen=True)
class Coding:
    """The columns of one variable within a term."""

    key: str
    names: tuple[str, ...]
    contrast: FloatArray | None  # (columns, levels + 1), NaN last for missing; None for numbers


def lay_out(
    terms: Sequence[Sequence[str]],
    has_intercept: bool,
    variables: Mapping[str, Variable],
    n_rows: int,
    in_full: bool,
) -> list[Layout]:
    """Groups of columns in the terms' order. Raises TermError if there would be too many.

    With `in_full`, each term is spanned whole even where R's rule would leave part of it out.
    """
    sizes = {
        key: len(v.levels) for key, v in variables.items() if len(v.levels or ()) > 1 and v.levels
    }
    spanned: set[frozenset[str]] = {frozenset()} if has_intercept else set()
    terms_with: dict[str, set[int]] = {key: set() for key in variables}
    needs_constant = not has_intercept
    layouts, n_columns = [], int(has_intercept)
    for position, term in enumerate(terms):
        factors = [key for key in term if key in sizes]
        complete = [
            key for key in factors if in_full or not _margin_is_present(term, key, terms_with)
        ]
        if needs_constant and factors:
            first = min(factors, key=list(variables).index)
            complete = [key for key in factors if key in complete or key == first]
            needs_constant = False
        check_size(0, math.prod(sizes[key] for key in complete))
        for layout in _new_layouts(term, complete, spanned):
            layouts.append(layout)
            n_columns += math.prod(
                sizes[key] - (not is_complete) if key in sizes else variables[key].width
                for key, is_complete in layout.items()
            )
        check_size(0, n_columns)
        for key in term:
            terms_with[key].add(position)
    check_size(n_rows, n_columns)
    return layouts


def _margin_is_present(term: Sequence[str], factor: str, terms_with: dict[str, set[int]]) -> bool:
    """Whether an earlier term includes the rest of this one, so that contrasts suffice."""
    holders = [terms_with[key] for key in term if key != factor]
    return not holders or bool(set.intersection(*holders))


def _new_layouts(
    term: Sequence[str], complete: list[str], spanned: set[frozenset[str]]
) -> Iterator[Layout]:
    """Split a term into products of contrasts, drop those already spanned, and rejoin the rest."""
    pieces = []
    for size in range(len(complete), -1, -1):
        for absent in reversed(list(itertools.combinations(complete, size))):
            piece = frozenset(term).difference(absent)
            if piece not in spanned:
                spanned.add(piece)
                pieces.append((piece, frozenset[str]()))
    groups = dict.fromkeys(pieces)
    # A group without a factor, and the same group times its contrasts, make all its levels.
    for key in complete:
        for present, whole in list(groups):
            partner = (present | {key}, whole)
            if key not in present and partner in groups:
                del groups[present, whole], groups[partner]
                groups[present | {key}, whole | {key}] = None
    for present, whole in sorted(groups, key=lambda group: len(group[0])):
        yield {key: key in whole for key in term if key in present}


def code(variable: Variable, contrast: Any, is_complete: bool) -> Coding:
    expression, levels = variable.expression, variable.levels
    # The name must differ from the intercept's, and this is still a way to type it.
    name = "`Intercept`" if expression.spelling == "Intercept" else expression.spelling
    if levels is None:
        suffixes = [f"[{k}]" for k in range(variable.width)] if variable.width != 1 else [""]
        return Coding(expression.key, tuple(name + suffix for suffix in suffixes), None)
    if len(levels) < 2:
        matrix, suffixes = np.ones((len(levels), 1)), [f"[{levels[0]}]" if levels else ""]
    else:
        contrast = Treatment() if contrast is None else contrast
        coder = contrast.code_with_intercept if is_complete else contrast.code_without_intercept
        coded = coder([v if isinstance(v, int | float) else str(v) for v in levels])
        matrix, suffixes = coded.matrix, coded.column_suffixes
    padded = np.column_stack([matrix.T, np.full(len(suffixes), np.nan)])
    names = tuple(name + suffix for suffix in suffixes)
    return Coding(expression.key, names, np.ascontiguousarray(padded))
