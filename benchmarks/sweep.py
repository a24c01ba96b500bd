"""The default call on every public table with gaps: how many get an answer, and how soon.

A fixed rule writes each formula. The response is the numeric column with the most distinct values
among those with gaps, or among all if none has any. Up to twelve covariates follow, those with gaps
first. Columns that are mostly missing, constant, or text with many values take no part.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import mrci
from benchmarks.public_data import tables
from benchmarks.simulation import show
from mrci.formula import quote

FEWEST_ROWS, MOST_MISSING, MOST_LEVELS, COVARIATES, PATIENCE = 50, 0.6, 8, 12, 2.0


def formula_for(frame: pd.DataFrame) -> str | None:
    gaps, distinct = frame.isna().mean(), frame.nunique()
    numeric = frame.select_dtypes("number").columns
    usable = [
        name
        for name in frame
        if gaps[name] <= MOST_MISSING
        and distinct[name] > 1
        and (name in numeric or distinct[name] <= MOST_LEVELS)
    ]
    responses = [name for name in usable if name in numeric and distinct[name] > 2]
    if len(frame) < FEWEST_ROWS or len(usable) < 2 or not (responses and gaps[usable].any()):
        return None
    response = max(responses, key=lambda name: (gaps[name] > 0, distinct[name]))
    others = sorted((name for name in usable if name != response), key=lambda name: not gaps[name])
    return f"{quote(response)} ~ {' + '.join(map(quote, others[:COVARIATES]))}"


def attempt(function: Callable[..., Any], formula: str, frame: pd.DataFrame) -> tuple[str, Any]:
    """What became of the call, and its result or message. Any other error is a crash."""
    start = time.process_time()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            warnings.simplefilter("ignore", mrci.MrciWarning)
            fit = function(formula, frame, random_state=1, progress=False)
            summary = str(fit.summary())
    except mrci.MrciError as error:
        return "refused", error
    if time.process_time() - start > PATIENCE:
        return "answered, but slowly", summary
    if function is mrci.regress:
        return "answered" + ", with no standard error" * bool(fit.bse.isna().all()), summary
    return "answered" + ", with infinite bounds" * bool(np.isinf(fit.q_mr)), summary


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--every", type=int, help="print every so-manyth summary")
    every = parser.parse_args().every
    counts, total = Counter[tuple[str, str]](), 0
    for source, frame in tables():
        if (formula := formula_for(frame)) is None:
            continue
        total += 1
        for function in (mrci.regress, mrci.conformal):
            outcome, text = attempt(function, formula, frame)
            counts[function.__name__, outcome] += 1
            if outcome != "answered":
                cause = f" {text}" * (outcome == "refused")
                print(f"{function.__name__}({formula!r}, {source}): {outcome}.{cause}", flush=True)
            elif every and total % every == 0:
                print(f"\n{source}\n{text}\n")
    rows = [[*key, f"{count}", f"{count / total:.1%}"] for key, count in sorted(counts.items())]
    show(f"{total} tables with gaps", ["Call", "Outcome", "Tables", "Share"], rows)


if __name__ == "__main__":
    main()
