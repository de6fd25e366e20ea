"""Derived columns, and the rules for who stays in a study."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.errors import DataError, ModelError, count_of, listing, require_choice, warn
from bayesepi.progress import shows_waits
from bayesepi.registers.builders.derived import Deriver, Value
from bayesepi.registers.builders.docstrings import shared_arguments
from bayesepi.registers.checks.rows import Missing, refuse_missing, refuse_rows, require_free
from bayesepi.registers.clock import Clock
from bayesepi.registers.register import TableLike, open_table
from bayesepi.tables.attrition import WHOLE_TABLE, Attrition, tally
from bayesepi.tables.names import find_column, match_name
from bayesepi.tables.provenance import (
    ADJUSTMENT,
    ATTRITION,
    COUNTED_BY,
    LATER,
    BuiltTable,
    looks_built,
    warn_if_later,
)
from bayesepi.tables.table import COPY_ON_WRITE, Table, require_frame

_UNDEFINED = "It has no value", "Look for 0 / 0, or the root or log of a negative number."


@shows_waits
@shared_arguments
def add_columns(
    table: TableLike,
    columns: Mapping[str, str],
    *,
    date_format: str | None = None,
    time_zone: str | None = None,
) -> pd.DataFrame:
    """Add columns that are computed from the others, such as an age or a category of dose.

    An expression may use columns, numbers, labels and dates in quotes, arithmetic, comparisons,
    `in`, `and`, `or`, `not`, and the functions of a spec's formulas that give one column. It may
    also use ``years(start, end)``, ``days(start, end)``, ``year(date)``, ``earliest(a, b)``,
    ``latest(a, b)``, ``floor(x)``, ``ceil(x)``, ``missing(x)``, ``fill(x, value)``,
    ``where(condition, then, otherwise)`` and ``cut(x, cuts, labels)``. It is never run as Python.

    `years` has a fraction, and is whole on each anniversary. A cut is the first value of its
    group. What is computed from a blank is blank.

    Parameters
    ----------
    table : Register, DataFrame, Arrow stream, path or list of paths
        Any table.
    columns : dict
        For each new column, its expression. Each may use those before it.
    {date_format, time_zone}

    Returns
    -------
    DataFrame
        The table with the new columns. A comparison gives 0 or 1.

    Examples
    --------
    >>> import pandas as pd, bayesepi as be
    >>> table = pd.DataFrame({"birth": ["1955-03-01", "1955-03-02"], "index_date": "2020-03-01"})
    >>> new = {"age": "floor(years(birth, index_date))", "age_group": "cut(age, [65, 75])"}
    >>> be.add_columns(table, new)
            birth  index_date   age  age_group
    0  1955-03-01  2020-03-01  65.0  65 to <75
    1  1955-03-02  2020-03-01  64.0        <65
    """
    _require_named(columns, "columns", '{"age": "years(birth, index_date)"}')
    frame, clock = whole_table(table, date_format), Clock(date_format, time_zone)
    require_free(list(columns), frame.columns)
    for name, code in columns.items():
        deriver = Deriver(frame, clock)
        with _about(f"The column `{name}`", code):
            frame[name] = _as_column(deriver.compute(code))
            blank = frame[name].isna().to_numpy()
            explained = np.logical_or.reduce([each.blank for each in deriver.columns.values()])
            refuse_rows(blank & ~explained, *_UNDEFINED)
        for source, value in deriver.columns.items():
            if value.none_found and (value.blank & blank).any():
                warn(
                    f"`{name}` is blank where `{source}` is, which means that no record was found. "
                    "A model that leaves out blanks would lose every non-user. Give those rows a "
                    "value, as with fill(x, 0)."
                )
        if deriver.columns.keys() & set(frame.attrs.get(LATER, ())):
            frame.attrs[LATER] = [*frame.attrs[LATER], name]
    return frame


@shows_waits
@shared_arguments
def restrict(
    table: TableLike,
    rules: Mapping[str, str],
    *,
    person: str | None = None,
    strata: str | None = None,
    case: str | None = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Keep the rows that meet each rule in turn, with a step of the attrition for each.

    In matched sets, a case's controls leave with it.

    Parameters
    ----------
    table : Register, DataFrame, Arrow stream, path or list of paths
        Any table.
    rules : dict
        For each step, the words that the flow diagram shows, and what must be true of a row that
        stays, in the language of `add_columns`.
    person : str, optional
        The column of people's ids, so that people are counted. A builder's table knows its own.
    strata, case : str, optional
        The columns of matched sets, and of cases (0 or 1). A builder's table knows its own.
    {date_format, time_zone}
    missing : {"raise", "drop"}
        "drop" leaves out the rows in which a blank keeps a rule from being decided, in a step of
        their own.

    Returns
    -------
    DataFrame
        The rows that are left.

    Examples
    --------
    >>> import pandas as pd, bayesepi as be
    >>> table = pd.DataFrame({"age": [17, 40, 60], "cancer": [0, 1, 0]})
    >>> be.restrict(table, {"Aged 18 or over": "age >= 18", "No cancer": "not cancer"})
       age  cancer
    2   60       0
    """
    _require_named(rules, "rules", '{"Aged 18 or over": "age >= 18"}')
    require_choice("missing", missing, ("raise", "drop"))
    if (strata is None) != (case is None):
        raise ModelError("`strata` and `case` go together. Give both columns, or neither.")
    frame, clock = whole_table(table, date_format), Clock(date_format, time_zone)
    rows = _Remaining(frame, {"people": person, "sets": strata, "cases": case})
    for label, code in rules.items():
        deriver = Deriver(frame, clock)
        with _about(f"The rule {label!r}", code):
            value = deriver.compute(code)
            if not deriver.columns:
                raise ModelError("It names no column. Write a name without quotes around it.")
            met = deriver.truths(value)
            unknown = np.isnan(met) & rows.kept
            blanks = {name: (each.blank & unknown).sum() for name, each in deriver.columns.items()}
            refuse_missing(blanks, missing, "table")
            lacking = [name for name, count in blanks.items() if count]
            refuse_rows(unknown & (not lacking), *_UNDEFINED)
            if lacking:
                rows.keep(~unknown, f"No missing value in {listing(lacking)}")
            rows.keep(met == 1, label)
        warn_if_later(frame, deriver.columns, f"The rule {label!r}")
    if ADJUSTMENT in frame.attrs and not rows.kept.all():
        warn(
            "These rules leave people out after the groups were balanced, which can undo the "
            "balance. Apply them before add_propensity."
        )
    return rows.attrition.attach(frame[rows.kept])


class _Remaining:
    """The rows that have met every rule so far, and the record of those that have not."""

    def __init__(self, frame: pd.DataFrame, named: Mapping[str, str | None]) -> None:
        self.attrition = Attrition.continuing(WHOLE_TABLE, frame, looks_built(frame))
        known = self.attrition.columns
        if not known and {"set", "case", "index_date", "eligible"} <= set(frame):
            known |= {"sets": "set", "cases": "case"}  # Risk sets, saved without their record.
        known |= {kind: find_column(name, frame.columns) for kind, name in named.items() if name}
        present = {kind: name for kind, name in known.items() if name in frame}
        self.counted = pd.DataFrame({kind: frame[name].array for kind, name in present.items()})
        self.counted = self.counted.reindex(range(len(frame)))
        self.counted.attrs[COUNTED_BY] = {kind: kind for kind in present}
        self.sets = None
        if "sets" in present and "cases" in present:
            own = Table(frame, [present["sets"], present["cases"]])
            own.drop_missing()
            self.sets, self.cases = own.ids(present["sets"])[0], own.flags(present["cases"])
            self.counted["cases"] = self.cases.astype("int8")
        elif match_name("set", frame.columns) and match_name("case", frame.columns):
            warn(
                "If `set` holds matched sets, give it as `strata`, with `case`, so that a case's "
                "controls leave with it."
            )
        self.kept = np.ones(len(frame), dtype=bool)
        if self.attrition.rows_built is None:
            self.attrition.record("Before the rules", **tally(self.counted))
        else:
            self.attrition.table = self.attrition.steps[-1]["table"]

    def keep(self, met: np.ndarray, step: str) -> None:
        before, self.kept = self.kept, self.kept & met
        if self.sets is not None:
            had, has = (
                np.bincount(self.sets, self.cases & rows) > 0 for rows in (before, self.kept)
            )
            self.kept &= ~(had & ~has)[self.sets]
        if not self.kept.any():
            raise DataError(f"It leaves none of the {count_of(before.sum(), 'row')}. Check it.")
        self.attrition.record(step, **tally(self.counted[self.kept]))


def _require_named(given: object, option: str, example: str) -> None:
    named = isinstance(given, Mapping) and all(isinstance(k, str) and k.strip() for k in given)
    if not named or not given:
        raise ModelError(f"`{option}` must give each expression a name, as in {example}.")


def whole_table(table: TableLike, date_format: str | None) -> pd.DataFrame:
    """A copy to which columns may be added. A DataFrame keeps its index."""
    if isinstance(table, pd.DataFrame):
        frame = table.copy(deep=not COPY_ON_WRITE)
    else:
        opened = open_table(table, "table", date_format)
        frame = opened.rows(np.arange(opened.size))
    attrs = dict(require_frame(frame).attrs)
    frame = BuiltTable(frame, copy=False) if ATTRITION in attrs else frame
    frame.attrs = attrs
    return frame


@contextmanager
def _about(subject: str, code: object) -> Iterator[None]:
    try:
        yield
    except (DataError, ModelError) as error:
        raise type(error)(f"{subject} ({str(code)[:200]}): {error}") from None


def _as_column(value: Value) -> Any:
    if value.kind == "label":
        return value.data
    refuse_rows(np.isinf(value.data), "It is infinite", "Look for log(0) or a division by 0.")
    if value.kind == "date":
        return value.data.astype("datetime64[D]").astype("datetime64[us]")
    return value.data.astype("int64" if value.kind == "truth" and not value.blank.any() else float)
