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


@dataclass(frozen=True, repr=False)
class WaldTest(ShowsSummary):
    """A chi-squared `statistic` on `df` degrees of freedom, and its `pvalue`."""

    hypothesis: str
    statistic: float
    df: int
    pvalue: float

    def summary(self) -> Summary:
        facts = [
            ("Hypothesis", self.hypothesis),
            ("Chi-squared", format_number(self.statistic)),
            ("Degrees of freedom", str(self.df)),
            ("P-value", format_p(self.pvalue)),
        ]
        return Summary("Wald test", [Facts(facts)])


def wald_test(
    hypothesis: Any, names: Sequence[str], params: FloatArray, root: FloatArray
) -> WaldTest:
    """`root` is L with L'L the covariance, which stays precise for near-collinear terms."""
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
    return WaldTest(written, statistic, df, float(stats.chi2.sf(statistic, df)))


def _equation(row: FloatArray, value: float, names: Sequence[str]) -> str:
    terms = [
        f"{'-' if factor < 0 else '+'} {f'{abs(factor):g} ' * bool(abs(factor) != 1)}{name}"
        for factor, name in zip(row, names, strict=True)
        if factor
    ]
    return f"{' '.join(terms).removeprefix('+ ')} = {value + 0.0:g}"
