"""Results side by side, as a paper's table of models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mrci.errors import MrciError
from mrci.report import Grid, Remarks, Summary, format_number
from mrci.results.conformal import ConformalResult
from mrci.results.conformal_summary import cell_of, centre_label, mean_lengths
from mrci.results.estimates import NOT_ESTIMABLE, percent
from mrci.results.regression import RegressionResult

# A row is left out when every result has the usual setting.
_USUAL = {"Side": "both", "Corrected level": "yes", "Imputed score": "expected"}

Result = RegressionResult | ConformalResult


def compare(results: Mapping[Any, Result] | list[Result] | tuple[Result, ...]) -> Summary:
    """A table with a column for each result, under its name in the dict.

    It prints as text, shows as HTML in a notebook, and has `as_text`, `as_html`, `as_latex` and
    `as_markdown`.
    """
    if isinstance(results, list | tuple):
        results = {f"({number})": result for number, result in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results:
        raise MrciError('compare takes a dict of results, as in compare({"MR": fit, "CC": other}).')
    for name, result in results.items():
        if not isinstance(result, Result):
            raise MrciError(
                f'"{name}" is a {type(result).__name__}. compare takes results of mrci.regress '
                "and mrci.conformal."
            )
    fits = list(results.values())
    sections = [
        _coefficient_rows(fits),
        _rows([_counts(f) for f in fits]),
        _rows([_interval(f) for f in fits]),
    ]
    sections = [section for section in sections if section]
    rules = np.cumsum([len(section) for section in sections[:-1]]).tolist()
    grid = Grid(
        ["Term", *map(str, results)],
        [row for section in sections for row in section],
        "Comparison of results",
        rules=rules,
    )
    warnings = [f"{name}: {message}" for name, fit in results.items() for message in fit.warnings]
    notes = ["Standard errors are in parentheses.", *_split_note(results)]
    return Summary("", [grid, Remarks(notes), Remarks(warnings, "Warnings")])


def _regression(result: Result) -> RegressionResult | None:
    return result.regression if isinstance(result, ConformalResult) else result


def _coefficient_rows(results: list[Result]) -> list[list[str]]:
    regressions = [_regression(result) for result in results]
    frames = [r.tidy().set_index("term") if r else pd.DataFrame() for r in regressions]
    rows = []
    for term in dict.fromkeys(term for frame in frames for term in frame.index):
        cells = [
            _with_error(*frame.loc[term, ["estimate", "std_error"]])
            if term in frame.index
            else ("", "")
            for frame in frames
        ]
        estimates, errors = zip(*cells, strict=True)
        rows += [[term, *estimates], ["", *errors]][: 1 + any(errors)]
    return rows


def _with_error(estimate: float, error: float) -> tuple[str, str]:
    shown = NOT_ESTIMABLE if np.isnan(estimate) else format_number(estimate)
    return shown, "" if np.isnan(error) else f"({format_number(error)})"


# A row's label, and whether it is the standard error under that label's figure.
Cells = dict[tuple[str, bool], str]


def _counts(result: Result) -> Cells:
    problem, regression = result._problem, _regression(result)
    cells = {
        "Response": problem.response.name,
        "Fit": centre_label(result._fit)
        if isinstance(result, ConformalResult)
        else problem.options.loss.label,
        "Propensity models": str(
            len({key for each in problem.plan.propensity.values() for key in each})
        ),
        "Outcome models": str(len(problem.plan.outcome)),
        "Rows": f"{(regression or result).nobs:,}",
        "Complete cases": f"{(regression or result).n_complete:,}",
        "Effective sample size": f"{regression.diagnostics.ess:,.1f}" if regression else "",
    }
    return {(label, False): cell for label, cell in cells.items()}


def _interval(result: Result) -> Cells:
    if not isinstance(result, ConformalResult):
        return {}
    plan = result._fit.settings
    cells = {
        ("Nominal coverage", False): percent(1 - result.alpha),
        ("Target", False): result._problem.options.target,
        ("Score", False): plan.score.name,
        ("Side", False): plan.side.name,
        ("Calibration", False): f"{plan.folds} folds" if plan.folds else "split",
        ("Corrected level", False): "yes" if plan.correction else "no",
        ("Imputed score", False): plan.imputed_score.name,
        ("Calibration scores", False): f"{len(result.scores):,}",
        ("Effective calibration size", False): f"{result.diagnostics.ess:,.1f}",
    }
    for group, length in zip(
        result._calibrated, mean_lengths(result._fit, result._calibrated), strict=True
    ):
        where = "".join(f", {name} = {value}" for name, value in cell_of(group, plan.by).items())
        value, error = _with_error(group.threshold.value, group.threshold.se)
        cells[f"q_MR{where}", False], cells[f"q_MR{where}", True] = value, error
        cells[f"Mean length{where}", False] = format_number(length)
    return cells


def _rows(columns: list[Cells]) -> list[list[str]]:
    keys = [
        key
        for key in dict.fromkeys(key for column in columns for key in column)
        if any(column.get(key, "") not in ("", _USUAL.get(key[0])) for column in columns)
    ]
    return [
        ["" if key[1] else key[0], *(column.get(key, "") for column in columns)] for key in keys
    ]


def _split_note(results: Mapping[Any, Result]) -> list[str]:
    return [
        f"{name}: the coefficients and counts are of the training rows, out of {result.nobs:,}."
        for name, result in results.items()
        if (regression := _regression(result)) and regression.nobs < result.nobs
    ]
