"""Each level's probability for each row, under an ordinal or a multinomial fit."""

from __future__ import annotations

import numpy as np
import pandas as pd

from mrci.answers.grid import level_column
from mrci.arrays import FloatArray
from mrci.equations.base import Equation
from mrci.equations.levels import LevelsEquation
from mrci.inputs import new_data
from mrci.models.sample import Sample
from mrci.variance.inference import Inference


def predicted_chances(inference: Inference, sample: Sample) -> pd.DataFrame:
    """A column for each level, in its order. A row with a gap in a predictor gets NaN."""
    found, predictors = inference.estimate, inference.problem.predictors
    assert isinstance(found.equation, LevelsEquation)
    usable = new_data.has_columns(sample, predictors.columns)
    usable &= new_data.estimable(predictors, found.rows.unpredictable(found.fit), sample)
    chances = found.equation.chances(sample.moving(predictors), found.fit.coef)
    columns = pd.Index(
        found.equation.levels, name=level_column(inference.problem), tupleize_cols=False
    )
    return pd.DataFrame(np.where(usable, chances, np.nan).T, sample.table.index, columns)


def level_indicators(equation: Equation, y: FloatArray) -> FloatArray:
    """(levels, *y.shape): whether each response is that level; NaN where it is missing."""
    assert isinstance(equation, LevelsEquation)
    return np.where(np.isnan(y), np.nan, np.equal.outer(equation.support, y))
