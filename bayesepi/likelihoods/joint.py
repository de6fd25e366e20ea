"""What the matched and unmatched likelihoods of an outcome and a hidden exposure share.

The parameters are the log odds ratio of exposure, the outcome model's other coefficients, the
exposure's interactions, those of the waiting time, the share of a gap that a last dispensing
covers if that is unknown, and any group effects of the outcome model. The chance of having any
dispensing factors out and is left out.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.likelihoods.base import MixtureLikelihood
from bayesepi.likelihoods.column_scale import ColumnScale
from bayesepi.likelihoods.exposure_density import LEAST_COVER, Exposure, exposure
from bayesepi.likelihoods.patterns import select
from bayesepi.likelihoods.predictor import LinearPredictor
from bayesepi.likelihoods.waiting_time import Cells, Parts, WaitingTimeLikelihood, Window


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
        self._duration = slice(self.interactions.stop, self.interactions.stop + self.cells.terms)

    @cached_property
    def start(self) -> Array:
        start = np.zeros(self.terms + self.nuisance)
        start[self._duration] = self._waiting.start
        start[self._duration.stop : self.terms] = 1.0
        return start

    @property
    def is_plain(self) -> bool:
        """Whether exposure has one effect, and a last dispensing covers a whole gap."""
        return not len(self._modifiers) and self.last_covers == 1

    @abstractmethod
    def probability_exposed(self, theta: Array) -> Array:
        """For each user, given the waiting time, the covariates and the outcome."""

    def effect(self, theta: Array) -> Array:
        """The log odds ratio of exposure in each cell, or as one number for all."""
        if not len(self._modifiers):
            return theta[0]
        return theta[0] + theta[self.interactions] @ self._modifiers

    def waits(self, theta: Array) -> Waits:
        gaps = theta[self._duration]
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
            gradient[self._duration] = cells.gradient(slopes)
            return gradient
        of_gaps = cells.gradient(cells.slopes(part, by_logit, -continuing, continuing))
        of_last = cells.gradient(
            cells.slopes(last, np.zeros(cells.size), extra[1], by_survival - continuing)
        )
        gradient[self._duration] = of_gaps + of_last
        gradient[self._duration.stop : self.terms] = of_last @ cells.longer / self._cover(theta)
        return gradient
