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


def normal_law(rows, mass=None):
    """By EM, with the rows of each pattern taken together."""
    mass = np.ones(len(rows)) if mass is None else mass
    mean, covariance = np.nanmean(rows, axis=0), np.diag(np.nanvar(rows, axis=0))
    patterns, which = np.unique(np.isnan(rows), axis=0, return_inverse=True)
    for _ in range(40):
        filled, extra = rows.copy(), np.zeros_like(covariance)
        for k, gap in enumerate(patterns):
            own = which.ravel() == k
            slopes = np.linalg.solve(covariance[~gap][:, ~gap], covariance[~gap][:, gap])
            filled[np.ix_(own, gap)] = mean[gap] + (rows[own] - mean)[:, ~gap] @ slopes
            left = covariance[gap][:, gap] - covariance[gap][:, ~gap] @ slopes
            extra[np.ix_(gap, gap)] += mass[own].sum() * left
        mean = np.average(filled, axis=0, weights=mass)
        covariance = np.cov(filled.T, ddof=0, aweights=mass) + extra / mass.sum()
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


def shrunk(y, prior=11):
    return y + (y.mean() - y) * prior / (prior + len(y) * y.var())


def focus(rows):
    """The law's weights, where y is the only column that is nearly complete."""
    gaps, on_y = np.isnan(rows[:, :-1]), sm.add_constant(rows[:, -1])
    share = gaps @ gaps.sum(axis=0) / gaps.sum()
    chances = sm.GLM(shrunk(share), on_y, sm.families.Binomial()).fit().fittedvalues
    return chances**2 + 0.5 * (1 + rows.shape[1]) / len(rows)


def every_cell(data):
    rows = data.to_numpy()
    law = normal_law(rows, focus(rows))

    def expected(table):
        """Each row's filled values, and its E[x (x', y)]."""
        filled, spread = map(np.array, zip(*(conditional(r, *law) for r in table), strict=True))
        return filled, (filled[:, :, None] * filled[:, None] + spread)[:, :-1]

    products = expected(rows)[1]
    cross = products[:, :, :-1].sum(axis=0)
    first = np.linalg.solve(cross, products[:, :, -1].sum(axis=0))
    shown = products @ np.append(-first, 1)
    offset = 0.0
    for k in range(rows.shape[1] - 1):
        kept = ~np.isnan(rows[:, k])
        filled, products = expected(np.where(np.arange(rows.shape[1]) == k, np.nan, rows))
        hidden = products @ np.append(-first, 1)
        model = sm.GLM(shrunk(kept), np.delete(filled, k + 1, axis=1), sm.families.Binomial())
        v = weights(np.column_stack([model.fit().fittedvalues, hidden]), kept)
        offset += (v - 1) @ (shown - hidden)[kept]
    return first + np.linalg.solve(cross, offset)
