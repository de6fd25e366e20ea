"""Prior and study periods for the prior event rate ratio and pairwise Cox regression."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.errors import ModelError, warn
from bayesepi.progress import shows_waits
from bayesepi.registers.builders.cohort import Cohort
from bayesepi.registers.builders.docstrings import shared_arguments
from bayesepi.registers.checks.rows import Missing
from bayesepi.registers.clock import Clock, Spans
from bayesepi.registers.codes import CodeList
from bayesepi.registers.inputs.table import with_columns
from bayesepi.registers.register import TableLike, open_table
from bayesepi.registers.search.records import Search
from bayesepi.registers.search.selection import Selection
from bayesepi.seeds import Seed, generator
from bayesepi.times import is_before


@shows_waits
@shared_arguments
def build_periods(
    cohort: TableLike,
    events: TableLike,
    *,
    person: str,
    entry: str,
    exit: str,
    prior: float,
    study: float,
    gap: float = 0,
    treatment_start: str | None = None,
    dispensings: TableLike | None = None,
    drugs: CodeList | None = None,
    atc: str | None = None,
    date: str = "date",
    quantity: str | None = None,
    event_date: str = "date",
    diagnoses: CodeList | None = None,
    diagnosis: str | None = None,
    match: Sequence[str] | None = None,
    study_end: Any = None,
    register_person: str | None = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    missing: Missing = "raise",
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Give each person a prior and a study period, and the time to the first event in each.

    The index date is the start of treatment. Someone untreated gets that of a treated person drawn
    at random. Only those observed for the whole prior period and beyond the index date are kept.

    Parameters
    ----------
    cohort : DataFrame, path or list of paths
        One row per person. The exit is the end of observation, not the first event.
    {events, person, entry, exit}
    prior : float
        The length of the prior period.
    study : float
        The longest study period. It begins the day after the index date.
    gap : float
        The prior period ends this many days before the index date, that last day included.
    treatment_start : str, optional
        The cohort's column of starts, empty for the untreated.
    dispensings : DataFrame, path or list of paths, optional
        In place of that, a register in which the first dispensing of `drugs` is the start.
    {drugs, atc, date, quantity, event_date, diagnoses, diagnosis}
    match : list of str, optional
        Columns on which the treated person who lends an index date must be alike.
    {study_end, register_person, date_format, time_zone, missing, random_seed}

    Returns
    -------
    DataFrame
        Two rows per person: `period` ("prior" or "study"), `treated`, `on_treatment`, `time`,
        `event`, `index_date` and the cohort's columns.
    """
    _require_one_source(treatment_start, dispensings, (drugs, atc, quantity), date)
    rng, clock = generator(random_seed), Clock(date_format, time_zone)
    table = open_table(cohort, "cohort", date_format)
    people = Cohort(
        table,
        clock,
        person=person,
        entry=entry,
        exit=exit,
        match=match,
        study_end=study_end,
        periods="one",
    )
    people.require_exits()
    prior, study = clock.span(prior, "prior", zero=False), clock.span(study, "study", zero=False)
    gap = clock.span(gap, "gap")
    people.begin(missing)
    people.require_closed("time after that would count as free of events")
    if dispensings is None:
        starts = clock.read(table.column(treatment_start, "treatment_start"))
    else:
        chosen = Selection(
            dispensings,
            "dispensings",
            person,
            date,
            {"treated": drugs},
            atc,
            quantity=quantity,
            register_person=register_person,
        )
        starts = _first_dispensings(people, chosen, missing)
    treated = ~np.isnan(starts) & ~is_before(people.exit, starts)
    index = _index_dates(people, np.where(treated, starts, np.nan), prior + gap, rng)

    rows = np.repeat(people.members(), 2)
    in_study = np.arange(len(rows)) % 2 == 1
    after = np.where(in_study, index[rows], index[rows] - gap - prior)
    until = np.where(in_study, np.minimum(after + study, people.exit[rows]), index[rows] - gap)
    spans = Spans(people.ids.take(rows), after, until)
    attrition = people.attrition
    attrition.table = "events"
    chosen = Selection(
        events,
        "events",
        person,
        event_date,
        {"event": diagnoses},
        diagnosis,
        register_person=register_person,
    )
    with chosen.open(clock, missing, attrition, spans.ids) as register:
        first = register.summarise(spans)["first"].to_numpy()
        late = _first_after_exit(
            people, register, rows[in_study], (after + study)[in_study], first[in_study]
        )
        register.check_coverage(spans)
    if np.isnan(first).all():
        warn("Nobody has an event in either period. Check the dates and `diagnoses`.")
    people.record_events_after_exit(late)
    attrition.table = "periods"
    step = f"Prior period of {clock.length(prior)}, study period of up to {clock.length(study)}"
    rule = "in neither" if gap else "in the prior period"
    attrition.record(f"{step}; the index date is {rule}", rows=len(rows), people=len(rows) // 2)
    new = {
        "period": np.where(in_study, "study", "prior"),
        "treated": treated[rows].astype("int64"),
        "on_treatment": (treated[rows] & in_study).astype("int64"),
        "time": np.where(np.isnan(first) & ~in_study, prior, np.fmin(first, until) - after),
        "event": np.isfinite(first).astype("int64"),
        "index_date": clock.write(index[rows]),
    }
    result = with_columns(people.rows(rows), new)
    register.note_codes(result)
    return attrition.attach(result)


def _require_one_source(
    treatment_start: object, dispensings: object, details: tuple[object, ...], date: str
) -> None:
    if (treatment_start is None) == (dispensings is None):
        raise ModelError(
            "Give either `treatment_start`, a column of the cohort, or `dispensings`, a register "
            "in which to find each person's first."
        )
    if dispensings is None and (date != "date" or any(given is not None for given in details)):
        raise ModelError(
            "`drugs`, `atc`, `quantity` and `date` describe `dispensings`, which is not given. "
            "The events' date column is `event_date`."
        )


def _first_dispensings(people: Cohort, chosen: Selection, missing: str) -> np.ndarray:
    members = people.members()
    spans = Spans(people.ids.take(members), np.full(len(members), -np.inf), people.exit[members])
    starts = np.full(people.table.size, np.nan)
    people.attrition.table = "dispensings"
    with chosen.open(people.clock, missing, people.attrition, spans.ids) as register:
        starts[members] = register.summarise(spans)["first"]
        register.check_coverage(spans)
    people.attrition.table = "cohort"
    return starts


def _first_after_exit(
    people: Cohort, register: Search, rows: np.ndarray, until: np.ndarray, first: np.ndarray
) -> np.ndarray:
    """The events that would have ended a study period, had the person not left before `until`."""
    times = np.full(people.table.size, np.nan)
    spans = Spans(people.ids.take(rows), people.exit[rows], until)
    times[rows] = np.where(np.isnan(first), register.summarise(spans)["first"], np.nan)
    return times


def _index_dates(
    people: Cohort, starts: np.ndarray, history: float, rng: np.random.Generator
) -> np.ndarray:
    """Each person's index date. Restricts the cohort to those for whom it gives two periods."""

    def gives_two_periods(index: np.ndarray) -> np.ndarray:
        return np.asarray(~is_before(index, people.entry + history) & is_before(index, people.exit))

    treated = np.isfinite(starts)
    rule = f"observed for {people.clock.length(history)} before the index date, and after it"
    people.restrict(~treated | gives_two_periods(starts), f"Untreated, or treated and {rule}")
    members = people.members()
    lenders, borrowers = members[treated[members]], members[~treated[members]]
    if not len(lenders):
        raise people.nobody_left("treated people")
    lenders = lenders[np.argsort(people.groups[lenders], kind="stable")]
    low, high = (
        np.searchsorted(people.groups[lenders], people.groups[borrowers], side)
        for side in ("left", "right")
    )
    # Drawn without regard to the borrower's own exit, which would tie the date to their future.
    matched, index = high > low, starts.copy()
    index[borrowers[matched]] = starts[lenders[low[matched] + rng.integers((high - low)[matched])]]
    if not matched.all():
        people.restrict(np.isfinite(index), "Treated, or matching someone who is")
    people.restrict(gives_two_periods(index), f"Treated, or untreated and {rule}")
    if treated[people.included].all():
        warn("Nobody untreated is left, so the effect of the period itself cannot be estimated.")
    return index
