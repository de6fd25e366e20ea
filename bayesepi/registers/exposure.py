"""Exposure at each index date, from a dispensing register."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.errors import DataError, ModelError, suggestion
from bayesepi.registers.lookback import (
    IndexRows,
    check_findings,
    exposure_columns,
    exposure_names,
)
from bayesepi.registers.selection import Selection
from bayesepi.registers.tables import Source
from bayesepi.tables.names import as_list, match_name


def find_last_dispensing(
    table: Source,
    dispensings: Source,
    *,
    person: str,
    date: str = "date",
    index_date: str = "index_date",
    drugs: Sequence[str] | None = None,
    atc: str | None = None,
    window: float = 365,
    lag: float = 0,
    keep: Sequence[str] | None = None,
    add_up: Sequence[str] | None = None,
    name: str = "days_since",
    observed_from: Any = None,
    register_person: str | None = None,
    date_format: str | None = None,
    missing: str = "raise",
) -> pd.DataFrame:
    """Add the days since each row's last dispensing, and that dispensing's own columns.

    The window is the `window` days that end `lag` days before the index date, that last day
    included. So with no lag a dispensing on the index date counts. Days are counted back from the
    window's last day and run from 0 to `window` - 1, as `LatentExposure` expects; missing is none.

    Args:
        table: A person and an index date in each row, as from `sample_risk_sets`.
        dispensings: A DataFrame, a file, or a Parquet file or folder of any size.
        drugs: ATC prefixes, looked for in the column `atc`. By default every dispensing counts.
        keep: The dispensing's columns to bring along. By default, all.
        add_up: Those of them to sum over a day's dispensings. The rest come from the one that
            sorts last.
        observed_from: When observation began, as a column or one date. By default the table's
            column of that name, if it has one.
        register_person: The register's id column, if it is not named as `person` is.
        missing: "drop" leaves out rows and dispensings without a person or a date, and rows not
            observed for the whole window, and counts them in the attrition.
    """
    rows = IndexRows(
        table,
        person=person,
        index_date=index_date,
        observed_from=observed_from,
        date_format=date_format,
        missing=missing,
    )
    rows.require_free([name])
    window, lag = rows.clock.span(window, "window", zero=False), rows.clock.span(lag, "lag")
    spans = rows.look_back(window, lag)
    chosen = Selection(
        dispensings, "dispensings", register_person or person, date, drugs, atc, keep=keep
    )
    with rows.recording(name) as attrition, chosen.open(rows.clock, missing, attrition) as register:
        found, times, carried = register.latest(spans)
        register.check_coverage(spans)
    days_since = np.full(len(rows.kept), np.nan)
    days_since[found] = spans.until[found] - times
    check_findings(rows, days_since, window, lag)
    step = f"Last dispensing sought in the {rows.clock.length(window)} {rows.rule(lag)}"
    attrition.record(step, **rows.counts())

    result = rows.table.rows(rows.kept)
    result[name] = days_since
    _bring_along(result, _one_per_span(carried, found, add_up), name, register.table.attrs)
    # The design must be told the same window, or the time beyond this one would look unexposed.
    result.attrs["windows"] = {**result.attrs.get("windows", {}), name: window}
    return attrition.attach(result)


def measure_exposure(
    table: Source,
    dispensings: Source,
    *,
    person: str,
    window: float | str,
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
    """Add whether each row had dispensings in a window (`exposed`) and how many (`exposed_count`).

    The window, and the arguments not listed here, are those of `find_last_dispensing`.

    Args:
        window: Its length in days, or "all" for cumulative exposure over all earlier time.
        amount: A column of the register, such as defined daily doses, to sum as `exposed_amount`.
        name: Takes the place of `exposed` in the new columns' names.
    """
    rows = IndexRows(
        table,
        person=person,
        index_date=index_date,
        observed_from=observed_from,
        date_format=date_format,
        missing=missing,
    )
    rows.require_free(exposure_names(name, amount))
    if isinstance(window, str) and window != "all":
        raise ModelError(f'`window` must be a number of days or "all", not {window!r}.')
    length = np.inf if window == "all" else rows.clock.span(window, "window", zero=False)
    lag = rows.clock.span(lag, "lag")
    spans = rows.look_back(length, lag)
    chosen = Selection(
        dispensings, "dispensings", register_person or person, date, drugs, atc, amount
    )
    with rows.recording(name) as attrition, chosen.open(rows.clock, missing, attrition) as register:
        totals = register.summarise(spans)
        register.check_coverage(spans)
    check_findings(rows, spans.until - totals["last"].to_numpy(), length, lag)
    during = "all time" if window == "all" else f"the {rows.clock.length(length)}"
    attrition.record(f"Exposure measured in {during} {rows.rule(lag)}", **rows.counts())
    result = rows.table.rows(rows.kept)
    for column, values in exposure_columns(register, totals, name).items():
        result[column] = values
    return attrition.attach(result)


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
            result.attrs["value_codes"] = {**result.attrs.get("value_codes", {}), label: codes}
