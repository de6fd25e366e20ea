"""The follow-up times and exposure histories of the cohorts of Cheung et al."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The exposure of some people (by position) at one time.
Exposure = Callable[[np.ndarray, float], np.ndarray]

_DECADES = 7  # Everyone has left by the age of 70.


class FollowUp(NamedTuple):
    entry: np.ndarray
    exit: np.ndarray
    event: np.ndarray


def fixed_follow_up(
    rng: np.random.Generator, size: int, scale: float = 7e-8, shape: float = 0.2138
) -> FollowUp:
    """Gompertz ages at the event, followed from birth."""
    onset = np.log1p(rng.exponential(size=size) * shape / scale) / shape
    leaves = rng.uniform(35, 69.5, size)
    return FollowUp(np.zeros(size), np.minimum(onset, leaves), onset <= leaves)


def dynamic_follow_up(rng: np.random.Generator, size: int, shape: float) -> FollowUp:
    """Weibull times from entry, in a population that people join and leave over two years."""
    entry = np.where(rng.random(size) < 0.2, rng.random(size), 0)
    onset = entry + (rng.exponential(size=size) / 0.5) ** (1 / shape)
    leaves = np.where(rng.random(size) < 0.5, rng.uniform(1, 2, size), 2)
    return FollowUp(entry, np.minimum(onset, leaves), onset <= leaves)


def falling(rng: np.random.Generator, changes: np.ndarray) -> np.ndarray:
    """Each decade's intensity over the first; `changes[decade, person]` marks later birthdays."""
    return np.exp(-(rng.normal(0.1, 0.075, changes.shape) * changes).cumsum(axis=0))


def rising(rng: np.random.Generator, changes: np.ndarray) -> np.ndarray:
    # The published rise is ambiguous. Compounding it gives far too small an RMSE, so each
    # decade's rise is taken from the starting intensity.
    return 1 + rng.normal(0.4, 0.085, changes.shape) * changes


def cumulative_exposure(
    rng: np.random.Generator,
    size: int,
    pattern: Callable[[np.random.Generator, np.ndarray], np.ndarray] = falling,
) -> Exposure:
    """Hundreds of intensity-years, with an intensity that changes at each tenth birthday."""
    first_age = rng.lognormal(2.75, 0.25, size)
    birthdays = 10.0 * np.arange(_DECADES)[:, None]
    intensity = rng.lognormal(3.06, 0.56, size) * pattern(rng, birthdays > first_age) / 100
    begins = np.maximum(birthdays, first_age)
    gained = intensity * np.maximum(birthdays + 10 - begins, 0)
    # Within a decade exposure is a line in age, and below zero only before the first exposure.
    at_birth = gained.cumsum(axis=0) - gained - intensity * begins

    def exposure(people: np.ndarray, age: float) -> np.ndarray:
        decade = int(age // 10)
        return np.maximum(at_birth[decade][people] + intensity[decade][people] * age, 0)

    return exposure


def switching_exposure(rng: np.random.Generator, size: int) -> Exposure:
    """Two people in three become exposed, at a uniform time, and stay so."""
    switch = np.where(rng.random(size) < 2 / 3, rng.uniform(0, 2, size), np.inf)
    return lambda people, time: (switch[people] <= time).astype(float)
