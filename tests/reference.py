"""The method written out plainly, with statsmodels and SciPy, to check the package against."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats


def empirical_likelihood(moments, complete):
    v = (moments - moments.mean(axis=0))[complete] / moments.std(axis=0)
    rho = np.zeros(v.shape[1])
    for _ in range(300):
        scaled = v / (1 + v @ rho)[:, None]
        rho += 0.1 * np.linalg.solve(scaled.T @ scaled, scaled.sum(axis=0))
    weights = 1 / (len(v) * (1 + v @ rho))
    assert weights.min() > 0
    assert abs(weights.sum() - 1) < 1e-9
    return weights


def propensity(formula, data):
    return smf.glm(
        f"r {formula}", data.assign(r=data.y.notna() * 1), family=sm.families.Binomial()
    ).fit(tol=1e-12)


def beta_mr(data, terms, propensity_formula, outcome_formula):
    complete = data.y.notna().to_numpy()
    imputed = smf.ols(f"y {outcome_formula}", data).fit().predict(data)
    own = smf.ols(f"y {terms}", data.assign(y=data.y.fillna(imputed))).fit()
    scores = own.model.exog * (imputed - own.fittedvalues).to_numpy()[:, None]
    moments = np.column_stack([propensity(propensity_formula, data).fittedvalues, scores])
    weights = empirical_likelihood(moments, complete)
    return smf.wls(f"y {terms}", data[complete], weights=weights).fit(), weights


def q_mr(data, mask, terms, propensity_formula, outcome_formula, tau):
    train, rows = data[~mask], data[mask]
    centre = beta_mr(train, terms, propensity_formula, outcome_formula)[0].predict(rows).to_numpy()
    outcome = smf.ols(f"y {outcome_formula}", train).fit()
    law = stats.norm(outcome.predict(rows), np.sqrt(outcome.scale))
    complete, scores = rows.y.notna().to_numpy(), np.abs(rows.y.to_numpy() - centre)

    def chance(q):
        return law.cdf(centre + q) - law.cdf(centre - q)

    own = optimize.bisect(lambda q: np.where(complete, scores <= q, chance(q)).mean() - tau, 0, 100)
    moments = np.column_stack([propensity(propensity_formula, train).predict(rows), chance(own)])
    weights, scores = empirical_likelihood(moments, complete), scores[complete]
    order = np.argsort(scores)
    reached = np.cumsum(weights[order]) >= tau * (1 + weights @ weights)
    return scores[order][reached][0], weights
