"""Checks of a register's whole calendar. Where it has a hole, having no record means nothing."""

from collections.abc import Callable

import numpy as np

from bayesepi.errors import count_of, listing, warn
from bayesepi.registers.clock import Clock
from bayesepi.registers.database import Database
from bayesepi.registers.spans import Spans
from bayesepi.registers.stretches import Calendar, Stretch

_SAMPLE = 2_000_000  # rows in which to look for repeats
_MOST_NAMED = 5


class Coverage:
    """`key` lists the columns in which a repeated record is the same."""

    def __init__(self, database: Database, clock: Clock, role: str, size: int, key: str) -> None:
        self.database, self.clock, self.role, self.size = database, clock, role, size
        self.key, self.step = key, self._step()
        self.day = (
            "time"
            if self.step == 1 and clock.dated
            else f"floor(time / {self.step!r}) * {self.step!r}"
        )
        counts = database.fetch(
            f"SELECT {self.day} AS day, count(*) FROM records WHERE isfinite(time) "
            "GROUP BY day ORDER BY day",
            "Checking the calendar",
        )
        times, rows = (column.to_numpy() for column in counts.columns)
        self.calendar = Calendar(times, rows, clock.dated, self.step) if len(times) else None

    def _step(self) -> float:
        """A day, or for decimal times a power of two that cuts them into a few thousand steps."""
        if self.clock.dated:
            return 1.0
        query = (
            "SELECT time FROM records WHERE isfinite(time) USING SAMPLE 10000 ROWS (reservoir, 1)"
        )
        times = self.database.fetch(query, "Checking the calendar")[0].to_numpy()
        width = np.ptp(np.quantile(times, [0.05, 0.95])) if len(times) else 0
        step = float(2 ** np.floor(np.log2(width / 4000))) if width else 2.0**-20
        return max(step, 1.0) if (times % 1 == 0).all() else step

    def check(self, spans: Spans | None, identified: bool) -> None:
        """Warn of faults, and of holes that the spans touch. No spans: all time is used.

        `identified` says that the key tells any two true records apart.
        """
        if (calendar := self.calendar) is None:
            return
        self._warn_of_strays(calendar)
        self._warn_of_repeats(identified)
        if spans is not None:
            self._warn_of_ends(calendar, spans.after, spans.until)
        warn_of_holes(calendar, self.clock, self.role, spans, self._has_more)

    def _period(self, first: float, last: float) -> str:
        return f"from {self.clock.show(first)} to {self.clock.show(last)}"

    def _warn_of_strays(self, calendar: Calendar) -> None:
        if calendar.stray_rows:
            shown = " and ".join(dict.fromkeys(map(self.clock.show, calendar.strays[[0, -1]])))
            warn(
                f"The {self.role} run {self._period(calendar.first, calendar.last)}, but for "
                f"{count_of(calendar.stray_rows, 'row')} dated far outside that, such as {shown}. "
                "Such a date often stands for an unknown one. Correct it, or make it missing."
            )

    def _warn_of_ends(self, calendar: Calendar, after: np.ndarray, until: np.ndarray) -> None:
        first, last = calendar.first, calendar.last
        # A sparse register's first and last records say little about what it covers, nor do those
        # of a seasonal one, or of one that dates everything on the first of the month.
        slack = max(50 * (last - first) / self.size, 7 * self.clock.dated, calendar.usual_gap())
        early = np.isfinite(after) & (after < first - slack)
        outside = early | (np.isfinite(until) & (until > last + slack))
        if self.size > 50 and outside.any():
            warn(
                f"The {self.role} run {self._period(first, last)}, but the time searched goes "
                f"beyond that for {count_of(int(outside.sum()), 'row')}, and counts as having "
                "none. If the register does not cover that time, limit the study to the time that "
                "it does."
            )

    def _has_more(self, side: Stretch, stretch: Stretch) -> bool:
        """Whether many people account for the difference, and not a few with many records each."""
        scale = float((stretch.end - stretch.first) / (side.end - side.first))
        beside, within = (
            f"({self.day} >= {float(first)!r} AND {self.day} < {float(end)!r})"
            for first, end in (side, stretch)
        )
        found = self.database.fetch(
            "SELECT sum(more) / sqrt(sum(more * more)) FROM (SELECT "
            f"count(*) FILTER {beside} * {scale!r}::DOUBLE - count(*) FILTER {within} AS more "
            f"FROM records WHERE {beside} OR {within} GROUP BY person)",
            "Checking the calendar",
        )
        return bool((found[0][0].as_py() or 0) > 3.5)

    def _warn_of_repeats(self, identified: bool) -> None:
        """A period delivered twice shows as a run of days on which every record is repeated."""
        counts = self.database.fetch(
            f"SELECT day, count(*), count(*) FILTER (copies > 1) FROM (SELECT {self.day} AS day, "
            "count(*) AS copies FROM records WHERE isfinite(time) AND "
            f"hash(person) % {1 + self.size // _SAMPLE} = 0 GROUP BY {self.key}) "
            "GROUP BY day ORDER BY day",
            "Looking for repeats",
        )
        days, records, repeated = (column.to_numpy() for column in counts.columns)
        twice = repeated >= 0.9 * records
        if twice.all():
            chance = 0.5 if identified else 1.0
        else:
            chance = max(repeated[~twice].sum() / records[~twice].sum(), 0.3)
            chance = max(chance, 0 if identified else repeated.sum() / records.sum())
        edges = np.flatnonzero(np.diff(twice, prepend=False, append=False)).reshape(-1, 2)
        runs = [
            (days[low], days[high - 1])
            for low, high in edges
            if high - low > 2
            and repeated[low:high].sum() * np.log(chance) < np.log(1e-6 / len(days))
        ]
        if runs:
            periods = [self._period(*run) for run in runs]
            periods = periods if len(runs) < 4 else [self._period(runs[0][0], runs[-1][1])]
            warn(
                f"The {self.role} hold every record more than once {' and '.join(periods)}, as if "
                "that period had been delivered twice. Counts and amounts are then too high. "
                "Remove the repeated file or rows."
            )


def warn_of_holes(
    calendar: Calendar,
    clock: Clock,
    role: str,
    spans: Spans | None,
    has_more: Callable[[Stretch, Stretch], bool] = lambda side, stretch: True,
) -> None:
    """`has_more` confirms a difference in rows, where one person may have many."""
    touched = 0
    for stretch, expected in calendar.thin_stretches():
        last, reach = stretch.end - calendar.step, ""
        if spans is not None:
            if not (rows := int(((spans.after < last) & (spans.until >= stretch.first)).sum())):
                continue
            reach = f" The time searched touches that stretch for {count_of(rows, 'row')}."
        if (touched := touched + 1) > _MOST_NAMED:
            return
        if all(has_more(side, stretch) for side in calendar.neighbours(stretch)):
            found = int(calendar.count(*stretch))
            years = _whole_years(stretch) if clock.dated else ""
            warn(
                f"The {role} have {f'only {found:,}' if found else 'no'} rows from "
                f"{clock.show(stretch.first)} to {clock.show(last)}{years}, where the times around "
                f"it suggest {expected:,.0f} or more.{reach} Records that are missing count as "
                "none. Check that every file was delivered and read, or leave that time out of "
                "the study."
            )


def _whole_years(stretch: Stretch) -> str:
    edges = np.array([stretch.first - 32, stretch.end + 31]).astype("datetime64[D]")
    first, end = edges.astype("datetime64[Y]").astype("int64") + 1970
    years = range(first + 1, end)
    return f" (the year{'s' * (len(years) > 1)} {listing(years, quote='')})" if years else ""
