"""The permutational algorithm, which gives times to people so that a Cox model holds."""

from collections.abc import Iterator

import numpy as np

from bayesepi.simulation.simulators.cohorts import Exposure, FollowUp


def assign_events(
    rng: np.random.Generator, follow_up: FollowUp, log_hazard: Exposure
) -> Iterator[tuple[float, int, np.ndarray]]:
    """Yield, in time order, each event's time, its person, and the others then at risk.

    An event goes to someone at risk in proportion to their hazard, and a censoring to anyone.
    """
    times = np.sort(follow_up.exit[follow_up.event])
    entered = np.searchsorted(np.sort(follow_up.entry), times, side="right")
    left = np.searchsorted(np.sort(follow_up.exit[~follow_up.event]), times)
    joining, leaving = np.diff(entered, prepend=0), np.diff(left, prepend=0)
    # Those at risk are kept in random order, so censoring the last few censors at random.
    at_risk = np.arange(0)
    for time, total, joined, censored in zip(times, entered, joining, leaving, strict=True):
        if joined:
            at_risk = rng.permutation(np.append(at_risk, np.arange(total - joined, total)))
        at_risk = at_risk[: len(at_risk) - censored]
        predictor = log_hazard(at_risk, time)
        weights = np.exp(predictor - predictor.max()).cumsum()
        position = weights.searchsorted(rng.random() * weights[-1])
        case, at_risk[position] = at_risk[position], at_risk[-1]
        at_risk = at_risk[:-1]
        yield time, case, at_risk
