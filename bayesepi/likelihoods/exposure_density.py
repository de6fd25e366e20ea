"""The density of a waiting time jointly with being exposed, and with being unexposed.

`part` describes the gaps between dispensings, and `last` the time that a last dispensing covers.
They are one object where that is a whole gap.
"""

from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.likelihoods.waiting_time import Parts, Window

#: A last dispensing that covers nothing is taken to cover this share of a gap, which has a log.
LEAST_COVER = 1e-7


class Exposure(NamedTuple):
    """The two densities are on the log scale."""

    exposed: Array
    unexposed: Array
    #: Among the exposed, the share who are continuing treatment.
    continuing: Array


def exposure(window: Window, part: Parts, last: Parts | None = None) -> Exposure:
    last = part if last is None else last
    even = part.stopping - window.log_length
    exposed, continuing = either(part.continuing + part.survival - part.area, even + last.survival)
    return Exposure(exposed, np.log(1e-300 - np.expm1(last.survival)) + even, continuing)


def stopped_but_covered(window: Window, last: Parts) -> Array:
    """The share of all users who are exposed through a last dispensing."""
    return np.exp(last.stopping + last.area - window.log_length)


def either(first: Array, second: Array) -> tuple[Array, Array]:
    """The log of the sum of two densities, and the first one's share of it."""
    top = np.maximum(first, second)
    own = np.exp(first - top)
    total = own + np.exp(second - top)
    return top + np.log(total), own / total
