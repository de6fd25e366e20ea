"""Current and reference windows for case-crossover and case-time-control studies."""

from typing import Any

import numpy as np
import pandas as pd

from bayesepi.errors import ModelError, require_count
from bayesepi.registers.checks import Missing, refuse_rows, require_free, require_room
from bayesepi.registers.clock import Clock
from bayesepi.registers.codes import CodeList
from bayesepi.registers.delivery import Source
from bayesepi.registers.docstrings import shared_arguments
from bayesepi.registers.lookback import IndexRows, check_findings, exposure_columns, exposure_names
from bayesepi.registers.selection import Selection
from bayesepi.registers.spans import Spans
from bayesepi.registers.tables import with_columns
from bayesepi.tables.names import match_name
from bayesepi.tables.provenance import note

_MOST_WINDOWS = 10_000


@shared_arguments
def build_windows(
    table: Source,
    dispensings: Source,
    *,
    person: str,
    window: float,
    reference_windows: int = 1,
    washout: float = 0,
    date: str = "date",
    index_date: str = "index_date",
    drugs: CodeList | None = None,
    atc: str | None = None,
    lag: float = 0,
    amount: str | None = None,
    name: str = "exposed",
    quantity: str | None = None,
    observed_from: Any = None,
    observed_until: Any = None,
    register_person: str | None = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Give each index date a current window and earlier reference windows, with their exposure.

    The current window ends `lag` days before the index date, that last day included. A window that
    was not wholly observed is left out, and so is a row with no reference window left.

    Parameters
    ----------
    table : DataFrame, path or list of paths
        The cases, and for case-time-control their controls, each with an index date.
    {dispensings, person}
    window : float
        The length of every window, in days.
    reference_windows : int
        How many earlier windows to compare the current one with.
    washout : float
        The days between one window and the next.
    {date, index_date, drugs, atc, lag, amount}
    name : str
        Takes the place of `exposed` in the new columns' names.
    {quantity, observed_from, observed_until, register_person, date_format, time_zone}
    {missing}

    Returns
    -------
    DataFrame
        A row per window: `unit` (one per row of `table`, and the design's `person`), `current`,
        `window_end`, the columns of `measure_exposure`, and the table's own.
    """
    require_count("reference_windows", reference_windows)
    if reference_windows > _MOST_WINDOWS:
        raise ModelError(f"`reference_windows` can be at most {_MOST_WINDOWS:,}.")
    rows = IndexRows(
        table,
        Clock(date_format, time_zone),
        person=person,
        index_date=index_date,
        observed_from=observed_from,
        observed_until=observed_until,
        missing=missing,
    )
    require_free(exposure_names(name, amount), rows.table.names)
    require_room(rows.table.size * (reference_windows + 1), "reference_windows")
    _refuse_repeats(rows, person, index_date)
    clock = rows.clock
    window, lag = clock.span(window, "window", zero=False), clock.span(lag, "lag")
    offsets = lag + np.arange(reference_windows + 1) * (window + clock.span(washout, "washout"))
    observed = np.column_stack([rows.observed_for(offset + window) for offset in offsets])
    rows.restrict(observed[:, 1], "Observed in the current window and a reference window")
    units, numbers = np.nonzero(observed[rows.kept])
    positions = rows.kept[units]
    ends = rows.index[positions] - offsets[numbers]
    spans = Spans(rows.ids.take(positions), ends - window, ends)

    chosen = Selection(
        dispensings,
        "dispensings",
        register_person or person,
        date,
        {name: drugs},
        atc,
        ("amount", amount),
        quantity,
    )
    with rows.searching(chosen, spans, name) as register:
        totals = register.summarise(spans)
    current = numbers == 0
    check_findings(rows, (ends - totals["last"].to_numpy())[current], window, lag)
    attrition = rows.record(name)
    attrition.table = "windows"
    counts = {"people": rows.counts()["people"], "sets": len(rows.kept)}
    attrition.record(
        f"Windows of {clock.length(window)}, {clock.length(washout)} apart, {rows.rule(lag)}",
        rows=len(rows.kept) * len(offsets),
        **counts,
    )
    attrition.record("Wholly observed", rows=len(positions), **counts)
    new = {"unit": units + 1, "current": current.astype("int64"), "window_end": clock.write(ends)}
    result = with_columns(
        rows.table.rows(positions), new | exposure_columns(register, totals, name)
    )
    note(result, "units", "unit", rows.table.find(person, "person"))
    register.note_codes(result)
    return attrition.attach(result)


def _refuse_repeats(rows: IndexRows, person: str, index_date: str) -> None:
    """The same event twice would count twice. A control may serve two sets on one day, though."""
    keys = {"person": rows.ids.dictionary_encode().indices.to_pandas(), "index": rows.index}
    if sets := match_name("set", rows.table.names):
        keys["set"] = rows.table.column(sets, "set")
    repeated = np.zeros(rows.table.size, dtype=bool)
    repeated[rows.kept] = pd.DataFrame(keys).iloc[rows.kept].duplicated()
    refuse_rows(
        repeated, f"The same `{person}` and `{index_date}` come again", "Keep one row of each."
    )
