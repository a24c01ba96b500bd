"""Wald tests of linear hypotheses about the coefficients."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from mrci.arrays import FloatArray
from mrci.errors import MrciError, quoted
from mrci.formula import linear_hypothesis
from mrci.report import Facts, Summary, format_number, format_p
from mrci.results.display import ShowsSummary
from mrci.variance.uncertainty import Inference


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

    def summary(self) -> Summary:
        is_f = np.isfinite(self.df_denom)
        facts = [
            ("Hypothesis", self.hypothesis),
            ("F", format_number(self.fvalue))
            if is_f
            else ("Chi-squared", format_number(self.statistic)),
            ("Degrees of freedom", str(self.df) + f" and {self.df_denom:.1f}" * bool(is_f)),
            ("P-value", format_p(self.pvalue)),
        ]
        return Summary("Wald test", [Facts(facts)])


def wald_test(hypothesis: Any, inference: Inference) -> WaldTest:
    """Works on a root of the covariance, which stays precise for near-collinear terms."""
    predictors, params, root = (
        inference.problem.predictors,
        inference.coefficients,
        inference.uncertainty.root,
    )
    names = list(predictors.design.names)
    matrix, values = linear_hypothesis(hypothesis, names)
    used = matrix.any(axis=0)
    unknown = used & np.isnan(root).any(axis=0)
    if unknown.any():
        raise MrciError(
            f"The test needs a standard error for {quoted(np.array(names)[unknown])}, and the fit "
            "has none. Fit with standard errors, or test other coefficients."
        )
    spread = root[:, used] @ matrix[:, used].T
    scale = np.linalg.norm(spread, axis=0)
    if not scale.all():
        raise MrciError("A part of the hypothesis involves no coefficient that varies. Remove it.")
    distance = (matrix[:, used] @ params[used] - values) / scale
    _, sizes, directions = np.linalg.svd(spread / scale, full_matrices=False)
    kept = sizes > 1e-12
    along = directions[kept] @ distance
    if not np.allclose(directions[kept].T @ along, distance, atol=1e-6):
        raise MrciError(
            "The parts of the hypothesis contradict each other, or there are more of them than "
            "bootstrap replicates. Remove one, or raise n_boot."
        )
    statistic, df = float(np.sum((along / sizes[kept]) ** 2)), int(kept.sum())
    written = ", ".join(
        _equation(row, value, names) for row, value in zip(matrix, values, strict=True)
    )
    denominator, fvalue = (
        inference.joint_degrees(matrix @ predictors.basis.to_coefficients, df),
        statistic / df,
    )
    if np.isinf(denominator):
        return WaldTest(written, statistic, df, float(stats.chi2.sf(statistic, df)), fvalue, np.inf)
    if (
        inference.method != "linearized"
    ):  # Hotelling's scaling, for a covariance that is itself noisy.
        left = max(denominator - df + 1, 1.0)
        fvalue, denominator = fvalue * left / (left + df - 1), left
    pvalue = float(stats.f.sf(fvalue, df, denominator))
    return WaldTest(written, statistic, df, pvalue, fvalue, denominator)


def _equation(row: FloatArray, value: float, names: Sequence[str]) -> str:
    terms = [
        f"{'-' if factor < 0 else '+'} {f'{abs(factor):g} ' * bool(abs(factor) != 1)}{name}"
        for factor, name in zip(row, names, strict=True)
        if factor
    ]
    return f"{' '.join(terms).removeprefix('+ ')} = {value + 0.0:g}"
