"""A likelihood with one parameter held at a value, for a maximum that must not estimate it."""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.likelihoods.base import MixtureLikelihood

# It leaves the parameter a standard error that no table shows.
_STIFFNESS = 1e10


class HeldLikelihood(MixtureLikelihood):
    """The parameter keeps its place in theta, tied to `value` and independent of the others.

    `pointwise` is that of `inner`, which is the same at the maximum and right for a posterior.
    """

    def __init__(self, inner: MixtureLikelihood, place: int, value: float) -> None:
        self.inner, self._place, self._value = inner, place, value
        self.terms, self.nuisance, self.work = inner.terms, inner.nuisance, inner.work
        self.pointwise_index, self.column_scale = inner.pointwise_index, inner.column_scale
        self.start = self._held(inner.start)

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        value, gradient = self.inner.value_and_gradient(self._held(theta))
        away = theta[self._place] - self._value
        gradient[self._place] = -_STIFFNESS * away
        return value - _STIFFNESS * away**2 / 2, gradient

    def pointwise(self, theta: Array) -> Array:
        return self.inner.pointwise(theta)

    def _held(self, theta: Array) -> Array:
        held = np.array(theta)
        held[self._place] = self._value
        return held
