"""Cox's partial likelihood with Efron's or Breslow's rule for ties."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.likelihoods.base import largest
from bayesepi.likelihoods.blocks import Block, quadratic_form, weighted_square
from bayesepi.likelihoods.risk_sets import RiskSets


class _Hazards(NamedTuple):
    hazard: Array
    #: The denominator of each event's factor in the likelihood.
    total: Array
    #: The number of events that each row was expected to have.
    expected: Array


class CoxBlock(Block):
    """Its pieces are the strata. `slots` limits it to some of the event times."""

    def __init__(self, x: Array, risk: RiskSets, efron: bool, slots: Array | None = None) -> None:
        self.x, self.risk = x, risk
        self.counts = np.ones(risk.strata.max() + 1)
        self.work = x.size + 10 * x.shape[1]
        order = np.argsort(risk.event_slot) if risk.tied.max() > 1 else None
        events = risk.example if order is None else risk.events[order]
        #: The rows of the events, in order of their slots.
        self.events = events if slots is None else events[slots[risk.last[events]]]
        self._slot = risk.last[self.events]
        self._observed = np.zeros(x.shape[1])
        self._observed[self.events] = 1
        # Under Efron's rule the k-th of d tied events sees k/d of their hazard removed.
        place = np.arange(len(self._slot)) - np.searchsorted(self._slot, self._slot)
        self._removed = place / risk.tied[self._slot] if efron and place.any() else None

    def evaluate(self, theta: Array) -> tuple[Array, Array, _Hazards]:
        eta = theta @ self.x
        eta -= eta.max()
        hazard = np.exp(eta)
        total = self.over_rows(hazard)
        if not total.min(initial=1) > 1e-280:
            state = _Hazards(hazard, np.ones_like(total), np.zeros_like(hazard))
            return np.full(len(self.counts), -np.inf), np.zeros_like(theta), state
        expected = hazard * self._over_events(1 / total)
        factors = eta[self.events] - np.log(total)
        if len(self.counts) == 1:
            values = factors.sum(keepdims=True)
        else:
            values = np.bincount(self.risk.slot_stratum[self._slot], factors, len(self.counts))
        return values, self.x @ (self._observed - expected), _Hazards(hazard, total, expected)

    def information(self, state: _Hazards) -> Array:
        # The sum of mean times mean over events, by slot: whole days have far fewer of those.
        size = self.risk.over_rows(state.hazard) + 1e-300
        whole = np.array([self.risk.over_rows(state.hazard * term) for term in self.x]) / size
        weight = (size[self._slot] / state.total) ** 2
        between = weighted_square(whole, self._by_slot(weight))
        if self._removed is not None:
            hazard = state.hazard[self.events]
            own = np.array([self._by_slot(hazard * term) for term in self._event_x]) / size
            cross = (whole * self._by_slot(weight * self._removed)) @ own.T
            between += (
                weighted_square(own, self._by_slot(weight * self._removed**2)) - cross - cross.T
            )
        return weighted_square(self.x, state.expected) - between

    def information_slope(self, state: _Hazards, covariance: Array) -> Array:
        mean, length = self._means(state), quadratic_form(self.x, covariance)
        overlap = (self.x * self._expected(state, covariance @ mean)).sum(axis=0)
        mean_length = self.over_rows(state.hazard * length) / state.total
        by_event = 2 * quadratic_form(mean, covariance) - mean_length
        return self.x @ (state.expected * length - 2 * overlap) + mean @ by_event

    def scores(self, theta: Array) -> Array:
        """Each row's share of the gradient (its score residual), as terms by rows."""
        state = self.evaluate(theta)[2]
        mean = self._means(state)
        scores = self.x * (self._observed - state.expected) + self._expected(state, mean)
        for score, term in zip(scores, mean, strict=True):
            score[self.events] -= self._by_slot(term)[self._slot] / self.risk.tied[self._slot]
        return scores

    def contrasts(self, direction: Array) -> Array:
        eta = direction @ self.x
        ranked = self.events[np.argsort(eta[self.events])]
        lowest = np.full(len(self.risk.tied), np.inf)
        np.minimum.at(lowest, self.risk.last[ranked], np.arange(len(ranked)))
        rival = self.risk.over_slots(lowest, np.minimum, np.inf)
        rows = np.flatnonzero(np.isfinite(rival))
        cases = ranked[rival[rows].astype(np.intp)]
        worst = largest(eta[rows] - eta[cases])
        return (self.x[:, cases[worst]] - self.x[:, rows[worst]]).T

    def over_rows(self, values: Array) -> Array:
        """For each event, the sum of the rows' values over its risk set."""
        sums = self.risk.over_rows(values)
        if not len(sums) == len(self._slot) == len(self.risk.events):
            sums = sums[self._slot]
        if self._removed is not None:
            sums -= self._removed * self._by_slot(values[self.events])[self._slot]
        return sums

    @cached_property
    def _event_x(self) -> Array:
        return self.x.take(self.events, axis=1)

    def _over_events(self, values: Array) -> Array:
        """The transpose of `over_rows`."""
        sums = self.risk.over_slots(self._by_slot(values))
        if self._removed is not None:
            sums[self.events] -= self._by_slot(self._removed * values)[self._slot]
        return sums

    def _by_slot(self, values: Array) -> Array:
        return np.bincount(self._slot, values, len(self.risk.tied))

    def _means(self, state: _Hazards) -> Array:
        mean = np.empty((len(self.x), len(self.events)))
        for term, out in zip(self.x, mean, strict=True):
            np.divide(self.over_rows(state.hazard * term), state.total, out=out)
        return mean

    def _expected(self, state: _Hazards, by_event: Array) -> Array:
        """Sum each term of `by_event` over a row's risk sets, weighted by its chance in each."""
        return np.array([state.hazard * self._over_events(row / state.total) for row in by_event])
