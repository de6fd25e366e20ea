"""The joint likelihood of an outcome and the time since the last dispensing."""

from collections.abc import Sequence

import numpy as np
from scipy.special import logit

from bayesepi.arrays import Array
from bayesepi.likelihoods.exposure_density import Exposure, either, stopped_but_covered
from bayesepi.likelihoods.joint import JointLikelihood, Waits
from bayesepi.likelihoods.layout import SetLayout, require_feasible_exact_work
from bayesepi.likelihoods.logistic import LogisticLikelihood
from bayesepi.likelihoods.patterns import distinct, select
from bayesepi.likelihoods.predictor import LinearPredictor, Predictor
from bayesepi.likelihoods.set_blocks import OffsetSets
from bayesepi.likelihoods.waiting_time import Window


class LatentExposureLikelihood(JointLikelihood):
    """For an unmatched study. The first row of `x` is the intercept."""

    def __init__(
        self,
        window: Window,
        x: Predictor,
        y: Array,
        user: Array,
        times: Array,
        designs: Sequence[Array],
        *,
        modifiers: Array | None = None,
        last_covers: float | None = 1.0,
    ) -> None:
        predictor = LinearPredictor.of(x)
        super().__init__(window, predictor, user, times, designs, modifiers, last_covers)
        self.others = LogisticLikelihood(predictor.take(~user), y[~user])
        users = predictor.take(user)
        example, self._pattern = distinct(y[user], self.cells.of_row, *users.pattern)
        self._is_case = select(y[user], example)
        self.sign = np.where(self._is_case, -1.0, 1.0)
        # The log odds, if unexposed, of the outcome that each user did not have.
        self.user_predictor = users.take(example).times(self.sign)
        self.cell = select(self.cells.of_row, example)
        self.counts = np.bincount(self._pattern).astype(float)
        self.work = self.others.work + self.user_predictor.work + 2 * self._waiting.work
        self.pointwise_index = np.empty(len(y), dtype=np.intp)
        self.pointwise_index[user], self.pointwise_index[~user] = (
            self._pattern,
            self.others.pointwise_index + len(example),
        )
        self.start[1] = logit(y.mean()) - (
            0 if predictor.offset is None else predictor.offset.mean()
        )

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        waits = self.waits(theta)
        values, chance, residual_exposed, residual_unexposed = self._users(theta, waits.joint)
        exposed = self.counts * chance
        unexposed = self.counts - exposed
        others = self.others.evaluate(theta[self.outcome])
        residuals = exposed * residual_exposed
        by_effect = -np.bincount(self.cell, residuals * self.sign)
        expected = np.bincount(self.cell, exposed), np.bincount(self.cell, unexposed)
        gradient = self._gradient(theta, waits, by_effect, expected)
        gradient[self.outcome] = others.gradient - self.user_predictor.gradient(
            residuals + unexposed * residual_unexposed
        )
        return others.value + float(values @ self.counts), gradient

    def pointwise(self, theta: Array) -> Array:
        others = self.others.pointwise(theta[self.outcome])
        return np.concatenate([self._users(theta, self.waits(theta).joint)[0], others])

    def probability_exposed(self, theta: Array) -> Array:
        return self._users(theta, self.waits(theta).joint)[1][self._pattern]

    def _users(self, theta: Array, joint: Exposure) -> tuple[Array, Array, Array, Array]:
        """Each row's log-likelihood, chance of exposure, and chances of the other outcome."""
        # The waiting time stays on the log scale; the outcome mixes two plain probabilities.
        waiting, exposed = either(joint.exposed, joint.unexposed)
        unexposed = np.exp(joint.unexposed - waiting)
        eta = self.user_predictor(theta[self.outcome])
        # Beyond this the log-likelihood is a straight line in the predictor.
        excess = np.maximum(eta - 300, 0) if eta.max() > 300 else None
        odds = np.exp(eta if excess is None else eta - excess)
        ratio = np.exp(self.effect(theta))
        ratio = ratio[self.cell] if ratio.ndim else ratio
        odds_with = odds * np.where(self._is_case, 1 / ratio, ratio)
        seen_with, seen_without = 1 / (1 + odds_with), 1 / (1 + odds)
        with_drug = exposed[self.cell] * seen_with
        total = with_drug + unexposed[self.cell] * seen_without
        values = waiting[self.cell] + np.log(total)
        if excess is not None:
            values -= excess
        return values, with_drug / total, odds_with * seen_with, odds * seen_without


class MatchedLatentExposureLikelihood(JointLikelihood):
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
        *,
        modifiers: Array | None = None,
        last_covers: float | None = 1.0,
    ) -> None:
        predictor = LinearPredictor.of(x)
        super().__init__(window, predictor, user, times, designs, modifiers, last_covers)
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
        covariates[user] = distinct(*designs, *([] if modifiers is None else modifiers))[1]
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
        waits = self.waits(theta)
        share, multiplier, times, chance = self._times(theta, waits)
        value, by_outcome = float((times * self.counts).sum()), np.zeros(len(self.outcome))
        offset = np.append(np.log(multiplier), 0.0)
        by_offset = np.append(-self.counts[1], 0.0)
        for block in self._blocks:
            values, residuals = block.evaluate(theta[self.outcome], offset)
            value += float(values @ block.counts)
            weighted = (residuals * block.counts).ravel()
            by_outcome += block.predictor.gradient(weighted)
            by_offset += np.bincount(block.cell.ravel(), weighted, len(offset))

        exposed, effect = self.counts * chance, self.effect(theta)
        by_multiplier = by_offset[:-1] / multiplier
        by_share = by_multiplier * np.expm1(effect)
        by_effect = exposed[1] + np.exp(effect) * by_multiplier * share
        expected = exposed.sum(axis=0), (self.counts - exposed).sum(axis=0)
        extra = (
            by_share * np.exp(waits.part.continuing) * (1 - share),
            by_share * stopped_but_covered(self.window, waits.last),
        )
        gradient = self._gradient(theta, waits, by_effect, expected, extra)
        gradient[self.outcome] = by_outcome
        return value, gradient

    def pointwise(self, theta: Array) -> Array:
        _, multiplier, times, _ = self._times(theta, self.waits(theta))
        by_user = times[self._user_case, self.cells.of_row]
        values = np.bincount(self._user_set, by_user, len(self.pointwise_index))
        offset = np.append(np.log(multiplier), 0.0)
        for block in self._blocks:
            values[block.sets] += block.evaluate(theta[self.outcome], offset)[0][block.pattern]
        return values

    def probability_exposed(self, theta: Array) -> Array:
        return self._times(theta, self.waits(theta))[3][self._user_case, self.cells.of_row]

    def _times(self, theta: Array, waits: Waits) -> tuple[Array, Array, Array, Array]:
        """The share of users who are exposed, and what that multiplies a user's odds by.

        Then come the log density and the chance of exposure, for controls and cases.
        """
        joint, effect = waits.joint, self.effect(theta)
        share = np.exp(waits.part.continuing) + stopped_but_covered(self.window, waits.last)
        multiplier = np.broadcast_to(1 + share * np.expm1(effect), self.cells.size)
        times, chance = either(np.array([joint.exposed, joint.exposed + effect]), joint.unexposed)
        times[1] -= np.log(multiplier)
        return share, multiplier, times, chance
