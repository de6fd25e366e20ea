"""The conditional likelihood of sets of about one size, padded to rectangles of the same width.

Give each member an independent chance p = expit(eta + shift) of being a case. The chance that
exactly the observed members are cases, given that d are, is the conditional likelihood whatever
the shift. Choosing the shift so that d cases are expected keeps P(d cases) far from underflow,
and a discrete Fourier inversion gives that probability and all its derivatives in closed form.
The work for a set of n grows as n^1.5, where the usual recurrence needs n^2.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from bayesepi.arrays import Array
from bayesepi.errors import ModelError
from bayesepi.likelihoods.base import Block, largest, quadratic_form, softplus, weighted_square
from bayesepi.likelihoods.patterns import distinct
from bayesepi.likelihoods.predictor import LinearPredictor


def frequencies(size: Array | int, cases: Array | int) -> Array:
    """How many frequencies a set needs, counting each conjugate pair once.

    The inversion also picks up totals that differ from d by a multiple of the period. There are
    none if the period exceeds the larger group; otherwise Bernstein's inequality puts their
    chance below exp(-45).
    """
    variance = cases * (size - cases) / size
    period = np.minimum(np.maximum(cases, size - cases) + 1, 17 + np.sqrt(225 + 90 * variance))
    return np.ceil(period).astype(int) // 2 + 1


class SubsetSum:
    """`eta` is members by sets, with -inf as padding. Each set has cases and controls."""

    def __init__(self, eta: Array, is_case: Array, frequency_count: int) -> None:
        cases = is_case.sum(axis=0)
        eta = eta + _shift(eta, cases)
        switch_odds = np.where(is_case, -eta, eta)
        switch = expit(switch_odds)
        angle = 2 * np.pi * np.arange(frequency_count) / (2 * frequency_count - 1)
        # Each member moves the total away from d with chance `switch`: up if a control, else down.
        turn = np.exp(1j * angle)[:, None, None]
        moved = switch * np.where(is_case, turn.conj(), turn)
        factor = moved + expit(-switch_odds)
        weight = factor.prod(axis=1)
        weight[1:] *= 2
        total = weight.real.sum(axis=0)
        #: The log-likelihood of each set.
        self.values = -softplus(switch_odds).sum(axis=0) - np.log(total / (2 * frequency_count - 1))
        #: Complex weights by frequency and set, whose real parts sum to one.
        self.weight = weight / total
        #: The complex counterpart of `switch`, by frequency, member and set.
        self.switch = moved / factor
        self.sign = np.where(is_case, -1.0, 1.0)

    def average(self, values: Array) -> Array:
        """Undo the transform of an array of frequencies by anything by sets."""
        return np.einsum("ks,kjs->js", self.weight, values).real

    def residuals(self) -> Array:
        """Observed minus expected case status: the gradient with respect to `eta`."""
        return -self.sign * self.average(self.switch)


def _shift(eta: Array, cases: Array) -> Array:
    """The shift at which each set expects its number of cases, to well within one."""
    ranked = -np.sort(-eta, axis=0)
    sets = np.arange(eta.shape[1])
    top = np.arange(len(eta))[:, None] < cases
    shift = -(ranked[cases - 1, sets] + ranked[cases, sets]) / 2
    # Balance the top members' shortfall against the others' excess. On the log scale the slope
    # stays between 1/2 and 2, so Newton's method needs no safeguard.
    for _ in range(30):
        switch = expit(np.where(top, -1.0, 1.0) * (ranked + shift))
        short, excess = (switch * top).sum(axis=0), (switch * ~top).sum(axis=0)
        if not (np.abs(short - excess) > 0.5).any():
            break
        short, excess, spread = short + 1e-300, excess + 1e-300, switch * (1 - switch) + 1e-300
        slope = (spread * top).sum(axis=0) / short + (spread * ~top).sum(axis=0) / excess
        shift += (np.log(short) - np.log(excess)) / slope
    return shift


def draw_cases(eta: Array, cases: Array, rng: np.random.Generator) -> Array:
    """Cases drawn from the conditional distribution, by redrawing until each set has its number."""
    if cases.max() == 1:
        noisy = eta + rng.gumbel(size=eta.shape)
        return np.arange(len(eta))[:, None] == noisy.argmax(axis=0)
    chance = expit(eta + _shift(eta, cases))
    drawn, left = np.zeros(eta.shape, dtype=bool), np.arange(len(cases))
    while left.size:
        drawn[:, left] = rng.random((len(eta), left.size)) < chance[:, left]
        left = left[drawn[:, left].sum(axis=0) != cases[left]]
    return drawn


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


@dataclass(slots=True)
class _Choice:
    odds: Array
    own_odds: Array | float
    total: Array
    weight: Array
    #: Each set's expected difference from its case, once it has been asked for.
    mean: Array | None = None


class OneCaseBlock(Block):
    """`predictor` is control minus case, as controls by sets, flattened. `padding` is 0 or -inf."""

    def __init__(self, predictor: LinearPredictor, padding: Array | None, counts: Array) -> None:
        self.predictor = predictor
        self.padding = padding
        self.counts = counts
        self.work = predictor.work
        self._flat = predictor.x
        self._shape = predictor.x.shape[1] // len(counts), len(counts)
        self._differences = predictor.x.reshape(predictor.terms, *self._shape)

    def evaluate(self, theta: Array) -> tuple[Array, Array, _Choice]:
        eta = self.predictor(theta).reshape(self._shape)
        if self.padding is not None:
            eta += self.padding
        if eta.max() < 300:
            own_odds, odds = 1.0, np.exp(eta, out=eta)
            total = odds.sum(axis=0)
            total += 1
            values = -np.log(total)
        else:
            top = np.maximum(eta.max(axis=0), 0)
            own_odds, odds = np.exp(-top), np.exp(eta - top)
            total = odds.sum(axis=0) + own_odds
            values = -np.log(total) - top
        weight = (odds * (self.counts / total)).ravel()
        return values, -self.predictor.gradient(weight), _Choice(odds, own_odds, total, weight)

    def information(self, state: _Choice) -> Array:
        between = weighted_square(self._mean(state), self.counts)
        return weighted_square(self._flat, state.weight) - between

    def information_slope(self, state: _Choice, covariance: Array) -> Array:
        mean = self._mean(state)
        centred = (self._differences - mean[:, None]).reshape(self._flat.shape)
        skew = state.weight * quadratic_form(centred, covariance)
        own = self.counts * state.own_odds / state.total * quadratic_form(mean, covariance)
        return centred @ skew - mean @ own

    def contrasts(self, direction: Array) -> Array:
        return -self._flat[:, largest(direction @ self._flat)].T

    def _mean(self, state: _Choice) -> Array:
        if state.mean is None:
            state.mean = np.einsum("pjs,js->ps", self._differences, state.odds) / state.total
        return state.mean


class ManyCaseBlock(Block):
    """`predictor` is members by sets, flattened.

    The derivatives are the cumulants of the sum of the terms over the cases.
    """

    def __init__(
        self,
        predictor: LinearPredictor,
        is_case: Array,
        present: Array,
        counts: Array,
        frequency_count: int,
    ) -> None:
        self.predictor, self.is_case, self.present = predictor, is_case, present
        self.counts = counts
        self.work = predictor.work + 10 * frequency_count * is_case.size
        self._frequency_count = frequency_count
        self._flat = predictor.x
        self.x = predictor.x.reshape(predictor.terms, *is_case.shape)

    def evaluate(self, theta: Array) -> tuple[Array, Array, SubsetSum]:
        eta = np.where(self.present, self.predictor(theta).reshape(self.present.shape), -np.inf)
        sums = SubsetSum(eta, self.is_case, self._frequency_count)
        return sums.values, self.predictor.gradient((sums.residuals() * self.counts).ravel()), sums

    def information(self, state: SubsetSum) -> Array:
        within = state.average(state.switch * (1 - state.switch)) * self.counts
        mean = self._centred_means(state).reshape(len(self.x), state.weight.size)
        between = (mean * (state.weight * self.counts).ravel()) @ mean.T
        return (self._flat * within.ravel()) @ self._flat.T + between.real

    def information_slope(self, state: SubsetSum, covariance: Array) -> Array:
        variance = state.switch * (1 - state.switch)
        mean = self._centred_means(state)
        pulled = np.tensordot(covariance, mean, 1)
        length = quadratic_form(self._flat, covariance).reshape(self.is_case.shape)
        overlap = (pulled.transpose(2, 1, 0) @ self.x.transpose(2, 0, 1)).transpose(1, 2, 0)
        by_member = state.average(
            variance * (state.sign * (1 - 2 * state.switch) * length + 2 * overlap)
        )
        by_frequency = (variance * length).sum(axis=1) + (pulled * mean).sum(axis=0)
        between = np.tensordot(mean, by_frequency * state.weight * self.counts, 2)
        return self._flat @ (by_member * self.counts).ravel() + between.real

    def contrasts(self, direction: Array) -> Array:
        eta, sets = np.tensordot(direction, self.x, 1), np.arange(len(self.counts))
        case = np.where(self.is_case, eta, np.inf).argmin(axis=0)
        control = np.where(self.present & ~self.is_case, eta, -np.inf).argmax(axis=0)
        differences = self.x[:, case, sets] - self.x[:, control, sets]
        return differences[:, largest(-direction @ differences)].T

    def _centred_means(self, state: SubsetSum) -> Array:
        """Terms by frequencies by sets."""
        signed = (self.x * state.sign).transpose(2, 0, 1)
        mean = (signed @ state.switch.transpose(2, 1, 0)).transpose(1, 2, 0)
        return mean - (mean * state.weight).real.sum(axis=1, keepdims=True)


class OffsetSets:
    """Sets whose rows each add an offset, looked up by `cell`, to their linear predictor."""

    def __init__(
        self,
        predictor: LinearPredictor,
        y: Array,
        cell: Array,
        layout: SetLayout,
        whole: Rectangle,
        label: Array,
    ) -> None:
        kept, self.pattern, self.counts = collapse(whole, label)
        self.sets = whole.sets
        self.predictor = predictor.take(kept.members)
        self.cell = cell[kept.members]
        self._is_case = y[kept.members] & kept.present
        self.padding = np.where(kept.present, 0, -np.inf)
        many = layout.cases[kept.sets].max() > 1
        self._frequency_count = layout.frequency_count(kept.sets) if many else None
        #: A kernel takes one case in each set, and keeps its members on the stack.
        self.suits_kernel = not many and len(self.cell) <= 200

    def evaluate(self, theta: Array, offset: Array) -> tuple[Array, Array]:
        """Each distinct set's log-likelihood, and its slope in each member's predictor."""
        eta = self.predictor(theta).reshape(self.cell.shape) + offset[self.cell] + self.padding
        if self._frequency_count is not None:
            sums = SubsetSum(eta, self._is_case, self._frequency_count)
            return sums.values, sums.residuals()
        eta -= eta.max(axis=0)
        odds = np.exp(eta)
        total = odds.sum(axis=0)
        return eta[0] - np.log(total), self._is_case - odds / total
