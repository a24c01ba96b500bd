"""What each column of a comparison did about the gaps, and what it assumes of them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from mrci.answers.assuming import departure_of
from mrci.answers.strategies import STRATEGIES
from mrci.results import facts
from mrci.results.base import Result, departures
from mrci.results.conformal import ConformalResult
from mrci.results.means import Averages
from mrci.results.regression import RegressionResult
from mrci.variance.inference import Inference

NO_GAPS = "no gaps"


def of_gaps(result: Any) -> dict[str, str]:
    """The rows "Corrected for gaps" and "Missing values"; blank where that cannot be told."""
    if inference := _inference(result):
        problem, weightings = inference.problem, [inference.estimate.weighting]
    elif isinstance(result, ConformalResult):
        problem, weightings = result._problem, [w for _, w in result.diagnostics._weightings]
    else:
        data = None if isinstance(result, Result) else getattr(result.model, "data", None)
        # Its weights or its likelihood may correct for the rows that statsmodels dropped.
        return {"Missing values": "left out"} if len(getattr(data, "missing_row_idx", ())) else {}
    if not facts.has_gaps(problem):
        return {"Corrected for gaps": NO_GAPS}
    corrects, assumed = facts.corrects_gaps(problem, weightings), []
    if inference:
        departure = departure_of(inference)[1]
        assumed = [*dict.fromkeys(STRATEGIES[each.name] for each in departure.strategies)]
        assumed += ["shifted"] * bool(departure.delta.any())
    return {
        "Corrected for gaps": "yes" if corrects or assumed else "no",
        "Missing values": ", ".join(assumed) or ("at random" if corrects else "left out"),
    }


def departure_notes(results: Mapping[Any, Any]) -> list[str]:
    """In full, what each result of `assuming` assumes."""
    notes = []
    for name, result in results.items():
        if inference := _inference(result):
            is_anchored = any(each.anchored for each in departure_of(inference)[1].strategies)
            errors = ", with anchored standard errors" * is_anchored
            notes += [f"{name} assumes {text}{errors}." for _, text in departures(inference)]
    return notes


def _inference(result: Any) -> Inference | None:
    if isinstance(result, Averages):
        return result._question.inference
    return result._inference if isinstance(result, RegressionResult) else None
