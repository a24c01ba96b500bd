"""Expected scores under sequential regressions, at every selection and without integrating."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np

from mrci.core.blocks import Products, glm_variance
from mrci.core.newton import Optimum
from mrci.core.predictions import Prediction
from mrci.core.tracing import Traced
from mrci.equations.base import Noise
from mrci.equations.likelihood import LikelihoodEquation
from mrci.outcomes.residual_covariance import ResidualCovariance
from mrci.outcomes.scoring import Scoring
from mrci.outcomes.sequential_nodes import response_law, scores_over_nodes
from mrci.outcomes.sequential_path import (
    Expectation,
    average,
    before_and_after,
    from_here_on,
)
from mrci.selection.selection import Branch


def own_coefficients(
    paths: Mapping[Branch, list[Expectation]], scoring: Scoring, start: Optimum | None
) -> tuple[Optimum, Traced]:
    """β_k, from the scores expected at the first selection plus the residual covariances."""
    fitter, predictors = scoring.fitter, scoring.predictors
    firsts, revealed, weights = [], [], fitter.weights
    for branch, path in paths.items():
        population = fitter.sample.mask(branch.population)
        firsts.append((path[0].design, _first_response(path, scoring), population))
        for before, after, kept in before_and_after(path, fitter):
            if before.lacks_covariates:
                raw = fitter.units.view(branch.view).raw(predictors)
                forward = predictors.basis.forward
                revealed.append(
                    ResidualCovariance(before, after, raw, forward, weights, kept, population)
                )
    return scoring.fit(firsts, start, revealed)


def _first_response(path: list[Expectation], scoring: Scoring) -> Prediction:
    first = path[0]
    if isinstance(scoring.equation, LikelihoodEquation):
        return response_law(path, scoring.equation, scoring)
    if not scoring.equation.is_smooth and first.expected is None:  # Newton's method needs a slope.
        return Prediction.normal(first.y.mean, Traced(scoring.pilot.blur**2))
    if scoring.equation.needs_law and first.expected and not first.expected.has_law:
        return Prediction.normal(first.y.mean, _response_variances(path, scoring)[0])
    return first.y


def _response_variances(path: list[Expectation], scoring: Scoring) -> list[Traced]:
    changes = [(b.y.mean - a.y.mean, kept) for a, b, kept in before_and_after(path, scoring.fitter)]
    floor = 1e-16 * scoring.pilot.loss_scale**2
    return from_here_on([average(d * d, kept, scoring.fitter) + floor for d, kept in changes])


def _noises(path: list[Expectation], etas: list[Traced], scoring: Scoring) -> list[Noise]:
    """At each selection, the mean products of the changes in η̂ and ŷ from there on."""
    fitter, family = scoring.fitter, scoring.equation.family
    own, shared, typical = [], [], []
    for position, (before, after, kept) in enumerate(before_and_after(path, fitter)):
        change = etas[position + 1] - etas[position]
        own.append(average(change * change, kept, fitter) + 1e-16 * np.var(etas[-1].value) + 1e-100)
        shared.append(average(change * (after.y.mean - before.y.mean), kept, fitter))
        if family and before.lacks_response:
            typical.append(average(glm_variance(family, before.y.mean), kept, fitter))
        else:
            typical.append(Traced(1.0))
    sums = zip(
        from_here_on(own),
        _response_variances(path, scoring),
        from_here_on(shared),
        typical,
        strict=True,
    )
    return [
        Noise(*noise) if each.lacks_response else Noise(noise[0])
        for each, noise in zip(path, sums, strict=False)
    ]


def scores_along(
    path: list[Expectation], scoring: Scoring, coef: Traced
) -> Iterator[tuple[list[Products], list[Traced]]]:
    """At each selection: x̂ E r (n, P), and the columns (n,) that span Cov(x, r)."""
    equation, designs = scoring.equation, {id(each.design): each.design for each in path}
    if isinstance(equation, LikelihoodEquation):
        for position in range(len(path) - 1):
            yield [scores_over_nodes(path[position:], equation, scoring, coef)], []
        return
    by_design = {key: equation.indices(design, coef) for key, design in designs.items()}
    indices, noises = [by_design[id(each.design)] for each in path], list[Noise]()
    for position, (each, own) in enumerate(zip(path[:-1], indices, strict=False)):
        assert each.expected is not None
        mean_suffices = equation.quadratic or not (equation.needs_law or each.lacks_covariates)
        if mean_suffices or each.expected.has_law:
            yield equation.expected(each.y, own), []
            continue
        noises = noises or _noises(path, [each.etas[0] for each in indices], scoring)
        scores, others = equation.blurred(each.y.mean, own, noises[position])
        yield [scores], others if each.lacks_covariates else []
