"""A selection's weights on all units, and their derivative."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mrci.arrays import FloatArray
from mrci.core.blocks import Push
from mrci.core.linalg import gram, inflation, inverse_of, leverage, times
from mrci.core.tracing import Bars, Traced
from mrci.core.weights import Solution
from mrci.selection.system import System


def traced_weights(system: System, solution: Solution, leverage_power: float) -> Traced:
    """Zero outside the kept units."""
    _, shares = system.on_kept
    weights = system.groups.spread(shares * system.total * solution.factors)
    if not (system.groups.base.live or system.live_blocks):
        return Traced(weights)
    return Traced(weights, _Slopes(system, solution, weights, leverage_power).pull)


class _Slopes:
    """The backward step, from w̄ (k, n), the derivative of k results in the weights.

    With s = -∂w/∂z, regress w̄ on the moments h among the kept: a = (Σ s h h')⁻¹ Σ s h w̄, f = a'h.
    Differentiating Σ_kept w h = Σ_target b h then gives

        b̄ = f on the target + (w / b)(w̄ - f) on the kept,
        h̄ = (b on the target - w) a - s (w̄ - f) η.

    A slack λ adds λ Σ b z̃ h̃ to the right side, where z̃ = η'h̃ and a tilde centres on the target.
    """

    def __init__(
        self, system: System, solution: Solution, weights: FloatArray, leverage_power: float
    ) -> None:
        groups, (h, shares) = system.groups, system.on_kept
        self._groups, self._h, self._blocks = groups, system.h, system.live_blocks
        self._solution, self._weights = solution, weights
        # Minus each weight's slope in its own z.
        steepness = shares * system.total * solution.form.factors(h @ solution.eta)[1]
        cross = gram(h, steepness)
        ridge = solution.slack * system.total * np.diag(np.arange(len(cross)) > 0)
        # Each weight over its base weight.
        ratio = solution.factors * (system.total / (groups.base.value @ groups.kept))
        if leverage_power and system.rank:
            # The regression shrinks the residuals of heavy units most. A power of 1/2 undoes that
            # as HC2 does, and 1 as HC3 does. Only the weight borrowed from other units is enlarged,
            # or the factor would compound over selections that lose next to nobody.
            factors = inflation(leverage(h, steepness, inverse_of(cross)), leverage_power)
            ratio += (ratio - groups.target.take(groups.kept_rows)) * (factors - 1)
        self._steepness, self._ratio = groups.spread(steepness), groups.spread(ratio)
        self._inverse = inverse_of(cross + ridge)

    @cached_property
    def _by_unit(self) -> tuple[FloatArray, FloatArray, FloatArray | float, FloatArray]:
        """What all results share: h̄'s factor of a, b̄'s factor of f, the slack's factor of f̃, and
        b̄'s factors (3, n) of f's mean, of a'η and of Σ w (w̄ - f)."""
        groups, base, slack = self._groups, self._groups.base.value, self._solution.slack
        target, others = groups.target * 1.0, np.zeros((3, len(base)))
        if np.isfinite(self._solution.form.taper):  # The taper is relative to equal weights.
            others[2] = target / (base @ target) - groups.kept / (base @ groups.kept)
        if not slack:
            return groups.on_target - self._weights, target, 0.0, others
        # λ is a constant over Σ b, and the moments are white.
        tilted = slack * target * (self._h[:, 1:] @ self._solution.eta[1:])
        others[:2] = -tilted, -slack * target
        shortfall = groups.on_target - self._weights + base * tilted
        return shortfall, target + tilted, slack * groups.on_target, others

    def pull(self, bar: FloatArray) -> Bars:
        (shortfall, of_fit, of_centred, others), eta = self._by_unit, self._solution.eta[1:]
        scratch = bar * self._steepness
        across = scratch @ self._h @ self._inverse
        fit = times(self._h, across.T).T
        bar -= fit
        of_base = np.multiply(bar, self._ratio, out=scratch)
        if self._solution.slack or np.isfinite(self._solution.form.taper):
            sums = across[:, 0], across[:, 1:] @ eta, bar @ self._weights
            of_base += np.column_stack(sums) @ others
        bar *= self._steepness
        if self._solution.slack:
            bar -= (fit - across[:, :1]) * of_centred
        of_base += np.multiply(fit, of_fit, out=fit)
        yield self._groups.base, of_base
        del fit, scratch, of_base
        for block, directions in self._blocks:
            push = Push(shortfall, across[:, 1:] @ directions.T, -directions @ eta, bar)
            yield from block.pull(push)
