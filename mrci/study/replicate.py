"""One replicate: draw a scenario's rows, fit each method in each setting, test on fresh rows."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mrci.errors import MrciError
from mrci.models.seeds import Seeds
from mrci.study.designs import Design, Drawn, Models, draw, working_models
from mrci.study.methods import METHODS, Method

# Warning filters belong to the process, so the threads of a Dask worker take turns with them.
_FILTERS = threading.RLock()


@dataclass(frozen=True)
class Protocol:
    """What every replicate of a study shares."""

    methods: list[str]
    n: int
    n_test: int
    alpha: float
    seed: int


@dataclass(frozen=True)
class Replicate:
    design: Design
    settings: list[str]
    number: int

    def seed(self, protocol: Protocol, purpose: str) -> int:
        """The same whichever other scenarios, settings and methods the study has."""
        stream = Seeds(protocol.seed).stream(f"{purpose} {self.design.name}", self.number)
        return int(stream.integers(2**32))


@dataclass(frozen=True)
class Figures:
    coverage: float = np.nan
    length: float = np.nan
    coverage_missing: float = np.nan
    infinite: float = np.nan  # The share of test rows.
    warning: str = ""
    error: str = ""


def run_replicate(protocol: Protocol, replicate: Replicate) -> list[dict[str, Any]]:
    """A row of the study's frame for each setting and method."""
    design, seed = replicate.design, replicate.seed(protocol, "fit")
    data = draw(design, protocol.n, replicate.seed(protocol, "data")).data
    test = draw(design, protocol.n_test, replicate.seed(protocol, "test"))

    def measure(method: Method, models: Models) -> Figures:
        with recorded_warnings() as caught:
            try:
                fit = method.fit(
                    design.formula, data, alpha=protocol.alpha, random_state=seed, **models
                )
                figures = _on_test_rows(fit.predict(test.data), test)
            except (MrciError, np.linalg.LinAlgError) as error:
                figures = Figures(error=str(error))
        return replace(figures, warning="\n".join(dict.fromkeys(str(w.message) for w in caught)))

    rows = []
    for name in protocol.methods:
        method = METHODS[name]
        taken = [method.takes(working_models(design, setting)) for setting in replicate.settings]
        figures: list[Figures] = []
        for setting, models in zip(replicate.settings, taken, strict=True):
            # Settings that hand a method the same models share one fit.
            first = taken.index(models)
            figures.append(figures[first] if first < len(figures) else measure(method, models))
            cell = {"setting": setting, "scenario": design.name, "method": name}
            rows.append({**cell, "replicate": replicate.number, **asdict(figures[-1])})
    return rows


@contextmanager
def recorded_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """Keep the warnings about the analysis, whatever filters the process has."""
    with _FILTERS, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", UserWarning)
        warnings.simplefilter("always", RuntimeWarning)
        yield caught


def _on_test_rows(intervals: pd.DataFrame, test: Drawn) -> Figures:
    lower, upper = intervals["lower"].to_numpy(), intervals["upper"].to_numpy()
    if np.isnan(lower).any():
        raise MrciError(
            f"{np.isnan(lower).sum():,} of {len(lower):,} test rows have no interval, through a "
            "gap in a covariate or a level that no complete case has."
        )
    covered = (lower <= test.truth) & (test.truth <= upper)
    return Figures(
        coverage=float(covered.mean()),
        length=float(np.mean(upper - lower)),
        coverage_missing=float(covered[test.missing].mean()) if test.missing.any() else np.nan,
        infinite=float(np.isinf(upper - lower).mean()),
    )
