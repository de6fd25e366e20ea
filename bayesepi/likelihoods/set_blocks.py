"""The conditional likelihood of sets of about one size, padded to the same width."""

from dataclasses import dataclass

import numpy as np

from bayesepi.arrays import Array
from bayesepi.likelihoods.base import largest
from bayesepi.likelihoods.blocks import Block, quadratic_form, weighted_square
from bayesepi.likelihoods.layout import Rectangle, SetLayout, collapse
from bayesepi.likelihoods.predictor import LinearPredictor
from bayesepi.likelihoods.subsets import SubsetSum


@dataclass(slots=True)
class _Choice:
    odds: Array
    own_odds: Array | float
    total: Array
    weight: Array
    #: Each set's expected difference from its case, once it has been asked for.
    mean: Array | None = None


class OneCaseBlock(Block):
    """`predictor` is control minus case, as controls by sets, flattened. `padding` is 0 or -inf."""

    def __init__(self, predictor: LinearPredictor, padding: Array | None, counts: Array) -> None:
        self.predictor = predictor
        self.padding = padding
        self.counts = counts
        self.work = predictor.work
        self._flat = predictor.x
        self._shape = predictor.x.shape[1] // len(counts), len(counts)
        self._differences = predictor.x.reshape(predictor.terms, *self._shape)

    def evaluate(self, theta: Array) -> tuple[Array, Array, _Choice]:
        eta = self.predictor(theta).reshape(self._shape)
        if self.padding is not None:
            eta += self.padding
        if eta.max() < 300:
            own_odds, odds = 1.0, np.exp(eta, out=eta)
            total = odds.sum(axis=0)
            total += 1
            values = -np.log(total)
        else:
            top = np.maximum(eta.max(axis=0), 0)
            own_odds, odds = np.exp(-top), np.exp(eta - top)
            total = odds.sum(axis=0) + own_odds
            values = -np.log(total) - top
        weight = (odds * (self.counts / total)).ravel()
        return values, -self.predictor.gradient(weight), _Choice(odds, own_odds, total, weight)

    def information(self, state: _Choice) -> Array:
        between = weighted_square(self._mean(state), self.counts)
        return weighted_square(self._flat, state.weight) - between

    def information_slope(self, state: _Choice, covariance: Array) -> Array:
        mean = self._mean(state)
        centred = (self._differences - mean[:, None]).reshape(self._flat.shape)
        skew = state.weight * quadratic_form(centred, covariance)
        own = self.counts * state.own_odds / state.total * quadratic_form(mean, covariance)
        return centred @ skew - mean @ own

    def contrasts(self, direction: Array) -> Array:
        return -self._flat[:, largest(direction @ self._flat)].T

    def _mean(self, state: _Choice) -> Array:
        if state.mean is None:
            state.mean = np.einsum("pjs,js->ps", self._differences, state.odds) / state.total
        return state.mean


class ManyCaseBlock(Block):
    """`predictor` is members by sets, flattened.

    The derivatives are the cumulants of the sum of the terms over the cases.
    """

    def __init__(
        self,
        predictor: LinearPredictor,
        is_case: Array,
        present: Array,
        counts: Array,
        frequency_count: int,
    ) -> None:
        self.predictor, self.is_case, self.present = predictor, is_case, present
        self.counts = counts
        self.work = predictor.work + 10 * frequency_count * is_case.size
        self._frequency_count = frequency_count
        self._flat = predictor.x
        self.x = predictor.x.reshape(predictor.terms, *is_case.shape)

    def evaluate(self, theta: Array) -> tuple[Array, Array, SubsetSum]:
        eta = np.where(self.present, self.predictor(theta).reshape(self.present.shape), -np.inf)
        sums = SubsetSum(eta, self.is_case, self._frequency_count)
        return sums.values, self.predictor.gradient((sums.residuals() * self.counts).ravel()), sums

    def information(self, state: SubsetSum) -> Array:
        within = state.average(state.switch * (1 - state.switch)) * self.counts
        mean = self._centred_means(state).reshape(len(self.x), state.weight.size)
        between = (mean * (state.weight * self.counts).ravel()) @ mean.T
        return (self._flat * within.ravel()) @ self._flat.T + between.real

    def information_slope(self, state: SubsetSum, covariance: Array) -> Array:
        variance = state.switch * (1 - state.switch)
        mean = self._centred_means(state)
        pulled = np.tensordot(covariance, mean, 1)
        length = quadratic_form(self._flat, covariance).reshape(self.is_case.shape)
        overlap = (pulled.transpose(2, 1, 0) @ self.x.transpose(2, 0, 1)).transpose(1, 2, 0)
        by_member = state.average(
            variance * (state.sign * (1 - 2 * state.switch) * length + 2 * overlap)
        )
        by_frequency = (variance * length).sum(axis=1) + (pulled * mean).sum(axis=0)
        between = np.tensordot(mean, by_frequency * state.weight * self.counts, 2)
        return self._flat @ (by_member * self.counts).ravel() + between.real

    def contrasts(self, direction: Array) -> Array:
        eta, sets = np.tensordot(direction, self.x, 1), np.arange(len(self.counts))
        case = np.where(self.is_case, eta, np.inf).argmin(axis=0)
        control = np.where(self.present & ~self.is_case, eta, -np.inf).argmax(axis=0)
        differences = self.x[:, case, sets] - self.x[:, control, sets]
        return differences[:, largest(-direction @ differences)].T

    def _centred_means(self, state: SubsetSum) -> Array:
        """Terms by frequencies by sets."""
        signed = (self.x * state.sign).transpose(2, 0, 1)
        mean = (signed @ state.switch.transpose(2, 1, 0)).transpose(1, 2, 0)
        return mean - (mean * state.weight).real.sum(axis=1, keepdims=True)


class OffsetSets:
    """Sets whose rows each add an offset, looked up by `cell`, to their linear predictor."""

    def __init__(
        self,
        predictor: LinearPredictor,
        y: Array,
        cell: Array,
        layout: SetLayout,
        whole: Rectangle,
        label: Array,
    ) -> None:
        kept, self.pattern, self.counts = collapse(whole, label)
        self.sets = whole.sets
        self.predictor = predictor.take(kept.members)
        self.cell = cell[kept.members]
        self._is_case = y[kept.members] & kept.present
        self._padding = np.where(kept.present, 0, -np.inf)
        many = layout.cases[kept.sets].max() > 1
        self._frequency_count = layout.frequency_count(kept.sets) if many else None

    def evaluate(self, theta: Array, offset: Array) -> tuple[Array, Array]:
        """Each distinct set's log-likelihood, and its slope in each member's predictor."""
        eta = self.predictor(theta).reshape(self.cell.shape) + offset[self.cell] + self._padding
        if self._frequency_count is not None:
            sums = SubsetSum(eta, self._is_case, self._frequency_count)
            return sums.values, sums.residuals()
        eta -= eta.max(axis=0)
        odds = np.exp(eta)
        total = odds.sum(axis=0)
        return eta[0] - np.log(total), self._is_case - odds / total
