"""Who is at risk at each event time, and sums over them in n log n."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.times import time_ranks


class _Runs(NamedTuple):
    """Rows whose spans each reach from one cell to the start (or end) of its block of `width`."""

    rows: Array | slice
    cell: Array
    offset: int
    width: int
    length: int
    from_start: bool


class RiskSets:
    """A slot is an event time in a stratum. A row is at risk when start < t <= stop.

    Each row is at risk in consecutive slots. Its span is cut into at most two runs that touch the
    edge of a block, so every sum is a cumulative sum within blocks. Nothing is ever subtracted,
    so precision holds however unequal the hazards are.
    """

    def __init__(
        self, stop: Array, event: Array, start: Array | None = None, strata: Array | None = None
    ) -> None:
        count = len(stop)
        key = time_ranks(stop if start is None else np.concatenate([stop, start]))
        self.strata = np.zeros(count, dtype=np.intp) if strata is None else strata
        if strata is not None:
            both = strata if start is None else np.tile(strata, 2)
            key = np.unique(both * (key.max() + 1) + key, return_inverse=True)[1]
        self.events = np.flatnonzero(event)
        is_slot = np.zeros(key.max() + 1, dtype=bool)
        is_slot[key[self.events]] = True
        slots_through = is_slot.cumsum()[key]

        self.last = slots_through[:count] - 1
        self.event_slot = self.last[self.events]
        #: The number of events in each slot.
        self.tied = np.bincount(self.event_slot)
        #: One event row of each slot.
        self.example = np.empty(len(self.tied), dtype=np.intp)
        self.example[self.event_slot] = self.events
        self.slot_stratum = self.strata[self.example]
        self._slots_in = np.bincount(self.slot_stratum, minlength=self.strata.max() + 1)
        self._first_in = self._slots_in.cumsum() - self._slots_in
        self.first = self._first_in[self.strata] if start is None else slots_through[count:]
        self.at_risk = self.first <= self.last

    @cached_property
    def sizes(self) -> Array:
        """The number at risk in each slot."""
        edges = len(self.tied) + 1
        first, beyond = self.first[self.at_risk], self.last[self.at_risk] + 1
        change = np.bincount(first, minlength=edges) - np.bincount(beyond, minlength=edges)
        return change.cumsum()[:-1]

    def members(self, chosen: Array) -> tuple[Array, Array, Array]:
        """List the `chosen` slots as sets: each member's row, its set, and whether it is a case."""
        before = np.concatenate([[0], chosen.cumsum()])
        first = before[self.first]
        spans = np.maximum(before[self.last + 1] - first, 0)
        rows = np.repeat(np.arange(len(spans)), spans)
        sets = np.arange(len(rows)) - np.repeat(spans.cumsum() - spans - first, spans)
        own_slot = np.full(len(spans), -1)
        own_slot[self.events] = self.event_slot
        return rows, sets, own_slot[rows] == np.flatnonzero(chosen)[sets]

    def over_rows(self, values: Array) -> Array:
        """For each slot, the sum of the rows' values over those at risk."""
        cell_of_slot, cells, all_runs = self._plan
        total = np.zeros(cells)
        for runs in all_runs:
            bins = np.bincount(runs.cell, values[runs.rows], runs.length).reshape(-1, runs.width)
            view = bins[:, ::-1] if runs.from_start else bins
            np.cumsum(view, axis=1, out=view)
            total[runs.offset : runs.offset + runs.length] += bins.ravel()
        return total[cell_of_slot]

    def over_slots(self, values: Array, combine: np.ufunc = np.add, empty: float = 0.0) -> Array:
        """For each row, the slots' values combined over those in which it is at risk."""
        cell_of_slot, cells, all_runs = self._plan
        spread = np.full(cells, empty)
        spread[cell_of_slot] = values
        total = np.full(len(self.last), empty)
        for runs in all_runs:
            bins = spread[runs.offset : runs.offset + runs.length].reshape(-1, runs.width).copy()
            view = bins if runs.from_start else bins[:, ::-1]
            combine.accumulate(view, axis=1, out=view)
            if isinstance(runs.rows, slice):
                return bins.ravel()[runs.cell]
            total[runs.rows] = combine(total[runs.rows], bins.ravel()[runs.cell])
        return total

    @cached_property
    def _plan(self) -> tuple[Array | slice, int, list[_Runs]]:
        if not self.first.any():
            # One stratum and no late entry: a single block. Its spare first cell takes the rows
            # that leave before any event.
            cells = len(self.tied) + 1
            return slice(1, None), cells, [_Runs(slice(None), self.last + 1, 0, cells, cells, True)]
        # Strata take blocks whose widths are powers of two, widest first, so that all align.
        stratum_level = _bits(np.maximum(self._slots_in - 1, 0))
        width = np.where(self._slots_in > 0, 1 << stratum_level, 0)
        order = np.argsort(-width, kind="stable")
        origin = np.empty_like(width)
        origin[order] = width[order].cumsum() - width[order]
        shift = origin - self._first_in
        rows = np.flatnonzero(self.at_risk)
        strata = self.strata[rows]
        low, high = self.first[rows] + shift[strata], self.last[rows] + shift[strata]
        whole = low == origin[strata]
        # At this level the two ends lie in neighbouring blocks, or are one and the same cell.
        split_level = np.minimum(np.maximum(_bits(low ^ high) - 1, 0), _bits(high - low))
        level = np.where(whole, stratum_level[strata], split_level)
        two = ~whole & (low < high)
        runs = _group(rows, high, level, True) + _group(rows[two], low[two], level[two], False)
        return np.arange(len(self.tied)) + shift[self.slot_stratum], int(width.sum()), runs


def _bits(values: Array) -> Array:
    return np.frexp(values)[1].astype(np.intp)


def _group(rows: Array, cell: Array, level: Array, from_start: bool) -> list[_Runs]:
    runs = []
    for bits in np.flatnonzero(np.bincount(level)).tolist():
        taken = level == bits
        offset = int(cell[taken].min()) >> bits << bits
        length = ((int(cell[taken].max()) >> bits) + 1 << bits) - offset
        runs.append(_Runs(rows[taken], cell[taken] - offset, offset, 1 << bits, length, from_start))
    return runs
