"""New rows: reading them as a sample, and finding those that a fit cannot speak for."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.linalg import depends_on
from mrci.errors import NotEstimableWarning, counted, quoted, warn
from mrci.formula import read_table
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample


def as_sample(newdata: object) -> Sample:
    return Sample.of(read_table(newdata, "newdata"), is_new=True)


def has_columns(sample: Sample, columns: Iterable[str]) -> BoolArray:
    """The rows without a gap in these columns, all of which must exist."""
    columns = list(dict.fromkeys(columns))
    sample.table.require(columns, "The fit")
    return ~np.any([np.zeros(len(sample), bool), *map(sample.table.missing, columns)], axis=0)


def estimable(predictors: Predictors, free: FloatArray, sample: Sample) -> BoolArray:
    """The rows whose prediction does not depend on the `free` directions; warns of the others."""
    basis, names = predictors.basis, np.array(predictors.design.names)
    if basis.dropped.any():
        breaking = basis.breaks_collinearity(predictors.design.build(sample.table).values)
        if breaking.any():
            warn(
                f"In {counted(breaking.sum(), 'row')}, {quoted(names[basis.dropped])} no longer "
                "follows from the other terms. The fit could not estimate it, so those predictions "
                "ignore it. Refit on data in which it varies.",
                NotEstimableWarning,
            )
    unknown = depends_on(sample.linear(predictors).x, free)
    if unknown.any():
        warn(
            f"The prediction is NaN in {counted(unknown.sum(), 'row')}, which no complete case of "
            f"the fit is like: it needs {quoted(names[depends_on(basis.to_coefficients, free)])}. "
            "Merge rare levels and refit.",
            NotEstimableWarning,
        )
    return ~unknown
