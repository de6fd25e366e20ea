"""The joint model's rows, and the results that can say who was exposed."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.core.maximum import Maximum
from bayesepi.core.problem import Problem, Replicator
from bayesepi.designs.durations.description import DurationDescription
from bayesepi.designs.durations.model import DurationModel, window_concerns
from bayesepi.designs.durations.replicator import waiting_time_replicator
from bayesepi.designs.durations.results import DurationAnswers
from bayesepi.designs.shared.inputs import Strata
from bayesepi.likelihoods.base import softplus
from bayesepi.likelihoods.latent_exposure import (
    LatentExposureLikelihood,
    MatchedLatentExposureLikelihood,
)
from bayesepi.likelihoods.patterns import distinct
from bayesepi.results.fit import Fit
from bayesepi.results.maximum_likelihood import MaximumLikelihood


@dataclass(kw_only=True, eq=False, repr=False)
class LatentProblem(Problem):
    description: DurationDescription
    likelihood: LatentExposureLikelihood | MatchedLatentExposureLikelihood
    gaps: DurationModel
    #: The confounders.
    x: Array
    is_case: Array
    is_user: Array
    strata: Strata | None

    def probability_exposed(self, draws: Array) -> pd.Series:
        chance = np.zeros(len(self.is_user))
        chance[self.is_user] = sum(map(self.likelihood.probability_exposed, draws)) / len(draws)
        return pd.Series(chance, self.table.index, name="probability_exposed")

    def concerns(self, maximum: Maximum) -> list[str]:
        return window_concerns(self.description.durations, maximum)

    def replicator(self) -> Replicator:
        gaps, durations = self.gaps, self.description.durations
        y, users = self.is_case[self.is_user], self.likelihood.predictor.take(self.is_user)
        # Users with the same confounders are simulated together, through one of them.
        example, pattern = distinct(y, *users.pattern)
        kinds = users.take(example)

        def tilt(theta: Array, rows: Array) -> Array:
            if self.strata is not None:
                return np.exp(theta[0] * rows[0])
            eta = kinds(theta[self.likelihood.outcome])[rows[1].astype(np.intp)]
            return np.exp(theta[0] * rows[0] - softplus(eta + theta[0]) + softplus(eta))

        rows = np.vstack([y, pattern]) if self.strata is None else y[None]
        groups = {"cases": y, "controls": ~y}
        return waiting_time_replicator(durations, gaps.times, gaps.designs, groups, (rows, tilt))


class _LatentAnswers(DurationAnswers):
    def probability_exposed(self) -> pd.Series:
        problem = self._estimates.require_problem("Each person's probability")
        return problem.probability_exposed(self._estimates.points(1000))


class LatentMaximumLikelihood(_LatentAnswers, MaximumLikelihood):
    pass


class LatentFit(_LatentAnswers, Fit):
    _mle_class = LatentMaximumLikelihood
