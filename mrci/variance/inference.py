"""An estimate with its uncertainty, and what every way of finding that must offer."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.linalg import depends_on
from mrci.core.tracing import Traced
from mrci.errors import StandardErrorWarning, quoted
from mrci.models.fitter import Fitter
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.regression.estimate import Estimate
from mrci.selection.forward import WeightRules
from mrci.variance import covariance
from mrci.variance.exact import FitResiduals
from mrci.variance.leverage import Leverages

# From θ and a sample's working models to some vectors of results.
Statistic = Callable[[Traced, Fitter, Notices], Iterable[Traced]]


@dataclass(frozen=True)
class Uncertainty:
    root: FloatArray  # (k, q): the covariance is root' root; NaN in columns that have none
    description: str
    deviations: FloatArray | None = None  # A sandwich's root for θ, with a row for each cluster.
    replicates: FloatArray | None = None  # (succeeded, q), from a bootstrap.
    design_effects: FloatArray | None = None


@dataclass(frozen=True)
class Linearised:
    """A statistic's k values, with their slopes in θ and in the log of each sampling weight."""

    statistic: Statistic
    values: FloatArray
    slopes: FloatArray  # (k, P)
    direct: FloatArray  # (n, k); zero unless the variance `is_analytic`.


class Variance:
    """How uncertainty is found. This one, for `se=None`, finds none."""

    name: str | None = None
    is_analytic: ClassVar[bool] = False  # Whether it needs the backward pass.

    def rules(self, problem: Problem) -> WeightRules:
        return problem.rules

    def of_parameters(self, inference: Inference) -> Uncertainty:
        return Uncertainty(np.full((1, len(inference.coefficients)), np.nan), "none (se=None)")

    def of_statistic(self, inference: Inference, found: Linearised, notices: Notices) -> FloatArray:
        """A root (r, k) of the covariance."""
        return np.full((1, len(found.values)), np.nan)


@dataclass(frozen=True, eq=False)
class Inference:
    """Each figure is found when it is first read, in any order."""

    problem: Problem
    estimate: Estimate
    variance: Variance
    notices: Notices

    @cached_property
    def uncertainty(self) -> Uncertainty:
        found = self.variance.of_parameters(self)
        if self.method is None or not self.exact.any():
            return found
        # Zero rather than NaN, so that a sum with other coefficients keeps its standard error.
        effects = found.design_effects
        effects = None if effects is None else np.where(self.exact, np.nan, effects)
        return replace(found, root=np.where(self.exact, 0.0, found.root), design_effects=effects)

    @property
    def method(self) -> str | None:
        return self.variance.name

    @property
    def is_waiting(self) -> bool:
        """Whether reading the `uncertainty` would start a bootstrap."""
        return self.method == "bootstrap" and "uncertainty" not in vars(self)

    @cached_property
    def not_estimable(self) -> BoolArray:
        return np.isnan(self.estimate.reported())

    @cached_property
    def coefficients(self) -> FloatArray:
        """An exact one that is zero but for rounding is zero."""
        values, mapping = self.estimate.reported(), self.estimate.parameters.to_reported
        rounding = self._residuals.rounding * np.linalg.norm(mapping, axis=1)
        return np.where(self.exact & (np.abs(values) <= rounding), 0.0, values)

    @cached_property
    def exact(self) -> BoolArray:
        """The parameters that only rows without a residual determine. Their variance is zero."""
        if not self._residuals.are_common:
            return np.zeros_like(self.not_estimable)
        exact = self._residuals.leave_exact(self.estimate.parameters.to_reported, self.leverages)
        return exact & ~self._single & ~self.not_estimable

    @cached_property
    def _residuals(self) -> FitResiduals:
        return FitResiduals.of(self.estimate)

    @cached_property
    def _exact_rows(self) -> BoolArray:
        if not self._residuals.are_common:
            return np.zeros_like(self._residuals.vanish)
        return self._residuals.exact_rows(self.estimate.rows.design.x, self.leverages)

    @cached_property
    def _single(self) -> BoolArray:
        """The parameters that rest on a single row or cluster."""
        mapping = self.estimate.parameters.to_reported
        return depends_on(mapping, self.leverages.resting_on_one()) & ~self.not_estimable

    @cached_property
    def leverages(self) -> Leverages:
        return covariance.leverages_of(self.problem, self.estimate)

    def degrees(self, contrasts: FloatArray) -> FloatArray:
        """For each row of `contrasts` (k, P), a linear function of θ."""
        return covariance.degrees_of_freedom(
            self.problem, self.estimate, self.leverages, contrasts, self._exact_rows
        )

    def reference(self, degrees: FloatArray) -> FloatArray:
        return covariance.reference_degrees(self.problem, degrees)

    def joint_degrees(self, contrasts: FloatArray, rank: int) -> float:
        """For a test of them all: the harmonic mean over uncorrelated directions that span them."""
        directions, shares = self.leverages.uncorrelated(contrasts, rank)
        return float(self.reference(np.array([1 / np.sum(shares / self.degrees(directions))]))[0])

    @cached_property
    def coefficient_degrees(self) -> FloatArray:
        known = ~np.isnan(self.uncertainty.root).any(axis=0) & ~self.exact
        degrees = np.full(np.shape(known), np.nan)
        if known.any():
            degrees[known] = self.degrees(self.estimate.parameters.to_reported[known])
        return degrees

    def doubt(self, reason: str) -> None:
        if self.problem.options.predicts:
            self.notices.note(
                f"The standard errors, which no prediction interval uses, are unreliable: {reason}"
            )
        else:
            self.notices.warn(f"The standard errors are unreliable: {reason}", StandardErrorWarning)

    def without_errors(self) -> BoolArray:
        """The parameters with no variance to estimate. Tells of those, and of doubtful ones."""
        problem, parameters = self.problem, self.estimate.parameters
        names, mapping = np.array(parameters.names), parameters.to_reported
        if self.exact.any():
            self.notices.note(
                f"The rows that determine {quoted(names[self.exact])} are fitted exactly, as a "
                "change from baseline is at baseline. So the standard error is 0, and there is "
                "nothing to test."
            )
        if (single := self._single).any():
            cause = f"{problem.unit} (leverage 1), as with a level that has one complete case"
            way_out = "Merge rare levels."
            if problem.sampling.is_clustered:
                cause = "cluster, as a cluster's own effect does"
                way_out = "The other coefficients are not affected."
            self.notices.warn(
                f"No standard error for {quoted(names[single])}: the estimate rests on a single "
                f"{cause}. {way_out}",
                StandardErrorWarning,
            )
        if caveat := covariance.caveat(problem, self.estimate, self._exact_rows):
            self.doubt(caveat)
        if self.method == "linearized" and np.isnan(self.degrees(mapping[:1])[0]):
            self.notices.warn(
                'se="linearized" leaves no degrees of freedom for limits: there are more '
                'coefficients than clusters less strata. Pass se="auto".',
                StandardErrorWarning,
            )
        return self.not_estimable | single | self.exact

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "leverages"}
