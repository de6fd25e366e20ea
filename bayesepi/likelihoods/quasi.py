"""The quasi-likelihood of counts that vary more, or less, than Poisson counts would."""

from bayesepi.arrays import Array
from bayesepi.likelihoods.base import ConcaveLikelihood, Evaluation
from bayesepi.likelihoods.information import Information


class QuasiLikelihood(ConcaveLikelihood):
    """`inner` divided by the dispersion: the same maximum, with variances that many times larger.

    Profile limits, tests and posteriors then all allow for it, with nothing more to adjust.
    """

    def __init__(self, inner: ConcaveLikelihood, dispersion: float) -> None:
        self.inner, self.dispersion = inner, dispersion
        self.terms, self.work, self.pointwise_index = inner.terms, inner.work, inner.pointwise_index

    def evaluate(self, theta: Array) -> Evaluation:
        plain = self.inner.evaluate(theta)
        return Evaluation(
            plain.value / self.dispersion,
            plain.gradient / self.dispersion,
            lambda: Information(plain.information.head / self.dispersion),
        )

    def penalised(self, theta: Array) -> Evaluation:
        """The dispersion changes the penalty only by a constant, which is left out."""
        whole, quasi = self.inner.penalised(theta), self.evaluate(theta)
        removed = self.dispersion - 1
        return Evaluation(
            whole.value - removed * quasi.value,
            whole.gradient - removed * quasi.gradient,
            lambda: Information(whole.information.head / self.dispersion),
        )

    def pointwise(self, theta: Array) -> Array:
        return self.inner.pointwise(theta) / self.dispersion

    def contrasts(self, direction: Array) -> Array:
        return self.inner.contrasts(direction)
