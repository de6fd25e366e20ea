"""A model with its data: what a design hands over, and all that a result may ask of it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.errors import ModelError, listing
from bayesepi.inference.joint_prior import JointPrior
from bayesepi.inference.maximum import find_maximum, finite_covariance, infinite_signs
from bayesepi.inference.newton import Optimum
from bayesepi.inference.posterior import Posterior
from bayesepi.likelihoods.adjusted import AdjustedLikelihood
from bayesepi.likelihoods.base import ConcaveLikelihood, Likelihood
from bayesepi.likelihoods.information import Information
from bayesepi.results.description import Description


class Units(NamedTuple):
    """The independent units that cross-validation leaves out one at a time."""

    name: str
    #: The unit of each set or row of the likelihood, unless each is its own.
    owner: Array | None = None
    size: int = 0
    #: How many units each row stands for.
    counts: Array | None = None


class Replicator(NamedTuple):
    """Counts that the data gave, and a way to simulate them from theta under the design."""

    labels: list[str]
    observed: Array
    simulate: Callable[[Array, np.random.Generator], Array]


@dataclass
class Study:
    description: Description
    likelihood: Likelihood
    #: Or the reason why there are none.
    units: Units | str
    replicator: Callable[[], Replicator]
    fingerprint: Callable[[], dict[str, str]]
    #: Sentences about a maximum-likelihood result that the design wants its user to read.
    concerns: Callable[[Any], list[str]]
    #: The sum of score times score over clusters, where the likelihood reuses people.
    score_variance: Callable[[Array], Array] | None = None
    #: Each person's chance of having been exposed, given draws of theta.
    exposure: Callable[[Array], Any] | None = None
    _optima: dict[bool, Optimum] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_optima": {}}

    @property
    def penalty_refusal(self) -> str | None:
        """Why neither Firth's penalty nor Jeffreys' prior applies, if they do not."""
        if not isinstance(self.likelihood, ConcaveLikelihood):
            return (
                "the information of a mixture has no closed form, and vanishes where a share "
                "reaches 0 or 1"
            )
        if self.score_variance is not None:
            return "the likelihood uses people more than once, so its information is not the data's"
        return None

    def require_penalty(self, what: str) -> None:
        if self.penalty_refusal:
            raise ModelError(
                f"{what} is not available here: {self.penalty_refusal}. The default priors also "
                "keep estimates finite and are only weakly informative."
            )

    def optimum(self, firth: bool = False) -> Optimum:
        if firth not in self._optima:
            self._optima[firth] = find_maximum(self.likelihood, firth)
        return self._optima[firth]

    @cached_property
    def signs(self) -> Array:
        """Which of the description's linear quantities are infinite at the maximum."""
        return infinite_signs(self.likelihood, self.optimum(), self.description.linear)

    @cached_property
    def covariance(self) -> Array:
        """Of the maximum-likelihood theta; the sandwich, where people are reused."""
        optimum = self.optimum()
        information = optimum.evaluation.information
        plain = finite_covariance(information) if self.signs.any() else information.covariance
        if self.score_variance is None:
            return plain
        return plain @ self.score_variance(optimum.point) @ plain

    @cached_property
    def calibrated(self) -> Likelihood:
        """The likelihood whose curvature matches `covariance`, for profiles and posteriors."""
        if self.score_variance is None:
            return self.likelihood
        description, optimum = self.description, self.optimum()
        loose = description.names[self.signs[: len(description.terms)] != 0]
        if (
            len(loose)
            or not optimum.converged
            or not Information(self.covariance).positive_definite
        ):
            cause = (
                f"{listing(loose)} has no finite estimate"
                if len(loose)
                else "it cannot be computed"
            )
            raise ModelError(
                f"This result must allow for the repeated `{description.cluster}`, which needs the "
                f"sandwich variance at the maximum of the likelihood, and {cause}. Remove or "
                "merge the terms that few people inform, or use fit_mle()."
            )
        information = optimum.evaluation.information
        return AdjustedLikelihood(self.likelihood, optimum.point, information, self.covariance)

    def posterior(self, prior: JointPrior) -> Posterior:
        if prior.jeffreys:
            self.require_penalty("Jeffreys' prior")
            return Posterior(self.likelihood, prior, self.optimum(firth=True).point)
        usable = self.optimum().converged and not self.signs.any()
        return Posterior(self.calibrated, prior, self.optimum().point if usable else None)
