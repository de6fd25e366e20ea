"""Risk-set (incidence-density) sampling of a cohort."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesepi.errors import ModelError, count_of, require_count, warn
from bayesepi.progress import shows_waits
from bayesepi.registers.builders.cohort import SCALES, Cohort
from bayesepi.registers.builders.docstrings import shared_arguments
from bayesepi.registers.builders.sampling import Caliper, Population, draw_controls
from bayesepi.registers.checks.rows import Missing, observation_limits, require_room
from bayesepi.registers.clock import Clock, plain_numbers
from bayesepi.registers.inputs.table import with_columns
from bayesepi.registers.register import TableLike, open_table
from bayesepi.seeds import Seed, generator
from bayesepi.tables.days import holds_numbers
from bayesepi.times import is_before, merge_ties


@shows_waits
@shared_arguments
def sample_risk_sets(
    cohort: TableLike,
    *,
    person: str,
    entry: str,
    exit: str,
    event: str,
    controls: int,
    match: Sequence[str] | None = None,
    calipers: Mapping[str, float] | None = None,
    time_scale: Literal["calendar", "age", "follow-up"] = "calendar",
    birth: str | None = None,
    history: float = 0,
    observed_from: Any = None,
    study_start: Any = None,
    study_end: Any = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    missing: Missing = "raise",
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Give each case a set of controls, drawn from those at risk at its time who match it.

    Someone is at risk at t when entry < t <= exit. A later or tied case may be a control, and a
    person may be drawn for several sets.

    Parameters
    ----------
    {cohort, person, entry, exit, event}
    controls : int
        How many to draw for each case.
    match : list of str, optional
        Columns on which a control must equal the case.
    calipers : dict, optional
        The largest difference from the case, by column; in days for dates.
    time_scale : {"calendar", "age", "follow-up"}
        The time on which controls are matched. "follow-up" is time since the first entry.
    birth : str, optional
        The column of birth dates, for the age scale.
    history : float
        How long cases and controls must have been observed before their index date.
    observed_from : str or date, optional
        When observation began, as a column or one date. By default the cohort's column of that
        name, if it has one, and otherwise at entry.
    study_start : date or float, optional
        Nobody enters before this.
    {study_end, date_format, time_zone, missing, random_seed}

    Returns
    -------
    DataFrame
        A row per member: `set`, `case`, `time`, `index_date`, `observed_from`, `eligible` (how
        many could be drawn) and the cohort's columns. ``attrs["unmatched"]`` lists the ids of any
        cases for whom no control was eligible.

    Examples
    --------
    >>> import pandas as pd, bayesepi as be
    >>> cohort = pd.DataFrame({"id": [1, 2, 3], "entry": 0, "exit": [5, 3, 9], "ill": [1, 0, 0]})
    >>> be.sample_risk_sets(
    ...     cohort, person="id", entry="entry", exit="exit", event="ill", controls=1
    ... )[["set", "case", "id", "index_date"]]
       set  case  id  index_date
    0    1     1   1         5.0
    1    1     0   3         5.0
    """
    require_count("controls", controls)
    rng, clock = generator(random_seed), Clock(date_format, time_zone)
    table = open_table(cohort, "cohort", date_format)
    people = Cohort(
        table, clock, person=person, entry=entry, exit=exit, match=match, study_end=study_end
    )
    people.require_exits()
    people.end_at_events(event)
    origin = people.origin(time_scale, birth)
    observed, unknown = observation_limits(
        table, observed_from, "observed_from", clock, people.unbroken_since()
    )
    people.blanks |= unknown
    closeness = _read_calipers(people, calipers)
    people.begin(missing)
    start, earliest = _restrict(people, observed, history, study_start)
    if time_scale != "calendar":
        people.require_closed(f"it decides who has reached each {SCALES[time_scale]}")

    members = people.members()
    start, stop, earliest = merge_ties(
        *((times - origin)[members] for times in (start, people.exit, earliest))
    )
    cases = np.flatnonzero(np.asarray(people.cases)[members])
    if not len(cases):
        raise people.nobody_left("cases")
    wanted, controls = controls, min(controls, len(members))
    require_room(len(cases) * (controls + 1), "controls")
    cases = cases[np.argsort(stop[cases], kind="stable")]
    closeness = [(values[members], width) for values, width in closeness]
    population = Population(start, stop, earliest, people.groups[members], closeness)
    drawn, eligible = draw_controls(population, cases, controls, rng)
    _report_shortfall(people, members[cases], eligible, wanted)

    matched = np.flatnonzero(eligible)
    rows = members[np.concatenate([[cases[number], *drawn[number]] for number in matched])]
    sets = np.repeat(np.arange(len(matched)), 1 + np.minimum(eligible[matched], controls))
    is_case = np.diff(sets, prepend=-1) > 0
    time = stop[cases[matched]][sets]
    index_dates = np.where(
        is_case, people.exit[rows], np.fmin(origin[rows] + time, people.exit[rows])
    )
    new = {
        "set": sets + 1,
        "case": is_case.astype("int64"),
        "time": _on_scale(time, time_scale, clock),
        "index_date": clock.write(index_dates),
        "observed_from": clock.write(observed[rows]),
        "eligible": eligible[matched][sets],
    }
    people.attrition.table = "risk sets"
    people.attrition.columns |= {"sets": "set", "cases": "case"}
    people.attrition.record(
        f"Cases and their controls, at risk at the same {SCALES[time_scale]}",
        rows=len(rows),
        people=people.count(rows),
        sets=len(matched),
        cases=len(matched),
    )
    result = with_columns(people.rows(rows), new)
    result.attrs["unmatched"] = people.ids.take(members[cases[eligible == 0]]).to_pylist()
    return people.attrition.attach(result)


def _read_calipers(people: Cohort, calipers: Mapping[str, float] | None) -> list[Caliper]:
    if not isinstance(calipers, Mapping | None):
        raise ModelError(
            "`calipers` gives the largest difference by column, such as `birth` = 365."
        )
    read = []
    for name, width in (calipers or {}).items():
        column, clock = (
            people.table.column(name, "calipers"),
            Clock(people.clock.date_format, people.clock.time_zone),
        )
        # `date_format` is for 20200301 and SPSS's seconds, not for a score or a weight.
        plain = holds_numbers(column) and not (clock.date_format and column.min() > 1e6)
        values = plain_numbers(column) if plain else clock.read(column)
        people.blanks[name] = ~np.isfinite(values) | clock.is_open_ended(values)
        read.append((values, Clock(None).span(width, f"calipers.{name}")))
    return read


def _restrict(
    people: Cohort, observed: np.ndarray, history: float, study_start: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Keep those who are ever eligible. Returns when risk starts, and when history suffices."""
    clock, start, rule = people.clock, people.entry, ""
    if study_start is not None:
        first = clock.moment(study_start, "study_start")
        start, rule = np.maximum(start, first), f" and after {clock.show(first)}"
    people.restrict(
        is_before(start, people.exit), f"Time at risk, with no event, after entry{rule}"
    )
    earliest = observed + clock.span(history, "history")
    if history or (people.included & is_before(people.exit, earliest)).any():
        step = f"Observed for at least {clock.length(history)} while still at risk"
        people.restrict(~is_before(people.exit, earliest), step)
    return start, earliest


def _report_shortfall(people: Cohort, cases: np.ndarray, eligible: np.ndarray, wanted: int) -> None:
    unmatched, short = (eligible == 0).sum(), ((eligible > 0) & (eligible < wanted)).sum()
    people.attrition.record("Cases with an eligible control", cases=len(cases) - unmatched)
    if unmatched == len(cases):
        raise ModelError(
            f"No control is eligible for any of the {count_of(len(cases), 'case')}. Match on fewer "
            "or coarser columns, or widen the calipers."
        )
    faults = []
    if unmatched:
        faults.append(
            f'{unmatched:,} had no eligible control and were left out (see `attrs["unmatched"]`)'
        )
    if short:
        faults.append(f"{short:,} got fewer than {wanted} controls (see the column `eligible`)")
        people.attrition.table = "short sets"
        people.attrition.record("Kept with fewer controls than wanted", sets=int(short))
    if faults:
        warn(f"Of {count_of(len(cases), 'case')}, {' and '.join(faults)}.")


def _on_scale(time: np.ndarray, time_scale: str, clock: Clock) -> np.ndarray:
    if time_scale == "calendar":
        return clock.write(time)
    return time / 365.25 if time_scale == "age" and clock.dated else time
