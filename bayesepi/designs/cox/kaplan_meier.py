"""The Kaplan-Meier curve, with delayed entry."""

from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.likelihoods.risk_sets import RiskSets


class KaplanMeier(NamedTuple):
    #: The times of events, and the chance of being free of the event just after each.
    times: Array
    survival: Array

    @classmethod
    def of(
        cls, stop: Array, event: Array, start: Array | None, weights: Array | None = None
    ) -> "KaplanMeier":
        if not event.any():
            return cls(np.empty(0), np.empty(0))
        risk = RiskSets(stop, event, start)
        weights = np.ones(len(stop)) if weights is None else weights
        hazard = np.bincount(risk.event_slot, weights[risk.events]) / risk.over_rows(weights)
        return cls(stop[risk.example], np.cumprod(np.maximum(1 - hazard, 0)))

    def at(self, times: Array) -> Array:
        return np.append(1, self.survival)[np.searchsorted(self.times, times * (1 + 1e-9), "right")]

    def before(self, times: Array) -> Array:
        return np.append(1, self.survival)[np.searchsorted(self.times, times * (1 - 1e-9))]


def numbers_at_risk(
    times: Array, stop: Array, start: Array | None, counts: Array | None = None
) -> Array:
    """At time zero, those are counted who enter then."""
    entered = 0.0 if start is None else start
    counts = np.ones(len(stop)) if counts is None else counts
    rows = (((entered < t) | (entered == 0)) & (t <= stop) for t in times)
    return np.array([counts[each].sum() for each in rows]).round().astype(int)
