"""What the builders that look back from an index date have in common."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bayesepi.errors import DataError, count_of, warn
from bayesepi.registers.builders.cohort import record_for, treatments_of
from bayesepi.registers.checks.rows import complete_rows, observation_limits, refuse_rows
from bayesepi.registers.clock import Clock, Spans
from bayesepi.registers.ids import is_blank
from bayesepi.registers.register import TableLike, open_table
from bayesepi.registers.search.records import Search
from bayesepi.registers.search.selection import Selection
from bayesepi.tables.attrition import Attrition, by_group
from bayesepi.tables.names import match_name
from bayesepi.times import is_before


class IndexRows:
    """A table with a person and an index date in each row. `kept` are the rows still in it."""

    def __init__(
        self,
        table: TableLike,
        clock: Clock,
        *,
        person: str,
        index_date: str,
        observed_from: Any,
        observed_until: Any,
        missing: str,
    ) -> None:
        self.table = open_table(table, "table", clock.date_format)
        self.clock, self.missing = clock, missing
        self.attrition = record_for(self.table, "", person)
        self.ids = self.table.ids(person, "person")
        self._treatments = treatments_of(self.table, self.attrition)
        self.index = clock.read(self.table.column(index_date, "index_date"))
        refuse_rows(
            clock.is_open_ended(self.index) | np.isinf(self.index),
            f"`{index_date}` is open-ended",
            "An index date must be a real day: leave it empty where there is none.",
        )
        blanks = {person: is_blank(self.ids), index_date: np.isnan(self.index)}
        always = np.full(self.table.size, -np.inf)
        self.observed, unknown = observation_limits(
            self.table, observed_from, "observed_from", clock, always
        )
        complete = complete_rows(blanks | unknown, missing, "table")
        self.kept = np.arange(self.table.size)
        self._steps = [("Given to the builder", self._count())]
        if not complete.all():
            self.restrict(complete, "No missing value in the columns needed")
        self._require_still_observed(index_date, observed_until)

    def _require_still_observed(self, index_date: str, observed_until: Any) -> None:
        """A blank end means that the person is still observed."""
        if observed_until is None:
            observed_until = match_name("observed_until", self.table.names) or self._exit_column()
        never = np.full(self.table.size, np.inf)
        ends, _ = observation_limits(
            self.table, observed_until, "observed_until", self.clock, never
        )
        late = is_before(ends, self.index)
        if count := late[self.kept].sum():
            if self.missing == "raise":
                raise DataError(
                    f"`{index_date}` is after the end of observation (`{observed_until}`) in "
                    f"{count_of(count, 'row')}, and unobserved time cannot count as unexposed. "
                    "Give `observed_until`, if the register covers later time, or set `missing` to "
                    '"drop".'
                )
            self.restrict(~late, "Still observed on the index date")

    def _exit_column(self) -> str | None:
        """The one that an earlier builder was given, or else `exit`, if it holds such times."""
        name = match_name(self.table.attrs.get("exit", "exit"), self.table.names)
        if name is not None:
            with suppress(DataError):
                times, dated = self.clock.measure(self.table.column(name, "observed_until"))
                if dated == self.clock.dated and not np.isin(times, [0, 1]).all():
                    return str(name)
        return None

    def counts(self) -> dict[str, int]:
        """Of the rows that are kept."""
        return self._steps[-1][1]

    def _count(self) -> dict[str, int]:
        ids = self.ids.take(self.kept)
        counts = {"rows": len(self.kept), "people": pc.count_distinct(ids).as_py()}
        if self._treatments is not None:
            counts |= by_group(self._treatments.iloc[self.kept], ids.to_pandas())
        return counts

    def restrict(self, keep: np.ndarray, step: str) -> None:
        """`keep` has an entry for every row of the table."""
        self.kept = self.kept[keep[self.kept]]
        self._steps.append((step, self._count()))
        if not len(self.kept):
            raise DataError(f'No rows are left after the step "{step}". Check the dates.')

    def observed_for(self, length: float) -> np.ndarray:
        """Which rows were observed for so long before the index date."""
        return ~is_before(self.index, self.observed + length)

    def look_back(self, window: float, lag: float) -> Spans:
        """The span of each kept row, none of which reaches into unobserved time."""
        needed = lag + (window if np.isfinite(window) else 0)
        enough = self.observed_for(needed)
        if short := (~enough[self.kept]).sum():
            if self.missing == "raise":
                raise DataError(
                    f"The look-back of {self.clock.length(needed)} begins before observation does "
                    f"in {count_of(short, 'row')}, and unobserved time cannot count as unexposed. "
                    f"Sample the risk sets with `history` = {needed:g}; or give `observed_from`, "
                    'if the register covers earlier time; or set `missing` to "drop".'
                )
            self.restrict(enough, f"Observed for at least {self.clock.length(needed)}")
        if np.isinf(self.observed).all():
            self._warn_if_before_entry(needed)
        until = self.index[self.kept] - lag
        return Spans(self.ids.take(self.kept), until - window, until)

    def _warn_if_before_entry(self, needed: float) -> None:
        """Of a new-user cohort, whose registers may or may not cover the time before entry."""
        if (entry := self.table.attrs.get("entry")) not in self.table.names:
            return
        entered = self.clock.read(self.table.column(entry, "observed_from"))
        if short := is_before(self.index - needed + 1, entered)[self.kept].sum():
            warn(
                f"The look-back of {self.clock.length(needed)} begins before `{entry}` in "
                f"{count_of(short, 'row')}, and no record then counts as none. Lengthen the "
                "new users' `washout`, or give `observed_from` if the register covers that time."
            )

    def rule(self, lag: float, window: float | None = None) -> str:
        end = f"{self.clock.length(lag)} before the index date" if lag else "the index date"
        if window is None:
            return f"up to and including {end}"
        during = f"the {self.clock.length(window)}" if np.isfinite(window) else "all time"
        return f"{during} up to and including {end}"

    @contextmanager
    def searching(self, chosen: Selection, spans: Spans, name: str) -> Iterator[Search]:
        self.attrition.table = f"{chosen.role} for {name}"
        with chosen.open(self.clock, self.missing, self.attrition, spans.ids) as register:
            yield register
            register.check_coverage(spans)

    def record(self, name: str) -> Attrition:
        """The attrition, with this table's own steps after those of the register."""
        self.attrition.table = f"rows for {name}"
        for step, counts in self._steps:
            self.attrition.record(step, **counts)
        return self.attrition


def exposure_names(name: str, amount: str | None) -> list[str]:
    return [name, f"{name}_count", *([f"{name}_amount"] if amount is not None else [])]


def exposure_columns(register: Search, totals: pd.DataFrame, name: str) -> dict[str, np.ndarray]:
    """Whether there was a dispensing, how many, and how much."""
    counts, amount = totals["count"].to_numpy("int64"), register.layout.amount
    amounts = totals["amount"].where(totals["amounts"] == counts).to_numpy()
    if amount is not None and (unknown := np.isnan(amounts).sum()):
        warn(
            f"`{name}_amount` is missing in {count_of(unknown, 'row')}, because `{amount}` is "
            "missing for one of their dispensings."
        )
    values = [(counts > 0).astype("int64"), counts, amounts]
    return dict(zip(exposure_names(name, amount), values, strict=False))


def check_findings(rows: IndexRows, days_since: np.ndarray, window: float, lag: float) -> None:
    """Warn when nobody is exposed, or when the event itself seems to bring on dispensings."""
    if np.isnan(days_since).all():
        warn(f"Nobody has a dispensing in the time {rows.rule(lag)}. Check the dates and `drugs`.")
    days_before = min(window - 1, 7)
    if lag or not rows.clock.dated or not days_before:
        return
    same_day = (days_since == 0).sum()
    usual = ((days_since > 0) & (days_since <= days_before)).sum() / days_before
    # Twice the usual allows for weekdays, and the rest for chance.
    if same_day > 2 * usual + 5 * np.sqrt(usual) + 5:
        warn(
            f"{same_day:,} rows have a dispensing on the index date itself, against {usual:,.1f} "
            "a day just before. They count as exposure, but may be a response to the event. Set "
            "`lag` to 1 or more to leave them out."
        )
