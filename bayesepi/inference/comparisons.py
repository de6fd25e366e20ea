"""Which rows a design compares with each other, and how its columns vary in those comparisons."""

from abc import ABC, abstractmethod

import numpy as np

from bayesepi.arrays import Array
from bayesepi.likelihoods.risk_sets import RiskSets


class Comparisons(ABC):
    """Throughout, `kept` marks the rows to use, and `x` has one row per column of the model."""

    #: Each row's set or stratum. With none, all rows are compared.
    groups: Array | None

    @abstractmethod
    def weights(self, kept: Array | bool = True) -> Array:
        """How much each row counts: zero for one that the analysis leaves out."""

    @abstractmethod
    def covariance(self, x: Array, kept: Array) -> Array:
        """The covariance of the columns among rows that are compared."""

    def deviations(self, values: Array, weights: Array) -> Array:
        """The values less the mean of their set or stratum."""
        if self.groups is None:
            return values - values @ weights / weights.sum()
        totals = np.bincount(self.groups, weights)
        means = np.bincount(self.groups, values * weights) / np.where(totals > 0, totals, 1)
        return values - means[self.groups]


class WithinGroups(Comparisons):
    """`counts` are frequencies, or flags for the rows that are analysed."""

    def __init__(self, counts: Array, groups: Array | None = None) -> None:
        self._counts, self.groups = counts, groups

    def weights(self, kept: Array | bool = True) -> Array:
        return np.asarray(self._counts * kept, dtype=float)

    def covariance(self, x: Array, kept: Array) -> Array:
        weights = self.weights(kept)
        scaled, root = np.empty(x.shape), np.sqrt(weights)
        for place, column in enumerate(x):
            scaled[place] = self.deviations(column, weights) * root
        return scaled @ scaled.T / max(weights.sum() - self._means(weights), 1)

    def _means(self, weights: Array) -> int:
        """The degrees of freedom that the groups' means take."""
        return (
            1 if self.groups is None else int(np.count_nonzero(np.bincount(self.groups, weights)))
        )


class WithinObservation(WithinGroups):
    """The mean over events of the covariance over the person's time, however that is split."""

    def __init__(self, events: Array, lengths: Array, groups: Array) -> None:
        """`events` has a total for each group: zero for one that is not analysed."""
        time = np.bincount(groups, lengths)
        super().__init__(lengths * (events / np.where(time > 0, time, 1))[groups], groups)

    def _means(self, weights: Array) -> int:
        return 0


class WithinRiskSets(Comparisons):
    """The mean over events of the covariance among those at risk, however follow-up is split."""

    def __init__(self, risk: RiskSets, counts: Array | None = None) -> None:
        self._risk, self.groups = risk, risk.strata
        self._counts = np.ones(len(risk.strata)) if counts is None else counts.astype(float)

    def weights(self, kept: Array | bool = True) -> Array:
        events, sizes = self._slots(kept)
        return self._counts * kept * self._risk.over_slots(events / sizes)

    def covariance(self, x: Array, kept: Array) -> Array:
        (events, sizes), weights = self._slots(kept), self.weights(kept)
        scaled, means = np.empty(x.shape), np.empty((len(x), len(sizes)))
        for place, column in enumerate(x):
            centred = self.deviations(column, weights)
            scaled[place] = centred * np.sqrt(weights)
            means[place] = self._risk.over_rows(centred * self._counts * kept) / sizes
        freedom = float(events @ (1 - 1 / sizes))
        return (scaled @ scaled.T - (means * events) @ means.T) / max(freedom, 0.5)

    def _slots(self, kept: Array | bool) -> tuple[Array, Array]:
        """The events and the number at risk at each event time. A lone person is no comparison."""
        risk = self._risk
        sizes = risk.over_rows(self._counts * kept)
        events = np.bincount(risk.event_slot, self._counts[risk.events])
        return events * (sizes > 1), np.maximum(sizes, 1)
