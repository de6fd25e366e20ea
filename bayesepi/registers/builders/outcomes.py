"""Each person's first event, from a diagnosis register."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesepi.errors import ModelError, warn
from bayesepi.progress import shows_waits
from bayesepi.registers.builders.cohort import Cohort
from bayesepi.registers.builders.docstrings import shared_arguments
from bayesepi.registers.checks.rows import Missing, observation_limits, require_free
from bayesepi.registers.clock import Clock, Spans
from bayesepi.registers.codes import CodeList
from bayesepi.registers.register import TableLike, open_table
from bayesepi.registers.search.records import Search
from bayesepi.registers.search.selection import Selection
from bayesepi.tables.provenance import LATER
from bayesepi.times import is_before


@shows_waits
@shared_arguments
def find_first_event(
    cohort: TableLike,
    events: TableLike,
    *,
    person: str,
    diagnoses: CodeList | None = None,
    entry: str,
    exit: str,
    event_date: str = "date",
    diagnosis: str = "diagnosis",
    washout: float | Literal["all"] | None = None,
    name: str = "event_date",
    observed_from: Any = None,
    study_end: Any = None,
    register_person: str | None = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Add the date of each person's first event after entry, up to and including the exit.

    Parameters
    ----------
    {cohort, events, person, diagnoses, entry, exit, event_date, diagnosis}
    washout : float or "all", optional
        Leave out people with an event on the day of entry, or up to this many days before it,
        and people who were not observed for that long before it.
    name : str
        The name of the new column.
    observed_from : str or date, optional
        When observation began, as a column or one date. By default the column of that name.
        Without either, the register is taken to cover everybody's washout.
    {study_end, register_person, date_format, time_zone, missing}

    Returns
    -------
    DataFrame
        The cohort with the new column, which is empty where there is no event. Give that column
        as `event` to `sample_risk_sets` or `split_follow_up`.

    Examples
    --------
    >>> import pandas as pd, bayesepi as be
    >>> cohort = pd.DataFrame({"id": [1, 2], "entry": 100, "exit": 500})
    >>> events = pd.DataFrame({"id": [1, 1, 2], "date": [300, 200, 90], "diagnosis": "K25.0"})
    >>> be.find_first_event(
    ...     cohort, events, person="id", entry="entry", exit="exit", diagnoses=["K25"], washout=30
    ... )
       id  entry  exit  event_date
    0   1    100   500       200.0
    """
    clock, table = Clock(date_format, time_zone), open_table(cohort, "cohort", date_format)
    require_free([name], table.names)
    people = Cohort(
        table,
        clock,
        person=person,
        entry=entry,
        exit=exit,
        study_end=study_end,
        name=f"cohort for {name}",
    )
    length = None if washout is None else clock.span_or_all(washout, "washout", zero=True)
    _begin_with_those_observed(people, observed_from, length, missing)
    rows = np.flatnonzero(people.included)
    ids, entered = people.ids.take(rows), people.entry[rows]
    exits = np.where(people.has_no_end(people.exit), np.inf, people.exit)
    code = None if diagnosis == "diagnosis" else diagnosis
    chosen = Selection(
        events,
        "events",
        person,
        event_date,
        {name: diagnoses},
        code,
        register_person=register_person,
    )
    people.attrition.table = f"events for {name}"
    first, last_before = np.full((2, table.size), np.nan)
    with chosen.open(clock, missing, people.attrition, ids) as register:
        first[rows] = _search(register, Spans(ids, entered, np.full(len(rows), np.inf)), "first")
        last_before[rows] = _search(register, Spans(ids, entered - np.inf, entered), "last")
        since = entered - (length if length is not None and np.isfinite(length) else 0)
        register.check_coverage(Spans(ids, since, exits[rows]))
    if length is not None:
        recent = ~np.isnan(last_before) & ~is_before(last_before + length, people.entry)
        before = f"in the {clock.length(length)}" if np.isfinite(length) else "at any time"
        people.restrict(~recent, f"No event at entry or {before} before it")
    elif earlier := people.count(~np.isnan(last_before)):
        step = "Kept, though with an event at or before entry"
        people.attrition.record_in("earlier events", step, people_found=earlier)
    people.record_events_after_exit(first)
    first[is_before(exits, first)] = np.nan
    if not len(rows := np.flatnonzero(people.included)):
        raise people.nobody_left("people")
    if not (cases := people.count(people.included & ~np.isnan(first))):
        warn("Nobody has an event between entry and exit. Check the dates and `diagnoses`.")
    counts = {"rows": len(rows), **people.counts(rows), "cases": cases}
    people.attrition.record_in(people.name, "First event sought from entry to exit", **counts)
    result = people.rows(rows)
    result[name] = clock.write(first[rows])
    if LATER in result.attrs and table.find(entry, "entry") == "index_date":
        result.attrs[LATER] = [*result.attrs[LATER], name]
    register.note_codes(result)
    return people.attrition.attach(result)


def _begin_with_those_observed(
    people: Cohort, observed_from: Any, washout: float | None, missing: str
) -> None:
    """Time that was not observed cannot count as free of events."""
    if washout is None or not np.isfinite(washout):
        if observed_from is not None:
            raise ModelError("`observed_from` has no effect without a `washout` in days.")
        people.begin(missing)
        return
    always = np.full(people.table.size, -np.inf)
    observed, unknown = observation_limits(
        people.table, observed_from, "observed_from", people.clock, always
    )
    people.blanks |= unknown
    people.begin(missing)
    if np.isfinite(observed).any():
        step = f"Observed for at least {people.clock.length(washout)} before entry"
        people.restrict(~is_before(people.entry, observed + washout), step)
    if not people.included.any():
        raise people.nobody_left("people")


def _search(register: Search, spans: Spans, which: str) -> np.ndarray:
    """An open-ended date is no event."""
    times = register.summarise(spans)[which].to_numpy()
    return np.where(register.clock.is_open_ended(times), np.nan, times)
