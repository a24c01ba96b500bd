"""The steps that the references share. Every array has a row per unit, and b is base weights."""

import numpy as np
from scipy import linalg
from scipy.special import expit


def terms(data, names):
    """An intercept and these columns. A gap is 0, and always gets a weight of 0."""
    return np.column_stack([np.ones(len(data)), *(np.nan_to_num(data[name]) for name in names)])


def least_squares(x, y, b):
    return np.linalg.solve(x.T @ (b[:, None] * x), x.T @ (b * y))


def newton(equations, start):
    """The root. `equations` gives their values and minus their slopes."""
    for _ in range(50):
        values, slopes = equations(start)
        step = np.linalg.solve(slopes, values)
        if (size := values @ step) < 1e-16:
            return start + step
        start = start + step / (1 + np.sqrt(size))  # Damped, so that weights stay positive.
    raise AssertionError("Newton's method did not converge.")


def logistic(x, y, b):
    def equations(beta):
        p = expit(x @ beta)
        return (b * (y - p)) @ x, (x.T * b * p * (1 - p)) @ x

    return newton(equations, np.zeros(x.shape[1]))


def selection(moments, b, kept):
    """Weights w = b / (eta'H) on the kept units, with the totals of H = (1, moments) under b."""
    h = np.column_stack([np.ones(len(b)), *moments]) * (b > 0)[:, None]
    h = linalg.orth(h, rcond=1e-9)  # The same span, without the redundant moments.

    def weights(eta):
        return b * kept / np.where(kept, h @ eta, 1)

    def equations(eta):
        w = weights(eta)
        return (w - b) @ h, (h.T * w / np.where(kept, h @ eta, 1)) @ h

    return weights(newton(equations, h.sum(axis=0)))  # At that start, eta'H = 1.


def influence(estimator, b):
    """The derivative of the estimate in the log of each unit's sampling weight."""
    steps = 1e-4 * np.eye(len(b))
    return np.array([estimator(b * np.exp(h)) - estimator(b * np.exp(-h)) for h in steps]) / 2e-4
