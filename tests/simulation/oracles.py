"""Textbook estimators, written apart from the package, against which simulators are checked."""

import numpy as np
from scipy import special, stats


def assert_within_error(estimate, truth, se):
    assert np.all(np.abs(np.asarray(estimate) - truth) < 4 * np.asarray(se)), (estimate, truth, se)


def assert_share(flags, truth):
    assert_within_error(np.mean(flags), truth, np.sqrt(truth * (1 - truth) / len(flags)))


def conditional_logit(x):
    """Estimates and SEs from `x[set, member, term]`, each set's case first."""
    coef = np.zeros(x.shape[2])
    for _ in range(15):
        weight = special.softmax(x @ coef, axis=1)[..., None]
        centred = x - (weight * x).sum(axis=1, keepdims=True)
        information = np.einsum("smi,smj->ij", weight * centred, centred)
        coef += np.linalg.solve(information, centred[:, 0].sum(axis=0))
    return coef, np.sqrt(np.diag(np.linalg.inv(information)))


def logistic(outcome, x):
    """Estimates and SEs, the intercept first."""
    x = np.column_stack([np.ones(len(x)), x])
    return conditional_logit(np.stack([x * (2 * np.asarray(outcome)[:, None] - 1), 0 * x], axis=1))


def gap_distribution(truth, **covariates):
    def parameter(name):
        terms = (truth.get(f"{name}.{column}", 0) * value for column, value in covariates.items())
        return np.exp(truth[f"{name}.Intercept"] + sum(terms))

    if "mu.Intercept" in truth:
        return stats.lognorm(parameter("log_sigma"), scale=parameter("mu"))
    return stats.weibull_min(parameter("log_shape"), scale=1 / parameter("log_rate"))


def assert_waiting_times(whole_days, prevalent, gaps):
    """Compare counts in five-day bins with the density of a 365-day window."""
    survival = gaps.sf((np.arange(36_500) + 0.5) / 100).reshape(73, -1).sum(axis=1)
    shares = prevalent * survival / survival.sum() + (1 - prevalent) / 73
    counts = np.bincount(np.asarray(whole_days, dtype=int) // 5, minlength=73)
    assert stats.chisquare(counts, shares * counts.sum()).pvalue > 1e-4
