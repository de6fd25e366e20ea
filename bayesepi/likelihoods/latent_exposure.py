"""The joint likelihood of an outcome and the time since the last dispensing.

The parameters are the log odds ratio of exposure, the outcome model's other coefficients, and
then those of the waiting time, and any group effects of the outcome model. The chance of having
any dispensing factors out and is left out.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logit

from bayesepi.arrays import Array
from bayesepi.likelihoods.base import MixtureLikelihood, softplus
from bayesepi.likelihoods.column_scale import ColumnScale
from bayesepi.likelihoods.layout import SetLayout, require_feasible_exact_work
from bayesepi.likelihoods.logistic import LogisticLikelihood
from bayesepi.likelihoods.patterns import distinct, select
from bayesepi.likelihoods.predictor import LinearPredictor, Predictor
from bayesepi.likelihoods.set_blocks import OffsetSets
from bayesepi.likelihoods.waiting_time import Cells, Parts, WaitingTimeLikelihood, Window


class Exposure(NamedTuple):
    """The log densities of a waiting time jointly with being exposed, and unexposed."""

    exposed: Array
    unexposed: Array
    #: Among the exposed, the share who are continuing treatment.
    continuing: Array


def exposure(window: Window, part: Parts) -> Exposure:
    even = part.stopping - window.log_length
    odds = part.continuing - part.area - even
    lift = softplus(odds)
    lapsed = np.log(1e-300 - np.expm1(part.survival))
    return Exposure(part.survival + even + lift, lapsed + even, np.exp(odds - lift))


def exposed_share(window: Window, part: Parts) -> Array:
    """The share of all users who are exposed, whatever their waiting time."""
    return np.exp(part.continuing) + np.exp(part.stopping + part.area - window.log_length)


class _JointLikelihood(MixtureLikelihood):
    """`times` and `designs` describe only the rows where `user` is true."""

    def __init__(
        self,
        window: Window,
        predictor: LinearPredictor,
        user: Array,
        times: Array,
        designs: Sequence[Array],
    ) -> None:
        self.window, self.user, self.predictor = window, user, predictor
        self._waiting = WaitingTimeLikelihood(window, times, designs)
        self.cells: Cells = self._waiting.cells
        self.terms, self.nuisance = 1 + predictor.terms + self.cells.terms, predictor.effects
        self.column_scale = ColumnScale([np.ones((1, 1)), predictor.x, *self.cells.designs])
        self._duration = slice(1 + predictor.terms, self.terms)
        #: Where the parameters of `predictor` are in theta.
        self.outcome = np.r_[1 : 1 + predictor.terms, self.terms : self.terms + self.nuisance]

    @cached_property
    def start(self) -> Array:
        start = np.zeros(self.terms + self.nuisance)
        start[self._duration] = self._waiting.start
        return start

    def _duration_gradient(
        self,
        part: Parts,
        joint: Exposure,
        exposed: Array,
        unexposed: Array,
        extra: tuple[Array | float, Array | float] = (0.0, 0.0),
    ) -> Array:
        """`exposed` and `unexposed` are each cell's expected numbers, given the outcomes."""
        continuing = exposed * joint.continuing
        by_logit = continuing - (exposed + unexposed) * np.exp(part.continuing) + extra[0]
        lapsing = np.exp(part.survival + part.stopping - self.window.log_length - joint.unexposed)
        slopes = self.cells.slopes(
            part, by_logit, extra[1] - continuing, exposed - unexposed * lapsing
        )
        return self.cells.gradient(slopes)


class LatentExposureLikelihood(_JointLikelihood):
    """For an unmatched study. The first row of `x` is the intercept."""

    def __init__(
        self,
        window: Window,
        x: Predictor,
        y: Array,
        user: Array,
        times: Array,
        designs: Sequence[Array],
    ) -> None:
        predictor = LinearPredictor.of(x)
        super().__init__(window, predictor, user, times, designs)
        self.others = LogisticLikelihood(predictor.take(~user), y[~user])
        users = predictor.take(user)
        example, self._pattern = distinct(y[user], self.cells.of_row, *users.pattern)
        self._is_case = select(y[user], example)
        self.sign = np.where(self._is_case, -1.0, 1.0)
        # The log odds, if unexposed, of the outcome that each user did not have.
        self.predictor = users.take(example).times(self.sign)
        self.cell = select(self.cells.of_row, example)
        self.counts = np.bincount(self._pattern).astype(float)
        self.work = self.others.work + self.predictor.work + 2 * self._waiting.work
        self.pointwise_index = np.empty(len(y), dtype=np.intp)
        self.pointwise_index[user], self.pointwise_index[~user] = (
            self._pattern,
            self.others.pointwise_index + len(example),
        )
        self.start[1] = logit(y.mean()) - (
            0 if predictor.offset is None else predictor.offset.mean()
        )

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        part = self.cells.at(theta[self._duration])
        joint = exposure(self.window, part)
        values, chance, residual_exposed, residual_unexposed = self._users(theta, joint)
        exposed = self.counts * chance
        unexposed = self.counts - exposed
        others = self.others.evaluate(theta[self.outcome])
        residuals = exposed * residual_exposed
        gradient = np.empty(len(theta))
        gradient[0] = -(residuals @ self.sign)
        gradient[self.outcome] = others.gradient - self.predictor.gradient(
            residuals + unexposed * residual_unexposed
        )
        gradient[self._duration] = self._duration_gradient(
            part, joint, np.bincount(self.cell, exposed), np.bincount(self.cell, unexposed)
        )
        return others.value + float(values @ self.counts), gradient

    def pointwise(self, theta: Array) -> Array:
        joint = exposure(self.window, self.cells.at(theta[self._duration]))
        others = self.others.pointwise(theta[self.outcome])
        return np.concatenate([self._users(theta, joint)[0], others])

    def probability_exposed(self, theta: Array) -> Array:
        """For each user, given the waiting time, the covariates and the outcome."""
        joint = exposure(self.window, self.cells.at(theta[self._duration]))
        return self._users(theta, joint)[1][self._pattern]

    def _users(self, theta: Array, joint: Exposure) -> tuple[Array, Array, Array, Array]:
        """Each row's log-likelihood, chance of exposure, and chances of the other outcome."""
        # The waiting time stays on the log scale; the outcome mixes two plain probabilities.
        waiting, exposed = _either(joint.exposed, joint.unexposed)
        unexposed = np.exp(joint.unexposed - waiting)
        eta = self.predictor(theta[self.outcome])
        # Beyond this the log-likelihood is a straight line in the predictor.
        excess = np.maximum(eta - 300, 0) if eta.max() > 300 else None
        odds = np.exp(eta if excess is None else eta - excess)
        ratio = np.exp(theta[0])
        odds_with = odds * np.where(self._is_case, 1 / ratio, ratio)
        seen_with, seen_without = 1 / (1 + odds_with), 1 / (1 + odds)
        with_drug = exposed[self.cell] * seen_with
        total = with_drug + unexposed[self.cell] * seen_without
        values = waiting[self.cell] + np.log(total)
        if excess is not None:
            values -= excess
        return values, with_drug / total, odds_with * seen_with, odds * seen_without


class MatchedLatentExposureLikelihood(_JointLikelihood):
    """Conditions on each set's unordered covariates and users. `x` has no intercept."""

    def __init__(
        self,
        window: Window,
        x: Predictor,
        y: Array,
        user: Array,
        times: Array,
        designs: Sequence[Array],
        sets: Array,
    ) -> None:
        predictor = LinearPredictor.of(x)
        super().__init__(window, predictor, user, times, designs)
        layout = SetLayout(y, sets)
        require_feasible_exact_work(layout.sizes, layout.cases)
        self.pointwise_index = np.arange(len(layout.sizes))
        self._user_set, self._user_case = sets[user], y[user].astype(np.intp)
        self.counts = np.array(
            [np.bincount(self.cells.of_row, y[user] == case, self.cells.size) for case in (0, 1)]
        )
        # Non-users take a spare last cell, whose odds multiplier is one.
        cell = np.full(len(y), self.cells.size)
        cell[user] = self.cells.of_row
        covariates = np.full(len(y), -1)
        covariates[user] = distinct(*designs)[1]
        label = distinct(y, covariates, *predictor.pattern)[1]
        self._blocks = [
            OffsetSets(predictor, y, cell, layout, whole, label)
            for many in (False, True)
            for whole in layout.rectangles((layout.fewer > 0) & ((layout.cases > 1) == many), label)
        ]
        self.work = 2 * self._waiting.work + sum(
            b.predictor.work + 10 * b.cell.size for b in self._blocks
        )

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        part, joint, multiplier, times, chance = self._times(theta)
        value, gradient = float((times * self.counts).sum()), np.zeros(len(theta))
        offset = np.append(np.log(multiplier), 0.0)
        by_offset = np.append(-self.counts[1], 0.0)
        for block in self._blocks:
            values, residuals = block.evaluate(theta[self.outcome], offset)
            value += float(values @ block.counts)
            weighted = (residuals * block.counts).ravel()
            gradient[self.outcome] += block.predictor.gradient(weighted)
            by_offset += np.bincount(block.cell.ravel(), weighted, len(offset))

        exposed = self.counts * chance
        by_multiplier = by_offset[:-1] / multiplier
        by_share = by_multiplier * np.expm1(theta[0])
        share = exposed_share(self.window, part)
        covered = np.exp(part.stopping + part.area - self.window.log_length)
        extra = by_share * np.exp(part.continuing) * (1 - share), by_share * covered
        gradient[0] = exposed[1].sum() + np.exp(theta[0]) * (by_multiplier * share).sum()
        gradient[self._duration] = self._duration_gradient(
            part, joint, exposed.sum(axis=0), (self.counts - exposed).sum(axis=0), extra
        )
        return value, gradient

    def pointwise(self, theta: Array) -> Array:
        _, _, multiplier, times, _ = self._times(theta)
        by_user = times[self._user_case, self.cells.of_row]
        values = np.bincount(self._user_set, by_user, len(self.pointwise_index))
        offset = np.append(np.log(multiplier), 0.0)
        for block in self._blocks:
            values[block.sets] += block.evaluate(theta[self.outcome], offset)[0][block.pattern]
        return values

    def probability_exposed(self, theta: Array) -> Array:
        return self._times(theta)[4][self._user_case, self.cells.of_row]

    def _times(self, theta: Array) -> tuple[Parts, Exposure, Array, Array, Array]:
        """The last two are the log density and the chance of exposure, for controls and cases."""
        part = self.cells.at(theta[self._duration])
        joint = exposure(self.window, part)
        multiplier = 1 + exposed_share(self.window, part) * np.expm1(theta[0])
        multiplier = np.broadcast_to(multiplier, self.cells.size)
        times, chance = _either(np.add.outer([0.0, theta[0]], joint.exposed), joint.unexposed)
        times[1] -= np.log(multiplier)
        return part, joint, multiplier, times, chance


def _either(first: Array, second: Array) -> tuple[Array, Array]:
    """The log of the sum of two densities, and the first one's share of it."""
    top = np.maximum(first, second)
    own = np.exp(first - top)
    total = own + np.exp(second - top)
    return top + np.log(total), own / total
