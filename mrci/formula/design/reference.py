"""The order that a formula gives to a column's values, with its reference level first."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from mrci.formula.data.reading import read_table
from mrci.formula.design.design import LearntDesign
from mrci.formula.design.evaluation import Evaluation


def reference_first(design: LearntDesign, name: str, values: Sequence[Hashable]) -> list[Hashable]:
    """As they are given, unless the formula makes a level of each."""
    codings = [
        (coding.contrast[:, :-1], variable)
        for group in design._groups
        for coding in group
        if (variable := design._variables[coding.key]).expression.columns == (name,)
        if coding.contrast is not None
    ]
    # A coding with a column for every level has no reference, so any other goes before it.
    for contrast, variable in sorted(codings, key=lambda pair: pair[0].any(axis=0).all()):
        evaluation = Evaluation(read_table({name: values}), [name], design._label, design._memory)
        codes = evaluation.repeat(variable).astype(np.intp)
        if len(set(codes)) == len(values):
            return [values[k] for k in np.lexsort([codes, contrast[:, codes].any(axis=0)])]
    return list(values)


def reference_levels(design: LearntDesign) -> dict[str, Hashable]:
    """For each factor, as it is spelt, the level that its other levels are compared with."""
    return {
        variable.expression.spelling: level
        for group in design._groups
        for coding in group
        if coding.contrast is not None and (variable := design._variables[coding.key]).levels
        for level, codes in zip(variable.levels, coding.contrast[:, :-1].T, strict=True)
        if not codes.any()
    }
