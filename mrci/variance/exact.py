"""The part of a fit that has no residuals, such as the change from baseline at baseline.

Its estimates do not vary, so what a formula gives for their standard errors is only rounding.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.linalg import alone
from mrci.regression.estimate import Estimate
from mrci.variance.leverage import Leverages

# More than a fit's rounding error, as shares of the response's spread and of its level.
_OF_SPREAD, _OF_LEVEL = 1e-12, 1e-14


@dataclass(frozen=True)
class FitResiduals:
    """Which kept rows have none, on the scale of the linear predictor."""

    vanish: BoolArray  # (m,)
    rounding: float

    @classmethod
    def of(cls, estimate: Estimate) -> FitResiduals:
        """A row's residual is r / (-∂r/∂η), where its score is x r."""
        equation, rows, weights = estimate.equation, estimate.rows, estimate.weights
        etas = equation.etas(rows.design, estimate.fit.coef)
        if len(etas) > 1 or not equation.is_smooth:
            return cls(np.zeros(len(weights), dtype=bool), 0.0)
        (score,), ((bend,),) = equation.at_estimate(rows.y, etas, weights)
        score, bend, eta = np.abs(score), np.abs(bend), etas[0]
        spread = eta.std() + score.mean() / max(np.mean(bend), 1e-300)
        rounding = float(_OF_SPREAD * spread + _OF_LEVEL * abs(eta.mean()))
        return cls((score <= rounding * bend) & (bend > 0), rounding)

    @property
    def are_common(self) -> bool:
        """One row is too few to show that something does not vary."""
        return bool(np.count_nonzero(self.vanish) > 1)

    def leave_exact(self, contrasts: FloatArray, leverages: Leverages) -> BoolArray:
        """The rows of `contrasts` (k, P) to which no row with a residual contributes."""
        if not self.are_common:
            return np.zeros(len(contrasts), dtype=bool)
        return leverages.untouched_by(~self.vanish, contrasts)

    def exact_rows(self, x: FloatArray, leverages: Leverages) -> BoolArray:
        """The rows of the design `x` (m, P) whose fitted values are exact, and not by necessity."""
        exact = self.vanish & ~alone(leverages.of_rows[: len(x)])
        exact[exact] = self.leave_exact(x[exact], leverages)
        return exact
