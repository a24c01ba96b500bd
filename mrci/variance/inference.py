"""Standard errors for beta_MR: chooses the method, and says where it cannot give one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from mrci.arrays import BoolArray, FloatArray
from mrci.core.linalg import depends_on, times, triangle
from mrci.core.tracing import Traced
from mrci.equations.base import Equation
from mrci.errors import MrciError, StandardErrorWarning, counted, quoted
from mrci.models.fitter import Fits, Fitter
from mrci.models.sample import Sample
from mrci.notices import Notices
from mrci.parallel import run_all
from mrci.planning.problem import Problem
from mrci.regression.estimate import Estimate, estimate
from mrci.selection.backward import backward
from mrci.selection.forward import WeightRules
from mrci.variance import covariance, known_weights
from mrci.variance.bootstrap import Replicates, bootstrap, replicate, resample
from mrci.variance.leverage import Leverages
from mrci.variance.obstacles import obstacle_found, obstacle_in_advance

# From a resample's orthonormal coefficients and its working models to some numbers.
OnResample = Callable[[FloatArray, Fitter], FloatArray]


@dataclass(frozen=True)
class Uncertainty:
    root: FloatArray  # (k, p): the covariance is root' root; NaN in columns that have none
    description: str
    # The same root with a row for each cluster, in the orthonormal basis; None with the bootstrap.
    deviations: FloatArray | None = None
    replicates: Replicates | None = None
    design_effects: FloatArray | None = None


class Inference:
    """An estimate and its uncertainty.

    A bootstrap waits until `uncertainty` is first read, and for an interval the sandwich does too.
    """

    def __init__(
        self, problem: Problem, sample: Sample, fits: Fits, loss: Equation, notices: Notices
    ) -> None:
        self.problem, self.notices = problem, notices
        asked = problem.options.se
        is_analytic = asked not in (None, "bootstrap")
        self._obstacle = obstacle_in_advance(problem, sample, loss) if is_analytic else None
        waits = problem.options.predicts and asked == "auto"
        fitter = problem.fitter(sample, fits, traced=is_analytic and not (self._obstacle or waits))
        in_series = any(len(branch.losing) > 1 for branch in problem.plan.branches)
        power = 0.0 if asked == "linearized" else 1.0 if in_series else loss.leverage_power
        self._rules = replace(problem.rules, leverage_power=power)
        self.estimate = estimate(problem, fitter, loss, self._rules)
        self._weights: Traced | None = fitter.weights
        self.method: str | None = asked

    def settle(self) -> None:
        """Chooses the method, takes the influence if that is it, and keeps only numbers."""
        asked, found, weights = self.method, self.estimate, self._weights
        assert weights is not None
        if asked not in (None, "bootstrap"):
            obstacle = self._obstacle or obstacle_found(self.problem, found)
            if obstacle and asked != "auto":
                raise MrciError(
                    f'se="{asked}" is not available here: {obstacle}. Pass se="bootstrap".'
                )
            if obstacle:
                self.notices.note(f"Standard errors need the bootstrap here: {obstacle}.")
            self.method = "bootstrap" if obstacle else "sandwich" if asked == "auto" else asked
        influence = backward(found.coef, weights) if self.is_analytic and weights.live else None
        self.estimate, self._weights = found.untraced(), None
        del found
        if influence is not None:
            self.__dict__["uncertainty"] = self._analytic(influence)
        elif self.is_analytic:
            self._without_errors()  # Its warnings do not wait.

    def measure(self) -> Uncertainty:
        """Runs a waiting bootstrap now."""
        return self.uncertainty

    @property
    def is_analytic(self) -> bool:
        return self.method not in (None, "bootstrap")

    @property
    def is_waiting(self) -> bool:
        return self.method == "bootstrap" and "uncertainty" not in self.__dict__

    @cached_property
    def not_estimable(self) -> BoolArray:
        """Coefficients that are collinear, lack complete cases, or run to infinity."""
        basis = self.problem.predictors.basis
        return basis.dropped | depends_on(basis.to_coefficients, self.estimate.undetermined())

    @cached_property
    def coefficients(self) -> FloatArray:
        coef = self.problem.predictors.basis.to_coefficients @ self.estimate.fit.coef
        return np.where(self.not_estimable, np.nan, coef)

    @cached_property
    def leverages(self) -> Leverages:
        return covariance.leverages_of(self.problem, self.estimate)

    def degrees(self, contrasts: FloatArray) -> FloatArray:
        """For each row of `contrasts`, a linear function of the orthonormal coefficients."""
        return covariance.degrees_of_freedom(self.problem, self.estimate, self.leverages, contrasts)

    def reference(self, degrees: FloatArray) -> FloatArray:
        return covariance.reference_degrees(self.problem, degrees)

    def joint_degrees(self, contrasts: FloatArray, rank: int) -> float:
        """For a test of them all: the harmonic mean over uncorrelated directions that span them."""
        directions = self.leverages.uncorrelated(contrasts, rank)
        degrees = self.degrees(directions)
        return float(self.reference(np.array([len(degrees) / np.sum(1 / degrees)]))[0])

    @cached_property
    def coefficient_degrees(self) -> FloatArray:
        known = ~np.isnan(self.uncertainty.root).any(axis=0)
        degrees = np.full(np.shape(known), np.nan)
        if known.any():
            degrees[known] = self.degrees(self.problem.predictors.basis.to_coefficients[known])
        return degrees

    def retraced(self, what: str, rules: WeightRules | None = None) -> tuple[Estimate, Fitter]:
        """The same estimate with exact derivatives, for `backward` with the fitter's weights."""
        problem, kept = self.problem, self.estimate
        obstacle = obstacle_in_advance(problem, kept.sample, kept.loss)
        if obstacle := obstacle or obstacle_found(problem, kept):
            raise MrciError(
                f"{what} is not available here: {obstacle}. Read bootstrap_params instead."
            )
        fitter = problem.fitter(kept.sample, kept.fits, traced=True)
        rules = replace(rules or problem.rules, keeps_means=False)
        return estimate(problem, fitter, kept.loss, rules, kept), fitter

    def influence(self) -> FloatArray:
        """(n, p), without any allowance for leverage."""
        traced, fitter = self.retraced("The influence")
        own = (
            backward(traced.coef, fitter.weights) @ self.problem.predictors.basis.to_coefficients.T
        )
        fitter.units.forget()
        return np.where(self.not_estimable, np.nan, own)

    def on_resamples(self, statistic: OnResample) -> tuple[FloatArray, int]:
        """A row for each of the bootstrap's own resamples, and the number in which it failed."""
        problem, replicates = self.problem, self.uncertainty.replicates
        assert replicates is not None
        # Where none failed, a replicate's position is its number, and nothing need be refitted.
        coefs = None if replicates.failures else replicates.coefs
        options = problem.options
        found = run_all(
            partial(_on_resample, problem, self.estimate, coefs, statistic),
            range(options.n_boot),
            label="Bootstrap",
            n_jobs=options.n_jobs,
            progress=options.progress,
            batch=max(options.n_boot // 40, 1),
        )
        rows = [row for row in found if row is not None and np.isfinite(row).all()]
        return np.array(rows), len(found) - len(rows)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        names = np.array(self.problem.predictors.design.names)
        if self.method is None:
            return Uncertainty(np.full((1, len(names)), np.nan), "none (se=None)")
        if self.is_analytic:
            traced, fitter = self.retraced("The sandwich", self._rules)
            influence = backward(traced.coef, fitter.weights)
            fitter.units.forget()
            return self._analytic(influence)
        excused, replicates = self._without_errors(), bootstrap(self.problem, self.estimate)
        description = _report(replicates, names, excused, self.notices)
        if self.problem.sampling.is_complex:
            description += f", of {'clusters' if self.problem.sampling.is_clustered else 'units'}"
            description += " within strata" * ("strata" in self.problem.sampling.columns)
        root = np.where(excused, np.nan, replicates.covariance_root())
        return Uncertainty(root, description, replicates=replicates)

    def _analytic(self, influence: FloatArray) -> Uncertainty:
        problem, ids = self.problem, self.estimate.sample.ids
        mapping, effects = problem.predictors.basis.to_coefficients, None
        excused = self._without_errors()
        if is_broken := self._is_broken(influence, ~excused):
            influence = known_weights.influence_with_known_weights(self.estimate)
        if problem.sampling.columns:
            effects = covariance.design_effects(problem, ids, times(influence, mapping.T))
        if self.method == "linearized":
            deviations = covariance.plain_deviations(problem, ids, influence, corrected=False)
            description = "linearized, with no small-sample correction"
        else:
            deviations = covariance.corrected_deviations(
                problem, self.estimate, influence, self.leverages
            )
            correction = "CR2" if problem.sampling.is_clustered else "HC3"
            correction = (
                "CR3, by subject" if correction == "HC3" and problem.layout.schedule else correction
            )
            description = "stacked sandwich" if problem.plan.adjusts else "sandwich"
            description += f" ({correction})" * (not problem.plan.adjusts or correction != "HC3")
        if is_broken:
            description = "sandwich, with the weights taken as known"
        root = np.where(excused, np.nan, triangle(deviations) @ mapping.T)
        return Uncertainty(root, description, deviations, design_effects=effects)

    def _is_broken(self, influence: FloatArray, judged: BoolArray) -> bool:
        """Whether the sandwich is so far off that `se="auto"` gives it up."""
        mapping = self.problem.predictors.basis.to_coefficients
        excess = known_weights.excess(self.estimate, influence, mapping, judged)
        is_broken = excess > known_weights.BROKEN and self.problem.options.se == "auto"
        if excess > known_weights.DOUBTFUL:
            outcome = "So they take the weights as known" if is_broken else "They may be too large"
            self._doubt(
                f"the weights turn so sharply on a few {self.problem.unit}s that allowing for "
                f'fitting them multiplies one by {excess:,.1f}. {outcome}. Pass se="bootstrap", '
                "or use smaller working models."
            )
        return is_broken

    def _doubt(self, reason: str) -> None:
        if self.problem.options.predicts:
            self.notices.note(
                f"The standard errors, which no prediction interval uses, are unreliable: {reason}"
            )
        else:
            self.notices.warn(f"The standard errors are unreliable: {reason}", StandardErrorWarning)

    def _without_errors(self) -> BoolArray:
        problem, notices = self.problem, self.notices
        names, mapping = (
            np.array(problem.predictors.design.names),
            problem.predictors.basis.to_coefficients,
        )
        single = depends_on(mapping, self.leverages.resting_on_one()) & ~self.not_estimable
        if single.any():
            cause = f"{problem.unit} (leverage 1), as with a level that has one complete case"
            way_out = "Merge rare levels."
            if problem.sampling.is_clustered:
                cause = "cluster, as a cluster's own effect does"
                way_out = "The other coefficients are not affected."
            notices.warn(
                f"No standard error for {quoted(names[single])}: the estimate rests on a single "
                f"{cause}. {way_out}",
                StandardErrorWarning,
            )
        if caveat := covariance.caveat(problem, self.estimate):
            self._doubt(caveat)
        if self.method == "linearized" and np.isnan(self.degrees(mapping[:1])[0]):
            notices.warn(
                'se="linearized" leaves no degrees of freedom for limits: there are more '
                'coefficients than clusters less strata. Pass se="auto".',
                StandardErrorWarning,
            )
        return self.not_estimable | single

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "leverages"}


def _on_resample(
    problem: Problem,
    original: Estimate,
    coefs: FloatArray | None,
    statistic: OnResample,
    number: int,
) -> FloatArray | None:
    basis = problem.predictors.basis
    own = (coefs[number],) if coefs is not None else replicate(problem, original, number)
    if isinstance(own, str):
        return None
    try:
        fitter = problem.fitter(resample(problem, original.sample, number), {}, original.fits)
        if np.isnan(own[0][basis.kept]).any():  # The others do not say what the fit is.
            rules = replace(problem.rules, keeps_means=False)
            return statistic(
                estimate(problem, fitter, original.loss, rules, original).fit.coef, fitter
            )
        return statistic(basis.backward @ np.nan_to_num(own[0]), fitter)
    except (MrciError, np.linalg.LinAlgError):
        return None


def _report(replicates: Replicates, names: np.ndarray, excused: BoolArray, notices: Notices) -> str:
    succeeded, failed = len(replicates.coefs), replicates.failures.total()
    total = counted(succeeded + failed, "replicate")
    if failed:
        cause, count = replicates.failures.most_common(1)[0]
        notices.warn(
            f"{failed:,} of the bootstrap's {total} failed. The standard errors rest on the other "
            f"{succeeded:,} and may be too small. The commonest cause, in {count:,}: {cause}",
            StandardErrorWarning,
        )
    absent = np.isnan(replicates.coefs) & ~excused
    if absent.any():
        notices.warn(
            f"{absent.any(axis=1).sum():,} of the bootstrap's {total} could not estimate "
            f"{quoted(names[absent.any(axis=0)])}, from a lost level or separation. Those standard "
            "errors rest on the other replicates and may be too small. Merge rare levels.",
            StandardErrorWarning,
        )
    stuck = replicates.mostly_equal() & ~excused
    if stuck.any():
        notices.warn(
            f"Most of the bootstrap's {total} give one value for {quoted(names[stuck])}, as when "
            "a quantile falls on a tie. Normal limits and p-values do not apply there: read "
            "bootstrap_params instead.",
            StandardErrorWarning,
        )
    if replicates.relaxed:
        notices.note(
            f"The weights were relaxed in {replicates.relaxed:,} of the bootstrap's {total}."
        )
    return f"bootstrap, {total}" + (f" ({failed:,} failed)" if failed else "")
