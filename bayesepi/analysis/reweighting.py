"""Draws under another prior: by importance weights where those are reliable, else by a refit."""

from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.posterior_estimates import PosteriorEstimates
from bayesepi.errors import ModelError
from bayesepi.inference import checks
from bayesepi.inference.joint_prior import JointPrior
from bayesepi.inference.laplace import run_laplace
from bayesepi.inference.monte_carlo import rank_bands
from bayesepi.inference.sample import Sample
from bayesepi.inference.sampling import sample_posterior

# Stricter than the usual 0.7, because the limits of an interval lie in the tails.
_MAX_K = 0.5
_LEAST_SHARE_KEPT = 0.3


class Weighted(NamedTuple):
    theta: Array
    weights: Array
    how: str
    #: How many independent draws they are worth.
    ess: float
    #: That of the weights behind these draws, if they have any.
    pareto_k: float = np.nan

    def quantiles(self, values: Array, levels: list[float] | Array) -> Array:
        if np.ptp(self.weights) == 0:
            return np.quantile(values, levels)  # To the last digit as in the summary.
        order = np.argsort(values)
        weights = self.weights[order]
        held = weights > 0
        return np.interp(levels, (weights.cumsum() - weights / 2)[held], values[order][held])

    def errors(self, values: Array, levels: list[float]) -> Array:
        """The Monte Carlo error of each quantile."""
        low, high, per_width = rank_bands(levels, self.ess)
        return (self.quantiles(values, high) - self.quantiles(values, low)) * per_width


def draws_under(fit: PosteriorEstimates, prior: JointPrior) -> Weighted:
    theta = fit.sample.flat
    if prior == fit.prior and fit.method != "map":
        return _equal(theta, "as fitted", fit.least_ess)
    improper = not prior.proper.all()
    if improper:
        fit.require_problem("An improper prior").posterior(prior)
    if _can_reach(fit, prior):
        log_prior = fit.log_jeffreys if prior.jeffreys else prior.log_density(theta)
        weights, k = checks.smooth_weights(log_prior - fit.log_prior)
        if k <= _MAX_K and 1 / (weights @ weights) >= _LEAST_SHARE_KEPT * len(theta):
            return Weighted(
                theta, weights, "reweighted", fit.least_ess / len(theta) / (weights @ weights), k
            )
    return _refit(fit, prior)


def _can_reach(fit: PosteriorEstimates, prior: JointPrior) -> bool:
    """Weights cannot reveal a region that the draws never visited."""
    (low, high), (new_low, new_high) = fit.prior.support, prior.support
    within = (new_low >= low).all() and (new_high <= high).all()
    return bool(within) and fit.method != "map" and not fit.mle.maximum.signs.any()


def _refit(fit: PosteriorEstimates, prior: JointPrior) -> Weighted:
    posterior = fit.require_problem("A prior this far from the fitted one").posterior(prior)
    draws, chains, seed = 1000, 4, fit.seed + 1
    # Where an estimate is infinite the posterior is lopsided, and beyond the cheaper method.
    if not fit.mle.maximum.signs.any() and posterior.centre.converged:
        quick = run_laplace(posterior, draws // 2, chains, seed, progress=False)
        if not checks.failures(quick.checks) and quick.checks[-1].value <= _MAX_K:
            return _from_sample(quick, "refitted (Laplace)")._replace(
                pareto_k=quick.checks[-1].value
            )
    try:
        sample = sample_posterior(posterior, "nuts", draws, chains, seed, False, progress=None)
    except ModelError:
        return _equal(np.full((2, posterior.size), np.nan), "refit failed", 1)
    return _from_sample(sample, "refitted (NUTS)")


def _from_sample(sample: Sample, how: str) -> Weighted:
    assert sample.ess is not None
    return _equal(sample.flat, how, sample.ess.min())


def _equal(theta: Array, how: str, ess: float) -> Weighted:
    return Weighted(theta, np.full(len(theta), 1 / len(theta)), how, ess)
