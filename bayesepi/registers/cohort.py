"""A cohort file, checked: who is followed, and from when to when."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.errors import DataError, ModelError, listing
from bayesepi.registers.checks import complete_rows, refuse_rows
from bayesepi.registers.clock import FAR_FUTURE, Clock, holds_numbers
from bayesepi.registers.people import (
    group_codes,
    is_blank,
    order_by_id,
    read_ids,
)
from bayesepi.registers.tables import SourceTable
from bayesepi.tables.dates import looks_like_date
from bayesepi.tables.flags import read_flags
from bayesepi.tables.names import as_list


class Cohort:
    """Arrays in the table's row order. `included` shrinks with each restriction."""

    def __init__(
        self,
        table: SourceTable,
        clock: Clock,
        *,
        person: str,
        entry: str,
        exit: str,
        match: Sequence[str] | None,
        study_end: Any,
    ) -> None:
        self.table, self.clock = table, clock
        self.ids = read_ids(table.column(person, "person"))
        self.by_id = order_by_id(self.ids, person)
        self.entry = clock.read(table.column(entry, "entry"))
        self.stated_exit = clock.read(table.column(exit, "exit"))
        refuse_rows(
            self.stated_exit < self.entry,
            f"`{exit}` is before `{entry}`",
            "Correct or remove them, and check that the two columns are not swapped.",
        )
        if isinstance(match, Mapping):
            raise ModelError("`match` lists the columns that must be equal. It takes no widths.")
        columns = [table.column(name, "match") for name in as_list(match)]
        self.groups, blanks = group_codes(columns, table.size)
        self.blanks = {person: is_blank(self.ids), entry: np.isnan(self.entry), **blanks}
        self.exit, self.end_rule = self.stated_exit, ""
        if study_end is None:
            _refuse_blank_exits(self.stated_exit, exit)
        else:
            end = clock.moment(study_end, "study_end")
            self.exit = np.fmin(self.stated_exit, end)
            self.end_rule = f", up to {clock.show(end)}"
        self.included = np.ones(table.size, dtype=bool)
        self.cases: np.ndarray | None = None
        self.attrition = table.attrition("cohort")

    def is_open_ended(self, times: np.ndarray) -> np.ndarray:
        return ~(times < (FAR_FUTURE if self.clock.dated else np.inf))

    def require_closed(self, why: str) -> None:
        refuse_rows(
            self.is_open_ended(self.exit) & self.included,
            "Follow-up has no end",
            f"Set `study_end` to the last day that the registers cover, because {why}.",
        )

    def end_at_events(self, event: str) -> None:
        """Mark the cases. `event` says whether follow-up ended with one, or gives its date."""
        values = self.table.column(event, "event")
        flag = read_flags(values, self.table.attrs.get("value_codes", {}).get(values.name, {}))
        if flag is not None:
            self.blanks[event] = np.isnan(flag)
            refuse_rows(
                (flag == 1) & self.is_open_ended(self.stated_exit),
                f"`{event}` marks an event but the exit is blank or open-ended",
                "A case's exit must be the time of the event.",
            )
            times = np.where(flag == 1, self.stated_exit, np.nan)
        elif self.clock.dated and _could_be_dates(values, self.clock.date_format):
            times = self.clock.read(values)
        else:
            raise DataError(
                f"`{event}` holds {listing(values.dropna().unique())}. It must say whether "
                "follow-up ended with the event (1 or yes, 0 or no) or, when entry and exit are "
                "dates, give the event's date. Recode it so that the event is 1 and all else is 0."
            )
        self.cases = times <= self.exit
        self.exit = np.fmin(self.exit, times)

    def begin(self, missing: str) -> None:
        """Open the attrition, once every column that is needed has been read."""
        complete = complete_rows(self.blanks, missing, "cohort")
        self.restrict(self.included, f"In the cohort{self.end_rule}")
        if not complete.all():
            self.restrict(complete, "No missing value in the columns needed")

    def restrict(self, keep: np.ndarray, step: str) -> None:
        self.included = self.included & keep
        cases = {} if self.cases is None else {"cases": (self.cases & self.included).sum()}
        self.attrition.record(step, people=int(self.included.sum()), **cases)

    def members(self) -> np.ndarray:
        """The positions of those still included, in id order."""
        return self.by_id[self.included[self.by_id]]

    def nobody_left(self, who: str) -> DataError:
        counted = "people" if self.cases is None else "cases"
        steps = [step for step in self.attrition.steps if step["table"] == "cohort"]
        trail = "; ".join(f"{step['step']}: {step.get(counted, 0):,}" for step in steps)
        return DataError(f"No {who} are left. The {counted} after each step were: {trail}.")


def _could_be_dates(values: pd.Series, date_format: str | None) -> bool:
    if holds_numbers(values):
        return bool(values.abs().min() > 100)  # smaller numbers are codes, such as 1 and 2
    return any(looks_like_date(value, date_format) for value in values.dropna().unique()[:20])


def _refuse_blank_exits(exits: np.ndarray, name: str) -> None:
    refuse_rows(
        np.isnan(exits),
        f"`{name}` is missing",
        "If that means still followed, set `study_end`. Otherwise fill it in.",
    )
