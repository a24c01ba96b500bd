"""A regression from start to end: estimate, check, and find the uncertainty."""

from __future__ import annotations

from dataclasses import replace

from mrci.checks.balance import check_correction
from mrci.checks.estimate import check_estimate
from mrci.checks.filling import check_filling
from mrci.checks.models import check_models
from mrci.checks.order import check_order
from mrci.checks.overlap import check_weights
from mrci.checks.unrecorded import check_unrecorded
from mrci.errors import MrciError
from mrci.models.fitter import Fits
from mrci.models.sample import Sample
from mrci.notices import Notices
from mrci.planning.problem import Problem
from mrci.regression.estimate import estimate
from mrci.selection.backward import backward
from mrci.variance.bootstrap import Bootstrap
from mrci.variance.inference import Inference, Variance
from mrci.variance.sandwich import Sandwich, obstacle_found, obstacle_in_advance


def analyse(problem: Problem, sample: Sample, fits: Fits, notices: Notices) -> Inference:
    """An interval needs no standard errors, so with `se="auto"` they wait until they are read."""
    options = problem.options
    waits = options.predicts and options.se == "auto"
    check_models(problem, problem.fitter(sample, fits), notices)
    variance = Variance() if options.se is None else Bootstrap()
    if options.se not in (None, "bootstrap"):
        sandwich = Sandwich("linearized" if options.se == "linearized" else "sandwich")
        variance = _unless(obstacle_in_advance(problem, sample), sandwich, problem, notices)
    fitter = problem.fitter(sample, fits, traced=variance.is_analytic and not waits)
    found = estimate(problem, fitter, options.equation, variance.rules(problem))
    check_estimate(problem, found, notices)
    check_order(problem, found.weighting, notices)
    check_filling(problem, found, notices)
    check_unrecorded(problem, found, notices)
    check_weights(problem, found.weighting, "beta_MR", notices)
    if not options.predicts:
        check_correction(problem, found.weighting, notices)
    if variance.is_analytic:
        variance = _unless(obstacle_found(problem, found), variance, problem, notices)
    if variance.is_analytic and not waits:
        variance = replace(sandwich, influence=backward(found.coef, fitter.weights))
    found = found.untraced()
    del fitter  # With that, the derivatives' memory is free.
    inference = Inference(problem, found, variance, notices)
    if not waits:
        _ = inference.uncertainty  # So that its warnings come from this call.
    elif variance.is_analytic:
        inference.without_errors()
    return inference


def _unless(obstacle: str | None, wanted: Variance, problem: Problem, notices: Notices) -> Variance:
    if not obstacle:
        return wanted
    if (asked := problem.options.se) != "auto":
        raise MrciError(f'se="{asked}" is not available here: {obstacle}. Pass se="bootstrap".')
    notices.fire("bootstrap", obstacle=obstacle)
    return Bootstrap()
