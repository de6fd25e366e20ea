"""A new-user cohort: who starts which treatment and when, and how their follow-up ends."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.errors import DataError, ModelError, listing, warn
from bayesepi.progress import shows_waits
from bayesepi.registers.builders.cohort import Cohort, LinkedTable
from bayesepi.registers.builders.docstrings import shared_arguments
from bayesepi.registers.checks.rows import Missing, refuse_rows, require_free
from bayesepi.registers.clock import Clock, Spans, whole_days
from bayesepi.registers.codes import CodeList, as_treatments, require_apart
from bayesepi.registers.inputs.table import with_columns
from bayesepi.registers.register import TableLike, open_table
from bayesepi.registers.search.selection import Selection
from bayesepi.tables.categories import match_level
from bayesepi.tables.names import match_name, plain
from bayesepi.tables.provenance import LATER
from bayesepi.times import is_before, rounding


@shows_waits
@shared_arguments
def find_new_users(
    cohort: TableLike,
    dispensings: TableLike,
    *,
    person: str,
    entry: str,
    exit: str,
    drugs: Mapping[str, CodeList],
    washout: float = 365,
    name: str = "treatment",
    date: str = "date",
    atc: str | None = None,
    quantity: str | None = None,
    study_end: Any = None,
    register_person: str | None = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Find those who start one of several treatments, and the day on which they do.

    The index date is the first dispensing of any of the `drugs` that is at least `washout` days
    after entry, is before exit, and has none of them in the `washout` days before it. Someone who
    starts two on that day is left out. Nothing after the index date decides who enters.

    Parameters
    ----------
    {cohort, dispensings, person, entry, exit}
    drugs : dict
        For each treatment, its codes, as a list or as `Codes`. The first is the reference.
    washout : float
        The days before the index date that must have been observed, and be free of all `drugs`.
    name : str
        The name of the new column of treatments.
    {date, atc, quantity, study_end, register_person, date_format, time_zone, missing}

    Returns
    -------
    DataFrame
        A row per new user: the cohort's columns, `treatment` and `index_date`. Periods of
        observation that touch count as one, whose first entry and last exit the row has.

    Examples
    --------
    >>> import pandas as pd, bayesepi as be
    >>> cohort = pd.DataFrame({"id": [1, 2, 3], "entry": 0, "exit": 900})
    >>> rows = {"id": [1, 2, 3, 3], "date": [400, 500, 200, 450], "atc": ["A", "B", "A", "B"]}
    >>> drugs = {"old": ["A"], "new": ["B"]}
    >>> be.find_new_users(
    ...     cohort, pd.DataFrame(rows), person="id", entry="entry", exit="exit", drugs=drugs
    ... )
       id  entry  exit treatment  index_date
    0   1      0   900       old       400.0
    1   2      0   900       new       500.0
    """
    lists = as_treatments(drugs)
    clock, table = Clock(date_format, time_zone), open_table(cohort, "cohort", date_format)
    if match_name("index_date", table.names):
        raise DataError("The cohort already has a column `index_date`. Rename it.")
    require_free([name], [*table.names, "index_date"])
    people = Cohort(table, clock, person=person, entry=entry, exit=exit, study_end=study_end)
    washout = clock.span(washout, "washout")
    people.begin(missing)
    rows, opening, closing = _periods(people)
    since = people.entry[opening]
    until = np.where(people.has_no_end(people.exit), np.inf, people.exit)[closing]
    # A span leaves out its first moment and holds its last, and here it must be the other way.
    step = 0.5 if clock.dated else 4 * rounding(since, until, washout + 1)
    ids, ends = people.ids.take(rows), np.where(np.isinf(until), until, until - step)
    chosen = Selection(
        dispensings,
        "dispensings",
        person,
        date,
        lists,
        atc,
        quantity=quantity,
        register_person=register_person,
        settle=require_apart,
    )
    people.attrition.table = f"dispensings for {name}"
    with chosen.open(clock, missing, people.attrition, ids) as register:
        last = register.summarise(Spans(ids, since - step, ends))["last"].to_numpy()
        starts = register.first_starts(Spans(ids, since + washout - step, ends), washout)
        register.check_coverage(Spans(ids, since, until))
    index, which, several = (np.full(table.size, blank) for blank in (np.nan, -1, False))
    # Each start belongs to the row of the period in which it falls.
    found = np.full(len(rows), np.nan)
    found[starts["span"]] = starts["time"]
    own = ~is_before(found, people.entry[rows]) & ~np.isnan(found)
    own &= is_before(found, np.nan_to_num(people.exit[rows], nan=np.inf, posinf=np.inf))
    starts = starts[own[starts["span"]]]
    places = rows[starts["span"]]
    index[places], which[places], several[places] = (
        starts["time"],
        starts["list"],
        starts["several"],
    )

    def among(met: np.ndarray) -> np.ndarray:
        return np.isin(np.arange(table.size), rows[met])

    labels, length = listing(lists, 20, "").replace(" and ", " or "), clock.length(washout)
    people.restrict(among(~np.isnan(last)), f"Dispensed {labels} between entry and exit")
    if washout:
        late_enough = ~np.isnan(last) & ~is_before(last, since + washout)
        people.restrict(among(late_enough), f"Dispensed after at least {length} of observation")
    first = index == people.least_of_person(index)
    people.restrict(first, f"New users, with no such dispensing in the {length} before")
    people.treatments = pd.Series(pd.Categorical.from_codes(which, pd.Index(lists)))
    people.restrict(~several, "Started only one of the treatments on the index date")
    if not len(members := people.members()):
        raise people.nobody_left("people")
    if empty := [label for n, label in enumerate(lists) if n not in which[members]]:
        raise DataError(
            f"Nobody is a new user of {listing(empty)}. Check its codes in `drugs`, and that the "
            "register covers time beyond the `washout`."
        )
    result, kept = people.rows(members), np.searchsorted(rows, members)
    for column, ends_of_period in (
        (table.find(entry, "entry"), opening),
        (people.exit_name, closing),
    ):
        if (ends_of_period[kept] != members).any():
            result[column] = table.rows(ends_of_period[kept], [column])[column]
    result[name], result["index_date"] = (
        people.treatments.array[members],
        clock.write(index[members]),
    )
    result.attrs |= {LATER: [people.exit_name], "entry": table.find(entry, "entry")}
    if study_end is not None:
        result.attrs["study_end"] = clock.moment(study_end, "study_end")
    people.attrition.columns["groups"] = name
    people.attrition.steps[-1]["rows"] = len(members)
    register.note_codes(result)
    return people.attrition.attach(result)


def _periods(people: Cohort) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows in use, and for each the first and last row of its unbroken observation."""
    order = people.members()
    if not len(order):
        raise people.nobody_left("people")
    begins = np.ones(len(order), dtype=bool)
    begins[1:] = np.diff(people.persons[order]) != 0
    begins[1:] |= is_before(people.stated_exit[order[:-1]], people.entry[order[1:]])
    firsts, run = np.flatnonzero(begins), np.cumsum(begins) - 1
    lasts, back = np.append(firsts[1:], len(order)) - 1, np.argsort(order)
    return order[back], order[firsts][run][back], order[lasts][run][back]


@shows_waits
@shared_arguments
def build_follow_up(
    table: TableLike,
    *,
    person: str,
    exit: str,
    events: Mapping[str, str],
    index_date: str = "index_date",
    episodes: TableLike | None = None,
    grace: float = 0,
    limit: float | None = None,
    treatment: str | None = None,
    drug: str | None = None,
    start: str = "start",
    end: str = "end",
    study_end: Any = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Follow each person from the index date to the first event, or to the end of observation.

    Follow-up begins on the day after the index date, and an event on its last day counts. Those
    with an event on or before the index date are left out, in a step of the attrition.

    Parameters
    ----------
    table : Register, DataFrame, Arrow stream, path or list of paths
        One row per person, as from `find_new_users`.
    {person, exit}
    events : dict
        For each new 0/1 column, the table's column of that event's dates, which is empty where
        there is none. Of two events on one day, the first listed counts.
    index_date : str
        The table's column of the dates on which treatment starts.
    episodes : Register, DataFrame, Arrow stream, path or list of paths, optional
        Treatment episodes, as from `build_episodes` with the same `drugs` as `find_new_users`.
        Follow-up is then as treated: it ends `grace` days after the episode that covers the index
        date, or on the day when one of another treatment starts. Without them it is as started.
    grace : int
        The days of follow-up after that episode's last day.
    limit : float, optional
        The longest follow-up, in days.
    treatment : str, optional
        The table's column of treatments. By default it is the one that `find_new_users` made.
    drug : str, optional
        The episodes' column of treatments. By default it is named as the table's is.
    start, end : str
        The episodes' columns of first and last covered days.
    {study_end, date_format, time_zone, missing}

    Returns
    -------
    DataFrame
        `time`, a column for each event, `reason`, and the table's columns. The reason is an event,
        "switched", "stopped", "limit", "study end" or "exit": the first of these, if several
        fall on one day.

    Examples
    --------
    >>> import pandas as pd, bayesepi as be
    >>> table = pd.DataFrame({"id": [1, 2], "index_date": 400, "exit": 900, "bled": [430, None]})
    >>> be.build_follow_up(table, person="id", exit="exit", events={"bleed": "bled"}, limit=365)
        time  bleed reason  id  index_date  exit   bled
    0   30.0      1  bleed   1         400   900  430.0
    1  365.0      0  limit   2         400   900    NaN
    """
    if not isinstance(events, Mapping) or not events:
        raise ModelError(
            '`events` must give each event its column of dates, as in {"bleed": "bleed_date"}.'
        )
    _require_distinct(list(events))
    if episodes is None and (grace or treatment or drug or (start, end) != ("start", "end")):
        raise ModelError(
            "`grace`, `treatment`, `drug`, `start` and `end` have no effect without `episodes`."
        )
    clock, rows = Clock(date_format, time_zone), open_table(table, "table", date_format)
    name = f"follow-up for {next(iter(events))}"
    people = Cohort(
        rows,
        clock,
        person=person,
        entry=index_date,
        exit=exit,
        study_end=None,
        periods="one",
        name=name,
    )
    dates = {event: people.event_times(column, "events") for event, column in events.items()}
    last_day = rows.attrs.get("study_end", np.inf)
    if study_end is not None:
        last_day = clock.moment(study_end, "study_end")
    longest = np.inf if limit is None else clock.span(limit, "limit", zero=False)
    exits = np.where(people.has_no_end(people.exit), np.inf, people.exit)
    people.exit = np.minimum(exits, last_day)
    people.begin(missing)
    people.require_closed("time after that would count as free of events")
    for event, times in dates.items():
        earlier = ~np.isnan(times) & ~is_before(people.entry, times)
        people.restrict(~earlier, f"No {event} on or before the index date")
    ends, rule = dict(dates), "as started"
    if episodes is not None:
        grace = clock.span(grace, "grace", whole=True)
        linked = LinkedTable(episodes, "episodes", people, person)
        switch, stop = _on_treatment(people, linked, treatment, drug, (start, end), missing)
        ends |= {"switched": switch, "stopped": stop + grace}
        rule = f"as treated, with a grace of {clock.length(grace)}"
    ends |= {"limit": people.entry + longest, "study end": np.full(rows.size, last_day)}
    ends |= {"exit": exits}
    every = np.nan_to_num(np.array(list(ends.values())), nan=np.inf, posinf=np.inf)
    reasons = np.argmax(~is_before(every.min(axis=0), every), axis=0)
    finish = every[reasons, np.arange(rows.size)]
    people.restrict(is_before(people.entry, finish), "Followed beyond the index date")
    people.record_events_after_exit(next(iter(dates.values())))
    if not len(kept := np.flatnonzero(people.included)):
        raise people.nobody_left("people")
    flags = {event: (reasons[kept] == n).astype("int64") for n, event in enumerate(events)}
    for event in (event for event in events if not flags[event].any()):
        warn(f"Nobody's follow-up ends with `{event}`. Check the dates in `{events[event]}`.")
    reason = pd.Categorical.from_codes(reasons[kept], pd.Index(ends)).remove_unused_categories()
    new = {"time": (finish - people.entry)[kept], **flags, "reason": reason}
    step = f"Followed {rule}" + f", for at most {clock.length(longest)}" * (limit is not None)
    counts = {"rows": len(kept), **people.counts(kept), "cases": next(iter(flags.values())).sum()}
    people.attrition.record_in(name, step, **counts)
    result = with_columns(people.rows(kept), new)
    result.attrs[LATER] = [*result.attrs.get(LATER, []), *new]
    return people.attrition.attach(result)


def _require_distinct(events: list[Any]) -> None:
    taken = ["time", "reason", "switched", "stopped", "limit", "study end", "exit"]
    try:
        require_free(events, taken)
    except (DataError, ModelError):
        raise ModelError(
            f"Give each of the `events` a name of its own, other than {listing(taken, 9)}."
        ) from None


def _on_treatment(
    people: Cohort,
    linked: LinkedTable,
    treatment: str | None,
    drug: str | None,
    columns: tuple[str, str],
    missing: str,
) -> tuple[np.ndarray, np.ndarray]:
    """For each person: the day of a switch, and the last day of the first episode."""
    own = _of_own_treatment(people, linked, treatment, drug)
    first, last = linked.episodes(*columns)
    kept, size = linked.keep(missing), people.persons.max() + 1
    index = np.full(size, np.nan)
    index[people.persons] = whole_days(people.entry, "index_date")
    persons, own, first, last = (each[kept] for each in (linked.persons, own, first, last))
    last = np.where(people.clock.is_open_ended(last), np.inf, last)
    switch, other = np.full(size, np.inf), ~own & (first > index[persons])
    np.minimum.at(switch, persons[other], first[other])
    if (both := ~own & ~other & (last > index[persons])).any():
        warn(
            f"{len(np.unique(persons[both])):,} people still have a supply of another treatment "
            "after the index date. Only an episode that starts later counts as a switch."
        )
    current = own & (last >= index[persons])
    episodes = pd.DataFrame({"person": persons, "first": first, "last": last})[current]
    episodes = episodes.sort_values(["person", "first"])
    # Episodes that overlap or touch are one. The first must begin by the index date.
    reach = episodes.groupby("person")["last"].cummax()
    due = (reach.groupby(episodes["person"]).shift() + 1).to_numpy()
    due = np.where(np.isnan(due), index[episodes["person"]], due)
    joined = (episodes["first"] <= due).groupby(episodes["person"]).cummin().astype(bool)
    stop = np.full(size, np.nan)
    np.fmax.at(stop, episodes["person"][joined].to_numpy(), reach[joined].to_numpy())
    uncovered = np.isnan(stop[people.persons]) & people.included
    if missing == "raise":
        refuse_rows(
            uncovered,
            "No episode of the person's own treatment covers the index date",
            'Build the episodes from the same `drugs`, or set `missing` to "drop".',
        )
    elif uncovered.any():
        people.restrict(~uncovered, "With an episode that covers the index date")
    return switch[people.persons], stop[people.persons]


def _of_own_treatment(
    people: Cohort, linked: LinkedTable, treatment: str | None, drug: str | None
) -> np.ndarray:
    """Which episodes are of the treatment that the person started."""
    table = people.table
    named = treatment or drug
    treatment = treatment or people.attrition.columns.get("groups")
    treatment = treatment or match_name("treatment", table.names) or drug
    if treatment is not None and drug is None:
        drug = treatment if named else match_name(treatment, linked.table.names)
        drug = drug or match_name("treatment", linked.table.names)
    if treatment is None or drug is None:
        if treatment is not None and table.column(treatment, "treatment").nunique() > 1:
            warn(
                f"The episodes have no column `{treatment}`, so a switch cannot end follow-up. "
                "Give `build_episodes` the same dict of `drugs`, or name their column as `drug`."
            )
        return np.ones(linked.table.size, dtype=bool)
    started = table.column(treatment, "treatment")
    refuse_rows(started.isna().to_numpy(), f"`{treatment}` is missing", "Fill it in.")
    (codes, levels), of_drug = pd.factorize(started), linked.drugs(drug, treatment)
    own, persons = np.zeros(linked.table.size, dtype=bool), np.full(people.persons.max() + 2, -1)
    persons[people.persons] = codes
    for code, level in enumerate(levels):
        if (label := match_level(level, list(of_drug))) is None:
            raise DataError(
                f"No episode is of {plain(level)!r}: their `{drug}` holds {listing(of_drug)}. "
                "Name the treatments alike in both tables."
            )
        own |= of_drug[label] & (persons[linked.persons] == code)
    return own
