"""Least squares with scattered gaps in the covariates, row by row. The last column is y."""

import numpy as np
import statsmodels.api as sm
from scipy import optimize


def conditional(row, mean, covariance):
    """The row with its gaps at their expectation, and their covariance, after a constant 1."""
    gap, filled, spread = np.isnan(row), row.copy(), np.zeros((len(row) + 1,) * 2)
    slopes = np.linalg.solve(covariance[~gap][:, ~gap], covariance[~gap][:, gap]).T
    filled[gap] = mean[gap] + slopes @ (row - mean)[~gap]
    at = 1 + np.flatnonzero(gap)
    spread[np.ix_(at, at)] = covariance[gap][:, gap] - slopes @ covariance[~gap][:, gap]
    return np.append(1, filled), spread


def normal_law(rows):
    """By EM, with the rows of each pattern taken together."""
    mean, covariance = np.nanmean(rows, axis=0), np.diag(np.nanvar(rows, axis=0))
    patterns, which = np.unique(np.isnan(rows), axis=0, return_inverse=True)
    for _ in range(40):
        filled, extra = rows.copy(), np.zeros_like(covariance)
        for k, gap in enumerate(patterns):
            own = which.ravel() == k
            slopes = np.linalg.solve(covariance[~gap][:, ~gap], covariance[~gap][:, gap])
            filled[np.ix_(own, gap)] = mean[gap] + (rows[own] - mean)[:, ~gap] @ slopes
            left = covariance[gap][:, gap] - covariance[gap][:, ~gap] @ slopes
            extra[np.ix_(gap, gap)] += own.sum() * left
        mean, covariance = filled.mean(axis=0), np.cov(filled.T, ddof=0) + extra / len(rows)
    return mean, covariance


def maximum_likelihood(data):
    mean, covariance = normal_law(data.to_numpy())
    slopes = np.linalg.solve(covariance[:-1, :-1], covariance[:-1, -1])
    return np.append(mean[-1] - slopes @ mean[:-1], slopes)


def tapered(z):
    """1 / z, along its tangent from 3 on."""
    return np.where(z > 1 / 3, 1 / np.maximum(z, 1 / 3), 6 - 9 * z)


def weights(moments, kept, slack=40):
    h = moments - moments.mean(axis=0)
    h = h @ np.linalg.inv(np.linalg.cholesky(h.T @ h / len(h))).T
    h = np.column_stack([np.ones(len(h)), h])
    ridge = slack / len(h) * (np.arange(h.shape[1]) > 0)

    def imbalance(eta):
        return tapered(h[kept] @ eta) @ h[kept] / kept.sum() - h.mean(axis=0) - ridge * eta

    eta = optimize.root(imbalance, np.eye(h.shape[1])[0], tol=1e-12).x
    return tapered(h[kept] @ eta) / kept.mean()


def every_cell(data):
    rows = data.to_numpy()
    law, first = normal_law(rows), maximum_likelihood(data)

    def expected(table):
        """Each row's filled values, and its E[x (y - x'β)] and E[x x'] at the first β."""
        filled, spread = map(np.array, zip(*(conditional(r, *law) for r in table), strict=True))
        products = filled[:, :, None] * filled[:, None] + spread
        return filled, products[:, :-1] @ np.append(-first, 1), products[:, :-1, :-1]

    _, shown, cross = expected(rows)
    offset = 0.0
    for k in range(rows.shape[1] - 1):
        kept = ~np.isnan(rows[:, k])
        filled, hidden, _ = expected(np.where(np.arange(rows.shape[1]) == k, np.nan, rows))
        pull = 11 / (11 + len(rows) * kept.var())
        shrunk = kept + pull * (kept.mean() - kept)
        model = sm.GLM(shrunk, np.delete(filled, k + 1, axis=1), sm.families.Binomial())
        v = weights(np.column_stack([model.fit().fittedvalues, hidden]), kept)
        offset += (v - 1) @ (shown - hidden)[kept]
    return first + np.linalg.solve(cross.sum(axis=0), offset)
