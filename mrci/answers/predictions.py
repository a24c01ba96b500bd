"""Confidence limits for fitted values, and predictions in the units of a transformed response."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import stats

from mrci.arrays import FloatArray
from mrci.errors import MrciError
from mrci.formula import Response
from mrci.models.sample import Sample
from mrci.variance.inference import Inference


def confidence_limits(
    inference: Inference, sample: Sample, eta: FloatArray, alpha: float
) -> FloatArray:
    """(2, n), taken on the link's scale.

    A row has the fewest degrees of freedom of the coefficients that it uses: its own would take a
    pass over all the data.
    """
    if inference.method is None:
        raise MrciError('interval="confidence" needs standard errors. Fit without se=None.')
    predictors, root = inference.problem.predictors, inference.uncertainty.root
    terms = slice(len(predictors.design.names))  # Any other parameters come after these.
    x, root = np.nan_to_num(sample.raw(predictors).x) * ~predictors.basis.dropped, root[:, terms]
    errors = np.linalg.norm(x @ np.nan_to_num(root).T, axis=1)
    errors[x[:, np.isnan(root).any(axis=0)].any(axis=1)] = np.nan
    degrees = inference.reference(inference.coefficient_degrees[terms])
    quantiles = stats.t.ppf(1 - alpha / 2, degrees)
    margin = np.where(x != 0, quantiles, 0.0).max(axis=1) * errors
    return np.sort(
        inference.estimate.equation.fitted(np.array([eta - margin, eta + margin])), axis=0
    )


def back_transformed(frame: pd.DataFrame, response: Response) -> pd.DataFrame:
    transformation = response.transformation
    if transformation is None:
        raise MrciError(
            f'back_transform=True cannot undo "{response.name}". It undoes logarithms, roots and '
            "multiples of one column, plus any constant. Transform the limits yourself."
        )
    if not transformation.steps:
        raise MrciError(
            f'The left side is plain "{response.name}", so predictions are in its units already. '
            "Leave out back_transform=."
        )
    return pd.DataFrame(transformation.undone(frame.to_numpy()), frame.index, frame.columns)
