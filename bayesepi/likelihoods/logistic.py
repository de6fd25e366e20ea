"""Logistic regression, plain or with one intercept per set."""

from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from bayesepi.arrays import Array
from bayesepi.likelihoods.base import ConcaveLikelihood, Evaluation, impossible, largest, softplus
from bayesepi.likelihoods.blocks import (
    Block,
    BlockLikelihood,
    chunks,
    quadratic_form,
    weighted_square,
)
from bayesepi.likelihoods.information import Information
from bayesepi.likelihoods.patterns import distinct, select


class LogisticBlock(Block):
    """Rows whose log-likelihood is -log(1 + exp(theta @ against)): logistic rows, or pairs."""

    def __init__(self, against: Array, counts: Array) -> None:
        self.against = against
        self.counts = counts
        self.work = against.size

    def evaluate(self, theta: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        eta = theta @ self.against
        if eta.max() < 300:
            odds = np.exp(eta, out=eta)
            total = odds + 1
            values = -np.log(total)
        else:
            values = -softplus(eta)
            odds = np.exp(np.minimum(eta, 300))
            total = odds + 1
        miss = np.divide(odds, total, out=odds)
        return values, -(self.against @ (miss * self.counts)), (miss, total)

    def information(self, state: tuple[Array, Array]) -> Array:
        return weighted_square(self.against, self._variance(state))

    def information_slope(self, state: tuple[Array, Array], covariance: Array) -> Array:
        leverage = self._variance(state) * quadratic_form(self.against, covariance)
        return self.against @ (leverage * (1 - 2 * state[0]))

    def contrasts(self, direction: Array) -> Array:
        return -self.against[:, largest(direction @ self.against)].T

    def _variance(self, state: tuple[Array, Array]) -> Array:
        miss, total = state
        return self.counts * miss / total


def logistic_likelihood(x: Array, y: Array, counts: Array | None = None) -> BlockLikelihood:
    example, pattern = distinct(x, y)
    totals = np.bincount(pattern, counts).astype(float)
    x, sign = select(x, example), np.where(select(y, example), -1.0, 1.0)
    blocks = [
        LogisticBlock(x[:, part] * sign[part], totals[part]) for part in chunks(len(sign), len(x))
    ]
    likelihood = BlockLikelihood(len(x), blocks, pattern)
    cases = totals @ (sign < 0)
    if (x[0] == 1).all() and 0 < cases < totals.sum():
        likelihood.start[0] = logit(cases / totals.sum())  # Saves Newton a step or two.
    return likelihood


class SetInterceptLikelihood(ConcaveLikelihood):
    """The slopes, then an intercept for each set. Every set must have a case and a control."""

    def __init__(self, x: Array, y: Array, sets: Array, counts: Array | None = None) -> None:
        self.x, self.y, self.sets = x, y, sets
        self.counts = np.ones(len(y)) if counts is None else counts
        self.terms, self.nuisance, self.work = len(x), int(sets.max()) + 1, x.size
        self.pointwise_index = np.arange(len(y))
        self._sign = np.where(y, 1.0, -1.0)

    @cached_property
    def start(self) -> Array:
        share = self._by_set(self.counts * self.y) / self._by_set(self.counts)
        return np.concatenate([np.zeros(self.terms), logit(share)])

    def evaluate(self, theta: Array) -> Evaluation:
        margin = self._margin(theta)
        miss = expit(-margin)
        return Evaluation(
            -float(self.counts @ softplus(-margin)),
            self._gradient(self.counts * self._sign * miss),
            lambda: self._information(self.counts * miss * expit(margin)),
        )

    def penalised(self, theta: Array) -> Evaluation:
        plain, margin = self.evaluate(theta), self._margin(theta)
        information = plain.information
        if not information.positive_definite:
            return impossible(theta, information)
        miss = expit(-margin)
        within = self.x - information.regression[:, self.sets]
        spread = quadratic_form(within, information.covariance) + 1 / information.tail[self.sets]
        leverage = self.counts * miss * expit(margin) * spread
        return Evaluation(
            plain.value + information.log_determinant() / 2,
            plain.gradient + self._gradient(leverage * self._sign * (miss - 0.5)),
            lambda: information,
        )

    def pointwise(self, theta: Array) -> Array:
        return -softplus(-self._margin(theta))

    def contrasts(self, direction: Array) -> Array:
        # A free intercept can part a set exactly when its lowest case is above its highest control.
        eta = direction @ self.x
        order = np.lexsort((self._sign * eta, self.y, self.sets))
        group = (2 * self.sets + self.y)[order]
        control, case = order[np.flatnonzero(np.diff(group, prepend=-1))].reshape(-1, 2).T
        worst = largest(eta[control] - eta[case])
        return (self.x[:, case[worst]] - self.x[:, control[worst]]).T

    def _margin(self, theta: Array) -> Array:
        return self._sign * (theta[: self.terms] @ self.x + theta[self.terms :][self.sets])

    def _by_set(self, values: Array) -> Array:
        return np.bincount(self.sets, values, self.nuisance)

    def _gradient(self, residuals: Array) -> Array:
        return np.concatenate([self.x @ residuals, self._by_set(residuals)])

    def _information(self, variance: Array) -> Information:
        cross = np.array([self._by_set(variance * row) for row in self.x])
        return Information(weighted_square(self.x, variance), cross, self._by_set(variance))
