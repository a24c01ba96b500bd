"""Expected scores under backward fits, at every selection and without integrating."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from mrci.core.blocks import Block, Columns, Moving, Products, glm_variance
from mrci.core.newton import Optimum
from mrci.core.predictions import Prediction
from mrci.core.tracing import Traced
from mrci.core.weights import effective_size
from mrci.equations.base import Equation, GlmEquation, Noise
from mrci.models.sample import Subset
from mrci.outcomes.moment_reduction import has_many_moments, main_directions
from mrci.outcomes.residual_covariance import ResidualCovariance
from mrci.outcomes.scoring import Imputed, Scoring
from mrci.outcomes.sequential_path import (
    Expectation,
    average,
    expectations,
    from_here_on,
    revelations,
)
from mrci.parallel import step
from mrci.selection.moments import Moments
from mrci.selection.selection import Branch, SequentialRegressions


def needs_pilot(outcome: object, loss: Equation) -> bool:
    """Whether beta_k has no equation of its own, and must come from an earlier pass."""
    if not isinstance(outcome, SequentialRegressions) or loss.quadratic:
        return False
    return any(each.lacks_covariates for path in outcome.expected.values() for each in path)


def stepwise_scores(
    key: str,
    outcome: SequentialRegressions,
    scoring: Scoring,
    at: Traced | None,
    start: Optimum | None,
) -> Imputed:
    """A selection's moments sum the expected scores of every branch that passes through it."""
    step(f"Averaging over {key}")
    fitter, optimum = scoring.fitter, None
    paths = {
        branch: expectations(path, branch, scoring.predictors, fitter)
        for branch, path in outcome.expected.items()
    }
    if at is None or not needs_pilot(outcome, scoring.loss):
        optimum, at = _solved(paths, scoring, start)
    scores: dict[Subset, dict[int, list[tuple[Moving, Traced]]]] = defaultdict(dict)
    companions: dict[Subset, list[Traced]] = defaultdict(list)
    for branch, path in paths.items():
        for each, factors, extras in _factors(path, scoring, at):
            assert each.expected is not None
            kept = each.expected.selection.kept
            if population := branch.counted_at(kept):
                counts = fitter.sample.mask(population) * 1.0
                factors, extras = [f * counts for f in factors], [f * counts for f in extras]
            for position, factor in enumerate(factors):
                scores[kept].setdefault(position, []).append((each.design, factor))
            companions[kept] += extras

    crowded = has_many_moments(outcome, scoring.predictors.rank)

    def thinned(block: Block, kept: Subset) -> Block:
        if not crowded:
            return block
        weights, mask = fitter.weights.value, fitter.sample.mask
        error = scoring.pilot.score_scale * np.sqrt(len(paths) / effective_size(weights))
        return main_directions(block, weights * mask(kept.within), mask(kept), error)

    def moments(kept: Subset) -> list[Moments]:
        who, columns = outcome.label, companions[kept]
        blocks = [thinned(Products(*terms), kept) for terms in scores[kept].values()]
        found = scoring.moments(key, who, blocks)
        if columns:
            labels = [f"{key}: covariance {position + 1}" for position in range(len(columns))]
            block, scale = thinned(Columns(*columns), kept), scoring.pilot.score_scale
            found.append(Moments(("outcome", key), who, block, labels, scale=scale))
        return found

    return Imputed(moments, optimum)


def _solved(
    paths: Mapping[Branch, list[Expectation]], scoring: Scoring, start: Optimum | None
) -> tuple[Optimum, Traced]:
    """From the scores expected at the first selection, and the covariances that are revealed."""
    fitter, predictors = scoring.fitter, scoring.predictors
    firsts, revealed, weights = [], [], fitter.weights
    for branch, path in paths.items():
        population = fitter.sample.mask(branch.population)
        firsts.append((path[0].design, _first_response(path, scoring), population))
        for before, after, kept in revelations(path, fitter):
            if before.lacks_covariates:
                raw, forward = (
                    fitter.units.view(branch.view).raw(predictors),
                    predictors.basis.forward,
                )
                revealed.append(
                    ResidualCovariance(before, after, raw, forward, weights, kept, population)
                )
    return scoring.fit(firsts, start, revealed)


def _first_response(path: list[Expectation], scoring: Scoring) -> Prediction:
    first = path[0]
    if scoring.loss.needs_law and first.expected is None:  # Newton's method needs a slope.
        return Prediction.normal(first.y.mean, Traced(scoring.pilot.blur**2))
    if scoring.loss.needs_law and first.expected and not first.expected.has_law:
        return Prediction.normal(first.y.mean, _response_variances(path, scoring)[0])
    return first.y


def _response_variances(path: list[Expectation], scoring: Scoring) -> list[Traced]:
    changes = [(b.y.mean - a.y.mean, kept) for a, b, kept in revelations(path, scoring.fitter)]
    floor = 1e-16 * scoring.pilot.loss_scale**2
    return from_here_on([average(d * d, kept, scoring.fitter) + floor for d, kept in changes])


def _noises(path: list[Expectation], etas: list[Traced], scoring: Scoring) -> list[Noise]:
    fitter, loss = scoring.fitter, scoring.loss
    own, shared, typical = [], [], []
    for position, (before, after, kept) in enumerate(revelations(path, fitter)):
        change = etas[position + 1] - etas[position]
        own.append(average(change * change, kept, fitter) + 1e-16 * np.var(etas[-1].value) + 1e-100)
        shared.append(average(change * (after.y.mean - before.y.mean), kept, fitter))
        if isinstance(loss, GlmEquation) and before.lacks_response:
            typical.append(average(glm_variance(loss.family, before.y.mean), kept, fitter))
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


def _factors(
    path: list[Expectation], scoring: Scoring, coef: Traced
) -> Iterator[tuple[Expectation, list[Traced], list[Traced]]]:
    """At each selection: the factors of the expected design, and the moments that stand alone."""
    loss, by_design = scoring.loss, {}
    for each in path:
        if id(each.design) not in by_design:
            by_design[id(each.design)] = each.design.times(coef)
    etas = [by_design[id(each.design)] for each in path]
    noises: list[Noise] = []
    for position, (each, eta) in enumerate(zip(path[:-1], etas, strict=False)):
        assert each.expected is not None
        mean_suffices = loss.quadratic or not (loss.needs_law or each.lacks_covariates)
        if mean_suffices or each.expected.has_law:
            yield each, loss.expected(each.y, eta), []
            continue
        noises = noises or _noises(path, etas, scoring)
        factor, *extras = loss.blurred(each.y.mean, eta, noises[position])
        yield each, [factor], extras if each.lacks_covariates else []
