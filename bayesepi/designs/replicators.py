"""Simulating outcomes under each kind of likelihood, for predictive checks."""

from collections.abc import Callable, Sequence
from itertools import pairwise

import numpy as np
from scipy.special import expit

from bayesepi.arrays import Array
from bayesepi.likelihoods.cox_block import CoxBlock
from bayesepi.likelihoods.layout import SetLayout
from bayesepi.likelihoods.patterns import distinct, select
from bayesepi.likelihoods.subsets import draw_cases
from bayesepi.likelihoods.waiting_time import Window
from bayesepi.results.display import number
from bayesepi.results.durations import Durations
from bayesepi.results.study import Replicator

# As shares of the window: narrow at first, where the continuing users are.
_BIN_EDGES = np.array([0, 1, 2, 3, 4, 6, 9, 12]) / 12


def _exposed(column: Array, name: str) -> tuple[Array, str]:
    """The higher of two values, or else those above the median."""
    if len(np.unique(column)) <= 2:
        return column > column.min(), f"with {name}"
    middle = np.median(column)
    return (column > middle if middle < column.max() else column == middle), f"with high {name}"


def _quarters(column: Array, name: str) -> dict[str, Array]:
    edges = np.unique(np.quantile(column, [0.25, 0.5, 0.75], method="lower"))
    if len(np.unique(column)) <= 2:
        return {}
    group = np.searchsorted(edges, column)
    return {f"in quantile group {k + 1} of {name}": group == k for k in np.unique(group)}


def _counting(
    groups: dict[str, Array], who: str, y: Array, draw: Callable[..., Array]
) -> Replicator:
    kept = {f"{who} {label}".strip(): rows for label, rows in groups.items() if rows.any()}
    member = np.array(list(kept.values()), dtype=float)
    return Replicator(list(kept), member @ y, lambda theta, rng: member @ draw(theta, rng))


def for_sets(
    x: Array, y: Array, sets: Array, place: int, name: str, who: str = "cases"
) -> Replicator:
    """Every set keeps its members and its number of cases. `place` is the exposure's row of `x`."""
    layout = SetLayout(y, sets)
    rectangles = list(layout.rectangles(layout.fewer > 0))
    exposed, label = _exposed(x[place], name)
    # The total alone is fitted by construction; how it splits over kinds of set is the test.
    in_set = np.minimum(np.bincount(sets, exposed), 3)[sets]
    kinds = {k: exposed & (in_set == k) & (layout.fewer > 0)[sets] for k in (1, 2, 3)}
    varied = sum(rows.any() for rows in kinds.values()) > 1
    groups = {label: exposed, **_quarters(x[place], name)}
    groups |= {
        f"{label}, in sets with {k}{'+' * (k == 3)} exposed": rows
        for k, rows in kinds.items()
        if varied
    }

    def draw(theta: Array, rng: np.random.Generator) -> Array:
        eta, simulated = theta[: len(x)] @ x, y.copy()
        for numbers, members, present in rectangles:
            cases = draw_cases(np.where(present, eta[members], -np.inf), layout.cases[numbers], rng)
            simulated[members[present]] = cases[present]
        return simulated

    return _counting(groups, who, y, draw)


def for_rows(
    x: Array, y: Array, counts: Array | None, sets: Array | None, place: int, name: str
) -> Replicator:
    people = np.ones(len(y), dtype=int) if counts is None else counts.astype(int)
    exposed, label = _exposed(x[place], name)
    groups = {"": np.ones(len(y), dtype=bool), label: exposed, **_quarters(x[place], name)}

    def draw(theta: Array, rng: np.random.Generator) -> Array:
        eta = theta[: len(x)] @ x + (0 if sets is None else theta[len(x) :][sets])
        return rng.binomial(people, expit(eta))

    return _counting(groups, "cases", y * people, draw)


def for_risk_sets(block: CoxBlock, times: Array, exposure: Array, name: str) -> Replicator:
    """Who has each event, given who was at risk. A hazard ratio that drifts shows by quarter."""
    exposed, label = _exposed(exposure, name)
    event_times = times[block.events]
    edges = np.unique(np.quantile(event_times, [0.25, 0.5, 0.75, 1], method="lower"))
    quarter = np.searchsorted(edges, event_times)
    labels = [f"events {label}, quantile group {k + 1} of event times" for k in range(len(edges))]

    def simulate(theta: Array, rng: np.random.Generator) -> Array:
        eta = theta @ block.x
        hazard = np.exp(np.maximum(eta - eta.max(), -600))
        chance = block.over_rows(hazard * exposed) / block.over_rows(hazard)
        return np.bincount(quarter, rng.random(len(chance)) < chance, len(edges))

    return Replicator(labels, np.bincount(quarter, exposed[block.events], len(edges)), simulate)


def for_waiting_times(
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
        exposed, unexposed = _bin_chances(durations.window, predictors, edges)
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


def _bin_chances(window: Window, predictors: Array, edges: Array) -> tuple[Array, Array]:
    """The chance of each bin of waiting time jointly with being exposed, and unexposed."""
    gaps, share = predictors[1:], expit(predictors[0])
    areas = [np.exp(window.gaps.log_restricted_mean(np.log(edge), gaps)[0]) for edge in edges[1:]]
    covered = np.diff(areas, axis=0, prepend=0)
    even = (1 - share) / window.length
    continuing = share * np.exp(-window.log_area(gaps)[0])
    return covered * (continuing + even), (np.diff(edges)[:, None] - covered) * even
