"""What every likelihood offers, and the sum over blocks that most of them are.

Design matrices throughout have one row per term and one column per observation, so that each
term is contiguous in memory.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, reduce
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bayesepi.arrays import Array
from bayesepi.likelihoods.information import Information
from bayesepi.likelihoods.predictor import LinearPredictor


class ColumnScale:
    """`designs` are the matrices whose coefficients make up theta, in its order.

    A raw year and its square need huge coefficients that cancel, and one 9999 among small values
    needs a huge coefficient for the rest. Neither is an estimate on its way to infinity.
    """

    def __init__(self, designs: Sequence[Array]) -> None:
        self.designs = [x for x in designs if len(x)]

    @cached_property
    def uncorrelated(self) -> Array:
        """Columns that each change the rows' predictors by about 1, and independently."""
        return block_diag(*map(_uncorrelated, self.designs))

    @cached_property
    def typical(self) -> Array:
        """The same for a typical row, which a wild value does not sway."""
        spread = np.array([_typical_difference(column) for x in self.designs for column in x])
        return self.uncorrelated / spread[:, None]

    def of(self, combinations: Array) -> Array:
        """How far each combination of theta can move while a typical predictor moves by 1."""
        return np.linalg.norm(combinations @ self.typical, axis=-1)


def _uncorrelated(x: Array) -> Array:
    gram = x @ x.T
    size = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    variance, axes = np.linalg.eigh(gram / size / size[:, None])
    # No step along an exact dependence changes a predictor, so it keeps its length.
    return (axes / np.sqrt(np.where(variance > 1e-13, variance, 1))) @ axes.T


def _typical_difference(column: Array) -> float:
    distance = np.abs(column - np.median(column))
    distance = distance[distance > 0]
    return min(1.0, 1.5 * float(np.median(distance))) if len(distance) else 1.0


#: Of Newton's method. An estimate that is on its way to infinity takes many.
MOST_STEPS = 400


class Evaluation:
    """A log density and its gradient at one point. The information is computed when asked for."""

    def __init__(
        self, value: float, gradient: Array, information: Callable[[], Information]
    ) -> None:
        self.value = value
        self.gradient = gradient
        self._information = information

    @cached_property
    def information(self) -> Information:
        information = self._information()
        self._information = lambda: information  # This frees what was kept for every row.
        return information

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


Objective = Callable[[Array], Evaluation]


class Likelihood(ABC):
    """A log-likelihood in `terms` reported parameters, followed by `nuisance` others.

    Group effects are nuisance parameters. The gradient covers them, and the information is that
    of the terms with the effects held fixed.
    """

    #: That of the outcome, in the rows that were given.
    predictor: LinearPredictor
    terms: int
    nuisance: int = 0
    #: How many evaluations of the gradient one information matrix costs, roughly.
    information_cost: int = 1
    #: After this many steps, a search for its maximum is given up.
    most_steps: int = MOST_STEPS
    #: About how many array elements one evaluation touches.
    work: int
    #: For each set or row that was given, its place in `pointwise`. Identical ones share a place.
    pointwise_index: Array
    #: Given where the likelihood can level off, so that flatness must be judged from its curvature.
    column_scale: ColumnScale | None = None
    #: The parameters whose sign makes no difference. Zero has no slope, but may be no maximum.
    even = slice(0)

    @abstractmethod
    def evaluate(self, theta: Array) -> Evaluation: ...

    @abstractmethod
    def pointwise(self, theta: Array) -> Array:
        """The log-likelihood of each distinct set or row, counted once."""

    def scores(self, theta: Array) -> Array:
        """Each row's share of the gradient, as terms by rows, where a sandwich needs it."""
        raise NotImplementedError

    def with_weights_times(self, factor: float) -> "Likelihood":
        """The same rows with their sampling weights on another scale, where it takes weights."""
        raise NotImplementedError

    def score_variances(self, theta: Array, directions: Array) -> Array:
        """The variance of each row's score along each direction, if the rows are independent."""
        return (directions @ self.scores(theta)) ** 2

    #: The value at each row of thetas, where a likelihood can find many at once.
    many_values: Callable[[Array], Array] | None = None

    @property
    def worth_compiling(self) -> bool:
        """A smaller fit is over in less time than the compiler would take."""
        return self.work >= 32_000

    def kernel_pieces(self) -> list[Any]:
        """Its own compiled form, if it has one. Only `accelerate` asks for it."""
        return []

    def kernel_pointwise(self) -> Callable[[Array], Array] | None:
        """The same for `pointwise`: from rows of thetas to sets or rows by thetas."""
        return None

    @cached_property
    def start(self) -> Array:
        return np.zeros(self.terms + self.nuisance)

    @cached_property
    def at_start(self) -> Evaluation:
        return self.evaluate(self.start)

    def __getstate__(self) -> dict[str, object]:
        """Samplers in other processes get a pickled copy, which cannot hold an evaluation."""
        return {name: value for name, value in vars(self).items() if name != "at_start"}


class ConcaveLikelihood(Likelihood):
    """A likelihood of the logistic family, for which Firth's penalty and separation are exact."""

    @abstractmethod
    def penalised(self, theta: Array) -> Evaluation:
        """The log-likelihood plus half the log-determinant of its (unpenalised) information."""

    @abstractmethod
    def contrasts(self, direction: Array) -> Array:
        """The case-minus-control differences, as rows, that disagree most with `direction`.

        The likelihood rises for ever along a direction exactly when none disagrees.
        """


class MixtureLikelihood(Likelihood):
    """A likelihood that need not be concave. Its information is the slope of its exact gradient."""

    column_scale: ColumnScale
    #: The step in theta over which the gradient is differenced.
    step = 2e-5

    @cached_property
    def information_cost(self) -> int:  # type: ignore[override]
        return 2 * self.terms

    @abstractmethod
    def value_and_gradient(self, theta: Array) -> tuple[float, Array]: ...

    def evaluate(self, theta: Array) -> Evaluation:
        # Far in the tails a trial point may overflow; callers reject what is not finite.
        with np.errstate(all="ignore"):
            value, gradient = self.value_and_gradient(theta)
        return Evaluation(value, gradient, lambda: self._information(theta))

    def _information(self, theta: Array) -> Information:
        step, axes = self.step, self.column_scale.uncorrelated
        shifts = step * np.pad(axes.T, ((0, 0), (0, self.nuisance)))
        slopes = np.array(
            [
                self.evaluate(theta - shift).gradient - self.evaluate(theta + shift).gradient
                for shift in shifts
            ]
        )
        slopes = slopes[:, : self.terms] @ axes
        uncorrelated = Information((slopes + slopes.T) / (4 * step))
        return uncorrelated.transformed(np.linalg.inv(axes))


def impossible(theta: Array, information: Information) -> Evaluation:
    return Evaluation(-np.inf, np.zeros_like(theta), lambda: information)


def softplus(x: Array) -> Array:
    """log(1 + exp(x)), to an absolute 1e-16, and several times faster than `np.logaddexp`."""
    if (x.max(initial=0) if x.ndim else x) < 700:
        return np.log(1 + np.exp(x))
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))


def largest(values: Array, most: int = 40) -> Array:
    """Flat indices of the largest values, in no order."""
    flat = values.ravel()
    return np.argpartition(flat, -most)[-most:] if flat.size > most else np.arange(flat.size)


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
