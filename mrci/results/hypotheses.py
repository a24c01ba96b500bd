"""Tests of linear hypotheses about the coefficients: each by itself, or all at once."""

from __future__ import annotations

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from mrci.answers.estimated import Estimated
from mrci.answers.scales import Ratio
from mrci.arrays import FloatArray
from mrci.errors import MrciError, MrciWarning, quoted, warn
from mrci.formula import linear_hypothesis
from mrci.formula.syntax.hypotheses import coefficients_named, term_of
from mrci.inputs.arguments import checked_alpha
from mrci.report import Facts, Remarks, Summary, format_number, format_p
from mrci.results import facts
from mrci.results.base import departures
from mrci.results.display import ShowsSummary
from mrci.results.estimates import Estimates, tidy_frame
from mrci.variance.inference import Inference


@dataclass(frozen=True)
class Combinations:
    """Linear functions of the coefficients, and the `null` value to test each against."""

    matrix: FloatArray
    null: FloatArray
    names: list[str]

    @classmethod
    def read(cls, hypothesis: Any, coefficients: Sequence[str]) -> Combinations:
        matrix, null = linear_hypothesis(hypothesis, coefficients)
        if not matrix.any(axis=1).all():
            raise MrciError("A part of the hypothesis involves no coefficient. Remove it.")
        pairs = zip(matrix, null, strict=True)
        return cls(
            matrix, null + 0.0, [_equation(*p, coefficients).removesuffix(" = 0") for p in pairs]
        )

    def check_scale(self, ratio: Ratio | None) -> None:
        """Beside ratios, "x = 1" could be meant of the coefficient or of its ratio."""
        if ratio is None or not self.null.any():
            return
        first = np.flatnonzero(self.null)[0]
        name, value = self.names[first], self.null[first]
        left, way_out = name.rpartition(" = ")[0], "To test the coefficient, leave it out."
        if value == 1:
            way_out += f' For a ratio of 1, write just "{left}".'
        elif value > 0:
            log = np.log(value) / np.log(ratio.base)
            way_out += f' For a ratio of {value:g}, leave it out and write "{left} = {log:.6g}".'
        raise MrciError(
            f'With exponentiate=True, "{name}" could be about the coefficient or its ratio. '
            + way_out
        )

    def apart(self) -> list[Combinations]:
        each = zip(self.matrix[:, None], self.null[:, None], self.names, strict=True)
        return [Combinations(row, null, [name]) for row, null, name in each]

    def of(self, inference: Inference) -> Estimated:
        coefficients = Estimated.coefficients(inference)
        rounding = np.abs(self.matrix) @ coefficients.rounding(inference)
        return coefficients.combined(self.matrix).without_rounding(rounding, self.null)


class TTest(ShowsSummary):
    """Each linear function's `effect`, `sd`, `tvalue` and `pvalue`, named as in statsmodels."""

    def __init__(
        self, hypothesis: Any, inference: Inference, alpha: float, ratio: Ratio | None
    ) -> None:
        names = np.array(inference.estimate.parameters.names)
        self._tested = Combinations.read(at_every_level(hypothesis, inference), names.tolist())
        self._tested.check_scale(ratio)
        first = len(names) - len(inference.estimate.equation.auxiliary)
        if ratio and (used := self._tested.matrix[:, first:].any(axis=0)).any():
            raise MrciError(
                f"{quoted(names[first:][used])} is no term's coefficient, so its exponential is "
                "not a ratio. Leave out exponentiate=."
            )
        if (unknown := self._tested.matrix.any(axis=0) & inference.not_estimable).any():
            raise MrciError(
                f"The test needs {quoted(names[unknown])}, which the fit could not estimate. Test "
                "other coefficients, or take that term out of the formula."
            )
        found = self._tested.of(inference)
        self.effect, self.sd, self.df = found.values, found.errors, found.degrees(inference)
        self._ratio, self._estimates = ratio, self._at(alpha, ratio)
        self.tvalue, self.pvalue = self._estimates.frame[["statistic", "p_value"]].to_numpy().T
        self._facts = [
            ("Formula", inference.problem.formula),
            *departures(inference),
            *facts.precision(inference, self.df),
        ]
        self._notes = _partial_test(hypothesis, self._tested.matrix, inference)

    def _at(self, alpha: float, ratio: Ratio | None) -> Estimates:
        names, null = self._tested.names, self._tested.null
        frame = tidy_frame(names, self.effect, self.sd, self.df, alpha, ratio, null)
        return Estimates(frame, self.df, alpha, ratio)

    @property
    def frame(self) -> pd.DataFrame:
        """A row for each function, with the columns of `tidy()`."""
        return self._estimates.frame.copy()

    def conf_int(self, alpha: float | None = None) -> FloatArray:
        """A row with the lower and the upper limit of each `effect`."""
        alpha = self._estimates.alpha if alpha is None else checked_alpha(alpha)
        return self._at(alpha, None).frame[["conf_low", "conf_high"]].to_numpy()

    def summary(self, *, digits: int | None = None) -> Summary:
        """A row for each linear function. `digits` is the number of decimal places."""
        blocks = Facts(self._facts), self._estimates.grid("", digits), Remarks(self._notes, "Notes")
        return Summary("Tests of linear functions of the coefficients", blocks)

    def plot(self, *, digits: int | None = None, ax: Any = None) -> Any:
        """A row for each function, with its limits."""
        return self._estimates.forest(self._estimates.heading, digits, ax)


@dataclass(frozen=True, repr=False)
class WaldTest(ShowsSummary):
    """A chi-squared `statistic` on `df` degrees of freedom, and its `pvalue`.

    Where limits use t, the p-value is that of `fvalue`, on `df` and `df_denom` degrees of freedom.
    """

    hypothesis: str
    statistic: float
    df: int
    pvalue: float
    fvalue: float
    df_denom: float
    warnings: Sequence[str] = ()

    def summary(self) -> Summary:
        """The hypothesis, with its statistic and p-value."""
        is_f = np.isfinite(self.df_denom)
        lines = [
            ("Hypothesis", self.hypothesis),
            ("F", format_number(self.fvalue))
            if is_f
            else ("Chi-squared", format_number(self.statistic)),
            ("Degrees of freedom", str(self.df) + f" and {self.df_denom:.1f}" * bool(is_f)),
            ("P-value", format_p(self.pvalue)),
        ]
        return Summary("Wald test", [Facts(lines), Remarks(self.warnings, "Warnings")])


def wald_test(hypothesis: Any, inference: Inference) -> WaldTest:
    names = list(inference.estimate.parameters.names)
    matrix, null = linear_hypothesis(at_every_level(hypothesis, inference), names)
    if (unknown := matrix.any(axis=0) & np.isnan(inference.uncertainty.root).any(axis=0)).any():
        raise MrciError(
            f"The test needs a standard error for {quoted(np.array(names)[unknown])}, and the fit "
            "has none. Fit with standard errors, or test other coefficients."
        )
    written = [_equation(row, value, names) for row, value in zip(matrix, null, strict=True)]
    found = Combinations(matrix, null, written).of(inference)
    # A part that holds exactly, as an effect at baseline does, adds nothing to the others.
    tested = ~((found.errors == 0) & (found.values == null) & matrix.any(axis=1))
    if not tested.any():
        raise MrciError(
            f"{quoted(written)} holds exactly in this fit, with no error but rounding, so there is "
            "nothing to test. Test a coefficient whose rows have responses that vary."
        )
    if not found.errors[tested].all():
        raise MrciError("A part of the hypothesis involves no coefficient that varies. Remove it.")
    distances = Estimated(found.values - null, found.root, found.slopes)
    test = joint_test(", ".join(written), distances.combined(np.eye(len(null))[tested]), inference)
    for message in (messages := _partial_test(hypothesis, matrix, inference)):
        warn(message, MrciWarning)
    return replace(test, warnings=tuple(messages))


def at_every_level(hypothesis: Any, inference: Inference) -> Any:
    """Where each level has its own coefficients, a term that stands alone becomes all of them."""
    listed = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    listed = sorted(listed, key=str) if isinstance(listed, set | frozenset) else listed
    if not (isinstance(listed, list | tuple) and all(isinstance(each, str) for each in listed)):
        return hypothesis
    names = inference.estimate.parameters.names
    columns = [name for name in inference.problem.predictors.design.names if name not in names]

    def expanded(text: str) -> list[str]:
        try:
            found = [] if text.strip() in names else coefficients_named(text, columns)
        except MrciError:
            return []
        of_column = inference.estimate.equation.coefficients_of
        return [name for column in found for name in of_column(column) if name in names]

    def in_pieces(text: str) -> list[str]:
        pieces = [text] if text in names else re.split(r",(?![^(\[]*[)\]])", text)
        found = [expanded(piece) for piece in pieces]
        pairs = zip(pieces, found, strict=True)
        return [name for piece, own in pairs for name in own or [piece]] if any(found) else [text]

    parts = [name for text in listed for name in expanded(text) or in_pieces(text)]
    return hypothesis if parts == list(listed) else parts


def joint_test(written: str, found: Estimated, inference: Inference) -> WaldTest:
    """That all are zero. A root of the covariance stays precise for near-collinear terms."""
    distance = found.values / found.errors
    _, sizes, directions = np.linalg.svd(found.root / found.errors, full_matrices=False)
    kept = sizes > 1e-12
    along = directions[kept] @ distance
    if not np.allclose(directions[kept].T @ along, distance, atol=1e-6):
        raise MrciError(
            "The parts of the hypothesis contradict each other, or there are more of them than "
            "bootstrap replicates. Remove one, or raise n_boot."
        )
    statistic, df = float(np.sum((along / sizes[kept]) ** 2)), int(kept.sum())
    denominator, fvalue = inference.joint_degrees(found.slopes, df), statistic / df
    if np.isinf(denominator):
        return WaldTest(written, statistic, df, float(stats.chi2.sf(statistic, df)), fvalue, np.inf)
    if inference.method != "linearized":  # Hotelling's scaling, for a covariance that is noisy.
        left = max(denominator - df + 1, 1.0)
        fvalue, denominator = fvalue * left / (left + df - 1), left
    pvalue = float(stats.f.sf(fvalue, df, denominator))
    return WaldTest(written, statistic, df, pvalue, fvalue, denominator)


def interactions_with(names: Sequence[str], inference: Inference) -> list[str]:
    """The terms with further coefficients that cross one of these with another column."""
    design = inference.problem.predictors.design
    sources = dict(zip(design.names, design.sources, strict=True))
    own = {sources[name] for name in names if sources.get(name)}
    crossed = (
        term_of(name)
        for name, used in sources.items()
        if name not in names and ":" in term_of(name) and any(each < used for each in own)
    )
    return list(dict.fromkeys(crossed))


def _partial_test(hypothesis: Any, matrix: FloatArray, inference: Inference) -> list[str]:
    """If a term is named by itself, and its interactions are not tested with it."""
    listed = hypothesis if isinstance(hypothesis, list | tuple | set) else [hypothesis]
    if not all(isinstance(each, str) for each in listed):
        return []
    names = np.array(inference.estimate.parameters.names)
    is_plain = (np.count_nonzero(matrix, axis=1) == 1).all()
    used, of_column = set(names[matrix.any(axis=0)]), inference.estimate.equation.coefficients_of
    tested = [c for c in inference.problem.predictors.design.names if used & {*of_column(c)}]
    if not (is_plain and (others := interactions_with(tested, inference))):
        return []
    terms = list(dict.fromkeys(map(term_of, tested)))
    every = json.dumps(list(dict.fromkeys([*terms, *others])), ensure_ascii=False)
    return [
        f"The formula also has {quoted(others)}, so this test of {quoted(terms)} is only of the "
        "effect where the other columns of that interaction are 0, or at their reference level. "
        f"To test for any effect, use wald_test({every}); for its size, use contrasts."
    ]


def _equation(row: FloatArray, value: float, names: Sequence[str]) -> str:
    terms = [
        f"{'-' if factor < 0 else '+'} {f'{abs(factor):g} ' * bool(abs(factor) != 1)}{name}"
        for factor, name in zip(row, names, strict=True)
        if factor
    ]
    return f"{' '.join(terms).removeprefix('+ ')} = {value + 0.0:g}"
