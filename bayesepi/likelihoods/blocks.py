"""A concave likelihood as a sum over blocks of sets or rows that are evaluated together."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from bayesepi.arrays import Array
from bayesepi.likelihoods.base import ConcaveLikelihood, Evaluation, impossible
from bayesepi.likelihoods.information import Information
from bayesepi.likelihoods.predictor import LinearPredictor

#: Matrix elements in one block: few enough for its temporaries to stay in the processor's cache.
BLOCK_CELLS = 1 << 17


class Block(ABC):
    """`state` is whatever `evaluate` wants to keep for the higher derivatives."""

    #: How often each of the block's distinct sets or rows occurs.
    counts: Array
    work: int

    @abstractmethod
    def evaluate(self, theta: Array) -> tuple[Array, Array, Any]:
        """Each distinct set's or row's log-likelihood, the total's gradient, and the state."""

    @abstractmethod
    def information(self, state: Any) -> Array: ...

    @abstractmethod
    def information_slope(self, state: Any, covariance: Array) -> Array:
        """The gradient of trace(covariance @ information), with `covariance` held fixed."""

    @abstractmethod
    def contrasts(self, direction: Array) -> Array: ...


class BlockLikelihood(ConcaveLikelihood):
    """`contribution` gives each set or row its place among the blocks' values.

    `constants` are the contributions that no parameter can change. They come last.
    """

    def __init__(
        self,
        predictor: LinearPredictor,
        blocks: Sequence[Block],
        contribution: Array,
        constants: Array | None = None,
    ) -> None:
        self.predictor = predictor
        self.terms, self.nuisance = predictor.terms, predictor.effects
        self.blocks = blocks
        self.pointwise_index = contribution
        self.work = sum(block.work for block in blocks)
        varying = sum(len(block.counts) for block in blocks)
        self.constants = np.empty(0) if constants is None else constants
        self.constant = float(self.constants[contribution[contribution >= varying] - varying].sum())

    def evaluate(self, theta: Array) -> Evaluation:
        value, gradient, states = self._total(theta)
        return Evaluation(value, gradient, lambda: self._information(states))

    def penalised(self, theta: Array) -> Evaluation:
        value, gradient, states = self._total(theta)
        information = self._information(states)
        if not (math.isfinite(value) and information.positive_definite):
            return impossible(theta, information)
        half = information.covariance / 2
        for block, state in zip(self.blocks, states, strict=True):
            gradient += block.information_slope(state, half)
        return Evaluation(value + information.log_determinant() / 2, gradient, lambda: information)

    def pointwise(self, theta: Array) -> Array:
        return np.concatenate([*(b.evaluate(theta)[0] for b in self.blocks), self.constants])

    def contrasts(self, direction: Array) -> Array:
        return np.concatenate([block.contrasts(direction) for block in self.blocks])

    def _total(self, theta: Array) -> tuple[float, Array, list[Any]]:
        value, gradient, states = self.constant, np.zeros(len(theta)), []
        for block in self.blocks:
            values, slope, state = block.evaluate(theta)
            value += float(values @ block.counts)
            gradient += slope
            states.append(state)
        return value, gradient, states

    def _information(self, states: list[Any]) -> Information:
        total = np.zeros((self.terms, self.terms))
        for block, state in zip(self.blocks, states, strict=True):
            total += block.information(state)
        return Information(total)


def chunks(count: int, cells_each: int) -> list[slice]:
    size = max(1, BLOCK_CELLS // max(1, cells_each))
    return [slice(start, start + size) for start in range(0, count, size)]


def weighted_square(x: Array, weights: Array) -> Array:
    """The sum of weight * x x' over observations, for weights that are not negative."""
    if x.size > BLOCK_CELLS and x.shape[1] > 1:
        parts = chunks(x.shape[1], len(x))
        return reduce(np.add, (weighted_square(x[:, part], weights[part]) for part in parts))
    scaled = x * np.sqrt(weights)
    return scaled @ scaled.T


def quadratic_form(x: Array, matrix: Array) -> Array:
    """x' matrix x for each observation."""
    return np.einsum("ij,ij->j", matrix @ x, x)
