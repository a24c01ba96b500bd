"""Least squares of y on x and z, where y and z have gaps and are selected in turn.

The propensity and outcome models have the columns x, s and u, and at the second selection the
first one's column too.
"""

import numpy as np
from scipy.special import expit

from tests.references.steps import least_squares, logistic, selection, terms


def estimate(data, b, order):
    """The coefficients and the last weights, under the sampling weights b."""
    first, second = order
    everyone, has_first = np.ones(len(b), bool), ~np.isnan(data[first].to_numpy())
    has_both = has_first & ~np.isnan(data[second].to_numpy())
    at_risk, kept = [everyone, has_first], [has_first, has_both]
    known = [terms(data, ["x", "s", "u"]), terms(data, ["x", "s", "u", first])]

    # Backward fits: what is expected of y and z at each selection, and then their values.
    def fitted(values, k):
        return known[k] @ least_squares(known[k], values, b * kept[k])

    values = {name: np.nan_to_num(data[name]) for name in order}
    at_second = {first: values[first], second: fitted(values[second], 1)}
    at_first = {name: fitted(at_second[name], 0) for name in order}
    y = [each["y"] for each in (at_first, at_second, values)]
    x = [np.column_stack([terms(data, ["x"]), each["z"]]) for each in (at_first, at_second, values)]

    # The outcome model's own coefficients solve E[xx'] beta = E[xy]. Each side is the product of
    # what is expected at first, plus the residual covariance that each selection reveals.
    def mean_product(left, right, rows):
        return (left.T * (b * rows)) @ right / (b @ rows)

    xx, xy = mean_product(x[0], x[0], everyone), mean_product(x[0], y[0], everyone)
    for k in (0, 1):
        xx += mean_product(x[k + 1] - x[k], x[k + 1] - x[k], kept[k])
        xy += mean_product(x[k + 1] - x[k], y[k + 1] - y[k], kept[k])
    own = np.linalg.solve(xx, xy)

    # Working models are fitted under b. Each selection's weights are the next one's base weights.
    w = b
    for k in (0, 1):
        propensity = expit(known[k] @ logistic(known[k], kept[k], b * at_risk[k]))
        expected_score = x[k] * (y[k] - x[k] @ own)[:, None]
        w = selection([propensity, expected_score], w, kept[k])
    return least_squares(x[2], y[2], w), w[has_both]
