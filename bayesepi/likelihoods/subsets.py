"""Sums over all the ways to choose d cases from a set, without listing them.

Give each member an independent chance p = expit(eta + shift) of being a case. The chance that
exactly the observed members are cases, given that d are, is the conditional likelihood whatever
the shift. Choosing the shift so that d cases are expected keeps P(d cases) far from underflow,
and a discrete Fourier inversion gives that probability and all its derivatives in closed form.
The work for a set of n grows as n^1.5, where the usual recurrence needs n^2.
"""

import numpy as np
from scipy.special import expit

from bayesepi.arrays import Array
from bayesepi.likelihoods.base import softplus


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
