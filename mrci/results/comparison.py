"""Results side by side, as a paper's table of models."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from mrci.errors import DataWarning, MrciError, one_of
from mrci.formula.design.reference import reference_levels
from mrci.inputs.arguments import checked_alpha
from mrci.report import Block, Grid, Notation, Remarks, format_estimates, format_number, format_p
from mrci.results import from_statsmodels
from mrci.results.base import Result
from mrci.results.compared import ComparedSeries, Comparison
from mrci.results.compared_gaps import NO_GAPS, departure_notes, of_gaps
from mrci.results.compared_terms import only_terms, reference_warnings, with_rows
from mrci.results.conformal import ConformalResult
from mrci.results.conformal_summary import cell_of, centre_label, mean_lengths, threshold_name
from mrci.results.estimates import NOT_ESTIMABLE, percent
from mrci.results.intervals import GivesIntervals
from mrci.results.means import Averages
from mrci.results.questions import NOTES_ON_TESTS
from mrci.results.regression import RegressionResult
from mrci.results.screen import WARNINGS

# A row is left out when every result has the usual setting.
_USUAL = {
    "Side": "both",
    "Corrected level": "yes",
    "Imputed score": "expected",
    "Treatment models": "0",
    "Corrected for gaps": NO_GAPS,
}
_UNDER = "\n"  # Ends the key of a row that goes under another, without a label of its own.
# The order of the counts, which not every kind of result has.
_COUNTS = [
    *("Response", "Figure", "Model", "Corrected for gaps", "Missing values"),
    *("Treatment models", "Propensity models", "Outcome models"),
    *("Subjects", "Rows", "Rows used", "Effective sample size"),
]


def compare(
    results: Mapping[Any, Any] | list[Any] | tuple[Any, ...],
    *,
    terms: str | Sequence[str] | None = None,
    show: Literal["se", "limits", "p"] | None = None,
    exponentiate: bool = False,
    alpha: float = 0.05,
    digits: int | None = None,
) -> Comparison:
    """A table with a column for each result, under its name in the dict.

    The results are mrci's, with its means, contrasts and baselines, or statsmodels'. Those of
    `assuming` go beside the primary analysis, and each column says what it assumes. `terms` picks
    the rows. `show` says what goes with each: by default its standard error, or for a ratio its
    limits. The table has `as_text`, `as_html`, `as_latex`, `as_markdown`, `as_docx` and `plot`.
    """
    results, alpha = _checked(results), checked_alpha(alpha)
    one_of("show", show, [None, "se", "limits", "p"])
    tidied = {name: _tidy(name, fit, alpha, exponentiate) for name, fit in results.items()}
    frames = with_rows({k: own[0] for k, own in enumerate(tidied.values()) if own})
    has_ratios = exponentiate or any(map(_is_ratio, results.values()))
    show = show or ("limits" if has_ratios else "se")
    if terms is not None:
        frames = only_terms(terms, frames)
    elif exponentiate and any((own["coefficient"] != "Intercept").any() for own in frames.values()):
        frames = {k: own[own["coefficient"] != "Intercept"] for k, own in frames.items()}
    elif exponentiate:
        raise MrciError(
            "None of these results has a coefficient to give a ratio. Leave out exponentiate=."
        )
    shows_errors = show == "se" and not has_ratios
    sections = [
        list(_coefficient_rows(frames, len(results), show, digits)),
        _rows([dict.fromkeys(_COUNTS, "") | _counts(f) | of_gaps(f) for f in results.values()]),
        _rows([_interval(fit, digits, shows_errors) for fit in results.values()]),
    ]
    sections = [section for section in sections if section]
    rules = np.cumsum([len(section) for section in sections[:-1]]).tolist()
    rows = [row for section in sections for row in section]
    grid = Grid(["Term", *map(str, results)], rows, "Comparison of results", rules=rules)
    ours = {name: fit for name, fit in results.items() if isinstance(fit, Result | Averages)}
    headings = {name: own[1] for name, own in tidied.items() if own}
    notes = [*_keys(headings, show, alpha, has_ratios), *_split_notes(ours), *_law_notes(ours)]
    notes += departure_notes(ours) + _test_notes(ours)
    if exponentiate and any(isinstance(fit, GivesIntervals) for fit in results.values()):
        notes.append("The intervals' figures are not ratios.")
    notes += [
        f"{name}: {note}"
        for name, fit in results.items()
        if name not in ours
        for note in from_statsmodels.notes(fit, exponentiate)
    ]
    unlike = list(reference_warnings({str(k): _references(fit) for k, fit in results.items()}))
    for message in unlike:
        warnings.warn(message, DataWarning, stacklevel=2)
    blocks: list[Block] = [grid, Remarks(notes), Remarks(unlike + _warnings(ours), WARNINGS)]
    names, fits = list(results), list(results.values())
    series = [
        ComparedSeries(
            str(names[k]),
            own,
            headings[names[k]],
            is_ratio=exponentiate or _is_ratio(fits[k]),
            has_null=not isinstance(fits[k], Averages) or fits[k]._estimates.has_tests,
        )
        for k, own in frames.items()
    ]
    return Comparison(blocks, series, alpha, digits, terms is not None)


def _is_ratio(result: Any) -> bool:
    return isinstance(result, Averages) and result._estimates.ratio is not None


def _warnings(results: Mapping[Any, Any]) -> list[str]:
    """Each once, after the names of the results that gave it."""
    names: dict[str, list[str]] = {}
    for name, result in results.items():
        for message in result.warnings:
            names.setdefault(message, []).append(str(name))
    return [f"{', '.join(own)}: {message}" for message, own in names.items()]


def _checked(results: Any) -> Mapping[Any, Any]:
    if isinstance(results, list | tuple):
        results = {f"({number})": result for number, result in enumerate(results, 1)}
    if not isinstance(results, Mapping) or not results:
        raise MrciError('compare takes a dict of results, as in compare({"MR": fit, "CC": other}).')
    for name, result in results.items():
        is_ours = isinstance(result, RegressionResult | GivesIntervals | Averages)
        if not (is_ours or from_statsmodels.is_statsmodels(result)):
            raise MrciError(
                f'"{name}" is a {type(result).__name__}. compare takes results of mrci.regress, '
                "mrci.conformal (but not for a time) and mrci.study's baselines; means and "
                "contrasts; and what a statsmodels model's fit() returns."
            )
    return results


def _regression(result: Any) -> RegressionResult | None:
    result = result.regression if isinstance(result, ConformalResult) else result
    return result if isinstance(result, RegressionResult) else None


def _references(result: Any) -> dict[str, Hashable]:
    if regression := _regression(result):
        return reference_levels(regression._problem.predictors.design)
    is_theirs = from_statsmodels.is_statsmodels(result)
    return from_statsmodels.reference_levels(result) if is_theirs else {}


def _tidy(name: Any, fit: Any, alpha: float, exponentiate: bool) -> tuple[pd.DataFrame, str] | None:
    """The coefficients, if there are any, and what they are called."""
    if regression := _regression(fit):
        estimates = regression._estimates(alpha, exponentiate)
        return estimates.frame, estimates.heading
    if isinstance(fit, Averages):
        if exponentiate:
            raise MrciError(
                f'"{name}" has its own scale. Leave out exponentiate=; for ratios, use '
                'contrasts(..., kind="ratio").'
            )
        if (own := fit._estimates.alpha) != alpha:
            raise MrciError(f'"{name}" has its own limits. Give compare the same alpha={own:g}.')
        return fit._estimates.frame, fit._estimates.heading
    if isinstance(fit, Result):
        return None
    ratio = from_statsmodels.ratio(fit, name) if exponentiate else None
    return from_statsmodels.tidy(fit, name, alpha, ratio), ratio.name if ratio else "Estimate"


def _coefficient_rows(
    frames: Mapping[int, pd.DataFrame], width: int, show: str, digits: int | None
) -> Iterator[list[str]]:
    if not frames:
        return
    every = pd.concat([own.assign(column=k) for k, own in frames.items()], ignore_index=True)
    unused = ["std_error"] if show == "limits" else ["conf_low", "conf_high"]
    cells = format_estimates(every.drop(columns=unused), decimals=digits, in_line=show == "limits")
    for _, own in every.groupby("row", sort=False):
        above, below = [""] * width, [""] * width
        for row in own.itertuples():
            at, column = row.Index, row.column
            above[column] = NOT_ESTIMABLE if np.isnan(row.estimate) else cells["estimate"][at]
            if np.isnan(row.std_error):
                continue
            if show == "limits":
                above[column] += f" ({cells['conf_low'][at]}, {cells['conf_high'][at]})"
            else:
                below[column] = (
                    f"({cells['std_error'][at] if show == 'se' else format_p(row.p_value)})"
                )
        yield from [[own["term"].iloc[0], *above], ["", *below]][: 1 + any(below)]


def _keys(
    headings: Mapping[Any, str], show: str, alpha: float, exponentiate: bool
) -> Iterator[str]:
    if exponentiate:
        kinds = [f"{kind.lower()} in {name}" for name, kind in headings.items()]
        kinds = [next(iter(headings.values())).lower()] if len({*headings.values()}) == 1 else kinds
        yield f"Each figure is the {', the '.join(kinds)}."
    beside = {
        "se": "Standard errors" + " of the logarithms" * exponentiate,
        "limits": f"{percent(1 - alpha)} confidence limits",
        "p": "P-values",
    }
    yield f"{beside[show]} are in parentheses." * bool(headings)


def _counts(result: Any) -> dict[str, str]:
    if isinstance(result, Averages):
        return {"Response": result._response, "Figure": result._estimates.heading}
    if not isinstance(result, Result):
        return from_statsmodels.facts(result)
    problem, regression = result._problem, _regression(result)
    models = [line for line in problem.plan.shown if line.first.target.selects]
    of_arms = {line.key for line in models if line.selection.is_arm}
    propensities = {key for each in problem.plan.propensity.values() for key in each} - of_arms
    sample = regression._sample if regression else problem.sample
    model = problem.options.equation.label
    return {
        "Response": problem.response.name,
        "Model": centre_label(result._fit)
        if isinstance(result, ConformalResult)
        else model * bool(regression),
        "Treatment models": str(len(of_arms)),
        "Propensity models": str(len(propensities)),
        "Outcome models": str(len(problem.plan.outcome)),
        "Subjects": f"{len(sample):,}" * bool(problem.layout.schedule),
        "Rows": f"{len(sample) * len(problem.units.row_at):,}",
        "Rows used": f"{problem.count_kept(sample):,}",
        "Effective sample size": f"{regression.diagnostics.ess:,.1f}" if regression else "",
    }


def _interval(result: Any, digits: int | None, shows_errors: bool) -> dict[str, str]:
    if not isinstance(result, GivesIntervals):
        return {}
    cells = {"Nominal coverage": percent(1 - result.alpha)}
    if not isinstance(result, ConformalResult):
        return cells | result._compared(digits)
    plan = result._fit.settings
    cells |= {
        "Target": result._problem.options.target,
        "Score": plan.score.name,
        "Side": plan.side.name,
        "Calibration": f"{plan.folds} folds" if plan.folds else "split",
        "Corrected level": "yes" if plan.correction else "no",
        "Imputed score": plan.imputed_score.name,
        "Calibration scores": f"{len(result.scores):,}",
        "Effective calibration size": f"{result.diagnostics.ess:,.1f}",
    }
    lengths = mean_lengths(result._fit, result._calibrated)
    for group, length in zip(result._calibrated, lengths, strict=True):
        where = "".join(f", {name} = {value}" for name, value in cell_of(group, plan.by).items())
        figures = {"estimate": [group.threshold.value], "std_error": [group.threshold.se]}
        (value,), (error,) = format_estimates(figures, decimals=digits).values()
        label = threshold_name(plan) + where if where else Notation(threshold_name(plan))
        under = f"({error})" if shows_errors else f"(std. error {error})"
        cells[label], cells[label + _UNDER] = value, under * (error != "NaN")
        cells[f"Mean length{where}"] = format_number(length, decimals=digits)
    return cells


def _rows(columns: list[dict[str, str]]) -> list[list[str]]:
    fullest_first = sorted(columns, key=len, reverse=True)
    return [
        ["" if key.endswith(_UNDER) else key, *(column.get(key, "") for column in columns)]
        for key in dict.fromkeys(key for column in fullest_first for key in column)
        if any(column.get(key, "") not in ("", _USUAL.get(key)) for column in columns)
    ]


def _split_notes(results: Mapping[Any, Any]) -> list[str]:
    return [
        f"{name}: the coefficients and counts are of the training rows, out of {result.nobs:,}."
        for name, result in results.items()
        if (regression := _regression(result)) and regression.nobs < result.nobs
    ]


def _test_notes(results: Mapping[Any, Any]) -> list[str]:
    """Adjusted or one-sided limits and p-values would pass for ordinary ones."""
    return [
        f"{name}: {note}"
        for name, result in results.items()
        if isinstance(result, Averages)
        for note in result._question.notices.notes
        if note.startswith(NOTES_ON_TESTS)
    ]


def _law_notes(results: Mapping[Any, Any]) -> list[str]:
    """Beside a chain's, these counts would pass for more information and no outcome model."""
    names = [
        str(name)
        for name, result in results.items()
        if (regression := _regression(result)) and regression._problem.plan.law
    ]
    note = (
        f"{', '.join(names)}: a normal law fills the covariates' gaps, and is not counted among "
        "the outcome models. Incomplete rows count in full in the effective sample size."
    )
    return [note] * bool(names)
