"""Maximum likelihood, plain or with Firth's penalty."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesepi.arrays import Array
from bayesepi.inference.optimise.newton import Optimum, maximise
from bayesepi.inference.optimise.separation import RecessionCone
from bayesepi.likelihoods.base import (
    MOST_STEPS,
    ColumnScale,
    ConcaveLikelihood,
    Evaluation,
    Likelihood,
    Objective,
)
from bayesepi.likelihoods.information import Information

#: A standard error this large, per unit of a term, suggests that the likelihood is flat there.
FLAT_SE = 100.0
# On a flat stretch, a log ratio or logit this far out was on its way to infinity.
_FAR = 7.0
# In array elements for one evaluation.
_LARGE = 200_000
# Steps after which even a costly information is renewed.
_MOST_STALE = 15
_BESIDE_ZERO = 0.01


@dataclass(frozen=True)
class Maximiser:
    """A function to maximise, and how well its information describes it."""

    objective: Objective
    exact: bool
    refresh: int
    #: None for a concave likelihood, which never levels off around a finite maximum.
    column_scale: ColumnScale | None = None
    steps: int = MOST_STEPS
    #: Whether a kernel gives the objective, beside which an information matrix is dear.
    compiled: bool = False
    #: The places of the likelihood's `even` parameters.
    even: tuple[int, ...] = ()

    @classmethod
    def of(cls, likelihood: Likelihood, firth: bool = False) -> "Maximiser":
        if firth:
            assert isinstance(likelihood, ConcaveLikelihood)
            return cls(likelihood.penalised, False, 1)
        return cls(
            likelihood.evaluate,
            True,
            refresh_interval(likelihood),
            likelihood.column_scale,
            likelihood.most_steps,
            even=tuple(range(likelihood.terms)[likelihood.even]),
        )

    def run(
        self,
        start: Array,
        first: Evaluation | None = None,
        hold: Array | None = None,
        rough: bool = False,
    ) -> Optimum:
        """A `rough` search ends about 1e-8 below the top, and seldom renews the information."""
        refresh, near = (_MOST_STALE, 1e-4) if rough else (self.refresh, 0.0)
        search = partial(
            maximise, self.objective, exact=self.exact, refresh=refresh, hold=hold, steps=self.steps
        )
        found = search(start, first=first, near=near)
        if (higher := self.off_saddle(found.point, hold)) is None:
            return found
        other = search(higher)
        return other if other.evaluation.value > found.evaluation.value else found

    def off_saddle(self, point: Array, hold: Array | None) -> Array | None:
        """A better start, if a free SD rests at zero although the objective rises away from it."""
        for place in self.even:
            if abs(point[place]) < _BESIDE_ZERO and (hold is None or not hold[..., place].any()):
                moved = point.copy()
                moved[place] = _BESIDE_ZERO
                if self.objective(moved).gradient[place] > 0:
                    moved[place] = 20 * _BESIDE_ZERO
                    return moved
        return None


def refresh_interval(likelihood: Likelihood) -> int:
    return min(likelihood.information_cost, _MOST_STALE)


def find_maximum(likelihood: Likelihood, firth: bool) -> Optimum:
    if firth:
        return Maximiser.of(likelihood, firth).run(_start_for_firth(likelihood))
    return Maximiser.of(likelihood).run(likelihood.start, first=likelihood.at_start)


def _start_for_firth(likelihood: Likelihood) -> Array:
    """In a large study the penalty moves the maximum little, and costs most of each step."""
    start = likelihood.start
    if likelihood.work < _LARGE:
        return start
    first, steps = likelihood.at_start, 12
    rough = maximise(likelihood.evaluate, start, first=first, refresh=steps, steps=steps, near=0.1)
    # A term that separates has by now gone far past its penalised estimate.
    return rough.point if rough.converged and np.abs(rough.point - start).max() < 3 else start


def infinite_signs(likelihood: Likelihood, optimum: Optimum, combinations: Array) -> Array:
    """For each combination of theta: 0 if finite, 1 or -1 if infinite, NaN if undetermined."""
    information = optimum.evaluation.information
    suspect = not optimum.converged or information.covariance.diagonal().max() > FLAT_SE**2
    if not suspect:
        return np.zeros(len(combinations))
    if isinstance(likelihood, ConcaveLikelihood):
        return RecessionCone(likelihood).signs(combinations)
    assert likelihood.column_scale is not None
    rows = combinations / likelihood.column_scale.of(combinations)[:, None]
    errors = np.linalg.norm(rows @ information.root, axis=1)
    signs = flat_signs(rows @ optimum.point, errors)
    if isinstance(inner := getattr(likelihood, "inner", None), ConcaveLikelihood):
        # Group effects are held back by their SD, so the coefficients separate as without them.
        coefficients = combinations[:, : inner.terms]
        exact = coefficients.any(axis=1)
        signs[exact] = RecessionCone(inner).signs(coefficients[exact])
    return signs


def separates_exactly(likelihood: Likelihood) -> bool:
    """Whether an infinite estimate can only come from rows that drop out of the likelihood."""
    return isinstance(getattr(likelihood, "inner", likelihood), ConcaveLikelihood)


def with_infinities(estimates: Array | float, signs: Array) -> Array:
    finite = signs == 0
    return np.where(finite, estimates, np.where(finite, 1, signs) * np.inf)


def flat_signs(estimates: Array, errors: Array) -> Array:
    """The same verdict from the curvature alone, where no linear programme can give it."""
    drift = np.where(np.abs(estimates) > _FAR, np.sign(estimates), np.nan)
    return np.where(errors <= FLAT_SE, 0.0, drift)


def finite_covariance(information: Information) -> Array:
    """The covariance without the flat directions, whose variance would swamp it in rounding."""
    curvature, axes = np.linalg.eigh(np.nan_to_num(information.reduced))
    curved = np.abs(curvature) > 1e-8
    return (axes[:, curved] / np.abs(curvature[curved])) @ axes[:, curved].T


def first_dependent(gram: Array) -> tuple[int, list[int]] | None:
    """The first term that earlier ones determine, and which those are. The diagonal is positive."""
    scale = np.sqrt(gram.diagonal())
    correlation = gram / scale / scale[:, None]
    left = correlation.copy()
    for index in range(len(gram)):
        if left[index, index] < 1e-11:
            weights = np.linalg.solve(correlation[:index, :index], correlation[:index, index])
            return index, np.flatnonzero(np.abs(weights) > 1e-5).tolist()
        left -= np.outer(left[index], left[index] / left[index, index])
    return None
