"""Age groups and seasons, which change on known days."""

import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.errors import ModelError
from bayesepi.registers.clock import Clock, whole_days
from bayesepi.registers.timeline import Intervals, Timeline
from bayesepi.tables.names import as_list

_MONTHS = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_QUARTERS = (1, 4, 7, 10)
_MOST_CUTS = 1000


@dataclass
class TimeGroups:
    """A day plus its period's shift is in `groups[k]` once it has reached k of the `bounds`."""

    bounds: np.ndarray
    shifts: np.ndarray
    groups: np.ndarray
    labels: list[str]

    def of(self, intervals: Intervals) -> "pd.Categorical[str]":
        days = intervals.first + self.shifts[intervals.periods]
        codes = self.groups[np.searchsorted(self.bounds, days, "right")]
        return pd.Categorical.from_codes(codes, pd.Index(self.labels))


def age_groups(age_cuts: Any, clock: Clock, born: np.ndarray | None, size: int) -> TimeGroups:
    """With `born`, on the same scale as the times, the cuts are ages. Else they are times."""
    cuts = as_list(age_cuts)
    numeric = all(isinstance(cut, numbers.Real) for cut in cuts)
    if cuts and numeric and clock.dated and born is None:
        raise ModelError(
            "`age_cuts` are ages in days, but the times are dates. Name the column of birth dates "
            "as `birth`."
        )
    if not numeric and born is not None:
        raise ModelError(f"With `birth`, `age_cuts` must be ages in days, not {age_cuts!r}.")
    scale = Clock(None) if numeric else clock
    bounds = whole_days(scale.read(pd.Series(cuts, name="age_cuts", dtype=object)), "age_cuts")
    if len(cuts) > _MOST_CUTS or not np.isfinite(bounds).all() or (np.diff(bounds) <= 0).any():
        raise ModelError(
            f"`age_cuts` must be the first days of the later groups: at most {_MOST_CUTS:,}, each "
            "later than the one before."
        )
    labels = ["all"]
    if cuts:
        inner = [f"{scale.show(low)} to {scale.show(high - 1)}" for low, high in pairwise(bounds)]
        labels = [f"below {scale.show(bounds[0])}", *inner, f"{scale.show(bounds[-1])} and above"]
    shifts = np.zeros(size) if born is None else -born
    return TimeGroups(bounds, shifts, np.arange(len(labels), dtype="int16"), labels)


def seasons(season: bool | Sequence[int], timeline: Timeline, shifts: np.ndarray) -> TimeGroups:
    """`shifts` turn each period's days into days since 1970."""
    months = list(_QUARTERS) if season is True else as_list(season)
    if len(set(months)) < max(len(months), 2) or not all(month in range(1, 13) for month in months):
        raise ModelError(
            "`season` must be true, for the quarters of the year, or list the months in which "
            f"seasons begin, such as [3, 6, 9, 12], not {season!r}."
        )
    starts = np.sort(np.array(months, dtype="int64")) - 1
    reach = np.array([(timeline.first + shifts).min(), (timeline.last + shifts).max()])
    first, last = reach.astype("datetime64[D]").astype("datetime64[Y]").astype("int64")
    every = (12 * np.arange(first, last + 1)[:, None] + starts).ravel().astype("datetime64[M]")
    labels = [
        "-".join(dict.fromkeys([_MONTHS[start], _MONTHS[following - 1]]))
        for start, following in zip(starts, np.roll(starts, -1), strict=True)
    ]
    groups = (np.arange(len(every) + 1) - 1) % len(starts)
    bounds = every.astype("datetime64[D]").astype(float)
    return TimeGroups(bounds, shifts, groups.astype("int8"), labels)
