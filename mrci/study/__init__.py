"""Simulation designs, the paper's baselines, and the study that compares them."""

from mrci.study.baselines.api import impute_sc, sc, wccqr, wccqr_cv
from mrci.study.baselines.result import BaselineResult
from mrci.study.designs import Design
from mrci.study.result import StudyResult
from mrci.study.runner import run

__all__ = [
    "BaselineResult",
    "Design",
    "StudyResult",
    "impute_sc",
    "run",
    "sc",
    "wccqr",
    "wccqr_cv",
]
