"""Current and reference windows for case-crossover and case-time-control studies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.errors import require_count
from bayesepi.registers.checks import refuse_rows
from bayesepi.registers.lookback import (
    IndexRows,
    check_findings,
    exposure_columns,
    exposure_names,
)
from bayesepi.registers.register import Spans
from bayesepi.registers.selection import Selection
from bayesepi.registers.tables import Source, with_columns
from bayesepi.tables.names import match_name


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
    drugs: Sequence[str] | None = None,
    atc: str | None = None,
    lag: float = 0,
    amount: str | None = None,
    name: str = "exposed",
    observed_from: Any = None,
    register_person: str | None = None,
    date_format: str | None = None,
    missing: str = "raise",
) -> pd.DataFrame:
    """Give each index date a current window and earlier reference windows, with their exposure.

    The current window ends `lag` days before the index date, that last day included. A window that
    was not wholly observed is left out, and so is a row with no reference window left. Returns a
    row per window: `unit` (one per row of `table`, the design's `person`), `current`, `window_end`,
    the columns of `measure_exposure`, whose arguments these are too, and the table's own.

    Args:
        table: The cases, and for case-time-control their controls, each with an index date.
        window: The length of every window, in days.
        reference_windows: How many earlier windows to compare the current one with.
        washout: The days between one window and the next.
    """
    require_count("reference_windows", reference_windows)
    rows = IndexRows(
        table,
        person=person,
        index_date=index_date,
        observed_from=observed_from,
        date_format=date_format,
        missing=missing,
    )
    rows.require_free(exposure_names(name, amount))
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
        dispensings, "dispensings", register_person or person, date, drugs, atc, amount
    )
    with rows.recording(name) as attrition, chosen.open(clock, missing, attrition) as register:
        totals = register.summarise(spans)
        register.check_coverage(spans)
    current = numbers == 0
    check_findings(rows, (ends - totals["last"].to_numpy())[current], window, lag)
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
