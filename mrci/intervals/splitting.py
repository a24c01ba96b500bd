"""Which rows train and which calibrate."""

from __future__ import annotations

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mrci.arrays import BoolArray, IntArray
from mrci.core.linalg import depends_on, null_space
from mrci.errors import MrciError, counted
from mrci.models.sample import ARM
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.regression.rows import KeptRows

_OTHER_INDEX = (
    "The calibration mask's index is not the data's. Give it the same index, or pass "
    "mask.to_numpy() to match rows by position."
)


def checked_calibration(calibration: Any, index: pd.Index) -> float | BoolArray:
    """A share, or a mask over the rows of the data as given."""
    if isinstance(calibration, Real):
        if not 0 < float(calibration) < 1:
            raise MrciError(
                f"calibration must be a share between 0 and 1, or a mask, not {calibration}. "
                "To calibrate on every row, pass folds=10."
            )
        return float(calibration)
    absent = np.zeros(len(index), dtype=bool)
    if isinstance(calibration, pd.Series) and not calibration.index.equals(index):
        if not (index.is_unique and calibration.index.is_unique):
            raise MrciError(_OTHER_INDEX)
        absent = ~index.isin(calibration.index)  # Harmless in rows that the fit leaves out.
        calibration = calibration.reindex(index, fill_value=False)
    mask = np.asarray(calibration)
    if mask.shape != (len(index),) or pd.api.types.infer_dtype(mask, skipna=False) != "boolean":
        raise MrciError(
            "calibration must be a share between 0 and 1, or True or False for each of the data's "
            f"{counted(len(index), 'row')}, not {mask.dtype} values of shape {mask.shape}."
        )
    return np.ma.masked_array(mask.astype(bool), absent)


def calibration_mask(problem: Problem, given: float | BoolArray, notices: Notices) -> BoolArray:
    """The units that calibrate, from what `checked_calibration` returned."""
    if isinstance(given, float):
        return _split(problem, given, notices)
    if np.ma.getmaskarray(given)[problem.positions].any():
        raise MrciError(_OTHER_INDEX)
    of_rows, units = np.asarray(given)[problem.positions], problem.units
    mask, clusters = of_rows[units.first_rows], problem.sampling.cluster
    of_cluster = np.zeros(len(problem.sampling.stratum), dtype=bool)
    of_cluster[clusters] = mask
    if (split := of_cluster[clusters][units.of_row] != of_rows).any():
        whole = "cluster" if problem.sampling.is_clustered else "subject"
        raise MrciError(
            f"The calibration mask splits a {whole}, as at row {units.rows.index[split.argmax()]}, "
            f"so the intervals would be too short. Mark whole {whole}s, or give a share."
        )
    if not mask.any():
        raise MrciError("The calibration mask has no True. Mark the rows that calibrate.")
    return mask


def _shuffled(problem: Problem, purpose: str) -> tuple[IntArray, int]:
    """Each unit's cluster's place in a random order, and the number of clusters.

    Those of an arm, and within it those of a stratum, are neighbours, so that dealing along the
    order gives each side its share of them.
    """
    sampling, rng = problem.sampling, problem.options.seeds.stream(purpose)
    present, own = np.unique(sampling.cluster, return_inverse=True)
    stratum = rng.permutation(len(sampling.fraction))[sampling.stratum[present]]
    keys = [rng.random(len(present)), stratum]
    if problem.layout.arms:
        arm, each = problem.sample.column(ARM), np.zeros(len(present))
        each[own] = arm
        keys += [each] * np.array_equal(each[own], arm)  # Unless clusters hold several arms.
    return np.argsort(np.lexsort(keys))[own], len(present)


def _has_layers(problem: Problem) -> bool:
    return problem.sampling.is_complex or problem.layout.arms is not None


def _split(problem: Problem, share: float, notices: Notices) -> BoolArray:
    """A random calibration mask that leaves the training rows a complete case of every level."""
    n = len(problem.sample)
    if _has_layers(problem):
        place, count = _shuffled(problem, "split")
        if count < 2:
            raise MrciError(
                "Only one cluster has rows with a weight, and it cannot both train and calibrate. "
                "Leave out cluster= to describe that cluster alone."
            )
        wanted = min(max(round(share * count), 1), count - 1)
        # A random start gives every cluster the same chance, so the weights need no change.
        start = problem.options.seeds.stream("split", 1).integers(count)
        mask = (place * wanted + start) % count < wanted
    else:
        place = np.empty(n, dtype=np.intp)
        place[problem.options.seeds.stream("split").permutation(n)] = np.arange(n)
        mask = place < min(max(round(share * n), 1), n - 1)
    rows, before = KeptRows(problem, problem.sample), int(mask.sum())
    x, units = rows.design.x, rows.units
    if (~mask[units]).sum() < x.shape[1]:
        return mask  # Too few to train on, which the fit reports with the counts.
    while (free := null_space(x[~mask[units]])).size:
        candidates = units[mask[units] & depends_on(x, free)]
        if not len(candidates):
            break
        mask[place == place[candidates].min()] = False
    problem.sample.forget()
    if not mask.any():
        raise MrciError(
            "Training needs every cluster, since each has a level of its own, and that leaves none "
            "to calibrate on. Take the cluster's own effect out of the formula."
        )
    if moved := before - int(mask.sum()):
        notices.fire("moved to training", count=moved, unit=problem.unit + "s" * (moved > 1))
    return mask


def deal_folds(problem: Problem, folds: int) -> IntArray:
    if _has_layers(problem):
        place, count = _shuffled(problem, "folds")
    else:
        count = len(problem.sample)
        place = problem.options.seeds.stream("folds").permutation(count)
    if folds > count:
        noun = "cluster" if problem.sampling.is_clustered else problem.unit
        raise MrciError(f"folds={folds} is more than the {counted(count, noun)}. Use fewer folds.")
    return place % folds
