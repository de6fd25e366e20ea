"""Treatment episodes, from dispensings and how long each lasts."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesepi.errors import DataError, ModelError, count_of, require_flag, warn
from bayesepi.progress import shows_waits
from bayesepi.registers.builders.docstrings import shared_arguments
from bayesepi.registers.builders.packs import amount_of
from bayesepi.registers.checks.rows import Missing, refuse_missing, require_free
from bayesepi.registers.clock import Clock, whole_days
from bayesepi.registers.codes import CodeList, Codes, as_treatments, require_apart
from bayesepi.registers.register import TableLike
from bayesepi.registers.search.records import Search
from bayesepi.registers.search.selection import Selection
from bayesepi.tables.attrition import Attrition

_LONGEST = 100 * 366  # days
_SUBSTANCE = r"Q?[A-Z]\d\d[A-Z]{2}\d\d"  # The fifth level of ATC.


@runtime_checkable
class DurationModel(Protocol):
    """A fitted waiting time distribution."""

    def duration(self, percentile: float = 80, *, at: Any = None) -> pd.DataFrame:
        """The estimate is the first column, and the covariates are the index."""
        ...


@shows_waits
@shared_arguments
def build_episodes(
    dispensings: TableLike,
    *,
    person: str,
    date: str = "date",
    duration: float | str | DurationModel,
    grace: float = 0,
    stockpile: bool | str = False,
    drugs: CodeList | Mapping[str, CodeList] | None = None,
    atc: str = "atc",
    percentile: float | None = None,
    quantity: str | None = None,
    per_pack: bool | None = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Join each person's dispensings into episodes of treatment.

    A dispensing of 30 days on day 1 covers days 1 to 30. Part of a day counts as a whole one.

    Parameters
    ----------
    {dispensings, person, date}
    duration : int, str or result
        How long a dispensing lasts: a number of days, a column of days of supply, a column of
        dates that are the last days covered, or the result of fitting `WaitingTime`, whose
        covariates must then be columns of the register.
    grace : int
        Episodes with at most this many uncovered days between them are joined. No grace is added
        after the last dispensing.
    stockpile : bool or str
        Whether a dispensing that comes early is saved until the earlier supply of its substance
        has run out. True tells substances by their full ATC codes. With other codes, name the
        column of substances, or give "all" if every dispensing adds to one stock.
    drugs : Codes, list or dict, optional
        The drugs that count. By default, all. With a dict of code lists, as for `find_new_users`,
        each has episodes of its own, and the column `treatment` tells them apart.
    {atc}
    percentile : float, optional
        For a waiting time result: a dispensing lasts until this percentage of continuing users
        have had their next. By default, 80.
    {quantity, per_pack, date_format, time_zone, missing}

    Returns
    -------
    DataFrame
        A row per episode, in order of person and time: the person column, `start`, `end` (the
        last covered day) and the number of `dispensings`.

    Examples
    --------
    >>> import pandas as pd, bayesepi as be
    >>> dispensings = pd.DataFrame({"id": 1, "date": [1, 35, 200]})
    >>> be.build_episodes(dispensings, person="id", duration=30, grace=7)
       id  start  end  dispensings
    0   1      1   64            2
    1   1    200  229            1
    """
    if not isinstance(stockpile, str):
        require_flag("stockpile", stockpile)
    apart = isinstance(drugs, Mapping)
    require_free(["start", "end", "dispensings", *["treatment"] * apart], [person])
    lists: dict[str, Any] = dict(as_treatments(drugs)) if apart else {"episodes": drugs}
    clock, attrition = Clock(date_format, time_zone), Attrition("dispensings for episodes", {})
    grace = clock.span(grace, "grace", whole=True)
    durations = Durations(duration, percentile, clock)
    substances = [stockpile] if isinstance(stockpile, str) and stockpile != "all" else []
    chosen = Selection(
        dispensings,
        "dispensings",
        person,
        date,
        lists,
        None if atc == "atc" else atc,
        amount=("duration", durations.column),
        quantity=quantity,
        labelled=[*durations.covariates, *substances],
    )
    parts, sizes, notes = list[pa.Table](), list[int](), pd.DataFrame()
    for name in lists:
        attrition.table = f"dispensings for episodes{f' of {name}' * apart}"
        own = replace(chosen, settle=partial(_only, name)) if apart else chosen
        with own.open(clock, missing, attrition, None) as register:
            stock = Stock(register, stockpile)
            query = durations.query(register, per_pack, missing, attrition)
            register.check_coverage(None)
            pieces = _by_person(register, stock.query(query))
            parts += [_join(rows, date, grace, stock) for rows in pieces]
        sizes.append(sum(map(len, parts)) - sum(sizes))
        register.note_codes(notes)
    result = _as_frame(parts, person, clock)
    if apart:
        codes = np.repeat(np.arange(len(lists)), sizes)
        result["treatment"] = pd.Categorical.from_codes(codes, pd.Index(lists))
        result = result.sort_values([person, "start", "treatment"], ignore_index=True)
    packs = " for each pack" * bool(per_pack)
    rule = f"{durations.rule}{packs}{stock.rule}, with a grace of {grace:g} days"
    attrition.record_in("episodes", f"Dispensings that last {rule}", rows=len(result))
    result.attrs = notes.attrs
    return attrition.attach(result)


def _only(name: str, lists: Mapping[str, Codes], *stored: Any) -> dict[str, Codes]:
    return {name: require_apart(lists, *stored)[name]}


def _by_person(register: Search, query: str) -> Iterator[pa.Table]:
    """The rows in order of person and time, in pieces that never divide a person."""
    held: list[pa.RecordBatch] = []
    for batch in register.database.stream(f"{query} ORDER BY person, time", "Joining dispensings"):
        if not batch.num_rows:
            continue
        if cut := pc.index(batch["person"], batch["person"][-1]).as_py():
            yield pa.Table.from_batches([*held, batch.slice(0, cut)])
            held = []
        held.append(batch.slice(cut))
    if not held:
        raise DataError("No dispensing is left from which to make an episode.")
    yield pa.Table.from_batches(held)


class Stock:
    """Which dispensings add to the same stock, if any do."""

    def __init__(self, register: Search, stockpile: bool | str) -> None:
        self.kept, self.rule = bool(stockpile), ", stockpiled" * bool(stockpile)
        #: The register's column by which `stocks` numbers the substances, if there are several.
        self.key: str | None = None
        #: The column of codes, if they do not say which are one substance.
        self.unclear: str | None = None
        if stockpile == "all" or not stockpile:
            return
        key = "label" if isinstance(stockpile, str) else "code"
        query = f"SELECT {key}, min(row) AS row FROM chosen GROUP BY {key}"
        found = register.database.fetch(query, "Reading substances")
        if isinstance(stockpile, str):
            column = register.table.find(stockpile, "stockpile")
            names = register.table.rows(found["row"].to_numpy(), [column])[column]
            if names.isna().any():
                raise DataError(f"`{stockpile}` is missing for some dispensings. Fill it in.")
        else:
            names = found["code"].to_pandas().fillna("").str.strip().str.upper()
        if names.nunique() < 2:
            return
        if key == "code" and not names.str.fullmatch(_SUBSTANCE).all():
            self.unclear = register.layout.code
        self.key, self.rule = key, ", stockpiled by substance"
        stocks = {"stocked": found[key], "substance": pd.factorize(names)[0]}
        register.database.store("stocks", pa.table(stocks))

    def query(self, supplies: str) -> str:
        if self.key is None:
            return f"SELECT person, time, days FROM ({supplies})"
        joined = f"({supplies}) JOIN stocks ON {self.key} IS NOT DISTINCT FROM stocked"
        return f"SELECT person, time, days, substance FROM {joined}"

    def last_days(self, rows: pa.Table, people: np.ndarray, start: np.ndarray) -> np.ndarray:
        """For each dispensing, the last day that it and the person's earlier ones cover."""
        days = rows["days"].to_numpy().astype("int64")
        if self.key is None:
            return _covered_until(people, start, days, self.kept)
        substances = rows["substance"].to_numpy()
        stocks = people * (substances.max() + 1) + substances
        order, own = np.argsort(stocks, kind="stable"), np.empty_like(days)
        numbered = np.cumsum(np.diff(stocks[order], prepend=stocks[order[0]]) > 0)
        own[order] = _covered_until(numbered, start[order], days[order], True)
        ends = _covered_until(people, start, own - start + 1, False)
        if self.unclear and (ends != _covered_until(people, start, days, True)).any():
            raise ModelError(
                f"Some people have supplies of different codes at once, and `{self.unclear}` does "
                "not say which are one substance. Set `stockpile` to the column of substances, "
                f'to "{self.unclear}" if each code is its own, or to "all" if all are one.'
            )
        return ends


def _covered_until(
    groups: np.ndarray, start: np.ndarray, days: np.ndarray, stockpile: bool
) -> np.ndarray:
    """The rows are in order of their groups, which are numbered from 0, and of time."""
    # With stockpiling, the supply runs out at the latest of each date plus all dispensed since.
    since = np.cumsum(days) if stockpile else np.zeros_like(days)
    reach = start + days - since
    # Lifting each group above the one before keeps the running maximum within that group.
    lift = groups * (np.ptp(reach) + 1)
    return np.asarray(np.maximum.accumulate(reach + lift) - lift + since - 1)


def _join(rows: pa.Table, date: str, grace: float, stock: Stock) -> pa.Table:
    ids = rows["person"].combine_chunks()
    new_person = np.append(True, pc.not_equal(ids[1:], ids[:-1]).to_numpy(zero_copy_only=False))
    start = whole_days(rows["time"].to_numpy(), date).astype("int64")
    end = stock.last_days(rows, np.cumsum(new_person) - 1, start)
    firsts = np.flatnonzero(new_person | np.append(True, start[1:] - end[:-1] - 1 > grace))
    counts = np.diff(firsts, append=len(start))
    # Narrow while the search holds its memory. `_as_frame` widens them.
    narrow = "int32" if np.abs(end).max() < 2**30 else "int64"
    numbers = [
        values.astype(narrow) for values in (start[firsts], end[firsts + counts - 1], counts)
    ]
    return pa.table([ids.take(firsts), *numbers], ["person", "start", "end", "dispensings"])


def _as_frame(parts: list[pa.Table], person: str, clock: Clock) -> pd.DataFrame:
    """Column by column, so that the episodes are never held twice."""
    table = pa.concat_tables(parts, promote_options="permissive")
    parts.clear()
    columns = {person: table["person"].to_pandas()}
    for name in table.column_names[1:]:
        table = table.drop_columns(table.column_names[:1])
        pa.default_memory_pool().release_unused()
        values = table[name].to_numpy().astype("int64")
        columns[name] = values if name == "dispensings" else clock.write(values)
    return pd.DataFrame(columns, copy=False)


class Durations:
    def __init__(self, duration: object, percentile: float | None, clock: Clock) -> None:
        self.column = duration if isinstance(duration, str) else None
        self.model = duration if isinstance(duration, DurationModel) else None
        self.percentile = 80 if percentile is None else percentile
        self.covariates: list[str] = []
        if self.model is not None:
            typical = self.model.duration(self.percentile)
            self.covariates = [str(name) for name in typical.index.names if name is not None]
            self.days = float(typical.iloc[:, 0].to_numpy()[0])
            self.rule = f"to percentile {self.percentile:g} of a waiting time distribution"
        elif percentile is not None:
            raise ModelError(
                "`percentile` has no effect unless `duration` is a waiting time result."
            )
        elif self.column is not None:
            self.rule = f"as `{self.column}` says"
        elif hasattr(duration, "fit_mle"):
            raise ModelError("`duration` is a model. Give its result, as from `model.fit_mle()`.")
        else:
            self.days = clock.span(duration, "duration", zero=False, whole=True)
            self.rule = f"{self.days:g} days"

    def query(
        self, register: Search, per_pack: bool | None, missing: str, attrition: Attrition
    ) -> str:
        """SQL for the `person`, `time` and whole `days` of each dispensing that covers any."""
        source, name = "chosen", self.column or ", ".join(self.covariates) or "duration"
        if self.column is not None:
            days = "amount"
        elif self.covariates:
            self._predict(register)
            source, days = "chosen JOIN predicted USING (label)", "predicted.days"
        else:
            days = f"{self.days!r}::DOUBLE"
        if per_pack and self.model is not None:
            raise ModelError(
                "A waiting time result gives the length of a whole dispensing, so leave out "
                "`per_pack`. Make the number of packs one of its covariates instead."
            )
        days = amount_of(register, per_pack, self.column, days)
        days += " * share" * bool(self.column or per_pack)
        supplies = f"SELECT person, time, code, label, ceil({days} - 1e-9) AS days FROM {source}"
        (counts,) = register.database.fetch(
            "SELECT count(*) AS rows, count(days) AS known, count(*) FILTER (days > 0) "
            f"AS covering, min(days) AS shortest, max(days) AS longest FROM ({supplies})",
            "Checking durations",
        ).to_pylist()
        refuse_missing({name: counts["rows"] - counts["known"]}, missing, register.table.role)
        if self.column and register.clock.date_format and (counts["shortest"] or 0) > _LONGEST / 10:
            raise DataError(
                f"By `{name}`, every dispensing lasts over ten years. If it holds end dates as "
                "numbers, read it as dates, as with `date_format` in be.Register."
            )
        if (counts["longest"] or 0) > _LONGEST:
            raise DataError(
                f"By `{name}`, a dispensing lasts {counts['longest']:,.0f} days. Correct it, or "
                "make it missing."
            )
        if empty := counts["known"] - counts["covering"]:
            warn(
                f"`{name}` is not above 0 in {count_of(empty, 'dispensing')}, which cover no day "
                "and were left out. If 0 stands for a single dose or an unknown length, replace it."
            )
        if counts["covering"] < counts["rows"]:
            attrition.record("Lasting at least a day", rows=counts["covering"])
        return f"FROM ({supplies}) WHERE days > 0"

    def _predict(self, register: Search) -> None:
        """Once for each combination of the covariates, from a row that has it."""
        assert self.model is not None
        query = "SELECT label, min(row) AS row FROM chosen GROUP BY label"
        found = register.database.fetch(query, "Reading covariates")
        names = [register.table.find(name, "duration") for name in self.covariates]
        values = register.table.rows(found["row"].to_numpy(), names)
        complete, days = values.notna().all(axis=1).to_numpy(), np.full(len(values), np.nan)
        if complete.any():
            days[complete] = self.model.duration(self.percentile, at=values[complete]).iloc[:, 0]
        columns = {"label": found["label"], "days": pa.array(days, from_pandas=True)}
        register.database.store("predicted", pa.table(columns))
