"""From dispensings to waiting times: each person's first or last in a window."""

import datetime
import numbers
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.errors import DataError, ModelError, listing, require_count, warn
from bayesepi.seeds import generator
from bayesepi.tables.dates import as_moments
from bayesepi.tables.days import is_open_ended, local_days, refuse_dates_as_numbers
from bayesepi.tables.names import find_column
from bayesepi.tables.table import Table, require_frame
from bayesepi.times import rounding, whole_if_near

Moment = str | float | datetime.date | np.datetime64


class Timeframe(NamedTuple):
    """The window in days since 1970, where it is given as dates, or else in the data's own unit."""

    start: float
    end: float
    dates: bool

    @classmethod
    def of(cls, start: Moment, end: Moment) -> "Timeframe":
        numeric = [isinstance(edge, numbers.Real) for edge in (start, end)]
        if any(numeric) != all(numeric):
            raise ModelError("`start` and `end` must both be dates, or both be numbers.")
        edges = pd.Series([start, end], dtype=object)
        try:
            low, high = edges.astype(float) if all(numeric) else _days(edges, "start")
        except DataError:
            raise ModelError(
                f"`start` ({start!r}) and `end` ({end!r}) are not both unambiguous dates. Write "
                'them year first, as in "2020-02-01".'
            ) from None
        if all(numeric):
            remedy = (
                'Write `start` and `end` as in "2020-02-01", and read the file with `date_format` '
                '= "{pattern}".'
            )
            low, high = whole_if_near(np.array([low, high]))
            refuse_dates_as_numbers(np.array([low, high]), "start", remedy)
        elif is_open_ended(high, dated=True):
            raise ModelError(f"The window's `end` ({end}) is open-ended. Give a day in the data.")
        if not (np.isfinite(high - low) and high > low):
            raise ModelError(f"The window's `end` ({end}) must come after its `start` ({start}).")
        return cls(float(low), float(high), not all(numeric))

    @property
    def length(self) -> float:
        """A window of dates includes both its first and its last day."""
        return self.end - self.start + self.dates

    @property
    def in_words(self) -> str:
        return f"from {self.label(self.start)} to {self.label(self.end)}"

    def read(self, table: Table, name: str) -> Array:
        values = table[name]
        if self.dates and values.dtype.kind not in "fiub":
            return _days(values, name)
        if self.dates or values.dtype.kind == "M":
            given, held = ("dates", "numbers") if self.dates else ("numbers", "dates")
            raise DataError(
                f"`start` and `end` are {given}, but `{name}` holds {held}. Give the window as "
                f"{held}, or convert the column; be.read_table reads day numbers as dates if told "
                "how."
            )
        return table.times(name)

    def label(self, value: float) -> str | float:
        return str(np.datetime64(int(value), "D")) if self.dates else value


def _days(values: pd.Series, name: str) -> Array:
    if values.dtype.kind != "M":
        values = as_moments(values, name)
    remedy = 'Convert the column first, with .dt.tz_convert("Europe/Copenhagen") or the like.'
    return local_days(values, name, None, remedy)


def pick_waits(
    table: Table,
    date: str,
    person: str | None,
    covariates: list[str],
    timeframe: Timeframe,
    origins: Array,
    reverse: bool,
) -> tuple[Array, Array]:
    """The row of each waiting time, and the time. `origins`: samples by people, or just one."""
    times, span = table[date].to_numpy(), timeframe.end - timeframe.start
    people = np.arange(len(table)) if person is None else table.ids(person)[0]
    tie_break = [pd.factorize(table[name], sort=True)[0] for name in covariates]
    found = []
    for origin in origins:
        zero = origin[people] if len(origin) > 1 else origin
        waits = zero - times if reverse else times - zero
        if not timeframe.dates:
            for edge in (0, span):
                waits[np.abs(waits - edge) <= rounding(timeframe.start, timeframe.end)] = edge
        waits[~((waits >= 0) & (waits <= span))] = np.inf
        rows = _nearest(waits, people, tie_break)
        # A dispensing falls, on average, in the middle of its day.
        found.append((rows, waits[rows] + 0.5 * timeframe.dates))
    rows, waits = (np.concatenate(part) for part in zip(*found, strict=True))
    if not len(rows):
        first, last = timeframe.label(times.min()), timeframe.label(times.max())
        raise DataError(
            f"No dispensing falls in the window {timeframe.in_words}: `{date}` runs from {first} "
            f"to {last}. Check `start` and `end`."
        )
    _warn_if_unobserved(
        times, timeframe, timeframe.end if reverse else timeframe.start, date, later=reverse
    )
    if origins.size > 1:
        far = timeframe.start - span if reverse else timeframe.end + span
        _warn_if_unobserved(times, timeframe, far, date, later=not reverse)
    return rows, waits


def _nearest(waits: Array, people: Array, tie_break: list[Array]) -> Array:
    """The row of each person's shortest wait, unless that is infinite."""
    shortest = np.full(people.max() + 1, np.finfo(float).max)
    np.minimum.at(shortest, people, waits)
    best = np.flatnonzero(waits == shortest[people])
    if tie_break:
        # Same-day dispensings may differ, and the row order must not choose between them.
        best = best[np.lexsort([key[best] for key in tie_break[::-1]])]
    chosen = np.full(len(shortest), -1)
    np.maximum.at(chosen, people[best], np.arange(len(best)))
    return best[chosen[chosen >= 0]]


def index_times(
    index_dates: Any, person: str, ids: pd.Index, timeframe: Timeframe, random_seed: int | None
) -> Array:
    """Samples by people. NaN where a table gives a person fewer index dates than others."""
    if not isinstance(index_dates, pd.DataFrame):
        require_count("index_dates", index_dates)
        rng, shape = generator(random_seed), (index_dates, len(ids))
        if index_dates * len(ids) > 200_000_000:
            raise ModelError(
                "That many index dates would not fit in memory. Five to ten are enough."
            )
        if timeframe.dates:
            return rng.integers(int(timeframe.start), int(timeframe.end) + 1, shape).astype(float)
        return rng.uniform(timeframe.start, timeframe.end, shape)
    frame = require_frame(index_dates)
    given = Table(frame, [person, "index_date"])
    times, people = timeframe.read(given, "index_date"), ids.get_indexer(pd.Index(given[person]))
    inside = (times >= timeframe.start) & (times <= timeframe.end)
    if (bad := ~inside | given[person].isna().to_numpy()).any():
        raise DataError(
            f"In `index_dates`, {given.row(bad)} has no person, no date, or a date outside the "
            "window from `start` to `end`. Correct it or leave it out."
        )
    if lacking := ids[np.bincount(people[people >= 0], minlength=len(ids)) == 0].tolist():
        column = frame[find_column(person, frame.columns)]
        raise DataError(
            f"`index_dates` has no date for `{person}` {listing(lacking, quote='')}. Give everyone "
            f"one, with ids of the same type in both tables (here {ids.dtype} and {column.dtype})."
        )
    times, people = times[people >= 0], people[people >= 0]
    sample = pd.Series(people).groupby(people).cumcount().to_numpy()
    grid = np.full((sample.max() + 1, len(ids)), np.nan)
    grid[sample, people] = times
    return grid


def _warn_if_unobserved(
    times: Array, timeframe: Timeframe, edge: float, name: str, later: bool
) -> None:
    """Waiting times near `edge` carry the fit, so the data must reach it."""
    reached = times.max() if later else times.min()
    if is_open_ended(reached, timeframe.dates):
        reached = times[~is_open_ended(times, timeframe.dates)].max()
    short = edge - reached if later else reached - edge
    if short > max(0.05, 10 / len(times)) * timeframe.length:
        direction, which = ("up to", "last") if later else ("from", "first")
        warn(
            f"This analysis needs dispensings {direction} {timeframe.label(edge)}, but the {which} "
            f"`{name}` is {timeframe.label(float(reached))}. Time that the data do not cover looks "
            "like time without dispensings, and biases every estimate."
        )
