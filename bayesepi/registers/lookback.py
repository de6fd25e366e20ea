"""What the builders that look back from an index date have in common."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from bayesepi.errors import DataError, ModelError, count_of, warn
from bayesepi.registers.checks import complete_rows, observation_starts, refuse_rows
from bayesepi.registers.clock import FAR_FUTURE, Clock
from bayesepi.registers.people import is_blank, read_ids
from bayesepi.registers.register import Register, Spans
from bayesepi.registers.tables import Source, open_table
from bayesepi.tables.attrition import Attrition

# Times that are decimal numbers pick up rounding errors on the way here.
_ROUNDING = 1e-9


class IndexRows:
    """A table with a person and an index date in each row. `kept` are the rows still in it."""

    def __init__(
        self,
        table: Source,
        *,
        person: str,
        index_date: str,
        observed_from: Any,
        date_format: str | None,
        missing: str,
    ) -> None:
        self.table = open_table(table, "table", date_format)
        self.clock, self.missing = Clock(date_format), missing
        self.ids = read_ids(self.table.column(person, "person"))
        self.index = self.clock.read(self.table.column(index_date, "index_date"))
        refuse_rows(
            np.abs(self.index) >= (FAR_FUTURE if self.clock.dated else np.inf),
            f"`{index_date}` is open-ended",
            "An index date must be a real day: leave it empty where there is none.",
        )
        blanks = {person: is_blank(self.ids), index_date: np.isnan(self.index)}
        always = np.full(self.table.size, -np.inf)
        self.observed, unknown = observation_starts(self.table, observed_from, self.clock, always)
        complete = complete_rows(blanks | unknown, missing, "table")
        self.kept = np.arange(self.table.size)
        self._steps = [("Given to the builder", self.counts())]
        if not complete.all():
            self.restrict(complete, "No missing value in the columns needed")

    def counts(self) -> dict[str, int]:
        people = pc.count_distinct(self.ids.take(self.kept)).as_py()
        return {"rows": len(self.kept), "people": people}

    def restrict(self, keep: np.ndarray, step: str) -> None:
        """`keep` has an entry for every row of the table."""
        self.kept = self.kept[keep[self.kept]]
        self._steps.append((step, self.counts()))
        if not len(self.kept):
            raise DataError(f'No rows are left after the step "{step}". Check the dates.')

    def observed_for(self, length: float) -> np.ndarray:
        """Which rows were observed for so long before the index date."""
        return self.index - length >= self.observed - _ROUNDING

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
        until = self.index[self.kept] - lag
        return Spans(self.ids.take(self.kept), until - window, until)

    def rule(self, lag: float) -> str:
        if lag:
            return f"up to and including {self.clock.length(lag)} before the index date"
        return "up to and including the index date"

    @contextmanager
    def recording(self, name: str) -> Iterator[Attrition]:
        """The attrition, for the register's steps. This table's own steps come after them."""
        attrition = self.table.attrition(f"dispensings for {name}")
        yield attrition
        attrition.table = f"rows for {name}"
        for step, counts in self._steps:
            attrition.record(step, **counts)

    def require_free(self, names: Sequence[str]) -> None:
        if not isinstance(names[0], str) or not names[0].strip():
            raise ModelError(f"`name` must be a name for the new column, not {names[0]!r}.")
        taken = {str(name).casefold() for name in self.table.names}
        for name in names:
            if name.casefold() in taken:
                raise DataError(f"The table already has a column `{name}`. Choose another `name`.")


def exposure_names(name: str, amount: str | None) -> list[str]:
    return [name, f"{name}_count", *([f"{name}_amount"] if amount is not None else [])]


def exposure_columns(register: Register, totals: pd.DataFrame, name: str) -> dict[str, np.ndarray]:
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
