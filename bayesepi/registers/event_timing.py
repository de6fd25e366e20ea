"""When a case series' events fall, as counts from which its assumptions can be checked."""

import numpy as np

from bayesepi.registers.timeline import Timeline, ranges

_REACH = 180  # days


def events_since_exposure(
    timeline: Timeline,
    event_persons: np.ndarray,
    event_days: np.ndarray,
    persons: np.ndarray,
    starts: np.ndarray,
) -> dict[str, int | list[int]]:
    """For each day from `first` on, counted from an exposure's start: `events` and observed `days`.

    The events are in order of person and day. One counts for every exposure that it is near.
    """
    size, places = 2 * _REACH + 1, timeline.place(event_persons, event_days)
    low, high = (
        timeline.place(persons, starts - _REACH),
        timeline.place(persons, starts + _REACH + 1),
    )
    which, events = ranges(np.searchsorted(places, low), np.searchsorted(places, high))
    lags = (event_days[events] - starts[which] + _REACH).astype("int64")
    which, periods = ranges(
        np.searchsorted(timeline.ends, low, "right"), np.searchsorted(timeline.starts, high)
    )
    enter, leave = (
        np.bincount(np.clip(days - starts[which] + _REACH, 0, size).astype("int64"), None, size + 1)
        for days in (timeline.first[periods], timeline.last[periods] + 1)
    )
    return {
        "first": -_REACH,
        "events": np.bincount(lags, minlength=size).tolist(),
        "days": np.cumsum(enter - leave)[:size].tolist(),
    }


def events_before_exit(
    timeline: Timeline, persons: np.ndarray, days: np.ndarray
) -> dict[str, list[float]]:
    """For 0, 1, 2... days before exit: the `events`, and those `expected` if spread evenly."""
    periods = np.searchsorted(timeline.starts, timeline.place(persons, days), "right") - 1
    left = (timeline.last[periods] - days).astype("int64")
    lengths = (timeline.last - timeline.first + 1)[periods]
    reach = np.minimum(lengths, _REACH + 1).astype("int64")
    ending = np.bincount(reach - 1, 1 / lengths, _REACH + 1)
    return {
        "events": np.bincount(left[left <= _REACH], minlength=_REACH + 1).tolist(),
        "expected": np.cumsum(ending[::-1])[::-1].tolist(),
    }
