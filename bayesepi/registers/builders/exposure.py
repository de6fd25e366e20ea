"""Exposure at each index date, and in the reference windows before it."""

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesepi.errors import DataError, ModelError, require_count, suggestion
from bayesepi.progress import shows_waits
from bayesepi.registers.builders.docstrings import shared_arguments
from bayesepi.registers.builders.lookback import (
    IndexRows,
    check_findings,
    exposure_columns,
    exposure_names,
)
from bayesepi.registers.builders.packs import amount_of
from bayesepi.registers.checks.rows import Missing, refuse_rows, require_free, require_room
from bayesepi.registers.clock import Clock, Spans
from bayesepi.registers.codes import CodeList
from bayesepi.registers.inputs.table import with_columns
from bayesepi.registers.register import TableLike
from bayesepi.registers.search.records import Search
from bayesepi.registers.search.selection import Selection
from bayesepi.tables.names import as_list, match_name
from bayesepi.tables.provenance import note
from bayesepi.times import is_before, rounding


@shows_waits
@shared_arguments
def find_last_dispensing(
    table: TableLike,
    dispensings: TableLike,
    *,
    person: str,
    date: str = "date",
    index_date: str = "index_date",
    drugs: CodeList | None = None,
    atc: str | None = None,
    window: float = 365,
    lag: float = 0,
    keep: Sequence[str] | None = None,
    add_up: Sequence[str] | None = None,
    washout: float | None = None,
    gap: float | None = None,
    name: str = "days_since",
    quantity: str | None = None,
    observed_from: Any = None,
    observed_until: Any = None,
    register_person: str | None = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Add the days since each row's last dispensing, and that dispensing's own columns.

    The window is the `window` days that end `lag` days before the index date, that last day
    included. So with no lag a dispensing on the index date counts. Days are counted back from the
    window's last day and run from 0 to `window` - 1, as `LatentExposure` expects; missing is none.

    Parameters
    ----------
    {table, dispensings, person, date, index_date, drugs, atc}
    window : float
        How many days to look back.
    {lag}
    keep : list of str, optional
        The dispensing's columns to bring along. By default, all.
    add_up : list of str, optional
        Those of them to sum over a day's dispensings. The rest come from the one that sorts last.
    washout : float, optional
        Adds `new_use`: 1 if that dispensing began treatment, having none in this many days before
        it, and otherwise 0. Every row must then have been observed for that much longer.
    gap : float, optional
        Adds `days_in_use`: the days since the first of the run of dispensings that ends with that
        one, in which none came more than this many days after the one before. The run may begin
        before the window, and nothing after the window can lengthen it.
    name : str
        The name of the new column. Any other than the default also goes before those two.
    {quantity, observed_from, observed_until, register_person, date_format, time_zone}
    missing : {"raise", "drop"}
        "drop" leaves out rows and dispensings that lack a needed value, and rows that were not
        observed for the whole window, and counts them in the attrition.

    Returns
    -------
    DataFrame
        The table with `days_since` and the dispensing's columns.

    Examples
    --------
    >>> import pandas as pd, bayesepi as be
    >>> table = pd.DataFrame({"id": [1, 2], "index_date": "2020-03-31"})
    >>> dispensings = pd.DataFrame({"id": [1], "date": ["2020-03-21"]})
    >>> be.find_last_dispensing(table, dispensings, person="id")["days_since"].tolist()
    [10.0, nan]
    """
    rows = IndexRows(
        table,
        Clock(date_format, time_zone),
        person=person,
        index_date=index_date,
        observed_from=observed_from,
        observed_until=observed_until,
        missing=missing,
    )
    new_use, in_use = (f"{name}_" * (name != "days_since") + n for n in ("new_use", "days_in_use"))
    asked = [*[new_use] * (washout is not None), *[in_use] * (gap is not None)]
    require_free([name, *asked], rows.table.names)
    gap = None if gap is None else rows.clock.span(gap, "gap", zero=False)
    window, lag = rows.clock.span(window, "window", zero=False), rows.clock.span(lag, "lag")
    further = 0 if washout is None else rows.clock.span(washout, "washout", zero=False)
    reach = rows.look_back(window + further, lag)
    spans = Spans(reach.ids, reach.until - window, reach.until)
    chosen = Selection(
        dispensings,
        "dispensings",
        person,
        date,
        {name: drugs},
        atc,
        quantity=quantity,
        summed=[str(column) for column in as_list(add_up)],
        keep=None if keep is None else as_list(keep),
        register_person=register_person,
    )
    with rows.searching(chosen, reach, name) as register:
        found = register.latest(spans)
        carried = _carried(register, found, chosen)
        began = None if washout is None else _began_treatment(register, spans, found, further)
        run_began = None if gap is None else _start_of_run(register, spans, gap)
    which, days_since = found["span"].to_numpy(), np.full(len(rows.kept), np.nan)
    days_since[which] = spans.until[which] - found["time"].to_numpy()
    days_since[days_since <= rounding(spans.until)] = 0
    check_findings(rows, days_since, window, lag)
    attrition = rows.record(name)
    attrition.record(f"Last dispensing sought in {rows.rule(lag, window)}", **rows.counts())

    result = rows.table.rows(rows.kept)
    result[name] = days_since
    if began is not None:
        result[new_use] = began
    if run_began is not None:
        result[in_use] = np.where(np.isnan(days_since), np.nan, spans.until - run_began)
    _bring_along(result, _one_per_span(carried, which, add_up), name, register.table.attrs)
    # The design must be told the same window, or the time beyond this one would look unexposed.
    note(result, "windows", name, window)
    register.note_codes(result)
    return attrition.attach(result)


@shows_waits
@shared_arguments
def measure_exposure(
    table: TableLike,
    dispensings: TableLike,
    *,
    person: str,
    window: float | Literal["all"],
    date: str = "date",
    index_date: str = "index_date",
    drugs: CodeList | None = None,
    atc: str | None = None,
    lag: float = 0,
    amount: str | None = None,
    name: str = "exposed",
    quantity: str | None = None,
    per_pack: bool | None = None,
    observed_from: Any = None,
    observed_until: Any = None,
    register_person: str | None = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Add whether each row had dispensings in a window (`exposed`) and how many (`exposed_count`).

    The window is the `window` days that end `lag` days before the index date, that day included.

    Parameters
    ----------
    {table, dispensings, person}
    window : float or "all"
        Its length in days, or "all" for cumulative exposure over all earlier time.
    {date, index_date, drugs, atc, lag, amount}
    name : str
        Takes the place of `exposed` in the new columns' names.
    {quantity, per_pack}
    {observed_from, observed_until, register_person, date_format, time_zone}
    missing : {"raise", "drop"}
        "drop" leaves out rows and dispensings that lack a needed value, and rows that were not
        observed for the whole window, and counts them in the attrition.

    Returns
    -------
    DataFrame
        The table with `exposed` (0 or 1), `exposed_count` and, with `amount`, `exposed_amount`.

    Examples
    --------
    >>> import pandas as pd, bayesepi as be
    >>> table = pd.DataFrame({"id": [1, 2], "index_date": "2020-03-31"})
    >>> dispensings = pd.DataFrame({"id": [1], "date": ["2020-03-21"]})
    >>> be.measure_exposure(table, dispensings, person="id", window=30)["exposed"].tolist()
    [1, 0]
    """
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
    length, lag = rows.clock.span_or_all(window, "window"), rows.clock.span(lag, "lag")
    spans = rows.look_back(length, lag)
    chosen = Selection(
        dispensings,
        "dispensings",
        person,
        date,
        {name: drugs},
        atc,
        ("amount", amount),
        quantity,
        register_person=register_person,
    )
    with rows.searching(chosen, spans, name) as register:
        totals = register.summarise(spans, amount_of(register, per_pack, amount))
    check_findings(rows, spans.until - totals["last"].to_numpy(), length, lag)
    attrition = rows.record(name)
    attrition.record(f"Exposure measured in {rows.rule(lag, length)}", **rows.counts())
    result = rows.table.rows(rows.kept)
    for column, values in exposure_columns(register, totals, name).items():
        result[column] = values
    register.note_codes(result)
    return attrition.attach(result)


def _began_treatment(
    register: Search, spans: Spans, found: pd.DataFrame, washout: float
) -> np.ndarray:
    """Whether each span has a last dispensing that no other precedes within the washout."""
    last = found.drop_duplicates("span")
    which, times = last["span"].to_numpy(), last["time"].to_numpy()
    # A span leaves out its own start, so these run from `washout` days before to just before.
    step = 0.5 if register.clock.dated else 4 * rounding(times, washout)
    before = Spans(spans.ids.take(which), times - washout - step, times - step)
    began = np.zeros(len(spans.ids), dtype="int64")
    began[which] = register.summarise(before)["count"].to_numpy() == 0
    return began


def _start_of_run(register: Search, spans: Spans, gap: float) -> np.ndarray:
    """Each span's last dispensing that had no other in the `gap` before it."""
    days = register.days(Spans(spans.ids, spans.after - np.inf, spans.until))
    days = days.sort_values(["span", "time"])
    before = days.groupby("span")["time"].shift(fill_value=-np.inf).to_numpy()
    starts = days[is_before(before + gap, days["time"].to_numpy())]
    return starts.groupby("span")["time"].max().reindex(range(len(spans.ids))).to_numpy()


def _carried(register: Search, found: pd.DataFrame, chosen: Selection) -> pd.DataFrame:
    """The dispensings' own columns, with what a reversal took back taken off the amounts."""
    table, layout = register.table, register.layout
    names = [name for name in table.names if name not in (layout.person, layout.date)]
    if chosen.keep is not None:
        names = list(dict.fromkeys(table.find(name, "keep") for name in chosen.keep))
    carried = table.rows(found["row"].to_numpy(), names)
    if (found["share"] < 1).any():
        amounts = {match_name(name, names) for name in [register.reversed_by, *chosen.summed]}
        for name in amounts - {None}:
            if pd.api.types.is_numeric_dtype(carried[name]):
                carried[name] = (carried[name] * found["share"]).round(10)
    return carried


def _one_per_span(
    carried: pd.DataFrame, spans: np.ndarray, add_up: Sequence[str] | None
) -> pd.DataFrame:
    """Of several dispensings on a day, the same one whatever the order of the register's rows."""
    ranks = [_ranks(carried[name]) for name in reversed(carried.columns)]
    order = np.lexsort([*ranks, spans])
    carried = carried.set_axis(spans).iloc[order]
    last = carried[~carried.index.duplicated(keep="last")].copy()
    for wanted in as_list(add_up):
        name = match_name(wanted, list(carried.columns))
        if name is None:
            raise DataError(
                f"`add_up` names `{wanted}`, which is not kept. {suggestion(wanted, carried)}"
            )
        if not pd.api.types.is_numeric_dtype(carried[name]):
            raise DataError(f"`{name}` must hold numbers to be added up.")
        amounts = carried[name].astype(float)
        last[name] = amounts.groupby(level=0).sum().mask(amounts.isna().groupby(level=0).any())
    return last


def _ranks(values: pd.Series) -> np.ndarray:
    sortable = values.astype(str).where(values.notna()) if values.dtype == object else values
    return pd.factorize(sortable, sort=True)[0]


def _bring_along(
    result: pd.DataFrame, carried: pd.DataFrame, name: str, attrs: dict[Any, Any]
) -> None:
    """Add the dispensing's columns. One whose name is taken gets `name` before it."""
    for column in carried.columns:
        label, values = column, carried[column]
        while str(label).casefold() in {str(used).casefold() for used in result.columns}:
            label = f"{name}_{label}"
        if values.dtype == bool or (values.dtype.kind in "iu" and (values.abs() >= 2**53).any()):
            values = values.convert_dtypes()  # stays exact beside the rows with no dispensing
        result[label] = values.reindex(result.index)
        if codes := attrs.get("value_codes", {}).get(column):
            note(result, "value_codes", label, codes)


_MOST_WINDOWS = 10_000


@shows_waits
@shared_arguments
def build_windows(
    table: TableLike,
    dispensings: TableLike,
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
    per_pack: bool | None = None,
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
    {quantity, per_pack}
    {observed_from, observed_until, register_person, date_format, time_zone}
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
        person,
        date,
        {name: drugs},
        atc,
        ("amount", amount),
        quantity,
        register_person=register_person,
    )
    with rows.searching(chosen, spans, name) as register:
        totals = register.summarise(spans, amount_of(register, per_pack, amount))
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
