"""Multiply robust regression and conformal prediction intervals for data missing at random."""

from mrci import datasets, study
from mrci.api import conformal, regress, survival
from mrci.description.api import describe
from mrci.errors import (
    AlphaWarning,
    ConvergenceWarning,
    DataWarning,
    InfeasibleWarning,
    InfiniteIntervalWarning,
    MrciError,
    MrciWarning,
    NotEstimableWarning,
    OverlapWarning,
    StandardErrorWarning,
)
from mrci.gap_survey.api import missingness
from mrci.models.specs import chain, glm, learner, prefit
from mrci.results.comparison import compare
from mrci.results.conformal import ConformalResult
from mrci.results.regression import RegressionResult
from mrci.study.simulation import simulate

__version__ = "0.1.0"

__all__ = [
    "AlphaWarning",
    "ConformalResult",
    "ConvergenceWarning",
    "DataWarning",
    "InfeasibleWarning",
    "InfiniteIntervalWarning",
    "MrciError",
    "MrciWarning",
    "NotEstimableWarning",
    "OverlapWarning",
    "RegressionResult",
    "StandardErrorWarning",
    "chain",
    "compare",
    "conformal",
    "datasets",
    "describe",
    "glm",
    "learner",
    "missingness",
    "prefit",
    "regress",
    "simulate",
    "study",
    "survival",
]
