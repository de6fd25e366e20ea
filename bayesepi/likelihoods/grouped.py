"""A likelihood with group effects, as a prior on their standard deviations sees it."""

from collections.abc import Sequence

import numpy as np

from bayesepi.arrays import Array
from bayesepi.likelihoods.base import Evaluation, Likelihood
from bayesepi.likelihoods.column_scale import ColumnScale
from bayesepi.likelihoods.information import Information


class GroupedLikelihood(Likelihood):
    """Theta holds the coefficients, an SD for each group term, and then each term's effects.

    The linear predictor leaves the SDs' places unused, so `inner` takes the same theta. The SDs
    act only through the density of the effects, which belongs to the prior.
    """

    def __init__(self, inner: Likelihood, sizes: Sequence[int]) -> None:
        """`sizes` are the terms' numbers of groups, the smallest first."""
        self.inner, self.sizes = inner, list(sizes)
        self.terms, self.nuisance = inner.terms + len(sizes), sum(sizes)
        self.work, self.pointwise_index = inner.work, inner.pointwise_index
        self.start = inner.start
        designs = [inner.predictor.x] if inner.column_scale is None else inner.column_scale.designs
        self.column_scale: ColumnScale = ColumnScale([*designs, np.eye(len(sizes))])
        #: Where the SDs are in theta.
        self.sds = slice(inner.terms, self.terms)
        #: The group term of each effect.
        self.term_of = np.repeat(np.arange(len(sizes)), sizes)

    def evaluate(self, theta: Array) -> Evaluation:
        fit = self.inner.evaluate(theta)
        return Evaluation(
            fit.value,
            fit.gradient,
            lambda: Information(np.pad(fit.information.head, (0, len(self.sizes)))),
        )

    def pointwise(self, theta: Array) -> Array:
        return self.inner.pointwise(theta)
