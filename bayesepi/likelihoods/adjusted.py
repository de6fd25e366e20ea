"""The curvature adjustment for a likelihood that uses each person more than once."""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.likelihoods.base import Evaluation, Likelihood
from bayesepi.likelihoods.information import Information


class AdjustedLikelihood(Likelihood):
    """Stretches `inner` about its maximum until its curvature there matches the sandwich.

    This is the adjustment of Chandler & Bate (2007). It keeps the likelihood's asymmetry, and
    this choice of stretch does not depend on the order or the units of the terms. Weights have
    no natural scale, so those of a `weighted` likelihood are first scaled to need least stretch.
    """

    def __init__(
        self,
        inner: Likelihood,
        maximum: Array,
        plain: Information,
        robust: Array,
        weighted: bool = False,
    ) -> None:
        self.maximum = maximum
        self.terms, self.work, self.pointwise_index = inner.terms, inner.work, inner.pointwise_index
        self.column_scale = inner.column_scale
        whiten = np.linalg.inv(plain.root)
        inflation, axes = np.linalg.eigh(whiten @ robust @ whiten.T)
        factor = 1 / float(inflation.mean()) if weighted else 1.0
        self.inner = inner.with_weights_times(factor) if weighted else inner
        self.stretch = plain.root @ (axes / np.sqrt(inflation * factor)) @ axes.T @ whiten
        self.start = maximum

    def evaluate(self, theta: Array) -> Evaluation:
        plain = self.inner.evaluate(self.inner_point(theta))
        return Evaluation(
            plain.value,
            plain.gradient @ self.stretch,
            lambda: plain.information.transformed(self.stretch),
        )

    def pointwise(self, theta: Array) -> Array:
        return self.inner.pointwise(self.inner_point(theta))

    def inner_point(self, theta: Array) -> Array:
        return self.maximum + self.stretch @ (theta - self.maximum)
