"""Arranging sets of mixed sizes in rectangles, so that memory follows the number of rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.errors import ModelError
from bayesepi.likelihoods.patterns import distinct
from bayesepi.likelihoods.subsets import frequencies

#: Members times frequencies, over all sets with several cases and several controls.
MAX_EXACT_WORK = 30_000_000


class Rectangle(NamedTuple):
    sets: Array
    #: Row numbers as members by sets. A short set is padded with its first member.
    members: Array
    present: Array


class SetLayout:
    """Sets numbered from 0. Within each, the smaller of cases and controls comes first."""

    def __init__(self, y: Array, sets: Array) -> None:
        self.sizes = np.bincount(sets)
        self.cases = np.bincount(sets[y], minlength=len(self.sizes))
        self.fewer = np.minimum(self.cases, self.sizes - self.cases)
        self.led_by_control = self.fewer < self.cases
        self._order = np.argsort(2 * sets + (y == self.led_by_control[sets]), kind="stable")
        self._starts = np.cumsum(self.sizes) - self.sizes

    def rectangles(self, chosen: Array, label: Array | None = None) -> Iterator[Rectangle]:
        """The `chosen` sets in a few rectangles. `label` sorts the members after the first."""
        left = np.flatnonzero(chosen)
        while left.size:
            sizes = self.sizes[left]
            taken = sizes >= _narrowest_worth_padding(sizes)
            place = np.arange(sizes.max())[:, None]
            present = place < sizes[taken]
            members = self._order[self._starts[left[taken]] + place * present]
            if label is not None:
                rank = np.where(present, label[members], np.iinfo(np.intp).max)[1:]
                members[1:] = np.take_along_axis(members[1:], rank.argsort(axis=0), axis=0)
            yield Rectangle(left[taken], members, present)
            left = left[~taken]

    def frequency_count(self, sets: Array) -> int:
        return int(frequencies(self.sizes[sets], self.cases[sets]).max())


def collapse(whole: Rectangle, label: Array | None) -> tuple[Rectangle, Array, Array]:
    """One set of each pattern of labelled members, each set's pattern, and the patterns' counts."""
    if label is None:
        return whole, np.arange(len(whole.sets)), np.ones(len(whole.sets))
    example, pattern = distinct(np.where(whole.present, label[whole.members], -1))
    kept = Rectangle(whole.sets[example], whole.members[:, example], whole.present[:, example])
    return kept, pattern, np.bincount(pattern).astype(float)


def require_feasible_exact_work(sizes: Array, cases: Array) -> None:
    many = np.minimum(cases, sizes - cases) > 1
    work = int(sizes[many] @ frequencies(sizes[many], cases[many]))
    if work > MAX_EXACT_WORK:
        worst = np.argmax(sizes * many)
        raise ModelError(
            f"The exact likelihood needs {work:,} steps here, past the limit of "
            f"{MAX_EXACT_WORK:,}: the largest set has {cases[worst]:,} cases among "
            f'{sizes[worst]:,} rows. Use ties="efron" if cases are a small share of each set, '
            "or else Logistic with the strata as a term, which is accurate for sets so large."
        )


def _narrowest_worth_padding(sizes: Array) -> int:
    """Each rectangle has a fixed cost, so smaller sets join the widest until the waste is felt."""
    tally = np.bincount(sizes)[::-1]
    waste = np.cumsum(tally * np.arange(len(tally)))
    real = np.cumsum(tally) * (len(tally) - 1) - waste
    too_much = np.flatnonzero(waste > 1000 + 0.2 * real)
    return len(tally) - int(too_much[0]) if too_much.size else 0
