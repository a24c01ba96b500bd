"""A model that was fitted elsewhere: the names and the offset that it was fitted with."""

from __future__ import annotations

import copy
import re
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mrci.errors import MrciError, quoted
from mrci.formula import read_table
from mrci.models.estimators.calling import Places, Trained
from mrci.models.estimators.features import Features
from mrci.models.predictors import Predictors
from mrci.models.sample import Sample

_CONSTANTS = ("const", "Intercept")


def adopt(
    model: Any, predictors: Predictors, rows: Sample, who: str, places: Places | None = None
) -> Trained:
    """A private copy of the model, if one can be made that predicts `rows` as it does."""
    inner: Any = getattr(model, "model", None)
    takes_offset = False
    if isinstance(getattr(model, "formula", None), str):  # Ours, which computes its own offset.
        features = Features.named(predictors, list(predictors.columns), rows)
    else:
        is_statsmodels = hasattr(getattr(inner, "data", None), "xnames")
        takes_offset = is_statsmodels and _has_offset(inner)
        _check_offset(takes_offset, predictors)
        if takes_offset:
            _compare_offsets(inner, predictors)
        if is_statsmodels:
            features = _statsmodels_features(inner.data, predictors, rows)
        elif (names := _recorded_names(model)) is not None:
            features = _matched(names, predictors, rows)
        elif predictors.feature_names:
            features = Features(predictors)
        else:
            raise MrciError(f"{who} has no features. List them on the formula's right side.")
    original = Trained(model, features, who, takes_offset=takes_offset, places=places)
    expected = original.predict(rows)
    # A copy of statsmodels' data would evaluate its formula again, away from the user's functions.
    data = getattr(inner, "data", None)
    shared = {id(data): data} if hasattr(data, "xnames") else {}
    try:
        private = replace(original, estimator=copy.deepcopy(model, shared))
        return private if np.allclose(private.predict(rows), expected, 1e-9, 0) else original
    except Exception:  # It can hold anything, such as a lock or a connection.
        return original


def _has_offset(model: Any) -> bool:
    return any(
        getattr(model, f"_has_{name}", False) or np.any(getattr(model, name, None))
        for name in ("offset", "exposure")
    )


def _check_offset(takes_offset: bool, predictors: Predictors) -> None:
    if takes_offset and not predictors.has_offset:
        raise MrciError(
            "The prefit model was fitted with an offset or an exposure, which new rows need too. "
            "Add it to the formula: offset(log(t)) for exposure=t, or offset(o) for offset=o."
        )
    if predictors.has_offset and not takes_offset:
        raise MrciError(
            "The predictor cannot use an offset: only a statsmodels model that was fitted with "
            "one can. Make it an ordinary term of the formula."
        )


def _compare_offsets(model: Any, predictors: Predictors) -> None:
    """On the model's own rows, if it has kept them with the formula's columns."""
    try:
        rows = model.data.frame.loc[model.data.row_labels]
        ours: Any = predictors.design.build(read_table(rows, "data")).offset
    except (AttributeError, KeyError, MrciError):
        return
    # statsmodels keeps the exposure as its log.
    given = [getattr(model, name, None) for name in ("offset", "exposure")]
    theirs = sum(np.asarray(part) for part in given if part is not None)
    if np.shape(ours) == np.shape(theirs) and (np.abs(ours - theirs) > 1e-5).any():
        raise MrciError(
            "The formula's offset is not the one that the prefit model was fitted with. Write "
            "offset(log(t)) for exposure=t, offset(o) for offset=o, and both terms for both."
        )


def _recorded_names(model: Any) -> list[str] | None:
    """None if the model was fitted on an array, for which some libraries make names up."""
    for name in ("best_estimator_", "regressor_"):  # The wrapper can keep an earlier fit's names.
        if hasattr(model, name):
            return _recorded_names(getattr(model, name))
    # scikit-learn; LightGBM's estimators and Booster; XGBoost's Booster; CatBoost.
    for attribute in (
        "feature_names_in_",
        "feature_name_",
        "feature_name",
        "feature_names",
        "feature_names_",
    ):
        try:
            found: Any = getattr(model, attribute, None)
            names = [str(name) for name in (found() if callable(found) else found)]
        except (TypeError, ValueError):  # None recorded, or not fitted, as `predict` will say.
            continue
        made_up = all(name in (f"Column_{k}", str(k)) for k, name in enumerate(names))
        return None if made_up else names
    steps = [step for _, step in getattr(model, "steps", []) if hasattr(step, "fit")]
    return _recorded_names(steps[0]) if steps else None


def _statsmodels_features(data: Any, predictors: Predictors, rows: Sample) -> Features:
    if isinstance(formula := getattr(data, "formula", None), str):
        right = formula.partition("~")[2]
        # A quoted name is one name, whatever words it holds.
        quotes = r"""Q\(["'](.*?)["']\)|`(.*?)`"""
        spelt = {"".join(groups) for groups in re.findall(quotes, right)}
        spelt |= set(re.findall(r"(?<![\w.])\w+(?![\w(])", re.sub(quotes, " ", right)))
        features = _matched([name for name in data.frame if name in spelt], predictors, rows)
        # patsy takes a category only with exactly its own levels, and plain labels always.
        own = {name: getattr(data.frame[name], "dtype", None) for name in features.levels}
        return replace(features, levels={k: object if v is None else v for k, v in own.items()})
    exog, names = data.orig_exog, list(data.xnames)
    if exog is not None:  # It is None after `remove_data`.
        names = names[: np.size(exog) // len(exog)]  # Without parameters such as "alpha".
    is_made_up = all(re.fullmatch(r"const|x\d+", str(name)) for name in names)
    if is_made_up and not isinstance(exog, pd.DataFrame | pd.Series):
        terms = iter(predictors.feature_names)
        names = [name if name == "const" else next(terms, name) for name in names]
    elif data.const_idx is not None and exog is not None:
        position = int(data.const_idx)
        is_ones = (np.reshape(np.asarray(exog), (len(exog), -1))[:, position] == 1).all()
        if is_ones and names[position] not in (*predictors.columns, *_CONSTANTS):
            names[position] = "const"
    return _matched(names, predictors, rows)


def _matched(names: list[str], predictors: Predictors, rows: Sample) -> Features:
    known = [*_CONSTANTS, *predictors.feature_names, *predictors.columns]
    # LightGBM records a space as an underscore.
    spellings = {name.replace(" ", "_"): name for name in known} | {name: name for name in known}
    if absent := [name for name in names if name not in spellings]:
        raise MrciError(
            f"The prefit model was fitted with {quoted(absent)}, which the formula does "
            "not have as terms. Put each of the model's features on the formula's right side."
        )
    return Features.named(predictors, [spellings[name] for name in names], rows)
