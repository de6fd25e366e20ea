"""Follow-up, split wherever exposure changes, for Cox regression."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesepi.errors import warn
from bayesepi.progress import shows_waits
from bayesepi.registers.builders.cohort import Cohort, LinkedTable
from bayesepi.registers.builders.docstrings import shared_arguments
from bayesepi.registers.builders.timeline import Timeline
from bayesepi.registers.checks.rows import Missing, require_free
from bayesepi.registers.clock import Clock, whole_days
from bayesepi.registers.inputs.table import with_columns
from bayesepi.registers.register import TableLike, open_table


@shows_waits
@shared_arguments
def split_follow_up(
    cohort: TableLike,
    episodes: TableLike,
    *,
    person: str,
    entry: str,
    exit: str,
    event: str,
    lag: float = 0,
    name: str = "exposed",
    start: str = "start",
    end: str = "end",
    drug: str | None = None,
    time_scale: Literal["follow-up", "calendar", "age"] = "follow-up",
    birth: str | None = None,
    study_end: Any = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Split each person's follow-up into intervals on and off treatment.

    Day d is the interval (d - 1, d], so follow-up runs from the day after entry to the exit or the
    first event. An event on a covered day is an exposed event.

    Parameters
    ----------
    {cohort}
    episodes : DataFrame, path or list of paths
        One row per treatment episode, as from `build_episodes`. Episodes may overlap.
    {person, entry, exit, event}
    lag : int
        Exposure begins and ends this many days after the episode does.
    name : str
        The name of the new column of exposure.
    start, end : str
        The episodes' columns of first and last covered days.
    drug : str, optional
        Their column of drugs. Each drug then gets a column of its own in place of `name`.
    time_scale : {"follow-up", "calendar", "age"}
        Whether `start` and `stop` are days since the person's entry, since the cohort's first
        entry, or since birth. In calendar time, times that are numbers stay as they are.
    birth : str, optional
        The column of birth dates, for the age scale.
    {study_end, date_format, time_zone, missing}

    Returns
    -------
    DataFrame
        A row per interval: `start`, `stop`, `event`, the exposure (0 or 1) and the cohort's
        columns, for ``Cox(time="stop", start="start")``.

    Examples
    --------
    >>> import pandas as pd, bayesepi as be
    >>> cohort = pd.DataFrame({"id": [1], "entry": [0], "exit": [90], "died": [1]})
    >>> episodes = pd.DataFrame({"id": [1], "start": [11], "end": [40]})
    >>> be.split_follow_up(
    ...     cohort, episodes, person="id", entry="entry", exit="exit", event="died"
    ... )[["start", "stop", "event", "exposed"]]
       start  stop  event  exposed
    0      0    10      0        0
    1     10    40      0        1
    2     40    90      1        0
    """
    clock, table = Clock(date_format, time_zone), open_table(cohort, "cohort", date_format)
    people = Cohort(table, clock, person=person, entry=entry, exit=exit, study_end=study_end)
    people.require_exits()
    people.end_at_events(event)
    origin, lag = people.origin(time_scale, birth), clock.span(lag, "lag", whole=True)
    people.begin(missing)
    people.require_closed("time after that would count as unexposed and free of events")
    first, last = whole_days(people.entry, entry) + 1, whole_days(people.exit, exit)
    people.restrict(first <= last, "Time at risk, with no event, after entry")
    if not len(members := people.members()):
        raise people.nobody_left("people")
    timeline = Timeline(people.persons[members], first[members], last[members])
    if time_scale == "calendar" and clock.dated:
        origin = origin + timeline.low - 1

    treated = LinkedTable(episodes, "episodes", people, person)
    drugs = treated.drugs(drug, name)
    require_free(list(drugs), ["start", "stop", "event", *table.names])
    begins, ends = (days + lag for days in treated.episodes(start, end))
    kept, steps = treated.keep(missing), {}
    for label, of_drug in drugs.items():
        rows = of_drug & kept
        ones = np.ones(rows.sum(), dtype="int64")
        steps[label] = timeline.paint(treated.persons[rows], begins[rows], ends[rows], ones)
    intervals = timeline.split([step.edges for step in steps.values()])
    rows = members[intervals.periods]
    zero = whole_days(origin[rows], birth or entry).astype("int64")
    new = {
        "start": intervals.first - 1 - zero,
        "stop": intervals.last - zero,
        "event": (np.asarray(people.cases)[rows] & (intervals.last == last[rows])).astype("int64"),
        **{label: step.at(intervals.places) for label, step in steps.items()},
    }
    for label in (label for label in drugs if not new[label].any()):
        warn(f"`{label}` is 0 throughout everybody's follow-up. Check the episodes' dates.")
    rule = f", {clock.length(lag)} after the episodes" if lag else ""
    people.attrition.record_in(
        "follow-up",
        f"Split where exposure changes{rule}",
        rows=len(rows),
        people=people.count(members),
        cases=new["event"].sum(),
    )
    return people.attrition.attach(with_columns(people.rows(rows), new))
