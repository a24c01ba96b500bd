"""Logistic regression of y on x, z and v, where two columns have gaps and are selected in turn.

The second is a covariate, and the first is another or the response. The working models have the
complete columns, and at the second selection the first one's column too.
"""

import numpy as np
from scipy.special import expit, roots_hermitenorm

from tests.references.steps import least_squares, logistic, selection, terms

NODES, MASSES = roots_hermitenorm(11)
MASSES = MASSES / MASSES.sum()


def estimate(data, b, order):
    """The coefficients and the last weights, under the sampling weights b."""
    first, second = order
    has_first = ~np.isnan(data[first].to_numpy())
    has_both = has_first & ~np.isnan(data[second].to_numpy())
    at_risk, kept = [np.ones(len(b), bool), has_first], [has_first, has_both]
    complete = [name for name in ("x", "z", "v", "s", "y") if name not in order]
    known = [terms(data, complete), terms(data, [*complete, first])]
    propensity = [expit(known[k] @ logistic(known[k], kept[k], b * at_risk[k])) for k in (0, 1)]

    # Backward fits: what is expected of each column at each selection, and then its values.
    def fitted(columns, name, k):
        if name == "y":
            return expit(known[k] @ logistic(known[k], columns[name], b * kept[k]))
        return known[k] @ least_squares(known[k], columns[name], b * kept[k])

    values = {name: np.nan_to_num(data[name]) for name in ("x", "z", "v", "y")}
    at_second = values | {second: fitted(values, second, 1)}
    at_first = values | {name: fitted(at_second, name, 0) for name in order}
    y = [each["y"] for each in (at_first, at_second, values)]
    x = [
        np.column_stack([np.ones(len(b)), c["x"], c["z"], c["v"]])
        for c in (at_first, at_second, values)
    ]

    def outcome_moments(beta, k):
        """Given what is known, x'beta is eta + sd Z for a standard normal Z."""
        eta = [each @ beta for each in x]
        change = [eta[j + 1] - eta[j] for j in (0, 1)]
        sd = np.sqrt(sum(np.average(change[j] ** 2, weights=b * kept[j]) for j in range(k, 2)))
        response, extra = y[k][:, None], []
        if first == "y" and k == 0:
            # An unknown response moves with Z, in proportion to its variance.
            variance = y[0] * (1 - y[0])
            shared = np.average(change[0] * (y[1] - y[0]), weights=b * kept[0])
            slope = shared / sd * variance / np.average(variance, weights=b * kept[0])
            response, extra = response + np.outer(slope, NODES), [variance]
        r = response - expit(eta[k][:, None] + sd * NODES)
        # E[x r] = E[x] E[r] + Cov(x, r). By Stein's lemma the covariance is a constant vector
        # times E[Z r], and for an unknown response another times its variance.
        return [x[k] * (r @ MASSES)[:, None], r @ (MASSES * NODES), *extra]

    # A pilot with the propensities alone, then two rounds with the moments at the last estimate.
    beta = None
    for _ in range(3):
        w = b
        for k in (0, 1):
            outcome = [] if beta is None else outcome_moments(beta, k)
            w = selection([propensity[k], *outcome], w, kept[k])
        beta = logistic(x[2], y[2], w)
    return beta, w[has_both]
