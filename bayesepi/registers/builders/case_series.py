"""Each case's observation, split by risk window, age group and season."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesepi.errors import ModelError, count_of, listing, require_choice, warn
from bayesepi.progress import shows_waits
from bayesepi.registers.builders.cohort import Cohort, LinkedTable
from bayesepi.registers.builders.docstrings import shared_arguments
from bayesepi.registers.builders.risk_windows import (
    RiskWindows,
    TimeGroups,
    Windows,
    age_groups,
    seasons,
)
from bayesepi.registers.builders.timeline import Steps, Timeline, ranges
from bayesepi.registers.checks.coverage import Calendar, warn_of_holes
from bayesepi.registers.checks.rows import Missing, refuse_rows, require_free
from bayesepi.registers.clock import Clock, Spans, whole_days
from bayesepi.registers.codes import CodeList
from bayesepi.registers.inputs.table import with_columns
from bayesepi.registers.register import TableLike, open_table
from bayesepi.registers.search.records import Search
from bayesepi.registers.search.selection import Selection
from bayesepi.tables.names import match_name

_OWN_COLUMNS = ("start", "end", "days", "events", "age_group", "season")
_OBSERVED = "During observation, from entry to exit"


@shows_waits
@shared_arguments
def build_case_series(
    people: TableLike,
    events: TableLike,
    exposures: TableLike,
    *,
    person: str,
    entry: str,
    exit: str,
    event_date: str = "date",
    diagnoses: CodeList | None = None,
    diagnosis: str | None = None,
    start: str = "start",
    end: str | None = None,
    drug: str | None = None,
    windows: Windows | Mapping[str, Windows],
    overlap: Literal["later", "risk"] | None = None,
    age_cuts: Sequence[Any] | None = None,
    birth: str | None = None,
    season: bool | Sequence[int] = False,
    study_end: Any = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Split each case's observation into the intervals that `CaseSeries` compares.

    Observation includes both `entry` and `exit`, and a case is someone with an event during it.
    Where windows overlap, a later exposure wins, and within one exposure a later window. Once the
    later exposure's windows have ended, those of an earlier one that is still running hold again.

    Parameters
    ----------
    people : DataFrame, path or list of paths
        One row per person, or per period of observation. Times are dates or whole days.
    {events}
    exposures : DataFrame, path or list of paths
        One row per dose or treatment episode, as from `build_episodes`.
    {person, entry, exit, event_date}
    diagnoses : Codes or list, optional
        The diagnoses that count. A person's records of them on one day are then one event. By
        default every row of `events` is an event.
    {diagnosis}
    start : str
        The exposures' column of first days.
    end : str, optional
        Their column of last days, for windows that count from "end". By default, `end`.
    drug : str, optional
        Their column of drugs. Each drug then gets a column of its own in place of `window`.
    windows : dict
        Each window's first and last day, both included. They count from the start of exposure
        unless they say "end", as in ``{"on": (0, "end"), "after": ("end+1", "end+30")}``. With
        `drug`, this may also be a dict of such dicts, one for each drug.
    overlap : {"later", "risk"}, optional
        Who gets a day that is both in a risk window and in the pre-exposure window of a later
        exposure. By default the later one does, as in R, and a warning counts such days.
    age_cuts : list, optional
        The first days of the second and later age groups. They are ages in days if `birth` is on
        the scale of the other times, and otherwise times on that scale.
    birth : str, optional
        The column of birth dates. If the other times are ages in days, it only places the seasons.
    season : bool or list of int
        True for the quarters of the year, or the months in which seasons begin.
    {study_end, date_format, time_zone, missing}

    Returns
    -------
    DataFrame
        A row per interval: its `start` and `end` (the first and last day), `days`, `events`,
        `window` (whose first level is "baseline"), `age_group`, `season` if asked for, and the
        people's own columns.

    Examples
    --------
    >>> import pandas as pd, bayesepi as be
    >>> people = pd.DataFrame({"id": [1], "entry": [1], "exit": [100]})
    >>> events = pd.DataFrame({"id": [1], "date": [45]})
    >>> doses = pd.DataFrame({"id": [1], "start": [40]})
    >>> risk = {"risk": (1, 14)}
    >>> be.build_case_series(
    ...     people, events, doses, person="id", entry="entry", exit="exit", windows=risk
    ... )[["start", "end", "days", "events", "window"]]
       start  end  days  events    window
    0      1   40    40       0  baseline
    1     41   54    14       1      risk
    2     55  100    46       0  baseline
    """
    clock, table = Clock(date_format, time_zone), open_table(people, "people", date_format)
    if overlap is not None:
        require_choice("overlap", overlap, ("later", "risk"))
    cohort = Cohort(
        table, clock, person=person, entry=entry, exit=exit, study_end=study_end, periods="apart"
    )
    season = bool(season) if np.ndim(season) == 0 and season in (None, 0, 1) else season
    born = _births(cohort, birth, age_cuts, season)
    cohort.begin(missing)
    cohort.require_closed("time after that would count as free of events")
    cohort.entry, cohort.exit = whole_days(cohort.entry, entry), whole_days(cohort.exit, exit)
    cohort.included &= cohort.entry <= cohort.exit
    if diagnoses is None and diagnosis is None:
        found, search = _every_event(cohort, events, person, event_date, missing), None
    else:
        chosen = Selection(events, "events", person, event_date, {"events": diagnoses}, diagnosis)
        found, search = _coded_events(cohort, chosen, missing)
    event_persons, event_days = _keep_cases(cohort, *found)
    timeline, members = _timeline(cohort), cohort.members()
    event_places = timeline.place(event_persons, event_days)

    exposed = LinkedTable(exposures, "exposures", cohort, person)
    drugs = exposed.drugs(drug, "window")
    require_free(list(drugs), [*_OWN_COLUMNS, person])
    layouts = _layouts(windows, list(drugs), drug)
    first, last = exposed.episodes(start, _end_column(end, layouts, exposed))
    kept = exposed.keep(missing) & np.isin(exposed.persons, timeline.persons)
    exposed.record("Of cases", kept)
    steps, timing, taken = {}, {}, {}
    for name, rows in drugs.items():
        persons, starts, ends = (values[rows & kept] for values in (exposed.persons, first, last))
        paint = partial(layouts[name].paint, timeline, persons, starts, ends)
        steps[name] = paint(overlap == "risk")
        if overlap != "risk" and layouts[name].before.any():
            taken[name] = _differing(timeline, steps[name], paint(True), event_places)
            _report_overlap(cohort, name, *taken[name], quietly=overlap is not None)
        timing[name] = events_since_exposure(timeline, event_persons, event_days, persons, starts)

    groups = _time_groups(cohort, timeline, born, age_cuts, season)
    cuts = [timeline.crossings(group.bounds, group.shifts) for group in groups.values()]
    intervals = timeline.split([*cuts, *(step.edges for step in steps.values())])
    event_rows = np.searchsorted(intervals.places, event_places, "right")
    new: dict[str, Any] = {
        "start": clock.write(intervals.first),
        "end": clock.write(intervals.last),
        "days": intervals.last - intervals.first + 1,
        "events": np.bincount(event_rows - 1, minlength=len(intervals.places)),
    }
    for name, step in steps.items():
        levels = pd.Index(layouts[name].names)
        new[name] = pd.Categorical.from_codes(step.at(intervals.places), levels)
    new |= {name: group.of(intervals) for name, group in groups.items()}
    _warn_of_empty_levels(new, list(drugs))
    result = with_columns(cohort.rows(members[intervals.periods]), new)
    result.attrs["case_series"] = {
        "windows": {name: layout.describe() for name, layout in layouts.items()},
        "since_exposure": timing,
        "before_exit": events_before_exit(timeline, event_persons, event_days),
        "risk_in_before": [name for name, (days, _) in taken.items() if days],
    }
    if search is not None:
        search.note_codes(result)
    counts = {"rows": len(result), "people": cohort.count(members), "events": len(event_days)}
    cohort.attrition.record_in("case series", "Observation split into intervals", **counts)
    return cohort.attrition.attach(result)


def _timeline(cohort: Cohort) -> Timeline:
    if not len(members := cohort.members()):
        raise cohort.nobody_left("cases")
    return Timeline(cohort.persons[members], cohort.entry[members], cohort.exit[members])


def _births(
    cohort: Cohort, birth: str | None, age_cuts: object, season: object
) -> tuple[np.ndarray, bool] | None:
    """The births, and whether they are dates."""
    if birth is None:
        return None
    if age_cuts is None and season is False:
        raise ModelError("`birth` has no effect without `age_cuts` or `season`. Give one of them.")
    born, dated = cohort.clock.measure(cohort.table.column(birth, "birth"))
    if dated == cohort.clock.dated or not dated:
        cohort.clock.expect(birth, dated)
        refuse_rows(born > cohort.entry, f"`{birth}` is after entry", "Correct or remove them.")
    cohort.blanks[birth] = np.isnan(born)
    return whole_days(born, birth), dated


def _every_event(
    cohort: Cohort, events: TableLike, person: str, event_date: str, missing: str
) -> tuple[np.ndarray, np.ndarray]:
    """The people and the days of the events during observation."""
    linked = LinkedTable(events, "events", cohort, person)
    days = linked.days(event_date, "event_date")
    kept = linked.keep(missing)
    kept[kept] = _timeline(cohort).observes(linked.persons[kept], days[kept])
    linked.record(_OBSERVED, kept)
    if cohort.clock.dated and kept.any():
        calendar = Calendar(*np.unique(days[kept], return_counts=True), dated=True, step=1)
        warn_of_holes(calendar, cohort.clock, "events", None)
    return linked.persons[kept], days[kept]


def _coded_events(
    cohort: Cohort, chosen: Selection, missing: str
) -> tuple[tuple[np.ndarray, np.ndarray], Search]:
    """The same from a register of diagnoses, in which one admission may have several records."""
    if not len(members := cohort.members()):
        raise cohort.nobody_left("people")
    spans = Spans(cohort.ids.take(members), cohort.entry[members] - 1, cohort.exit[members])
    cohort.attrition.table = "events given"
    with chosen.open(cohort.clock, missing, cohort.attrition, spans.ids) as search:
        found = search.days(spans)
        search.check_coverage(spans)
    cohort.attrition.record(_OBSERVED, rows=found["count"].sum())
    cohort.attrition.record("One event for each person and day", rows=len(found))
    days = whole_days(found["time"].to_numpy(), chosen.date)
    return (cohort.persons[members[found["span"].to_numpy()]], days), search


def _keep_cases(
    cohort: Cohort, persons: np.ndarray, days: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Keep those with an event. Returns the events in order of person and day."""
    order = np.lexsort((days, persons))
    persons, days = persons[order], days[order]
    cohort.restrict(np.isin(cohort.persons, persons), "With an event during observation")
    if repeats := int(((np.diff(persons) == 0) & (np.diff(days) == 0)).sum()):
        warn(
            f"In {count_of(repeats, 'row')} of the events, the person already has one on that day. "
            "Each counts as an event of its own. If they record the same one, keep a single row."
        )
    return persons, days


def _differing(timeline: Timeline, one: Steps, other: Steps, events: np.ndarray) -> tuple[int, int]:
    """How many observed days, and how many events, the two put in different windows."""
    intervals = timeline.split([one.edges, other.edges])
    differs = one.at(intervals.places) != other.at(intervals.places)
    days = (intervals.last - intervals.first + 1)[differs].sum()
    return int(days), int((one.at(events) != other.at(events)).sum())


def _report_overlap(cohort: Cohort, name: str, days: int, events: int, quietly: bool) -> None:
    if not days:
        return
    step = "Events in a risk window that count as before a later exposure"
    cohort.attrition.record_in(f"overlaps of {name}", step, events=events)
    if not quietly:
        warn(
            f"In `{name}`, {count_of(days, 'day')} at risk, with {count_of(events, 'event')}, are "
            "also just before a later exposure, and count in its pre-exposure window. Set "
            '`overlap` to "risk" to count them as at risk, or to "later" to keep this, as R does.'
        )


def _layouts(windows: Any, names: list[str], drug: str | None) -> dict[str, RiskWindows]:
    given = windows.values() if isinstance(windows, Mapping) else []
    if not any(isinstance(value, Mapping) for value in given):
        return dict.fromkeys(names, RiskWindows(windows))
    by_drug = {str(name): value for name, value in windows.items()}
    if drug is None or set(by_drug) != set(names):
        known = "`drug` is not given" if drug is None else f"`{drug}` holds {listing(names, 20)}"
        raise ModelError(f"`windows` has windows for the drugs {listing(by_drug)}, but {known}.")
    return {name: RiskWindows(by_drug[name]) for name in names}


def _end_column(
    end: str | None, layouts: Mapping[str, RiskWindows], exposed: LinkedTable
) -> str | None:
    if end is not None or not any(layout.uses_end for layout in layouts.values()):
        return end
    if match_name("end", exposed.table.names) is None:
        raise ModelError(
            'A window counts from "end", so name the exposures\' column of last days as `end`. For '
            "single doses, count from the start, as in (0, 14)."
        )
    return "end"


def _time_groups(
    cohort: Cohort,
    timeline: Timeline,
    births: tuple[np.ndarray, bool] | None,
    age_cuts: object,
    season: bool | Sequence[int],
) -> dict[str, TimeGroups]:
    clock, members = cohort.clock, cohort.members()
    born = None if births is None else births[0][members]
    ages = births is not None and births[1] and not clock.dated
    groups = {"age_group": age_groups(age_cuts, clock, None if ages else born, len(members))}
    if season is not False:
        if not (clock.dated or ages):
            raise ModelError(
                "`season` needs a calendar. Give the times as dates, or as ages in days with the "
                "column of birth dates as `birth`."
            )
        shifts = born if ages and born is not None else np.zeros(len(members))
        groups["season"] = seasons(season, timeline, shifts)
    return groups


def _warn_of_empty_levels(new: Mapping[str, Any], drugs: list[str]) -> None:
    for name in [*drugs, "age_group"]:
        levels = new[name].categories
        if empty := list(levels[np.bincount(new[name].codes, minlength=len(levels)) == 0]):
            hint = "`age_cuts`, which are in days" if name == "age_group" else "`windows`"
            warn(f"No case has any time in the level {listing(empty)} of `{name}`. Check {hint}.")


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
