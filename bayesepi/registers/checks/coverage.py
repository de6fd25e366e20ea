"""Checks of a register's whole calendar. Where it has a hole, having no record means nothing."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from bayesepi.errors import count_of, listing, warn
from bayesepi.registers.clock import Clock, Spans

_YEAR = 365.25
_THIN = 0.62  # of the least that a comparable stretch has
_MOST_STRETCHES = 400  # A longer calendar is cut into years.


class Stretch(NamedTuple):
    """The times from `first` up to, but not including, `end`."""

    first: float
    end: float


class Calendar:
    """`times` rise, and each has so many `rows`. Days of dates are `dated`."""

    def __init__(self, times: np.ndarray, rows: np.ndarray, dated: bool, step: float) -> None:
        self.dated, self.step = dated, step
        core = _core(times, rows, dated)
        outside = np.ones(len(times), dtype=bool)
        outside[core] = False
        #: Times far from all the others, and how many rows have them.
        self.strays, self.stray_rows = times[outside], int(rows[outside].sum())
        self.times, self.totals = times[core], np.append(0, np.cumsum(rows[core]))
        self.first, self.last = float(self.times[0]), float(self.times[-1])
        self.end = self.last + step

    def count(self, first: np.ndarray | float, end: np.ndarray | float) -> np.ndarray:
        low, high = (np.searchsorted(self.times, edge) for edge in (first, end))
        return np.asarray(self.totals[high] - self.totals[low], dtype=float)

    def usual_gap(self) -> float:
        """The longest time without a record that comes again and again, as each summer may."""
        gaps = np.sort(np.diff(self.times))
        return float(gaps[-2]) * 1.1 if len(gaps) > 1 and gaps[-1] < _YEAR else 0.0

    def thin_stretches(self) -> Iterator[tuple[Stretch, float]]:
        """Stretches with far fewer rows than those before, after and in other years.

        They do not overlap, the clearest come first, and each comes with the count expected.
        """
        first, end = self._candidates()
        found, expected = self.count(first, end), self._expected(first, end)
        with np.errstate(invalid="ignore", divide="ignore"):
            # The deviance, which is largest where a stretch holds the whole fault and no more.
            score = expected - found + found * np.log(np.maximum(found, 1e-9) / expected)
            clear = (found < _THIN * expected) & (expected - found > 4 * np.sqrt(expected + found))
        score[found == 0] += score[clear].max(initial=0)  # An empty stretch has the surest bounds.
        while clear.any():
            best = np.flatnonzero(clear)[np.argmax(score[clear])]
            yield Stretch(first[best], end[best]), float(expected[best])
            clear &= (end <= first[best]) | (first >= end[best])

    def neighbours(self, stretch: Stretch) -> list[Stretch]:
        """The stretches before and after, of the same length as far as the register goes."""
        length = stretch.end - stretch.first
        before = Stretch(max(stretch.first - length, self.first), stretch.first)
        after = Stretch(stretch.end, min(stretch.end + length, self.end))
        return [side for side in (before, after) if side.end > side.first]

    def _candidates(self) -> tuple[np.ndarray, np.ndarray]:
        """Every run of whole months, and every unusually long run of days without a record."""
        gaps = np.diff(self.times)
        usual = np.quantile(gaps, 0.9) if len(gaps) else np.inf
        edges = self._edges()
        first, end = (edges[side] for side in np.triu_indices(len(edges), 1))
        long = (end - first >= max(4 * usual, 14 * self.dated)) & (
            end - first < 0.7 * (self.end - self.first)
        )
        empty = np.flatnonzero(gaps > max(1.5 * usual, 14 * self.step))
        return (
            np.concatenate([first[long], self.times[empty] + self.step]),
            np.concatenate([end[long], self.times[empty + 1]]),
        )

    def _edges(self) -> np.ndarray:
        if not self.dated:
            return np.linspace(self.first, self.end, 121)
        unit = "M" if self.end - self.first < 30 * _MOST_STRETCHES else "Y"
        ends = (
            np.array([self.first, self.last]).astype("datetime64[D]").astype(f"datetime64[{unit}]")
        )
        inner = np.arange(*ends.astype("int64") + 1).astype(ends.dtype)
        inner = inner.astype("datetime64[D]").astype(float)
        return np.concatenate([[self.first], inner, [self.end]])

    def _like(self, first: np.ndarray, end: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """The count in the shifted stretch, scaled up if only some of it is in the register."""
        low, high = (np.clip(edge + shift, self.first, self.end) for edge in (first, end))
        enough = high - low >= np.minimum(end - first, 0.9 * _YEAR) * 0.999
        return np.where(enough, self.count(low, high) * (end - first), np.nan) / np.where(
            enough, high - low, 1
        )

    def _expected(self, first: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The least of the comparable counts, so that neither a trend nor a season looks thin."""
        length = end - first
        years = np.round(np.ceil(length / (_YEAR + 1)) * _YEAR)
        before, after = self._like(first, end, -length), self._like(first, end, length)
        # Times that are numbers may be days too, and a shift beyond their range does no harm.
        # Seasons and holidays move by a few days from one year to the next.
        inner = first + 3 * self.dated, end - 3 * self.dated
        seasonal = np.fmin(self._like(*inner, -years), self._like(*inner, years))
        seasonal *= length / (inner[1] - inner[0])
        expected = np.fmin(np.fmin(before, after), seasonal)
        # With nothing to compare on one side, or in another year, the fall must be sudden too.
        sure = np.isfinite(before + after + seasonal)
        return np.where(sure | self._is_sudden(first, end), expected, np.nan)

    def _is_sudden(self, first: np.ndarray, end: np.ndarray) -> np.ndarray:
        width = np.minimum(31 if self.dated else (self.end - self.first) / 120, end - first)
        sudden = np.ones(len(first), dtype=bool)
        for edge, inward in ((first, width), (end, -width)):
            inside, outside, beyond = (
                self.count(*np.sort([edge + near * inward, edge + (near - 1) * inward], axis=0))
                for near in (1, 0, -1)
            )
            step = (inside < _THIN * outside) & (outside - inside > 3 * np.sqrt(outside + inside))
            level = outside > 0.75 * beyond - 3 * np.sqrt(beyond)
            sudden &= (step & level) | (edge <= self.first) | (edge >= self.end)
        return sudden | (self.count(first, end) == 0)


def _core(times: np.ndarray, rows: np.ndarray, dated: bool) -> slice:
    """The times without the few that a wide gap sets apart, at either end."""
    total, before = rows.sum(), np.cumsum(rows)[:-1]
    apart, gaps = np.minimum(before, total - before), np.diff(times)
    totals, middle = (
        np.append(0, np.cumsum(rows)),
        times[np.searchsorted(np.cumsum(rows), total / 2)],
    )
    early = times[1:] <= middle
    # The rows in a stretch as long as the gap, on the side where the register lies.
    near = np.where(early, times[1:], times[:-1])
    low, high = np.where(early, near, near - gaps), np.where(early, near + gaps, near)
    beside = totals[np.searchsorted(times, high, "right")] - totals[np.searchsorted(times, low)]
    dwarfs = (beside >= 0.9 * (total - apart)) & (beside >= 50 * apart)
    stray = dwarfs | (beside >= 500 * apart)
    stray &= gaps > (300 if dated else 0.1 * np.ptp(times))
    if dated:
        stray |= (gaps > 50 * _YEAR) & (apart < 0.25 * total)
    lows, highs = np.flatnonzero(stray & early) + 1, np.flatnonzero(stray & ~early) + 1
    return slice(lows.max(initial=0), highs.min(initial=len(times)))


_SAMPLE = 2_000_000  # rows in which to look for repeats
_MOST_NAMED = 5
#: It takes a query and the label of its progress bar.
Fetch = Callable[[str, str], pa.Table]


class Coverage:
    """`key` lists the columns in which a repeated record is the same.

    `report` is for faults of the register itself, which are the same in every search.
    """

    def __init__(
        self,
        fetch: Fetch,
        report: Callable[[str], None],
        clock: Clock,
        role: str,
        size: int,
        key: str,
        plain_dates: bool,
    ) -> None:
        self.fetch, self.report = fetch, report
        self.clock, self.role, self.size = clock, role, size
        self.key, self.step = key, self._step()
        self.day = (
            "time"
            if self.step == 1 and clock.dated
            else f"floor(time / {self.step!r}) * {self.step!r}"
        )
        query = f"SELECT {self.day} AS day, count(*) FROM records WHERE isfinite(time) GROUP BY day"
        if plain_dates:
            query = (
                "SELECT CAST(date - DATE '1970-01-01' AS DOUBLE) AS day, count(*) FROM records "
                "WHERE date NOTNULL GROUP BY date"
            )
        counts = fetch(f"{query} ORDER BY day", "Checking the calendar")
        times, rows = (column.to_numpy() for column in counts.columns)
        self.calendar = Calendar(times, rows, clock.dated, self.step) if len(times) else None

    def _step(self) -> float:
        """A day, or for decimal times a power of two that cuts them into a few thousand steps."""
        if self.clock.dated:
            return 1.0
        query = (
            "SELECT time FROM records WHERE isfinite(time) USING SAMPLE 10000 ROWS (reservoir, 1)"
        )
        times = self.fetch(query, "Checking the calendar")[0].to_numpy()
        width = np.ptp(np.quantile(times, [0.05, 0.95])) if len(times) else 0
        step = float(2 ** np.floor(np.log2(width / 4000))) if width else 2.0**-20
        return max(step, 1.0) if (times % 1 == 0).all() else step

    def check(self, spans: Spans | None) -> None:
        """Warn of stray dates, and of holes that the spans touch. No spans: all time is used."""
        if (calendar := self.calendar) is None:
            return
        self._warn_of_strays(calendar)
        if spans is not None:
            self._warn_of_ends(calendar, spans.after, spans.until)
        warn_of_holes(calendar, self.clock, self.role, spans, self._has_more)

    def _period(self, first: float, last: float) -> str:
        return f"from {self.clock.show(first)} to {self.clock.show(last)}"

    def _warn_of_strays(self, calendar: Calendar) -> None:
        if calendar.stray_rows:
            shown = " and ".join(dict.fromkeys(map(self.clock.show, calendar.strays[[0, -1]])))
            self.report(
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
        found = self.fetch(
            "SELECT sum(more) / sqrt(sum(more * more)) FROM (SELECT "
            f"count(*) FILTER {beside} * {scale!r}::DOUBLE - count(*) FILTER {within} AS more "
            f"FROM records WHERE {beside} OR {within} GROUP BY person)",
            "Checking the calendar",
        )
        return bool((found[0][0].as_py() or 0) > 3.5)

    def _repeats(self, source: str, one_in: int, fetch: Fetch) -> list[np.ndarray]:
        """For some of the people: each day, its distinct records, and how many are repeated."""
        counts = fetch(
            f"SELECT day, count(*), count(*) FILTER (copies > 1) FROM (SELECT {self.day} AS day, "
            f"count(*) AS copies FROM {source} WHERE isfinite(time) AND "
            f"hash(person) % {one_in} = 0 GROUP BY {self.key}) GROUP BY day ORDER BY day",
            "Looking for repeats",
        )
        return [column.to_numpy() for column in counts.columns]

    def may_hold_repeats(self, part: str, fetch: Fetch) -> bool:
        """No, if a `part` of the records shows on nearly every day that most are not repeated."""
        if self.calendar is None:
            return False
        size = fetch(f"SELECT count(*) FROM {part}", "")[0][0].as_py()
        days, records, repeated = self._repeats(part, 1 + 8 * size // _SAMPLE, fetch)
        seen = np.isin(self.calendar.times, days)
        # A fault is reported only if it lasts three days.
        unseen = (~(seen[:-2] | seen[1:-1] | seen[2:])).any()
        return bool(unseen or (repeated >= 0.5 * records).any() or not len(days))

    def warn_of_repeats(self, identified: bool) -> None:
        """A period delivered twice shows as a run of days on which every record is repeated.

        `identified` says that the key tells any two true records apart.
        """
        if self.calendar is None:
            return
        days, records, repeated = self._repeats("records", 1 + self.size // _SAMPLE, self.fetch)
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
            self.report(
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
