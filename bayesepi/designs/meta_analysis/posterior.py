"""The posterior of a mean and a spread, in coordinates that a sampler can cross."""

import numpy as np
from scipy.special import expit

from bayesepi.arrays import Array
from bayesepi.errors import ModelError
from bayesepi.inference.joint_prior import JointPrior
from bayesepi.inference.posterior import Posterior
from bayesepi.likelihoods.base import Evaluation
from bayesepi.likelihoods.sites import SiteLikelihood


class SitePosterior(Posterior):
    """Large sites pin the mean down where tau is small and leave it loose where tau is large.

    That is a funnel, in which NUTS diverges. So a point holds the mean in standard errors from
    its estimate at that tau, both by a rough normal approximation. The posterior stays exact.
    """

    def __init__(self, likelihood: SiteLikelihood, prior: JointPrior) -> None:
        require_usable(prior)
        super().__init__(likelihood, prior)
        finite = [curve for curve in likelihood.curves if np.isfinite(curve.estimate)]
        given = prior.priors[0].parameters
        # The prior counts as one more site, to which tau does not apply.
        self._estimates = np.array([given.get("mu", 0.0), *(curve.estimate for curve in finite)])
        self._variances = np.array([given.get("sigma", 2.0), *(c.se for c in finite)]) ** 2
        self._varies = np.arange(len(self._variances)) > 0
        self._mean_is_free = not np.isfinite(prior.support[:, 0]).any()

    def evaluate(self, point: Array, jacobian: bool = True) -> Evaluation:
        log_tau, rate, rate_slope = _drawn_out(point[1])
        plain, spread, slopes = self._plain(np.array([point[0], log_tau]))
        there = super().evaluate(plain, jacobian)
        follow = slopes[0] + point[0] * spread * slopes[1]
        chain = np.array([[spread, follow * rate], [0, rate]])
        gradient = there.gradient @ chain
        gradient[1] += jacobian * (slopes[1] * rate + rate_slope / rate)
        value = there.value + jacobian * np.log(spread * rate)
        return Evaluation(value, gradient, lambda: there.information.transformed(chain))

    def theta(self, points: Array) -> tuple[Array, Array | float]:
        log_tau, rate, _ = _drawn_out(points[..., 1])
        plain, spread, _ = self._plain(np.stack([points[..., 0], log_tau], axis=-1))
        theta, log_jacobian = super().theta(plain)
        return theta, log_jacobian + np.log(spread * rate)

    def _plain(self, points: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        """The usual coordinates, the mean's spread, and the slopes of its centre and log spread."""
        coordinates, stretch = self._constrain(points)[:2]
        tau = coordinates[..., 1:]
        if not self._mean_is_free:
            return points, np.ones_like(tau[..., 0]), (0 * tau[..., 0], 0 * tau[..., 0])
        weights = 1 / (self._variances + self._varies * tau**2)
        change = -2 * tau * self._varies * weights**2 * stretch[..., 1:]
        total = weights.sum(axis=-1)
        centre, spread = weights @ self._estimates / total, total**-0.5
        shift = (change @ self._estimates - centre * change.sum(axis=-1)) / total
        plain = np.stack([centre + spread * points[..., 0], points[..., 1]], axis=-1)
        return plain, spread, (shift, -change.sum(axis=-1) / total / 2)


def _drawn_out(value: Array) -> tuple[Array, Array, Array]:
    """Log tau, with two derivatives. Its long lower tail is a normal one in terms of `value`."""
    depth, share = np.logaddexp(0, -value), expit(-value)
    return value - depth**2 / 2, 1 + depth * share, -share * (share + depth * (1 - share))


def require_usable(prior: JointPrior) -> None:
    if not prior.proper.all():
        raise ModelError(
            "A meta-analysis needs proper priors, since a few sites cannot bound `tau` and sparse "
            "ones may not bound `mean`. Use the default priors, or wide ones such as "
            '{"mean": be.Prior("Normal", mu=0, sigma=10), "tau": be.Prior("HalfNormal", sigma=2)}.'
        )
    if prior.support[0, 1] < 0:
        raise ModelError(
            "`tau` is a standard deviation, so its prior must allow no negative value. Use one "
            'such as be.Prior("HalfNormal", sigma=0.5).'
        )
