"""Least squares of y on the week, a and base, over three visits with dropout.

The data have a row per subject, with the responses y0, y1 and y2 of weeks 0, 1 and 2. A visit's
propensity and outcome models have the columns a, base and s, and the earlier responses.
"""

import numpy as np
from scipy.special import expit

from tests.references.steps import least_squares, logistic, selection, terms

WEEKS = (0, 1, 2)


def estimate(data, b):
    """The coefficients and each visit's weights, under the subjects' sampling weights b."""
    y = [np.nan_to_num(data[f"y{t}"]) for t in WEEKS]
    x = [np.insert(terms(data, ["a", "base"]), 1, t, axis=1) for t in WEEKS]
    kept = [~np.isnan(data[f"y{t}"].to_numpy()) for t in WEEKS]
    at_risk = [np.ones(len(b), bool), *kept[:-1]]
    known = [terms(data, ["a", "base", "s", *(f"y{t}" for t in WEEKS[:k])]) for k in WEEKS]

    # Backward fits: expected[t, k] is visit t's response given what is known before visit k.
    expected = {}
    for t in WEEKS:
        later = y[t]
        for k in range(t, -1, -1):
            later = expected[t, k] = known[k] @ least_squares(known[k], later, b * kept[k])

    # The outcome model's own coefficients, from what the baseline says of every visit.
    from_baseline = np.concatenate([expected[t, 0] for t in WEEKS])
    own = least_squares(np.vstack(x), from_baseline, np.tile(b, len(WEEKS)))

    # A visit's selection balances the expected scores of it and all later visits, added up.
    w, weights = b, []
    for k in WEEKS:
        propensity = expit(known[k] @ logistic(known[k], kept[k], b * at_risk[k]))
        expected_score = sum(x[t] * (expected[t, k] - x[t] @ own)[:, None] for t in WEEKS[k:])
        w = selection([propensity, expected_score], w, kept[k])
        weights.append(w)

    weights = np.concatenate(weights)
    return least_squares(np.vstack(x), np.concatenate(y), weights), weights[np.concatenate(kept)]
