"""Work that skips the zeros of several indices' designs, against the same on the whole designs."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mrci.core.blocks import Products, Push
from mrci.core.glm import Linear
from mrci.core.parts import Designs
from mrci.core.tracing import propagate, source
from mrci.variance.leverage import Leverages

SHAPES = [(4, 0), (2, 0), (1, 3)]


def made(n, copies, constants):
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(n), rng.lognormal(size=(n, 3))])
    return rng, Designs(Linear(x), copies, constants), rng.uniform(1, 4, n)


@pytest.mark.parametrize("shape", SHAPES)
def test_totals(shape):
    rng, designs, weights = made(15_000, *shape)
    xs = np.array([each.x for each in designs])
    scores, bends = rng.normal(size=xs.shape[:2]), rng.normal(size=(len(xs), *xs.shape[:2]))
    bends += bends.swapaxes(0, 1)
    total, slope = designs.totals((scores, bends), weights)
    assert_allclose(total, np.einsum("jip,ji->p", xs, scores * weights))
    assert_allclose(slope, np.einsum("jip,jli,liq->pq", xs, bends * weights, xs, optimize=True))


@pytest.mark.parametrize("shape", SHAPES)
def test_scores_and_their_slopes(shape):
    rng, designs, weights = made(30, *shape)
    factors = [source(each) for each in rng.normal(size=(len(designs), 30))]
    across, residual = rng.normal(size=(2, designs.size)), rng.normal(size=(2, 30))
    push, traced = Push(weights, across, rng.normal(size=designs.size), residual), source(weights)

    def figures(block):
        seeds = [*block.pull(push), *block.pull_sum(across, traced, weights > 2)]
        bars = propagate(seeds, [traced, *factors])
        return np.vstack([block.values().T, *(bars[each] for each in (traced, *factors))])

    quick = designs.scores(factors).scaled(weights)
    assert_allclose(figures(quick), figures(Products(*quick.terms)))


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("n", "clusters"), [(60, None), (60, 9), (25_000, None), (25_000, 9000)])
def test_leverages(shape, n, clusters):
    rng, designs, weights = made(n, *shape)
    codes, k = rng.integers(clusters, size=n) if clusters else None, len(designs)
    x, *others = (own.x for _, own in designs.parts)
    quick = Leverages(x, weights, codes, others)
    stacked = np.tile(np.arange(n) if codes is None else codes, k)
    whole = Leverages(np.vstack([each.x for each in designs]), np.tile(weights, k), stacked)
    contrasts = np.vstack([np.eye(designs.size)[[1, -1]], rng.normal(size=designs.size)])
    totals = rng.normal(size=(clusters or n, designs.size))
    assert_allclose(quick.of_rows, whole.of_rows[:n])
    assert_allclose(quick.degrees(contrasts), whole.degrees(contrasts))
    assert_allclose(quick.corrected(totals, 0.5), whole.corrected(totals, 0.5), atol=1e-10)
