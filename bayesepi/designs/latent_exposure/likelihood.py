"""The joint likelihood of an outcome and the time since the last dispensing.

`part` describes the gaps between dispensings, and `last` the time that a last dispensing covers.
They are one object where that is a whole gap.

The parameters are the log odds ratio of exposure, the outcome model's other coefficients, the
exposure's interactions, those of the waiting time, the share of a gap that a last dispensing
covers if that is unknown, and any group effects of the outcome model. The chance of having any
dispensing factors out and is left out.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import logit

from bayesepi.arrays import Array
from bayesepi.designs.durations.likelihood import (
    LEAST_COVER,
    Cells,
    Exposure,
    Parts,
    WaitingTimeLikelihood,
    Window,
    either,
    exposure,
    stopped_but_covered,
)
from bayesepi.likelihoods.base import ColumnScale, MixtureLikelihood
from bayesepi.likelihoods.logistic import LogisticLikelihood
from bayesepi.likelihoods.patterns import distinct, select
from bayesepi.likelihoods.predictor import LinearPredictor, Predictor
from bayesepi.likelihoods.set_blocks import OffsetSets, SetLayout, require_feasible_exact_work


class Waits(NamedTuple):
    """Each cell's waiting time at one theta."""

    part: Parts
    last: Parts
    joint: Exposure


class JointLikelihood(MixtureLikelihood):
    """`times`, `designs` and `modifiers` describe only the rows where `user` is true.

    `modifiers` are the columns that multiply the exposure. `last_covers` is the share of a gap
    that a last dispensing covers, or None to make that a parameter.
    """

    def __init__(
        self,
        window: Window,
        predictor: LinearPredictor,
        user: Array,
        times: Array,
        designs: Sequence[Array],
        modifiers: Array | None,
        last_covers: float | None,
    ) -> None:
        self.window, self.user, self.predictor = window, user, predictor
        self.last_covers = last_covers
        modifiers = np.empty((0, len(times))) if modifiers is None else modifiers
        self._waiting = WaitingTimeLikelihood(window, times, designs, apart=modifiers)
        self.cells: Cells = self._waiting.cells
        self._modifiers = select(modifiers, self.cells.example)
        unknown = np.eye(int(last_covers is None))
        blocks = [np.ones((1, 1)), predictor.x, self._modifiers, *self.cells.designs, unknown]
        self.terms, self.nuisance = sum(map(len, blocks)), predictor.effects
        self.column_scale = ColumnScale(blocks)
        #: Where the exposure's interactions, and the parameters of `predictor`, are in theta.
        self.interactions = slice(1 + predictor.terms, 1 + predictor.terms + len(modifiers))
        self.outcome = np.r_[1 : 1 + predictor.terms, self.terms : self.terms + self.nuisance]
        self.duration = slice(self.interactions.stop, self.interactions.stop + self.cells.terms)

    @cached_property
    def start(self) -> Array:
        start = np.zeros(self.terms + self.nuisance)
        start[self.duration] = self._waiting.start
        start[self.duration.stop : self.terms] = 1.0
        return start

    @property
    def has_kernel(self) -> bool:
        """It is for log-normal gaps, one effect, and a last dispensing that covers a whole gap."""
        plain = not len(self._modifiers) and self.last_covers == 1
        return plain and self.window.distribution == "lognormal"

    @property
    def worth_compiling(self) -> bool:
        """Even a small one takes NumPy a hundred calls, and so seconds to sample."""
        return True

    @abstractmethod
    def probability_exposed(self, theta: Array) -> Array:
        """For each user, given the waiting time, the covariates and the outcome."""

    def effect(self, theta: Array) -> Array:
        """The log odds ratio of exposure in each cell, or as one number for all."""
        if not len(self._modifiers):
            return theta[0]
        return theta[0] + theta[self.interactions] @ self._modifiers

    def waits(self, theta: Array) -> Waits:
        gaps = theta[self.duration]
        part = last = self.cells.at(gaps)
        if self.last_covers != 1:
            last = self.cells.at(gaps + np.log(self._cover(theta)) * self.cells.longer)
        return Waits(part, last, exposure(self.window, part, last))

    def _cover(self, theta: Array) -> float:
        cover = theta[self.terms - 1] if self.last_covers is None else self.last_covers
        return max(cover, LEAST_COVER)

    def _gradient(
        self,
        theta: Array,
        waits: Waits,
        by_effect: Array,
        expected: tuple[Array, Array],
        extra: tuple[Array | float, Array | float] = (0.0, 0.0),
    ) -> Array:
        """It is zero for the parameters of `predictor`.

        Each cell has a slope in its effect, its `expected` numbers exposed and unexposed given the
        outcomes, and `extra` slopes in the logit of continuing and in the log area of `last`.
        """
        (part, last, joint), (exposed, unexposed), cells = waits, expected, self.cells
        gradient = np.zeros(len(theta))
        gradient[0], gradient[self.interactions] = by_effect.sum(), self._modifiers @ by_effect
        continuing = exposed * joint.continuing
        by_logit = continuing - (exposed + unexposed) * np.exp(part.continuing) + extra[0]
        lapsing = np.exp(last.survival + part.stopping - self.window.log_length - joint.unexposed)
        by_survival = exposed - unexposed * lapsing
        if last is part:
            slopes = cells.slopes(part, by_logit, extra[1] - continuing, by_survival)
            gradient[self.duration] = cells.gradient(slopes)
            return gradient
        of_gaps = cells.gradient(cells.slopes(part, by_logit, -continuing, continuing))
        of_last = cells.gradient(
            cells.slopes(last, np.zeros(cells.size), extra[1], by_survival - continuing)
        )
        gradient[self.duration] = of_gaps + of_last
        gradient[self.duration.stop : self.terms] = of_last @ cells.longer / self._cover(theta)
        return gradient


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

    def kernel_pieces(self) -> list[Any]:
        if not self.has_kernel:
            return []
        from bayesepi.designs.latent_exposure.kernel import unmatched_pieces

        return unmatched_pieces(self)

    def kernel_pointwise(self) -> Callable[[Array], Array]:
        from bayesepi.designs.latent_exposure.kernel import unmatched_pointwise

        return unmatched_pointwise(self)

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
        self.user_set, self.user_case = sets[user], y[user].astype(np.intp)
        self.counts = np.array(
            [np.bincount(self.cells.of_row, y[user] == case, self.cells.size) for case in (0, 1)]
        )
        # Non-users take a spare last cell, whose odds multiplier is one.
        cell = np.full(len(y), self.cells.size)
        cell[user] = self.cells.of_row
        covariates = np.full(len(y), -1)
        covariates[user] = distinct(*designs, *([] if modifiers is None else modifiers))[1]
        label = distinct(y, covariates, *predictor.pattern)[1]
        self.blocks = [
            OffsetSets(predictor, y, cell, layout, whole, label)
            for many in (False, True)
            for whole in layout.rectangles((layout.fewer > 0) & ((layout.cases > 1) == many), label)
        ]
        self.work = 2 * self._waiting.work + sum(
            b.predictor.work + 10 * b.cell.size for b in self.blocks
        )

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        waits = self.waits(theta)
        share, multiplier, times, chance = self._times(theta, waits)
        value, by_outcome = float((times * self.counts).sum()), np.zeros(len(self.outcome))
        offset = np.append(np.log(multiplier), 0.0)
        by_offset = np.append(-self.counts[1], 0.0)
        for block in self.blocks:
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

    def kernel_pieces(self) -> list[Any]:
        if not self.has_kernel or not all(block.suits_kernel for block in self.blocks):
            return []
        from bayesepi.designs.latent_exposure.kernel import matched_pieces

        return matched_pieces(self)

    def kernel_pointwise(self) -> Callable[[Array], Array]:
        from bayesepi.designs.latent_exposure.kernel import matched_pointwise

        return matched_pointwise(self)

    def pointwise(self, theta: Array) -> Array:
        _, multiplier, times, _ = self._times(theta, self.waits(theta))
        by_user = times[self.user_case, self.cells.of_row]
        values = np.bincount(self.user_set, by_user, len(self.pointwise_index))
        offset = np.append(np.log(multiplier), 0.0)
        for block in self.blocks:
            values[block.sets] += block.evaluate(theta[self.outcome], offset)[0][block.pattern]
        return values

    def probability_exposed(self, theta: Array) -> Array:
        return self._times(theta, self.waits(theta))[3][self.user_case, self.cells.of_row]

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
