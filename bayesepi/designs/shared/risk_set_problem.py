"""The problem of every design that compares those who are at risk together."""

from dataclasses import dataclass

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.problem import Problem, Replicator
from bayesepi.designs.shared.replicators import exposed_rows, refuse_weighted_replicates
from bayesepi.likelihoods.cox_block import CoxBlock
from bayesepi.likelihoods.predictor import LinearPredictor
from bayesepi.likelihoods.risk_sets import RiskSets


@dataclass(kw_only=True, eq=False, repr=False)
class RiskSetProblem(Problem):
    predictor: LinearPredictor
    risk: RiskSets
    ties: str
    #: When each row ends, and when it starts if that is not at zero.
    times: Array
    entry: Array | None = None

    @property
    def event(self) -> Array:
        return np.bincount(self.risk.events, minlength=len(self.times)) > 0

    @property
    def x(self) -> Array:
        return self.predictor.x

    @property
    def exposure_column(self) -> Array:
        return self.x[self.description.place(self.exposure)]

    def block(self) -> CoxBlock:
        return CoxBlock(
            self.predictor,
            self.risk,
            self.ties == "efron",
            counts=self.counts,
            weights=self.weights,
        )

    def replicator(self) -> Replicator:
        """Who has each event, given who was at risk. A ratio that drifts shows by quarter."""
        refuse_weighted_replicates(self.weights)
        block, times = self.block(), self.times
        exposed, label = exposed_rows(self.exposure_column, self.exposure)
        event_times = times[block.events]
        edges = np.unique(np.quantile(event_times, [0.25, 0.5, 0.75, 1], method="lower"))
        quarter = np.searchsorted(edges, event_times)
        labels = [
            f"events {label}, quantile group {k + 1} of event times" for k in range(len(edges))
        ]

        def simulate(theta: Array, rng: np.random.Generator) -> Array:
            chance = block.shares(theta, exposed)
            return np.bincount(quarter, rng.random(len(chance)) < chance, len(edges))

        return Replicator(labels, np.bincount(quarter, exposed[block.events], len(edges)), simulate)
