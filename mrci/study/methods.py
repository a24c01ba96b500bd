"""The methods that a study compares, and which of a setting's working models each one takes."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from mrci.api import conformal
from mrci.results.intervals import GivesIntervals
from mrci.study.baselines.api import impute_sc, wccqr, wccqr_cv
from mrci.study.designs import Models


@dataclass(frozen=True)
class Method:
    fit: Callable[..., GivesIntervals]
    takes: Callable[[Models], Models]
    needs: str | None = None  # The role in which a setting must list a model.


def _first_propensity(models: Models) -> Models:
    return {"propensity": models["propensity"][:1]}


_cm_mrl = partial(conformal, se=None, taper=None, progress=False)
_algorithm_1 = partial(_cm_mrl, correction=False, imputed_score="averaged", draws=100)

METHODS = {
    "CM-MRL": Method(_cm_mrl, dict),
    "CM-MRL (paper)": Method(_algorithm_1, dict),
    "SC": Method(_cm_mrl, lambda models: {"propensity": [], "outcome": []}),
    "Impute-SC": Method(impute_sc, lambda models: {"outcome": models["outcome"]}, "outcome"),
    "WCCQR": Method(wccqr, _first_propensity, "propensity"),
    "WCCQR-CV": Method(partial(wccqr_cv, progress=False), _first_propensity, "propensity"),
}
