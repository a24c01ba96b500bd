"""The sandwich of a Cox regression, whose influence is not its design times a residual."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from mrci.analysis import analyse
from mrci.arrays import FloatArray
from mrci.core.linalg import inverse_of, times
from mrci.core.partial_likelihood import PartialLikelihood
from mrci.core.sampling import sums_by
from mrci.core.tracing import Bars, Traced, derived
from mrci.equations.base import Equation
from mrci.equations.cox import CoxEquation, pinned
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.regression.estimate import Estimate, estimate
from mrci.regression.rows import KeptRows
from mrci.selection.backward import backward
from mrci.selection.forward import WeightRules
from mrci.variance.inference import Inference
from mrci.variance.leverage import Leverages
from mrci.variance.sandwich import Sandwich, obstacle_in_advance


class CoxRows(KeptRows):
    def likelihood(self, shares: FloatArray, coef: FloatArray) -> PartialLikelihood:
        return PartialLikelihood(CoxEquation.risk_sets(self.y), self.design, shares, coef)

    def slopes(self, shares: FloatArray, coef: FloatArray) -> FloatArray:
        """∂θ/∂w (m, P) = I⁻¹ times each row's score residual."""
        own = self.likelihood(shares, coef)
        return times(
            own.residuals(), inverse_of(pinned(own.derivatives()[1], self.free_directions))
        )

    def known_influence(
        self, equation: Equation, shares: FloatArray, coef: FloatArray
    ) -> FloatArray:
        return sums_by(self.units, self.slopes(shares, coef) * shares[:, None], len(self.sample))

    def traced(self, weights: Sequence[Traced], coef: FloatArray) -> Traced:
        """θ as a function of each branch's weights on all units."""
        total = sum(each.value.sum() for each in weights)
        slopes = sums_by(self.units, self.slopes(self.shares(weights), coef), len(self.sample))

        def pull(bar: FloatArray) -> Bars:
            for branch, own in zip(self.branches, weights, strict=True):
                yield own, bar @ slopes.T * (self.sample.mask(branch.kept) / total)

        return derived(coef, weights, pull)


class CoxInference(Inference):
    @cached_property
    def leverages(self) -> Leverages:
        """Those of the Poisson regression that has the same estimate."""
        found, sampling = self.estimate, self.problem.sampling
        rows = found.rows
        expected = found.equation.at_estimate(rows.y, [found.eta], found.weights)[1][0][0]
        codes = sampling.cluster[rows.sample.ids[rows.units]] if sampling.is_clustered else None
        return Leverages((rows.design.x.T * np.sqrt(expected)).T, found.weights, codes)


def analyse_cox(problem: Problem, notices: Notices) -> Inference:
    options, sample = problem.options, problem.sample
    if options.se in (None, "bootstrap") or obstacle_in_advance(problem, sample):
        return analyse(problem, sample, {}, notices)
    alone = replace(problem, options=replace(options, se=None))
    sandwich = Sandwich("linearized" if options.se == "linearized" else "sandwich")
    found = analyse(alone, sample, {}, notices).estimate
    found, influence = with_influence(problem, found, sandwich.rules(problem))
    if options.se == "linearized" and problem.sampling.columns.keys().isdisjoint(["strata", "fpc"]):
        # As R's coxph has it, without the G / (G - 1) that a survey's G clusters get.
        influence = influence * np.sqrt(1 - 1 / len(problem.sampling.stratum))
    inference = CoxInference(problem, found, replace(sandwich, influence=influence), notices)
    _ = inference.uncertainty  # So that its warnings come from this call.
    return inference


def with_influence(
    problem: Problem, found: Estimate, rules: WeightRules
) -> tuple[Estimate, FloatArray]:
    """The estimate, made to know its influence under known weights; and ψ (n, P)."""
    rows = CoxRows(problem, found.sample)
    if not problem.plan.losing:
        found = replace(found, rows=rows)
        return found, found.influence_with_known_weights()
    fitter = problem.fitter(found.sample, found.fits, traced=True)
    again = estimate(problem, fitter, found.equation, replace(rules, keeps_means=False), found)
    if problem.plan.law:  # Its expected scores are the score residuals already.
        found, coef = replace(found, correction=again.correction), again.coef
    else:
        found, coef = replace(found, rows=rows), rows.traced(again.branch_weights, found.fit.coef)
    influence = backward(coef, fitter.weights)
    fitter.units.forget()
    return found, influence
