"""What every likelihood offers.

Design matrices throughout have one row per term and one column per observation, so that each
term is contiguous in memory.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from bayesepi.arrays import Array
from bayesepi.likelihoods.column_scale import ColumnScale
from bayesepi.likelihoods.information import Information
from bayesepi.likelihoods.predictor import LinearPredictor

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
