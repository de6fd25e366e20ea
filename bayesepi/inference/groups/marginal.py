"""The likelihood of the coefficients and the groups' SDs, with the effects integrated out.

The integral is Laplace's approximation. Where no comparison involves two groups, the curvature is
diagonal and is followed as the parameters change, as in lme4's `glmer`. Elsewhere it is held at its
value at the estimate, which gives the penalised quasi-likelihood of Breslow & Clayton (1993), and
for Cox regression the penalised partial likelihood of Ripatti & Palmgren (2000).
"""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.inference.groups.curvature import curvature, with_precision
from bayesepi.inference.optimise.maximum import find_maximum
from bayesepi.inference.optimise.newton import Optimum, maximise
from bayesepi.likelihoods.base import Evaluation, MixtureLikelihood
from bayesepi.likelihoods.derived import GroupedLikelihood
from bayesepi.likelihoods.information import Information

_MOST_ROUNDS = 40
_FIRST_SD = 0.4
# Groups that each have one outcome only send an SD off without end.
_LARGEST_SD = 12.0
# What is left of an SD whose maximum is at zero is the search's rounding.
_ZERO_SD = 1e-7


class MarginalLikelihood(MixtureLikelihood):
    """The curvature is that at `centre`, a whole theta. An SD's sign makes no difference."""

    # The effects are found to a tolerance, which a shorter step would magnify.
    step = 1e-3
    most_steps = 50

    def __init__(self, grouped: GroupedLikelihood, centre: Array) -> None:
        self.grouped, self.column_scale, self.terms = grouped, grouped.column_scale, grouped.terms
        self.inner, self.even = grouped.inner, grouped.sds
        self.work, self.pointwise_index = 10 * grouped.work, grouped.pointwise_index
        self.start, effects = np.split(centre, [self.terms])
        precision = np.maximum(self._sds(self.start) ** 2, 1e-12) ** -1

        def gradient(effects: Array) -> Array:
            return self._gradient(self.start, effects)[self.terms :]

        #: The information in the data about the effects.
        self.curvature = curvature(gradient, effects, grouped.sizes, precision)
        self._shift = gradient(effects) + self.curvature.dot(effects)

    def value_and_gradient(self, theta: Array) -> tuple[float, Array]:
        if np.abs(theta[self.grouped.sds]).max() > _LARGEST_SD:
            return -np.inf, np.zeros(self.terms)
        value, gradient = self._integrated(theta)
        return (value if np.isfinite(value) else -np.inf), gradient

    def _integrated(self, theta: Array) -> tuple[float, Array]:
        information = self._standardised(theta)
        optimum = self._mode(theta, information)
        standardised = optimum.point
        fit = self.grouped.evaluate(np.append(theta, self._sds(theta) * standardised))
        gradient = fit.gradient[: self.terms]
        by_effect = fit.gradient[self.terms :] * standardised
        gradient[self.grouped.sds] = np.bincount(self.grouped.term_of, by_effect)
        for place, shift in enumerate(1e-5 * np.eye(self.terms)):
            if place >= self.grouped.sds.start:
                up, down = (
                    self._standardised(theta + s).log_determinant() for s in (shift, -shift)
                )
                gradient[place] -= (up - down) / 4e-5
        value = fit.value - (standardised @ standardised + information.log_determinant()) / 2
        return value, gradient

    def with_effects(self, theta: Array) -> Array:
        """Theta with no SD negative, followed by the likeliest effects."""
        effects = self._sds(theta) * self._mode(theta, self._standardised(theta)).point
        whole = np.append(theta, effects)
        sds = np.abs(whole[self.grouped.sds])
        whole[self.grouped.sds] = np.where(sds < _ZERO_SD, 0, sds)
        return whole

    def pointwise(self, theta: Array) -> Array:
        return self.grouped.pointwise(self.with_effects(theta))

    def _gradient(self, theta: Array, effects: Array) -> Array:
        return self.grouped.evaluate(np.append(theta, effects)).gradient

    def _sds(self, theta: Array) -> Array:
        """The SD of each effect."""
        return theta[self.grouped.sds][self.grouped.term_of]

    def _standardised(self, theta: Array) -> Information:
        """The information about the effects over their SDs, which is regular at an SD of zero."""
        known, sds = self.curvature, self._sds(theta)
        head, tail = np.split(sds, [len(known.head)])
        scaled = Information(
            known.head * np.outer(head, head),
            known.cross * np.outer(head, tail),
            known.tail * tail**2,
        )
        return with_precision(scaled, np.ones(len(sds)))

    def _mode(self, theta: Array, information: Information) -> Optimum:
        sds = self._sds(theta)

        def objective(standardised: Array) -> Evaluation:
            fit = self.grouped.evaluate(np.append(theta, sds * standardised))
            return Evaluation(
                fit.value - standardised @ standardised / 2,
                fit.gradient[self.terms :] * sds - standardised,
                lambda: information,
            )

        return maximise(objective, information.solve(sds * self._shift), exact=False, steps=40)


class SeparableMarginalLikelihood(MarginalLikelihood):
    """For one group term whose groups each have a likelihood of their own."""

    def _integrated(self, theta: Array) -> tuple[float, Array]:
        sd, step = theta[-1], 1e-3
        standardised = self._mode(theta, self._standardised(theta)).point
        effects = sd * standardised
        fit = self.grouped.evaluate(np.append(theta, effects))

        def beside(direction: Array) -> tuple[Array, Array]:
            up, down = (self._gradient(theta, effects + s * direction) for s in (step, -step))
            return (up - down) / (2 * step), (up + down - 2 * fit.gradient) / step**2

        information = -beside(np.ones(len(effects)))[0][self.terms :]
        ratio = 1 + sd**2 * information
        variance = sd**2 / ratio
        # The slope of minus half the log-determinant: directly, and through the moving effects.
        direct = beside(np.sqrt(variance))[1] / 2
        by_effect = direct[self.terms :]
        gradient = (fit.gradient + direct + beside(variance * by_effect)[0])[: self.terms]
        gradient[-1] = standardised @ (fit.gradient[self.terms :] + 2 * by_effect / ratio)
        gradient[-1] -= sd * (information / ratio).sum()
        value = fit.value - (standardised @ standardised + np.log(ratio).sum()) / 2
        return value, gradient


def _is_separable(grouped: GroupedLikelihood) -> bool:
    """Whether each effect's slope answers to that effect alone."""
    if len(grouped.sizes) > 1:
        return False
    moves = 1e-5 * np.random.default_rng(0).uniform(1, 3, (2, grouped.nuisance))
    here = grouped.evaluate(grouped.start).gradient
    first, second = (
        (grouped.evaluate(grouped.start + np.pad(move, (grouped.terms, 0))).gradient - here)[
            grouped.terms :
        ]
        / move
        for move in moves
    )
    return bool(np.abs(first - second).max() < 1e-3 * np.abs(first).max())


def first_point(grouped: GroupedLikelihood) -> Array:
    return np.append(grouped.start[: grouped.sds.start], np.full(len(grouped.sizes), _FIRST_SD))


def marginal_maximum(grouped: GroupedLikelihood) -> tuple[MarginalLikelihood, Optimum]:
    """Finds the maximum and renews the curvature in turn, until they agree."""
    centre = np.pad(first_point(grouped), (0, grouped.nuisance))
    kind = SeparableMarginalLikelihood if _is_separable(grouped) else MarginalLikelihood
    for _ in range(_MOST_ROUNDS):
        likelihood = kind(grouped, centre)
        optimum = find_maximum(likelihood, firth=False)
        centre = likelihood.with_effects(optimum.point)
        move = centre[: grouped.terms] - likelihood.start
        if not optimum.converged or abs(move @ optimum.evaluation.information.dot(move)) < 1e-4:
            point = centre[: grouped.terms]
            return likelihood, Optimum(point, likelihood.evaluate(point), optimum.converged)
    return likelihood, optimum._replace(converged=False)
