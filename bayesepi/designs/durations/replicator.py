"""Simulating waiting times, for predictive checks."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy.special import expit

from bayesepi.arrays import Array
from bayesepi.core.problem import Replicator
from bayesepi.designs.durations.predictions import Durations
from bayesepi.likelihoods.patterns import distinct, select
from bayesepi.likelihoods.waiting_time import Window
from bayesepi.tables.display import number

# As shares of the window: narrow at first, where the continuing users are.
_BIN_EDGES = np.array([0, 1, 2, 3, 4, 6, 9, 12]) / 12


def waiting_time_replicator(
    durations: Durations,
    times: Array,
    designs: Sequence[Array],
    groups: dict[str, Array],
    tilt: tuple[Array, Callable[[Array, Array], Array]] | None = None,
) -> Replicator:
    """`tilt` is each row's outcome data, and from those how much likelier exposure makes it."""
    places = np.round(_BIN_EDGES * (len(durations.edges) - 1)).astype(int)
    edges = durations.edges[np.unique(places)]
    extra = np.empty((0, len(times))) if tilt is None else tilt[0]
    member = np.array(list(groups.values()), dtype=float)
    example, pattern = distinct(*designs, member, extra)
    counts, kept = np.bincount(pattern), [select(design, example) for design in designs]
    member, extra = select(member, example), select(extra, example)

    def simulate(theta: Array, rng: np.random.Generator) -> Array:
        predictors = durations.predictors(theta[None], kept)[:, 0]
        last = durations.last_predictors(theta[None], kept)[:, 0]
        exposed, unexposed = _bin_chances(durations.window, predictors, last, edges)
        chances = np.nan_to_num(
            exposed * (1 if tilt is None else tilt[1](theta, extra)) + unexposed
        )
        chances = np.maximum(chances, 1e-300)
        return (member @ rng.multinomial(counts, (chances / chances.sum(axis=0)).T)).ravel()

    spans = [
        f"{number(low).removesuffix('.0')} to {number(high).removesuffix('.0')}"
        for low, high in pairwise(edges)
    ]
    labels = [f"{who}, {span} {durations.unit}" for who in groups for span in spans]
    observed = np.concatenate([np.histogram(times[rows], edges)[0] for rows in groups.values()])
    return Replicator(labels, observed, simulate)


def _bin_chances(
    window: Window, predictors: Array, last: Array, edges: Array
) -> tuple[Array, Array]:
    """The chance of each bin of waiting time jointly with being exposed, and unexposed."""

    def covered_by(gaps: Array) -> Array:
        areas = [window.gaps.log_restricted_mean(np.log(edge), gaps)[0] for edge in edges[1:]]
        return np.diff(np.exp(areas), axis=0, prepend=0)

    gaps, share = predictors[1:], expit(predictors[0])
    covered = covered_by(gaps)
    by_last = covered if np.array_equal(last, predictors) else covered_by(last[1:])
    even = (1 - share) / window.length
    continuing = share * np.exp(-window.log_area(gaps)[0])
    return covered * continuing + by_last * even, (np.diff(edges)[:, None] - by_last) * even
