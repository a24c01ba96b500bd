"""Satterthwaite's degrees of freedom, against their definition with whole matrices."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import mrci
from mrci.variance.leverage import Leverages


def by_definition(x, weights, codes, contrasts):
    """tr(Q)² / tr(Q²), where Q is the covariance of the clusters' corrected scores."""
    root = np.sqrt(weights)
    z = x * root[:, None]
    inverse = np.linalg.inv(z.T @ z)
    left = np.eye(len(x)) - z @ inverse @ z.T
    enlarge = np.zeros_like(left)
    for code in np.unique(codes):
        block = np.ix_(codes == code, codes == code)
        values, vectors = np.linalg.eigh(left[block])
        enlarge[block] = vectors / np.sqrt(values) @ vectors.T
    members = codes == np.unique(codes)[:, None]
    for contrast in contrasts:
        scores = (members * (enlarge @ z @ inverse @ contrast)) @ left * root
        q = scores @ scores.T
        yield np.trace(q) ** 2 / np.sum(q * q)


@pytest.mark.parametrize(
    ("levels", "clusters", "tolerance"),
    [(3, None, 1e-9), (60, None, 1e-4), (3, 12, 1e-9), (20, 12, 1e-9)],
)
def test_degrees_follow_their_definition(levels, clusters, tolerance):
    rng, n = np.random.default_rng(0), 600
    x = np.column_stack([np.eye(levels)[np.arange(n) % levels], rng.normal(size=n)])
    weights, contrasts = rng.uniform(1, 4, n), np.diff(np.eye(levels + 1)[:levels], axis=0)
    codes = rng.integers(clusters, size=n) if clusters else None
    found = Leverages(x, weights, codes).degrees(contrasts)
    expected = by_definition(x, weights, np.arange(n) if codes is None else codes, contrasts[:5])
    np.testing.assert_allclose(found[:5], list(expected), rtol=tolerance)


def test_a_joint_test_depends_on_neither_the_order_of_its_parts_nor_rounding():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.lognormal(size=(120, 4)), columns=list("abcy"))
    data["site"] = np.arange(120) % 15
    fit = mrci.regress("y ~ a + b + c", data, cluster="site")
    found = [fit.wald_test(list(names)).df_denom for names in permutations("abc")]
    for seed in range(5):
        again = mrci.regress(
            "y ~ c + a + b", data.sample(frac=1, random_state=seed), cluster="site"
        )
        found.append(again.wald_test(list("abc")).df_denom)
    np.testing.assert_allclose(found, found[0], rtol=1e-9)
    assert fit.wald_test("a = 0, 2 * a = 0").df_denom == pytest.approx(fit.df["a"])
