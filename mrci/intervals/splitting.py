"""Which rows train and which calibrate."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, IntArray
from mrci.core.linalg import depends_on, null_space
from mrci.errors import MrciError, counted
from mrci.problem.notices import Notices
from mrci.problem.problem import Problem


def checked_calibration(calibration: Any, index: pd.Index) -> float | BoolArray:
    """A share, or a mask over the rows of the data as given."""
    if isinstance(calibration, Real):
        if not 0 < float(calibration) < 1:
            raise MrciError(
                f"calibration must be a share between 0 and 1, or a mask, not {calibration}. "
                "To calibrate on every row, pass folds=10."
            )
        return float(calibration)
    if isinstance(calibration, pd.Series) and not calibration.index.equals(index):
        if not (
            index.is_unique and calibration.index.is_unique and index.isin(calibration.index).all()
        ):
            raise MrciError(
                "The calibration mask's index is not the data's. Give it the same index, or pass "
                "mask.to_numpy() to match rows by position."
            )
        calibration = calibration.loc[index]
    mask = np.asarray(calibration)
    if mask.shape != (len(index),) or pd.api.types.infer_dtype(mask, skipna=False) != "boolean":
        raise MrciError(
            "calibration must be a share between 0 and 1, or True or False for each of the data's "
            f"{counted(len(index), 'row')}, not {mask.dtype} values of shape {mask.shape}."
        )
    return mask.astype(bool)


def calibration_mask(problem: Problem, given: float | BoolArray, notices: Notices) -> BoolArray:
    """The sample's calibration rows, from what `checked_calibration` returned."""
    mask = _split(problem, given, notices) if isinstance(given, float) else given[problem.positions]
    if not mask.any():
        raise MrciError("The calibration mask has no True. Mark the rows that calibrate.")
    return mask


def _split(problem: Problem, share: float, notices: Notices) -> BoolArray:
    """A random calibration mask that leaves the training rows a complete case of every level."""
    sample, n = problem.sample, len(problem.sample)
    order = problem.options.seeds.stream("split").permutation(n)
    mask = np.zeros(n, dtype=bool)
    mask[order[: min(max(round(share * n), 1), n - 1)]] = True
    x, moved = sample.linear(problem.predictors).x, 0
    if (sample.complete & ~mask).sum() < x.shape[1]:
        return mask  # Too few to train on, which the fit reports with the counts.
    while (free := null_space(x[sample.complete & ~mask])).size:
        candidates = order[(sample.complete & mask)[order]]
        candidates = candidates[depends_on(x[candidates], free)]
        if not len(candidates):
            break
        mask[candidates[0]] = False
        moved += 1
    if moved:
        notices.note(
            f"Moved {counted(moved, 'row')} from calibration to training, where a rare level had "
            "no complete case."
        )
    return mask


def deal_folds(problem: Problem, folds: int) -> IntArray:
    n = len(problem.sample)
    if folds > n:
        raise MrciError(f"folds={folds} is more than the {counted(n, 'row')}. Use fewer folds.")
    return problem.options.seeds.stream("folds").permutation(n) % folds
