"""A register as the view `records`: person, time, date, code, amount, quantity_0..., label, row.

A column whose type says all is read by SQL. Any other is read by the rules of a table in memory,
one distinct value at a time, and looked up. Columns are named by position and never by name.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesepi.errors import DataError
from bayesepi.io.reading.options import BY_COLUMN, for_column
from bayesepi.registers.checks.linkage import require_same_kind
from bayesepi.registers.clock import Clock
from bayesepi.registers.database import Database, literal, path_literal
from bayesepi.registers.ids import PADDING, ROUNDED_ID, is_text, require_exact_floats
from bayesepi.registers.inputs.extracts import Extract, ParquetFiles, Use, as_code
from bayesepi.registers.inputs.staging import StagedText
from bayesepi.registers.inputs.table import InputTable
from bayesepi.tables.days import holds_numbers
from bayesepi.tables.names import match_name
from bayesepi.times import rounding

_DAY, _QUARTER = 86_400_000_000, 900_000_000  # microseconds
_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_SAMPLE = 10_000  # rows from which to judge whether times are what they seem
_TIME_OF_DAY = (
    r"(?i)(t|:|,? +)([01]?\d|2[0-3]):[0-5]\d(:[0-5]\d([.,]\d+)?)? ?([ap]m|z|utc|[-+][\d:]+)?$"
)
_ISO_MOMENT = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d(?::[0-5]\d(?:[.]\d+)?)?(?:Z| ?([+-][\d:]+))?$"
_MIDNIGHT = r"^.{11}[0:.]+(Z| ?[+-][0:]+)?$"
# An id that may be a number after all, such as 1,234 or Stata's missing .a, or else is refused.
_NEARLY_NUMBER = rf"[-+−]?[1-9][\d\s.,'’]*|\.[a-z_]|missing|{ROUNDED_ID}"


@dataclass
class Columns:
    """Which of a register's columns a search uses, and for what."""

    person: str
    date: str
    code: str | None = None
    #: A column that must hold numbers.
    amount: str | None = None
    #: Columns in which a negative number would mark a reversal. Words in them are ignored.
    quantities: Sequence[str] = ()
    #: Whether the user named that column.
    stated_quantity: bool = False
    #: Columns whose combinations are told apart by `label`.
    labelled: Sequence[str] = field(default_factory=list)
    #: Whether the amount is a number of days, for which a column of last days may stand.
    lasting: bool = False


class Read(NamedTuple):
    """A column's SQL, and the `join` that it needs. None for `dated` means no time at all."""

    sql: str
    join: str = ""
    text: bool = False
    dated: bool | None = None
    #: The column of a time that is stored as plain dates, which is the quicker to count.
    date: str = ""


class Records(NamedTuple):
    text_ids: bool
    numeric_codes: bool
    #: Whether the view's `date` is its `time` in every extract.
    plain_dates: bool
    #: Each column's SQL in every extract. While that is the same, so is what was found of it.
    sql: dict[str, tuple[str, ...]]


def create_view(
    database: Database,
    readers: Sequence["ColumnReader"],
    table: InputTable,
    columns: Columns,
    clocks: tuple[Clock, Clock],
    ids: pa.Array | None,
) -> Records:
    """The first clock says how to read the register's dates, and the second is the builder's."""
    as_text = ids is not None and is_text(ids.type)
    uses: list[tuple[str | None, Use]] = [
        (columns.person, "id as text" if as_text else "id"),
        (columns.date, _use_of_time(clocks[0].date_format)),
        (columns.amount, "value"),
        *((name, "value" if columns.stated_quantity else "lenient") for name in columns.quantities),
        *((name, "code") for name in [columns.code, *columns.labelled]),
    ]
    for reader in readers:
        reader.attach(database, [(name, use) for name, use in uses if name is not None])
    people = [reader.read(reader.person, columns.person, uses[0][1]) for reader in readers]
    kinds = {person.text for person in people}
    if ids is not None and len(kinds) == 1:
        require_same_kind(ids, True in kinds, table, columns.person)
    text_ids, numeric_codes, plain_dates = as_text or True in kinds, False, True
    selects, written = [], dict[str, tuple[str, ...]]()
    for reader, person, offset in zip(readers, people, table.offsets, strict=False):
        time = reader.read(reader.time, columns.date, clocks[0].date_format, clocks[0].time_zone)
        if time.dated is not None:
            clocks[1].expect(columns.date, time.dated)
        quantity = reader.amount if columns.stated_quantity else reader.quantity
        labels = [reader.read(reader.code, name) for name in columns.labelled]
        code, amount = Read("NULL::VARCHAR", text=True), Read("NULL::DOUBLE")
        if columns.amount:
            amount = _amount(reader, columns, time, clocks[0])
        reads = {
            "person": person._replace(
                sql=f"CAST({person.sql} AS {'VARCHAR' if text_ids else 'BIGINT'})"
            ),
            "time": time,
            "date": Read(time.date or "NULL::DATE"),
            "amount": amount,
            **{f"quantity_{n}": reader.read(quantity, q) for n, q in enumerate(columns.quantities)},
            "label": Read(
                f"CAST([{', '.join(each.sql for each in labels)}] AS VARCHAR)" if labels else "''"
            ),
            "code": reader.read(reader.code, columns.code) if columns.code else code,
            "row": Read(f"{offset} + {reader.row}"),
        }
        plain_dates &= bool(time.date)
        numeric_codes |= not reads["code"].text
        listed = ", ".join(f'{read.sql} AS "{name}"' for name, read in reads.items())
        joins = dict.fromkeys(read.join for read in [*reads.values(), *labels])
        selects.append(f"SELECT {listed} FROM {reader.source}{''.join(joins)}")
        written = {name: (*written.get(name, ()), read.sql) for name, read in reads.items()}
    database.execute(f"CREATE VIEW records AS {' UNION ALL '.join(selects)}")
    return Records(text_ids, numeric_codes, plain_dates, written)


def _amount(reader: "ColumnReader", columns: Columns, time: Read, clock: Clock) -> Read:
    assert columns.amount is not None
    try:
        return reader.read(reader.amount, columns.amount)
    except DataError:
        if columns.lasting and time.dated:
            with suppress(DataError):
                end = reader.read(reader.time, columns.amount, clock.date_format, clock.time_zone)
                return end._replace(sql=f"({end.sql}) - ({time.sql}) + 1")
        raise


class ColumnReader:
    """Gives the SQL for an extract's columns, each of which is worked out once."""

    def __init__(self, extract: Extract) -> None:
        self.extract, self.source, self.row = extract, "", "position"
        self._reads: dict[Any, Read] = {}
        #: The SQL and the type of each column as it is stored.
        self._stored: dict[tuple[str, Use], tuple[str, pa.DataType]] = {}

    def attach(self, database: Database, uses: Sequence[tuple[str, Use]]) -> None:
        """Let the database see these columns. Only this depends on where the rows are."""
        self.database, extract = database, self.extract
        wanted = [(match_name(name, extract.names), use) for name, use in uses]
        if isinstance(extract, ParquetFiles):
            files = ", ".join(path_literal(file.path) for file in extract.files)
            places = ", ".join(f"c{place}" for place in range(len(extract.schema)))
            self.source = f"read_parquet([{files}], hive_partitioning = false) AS files({places})"
            self.row = f"{_by_file(extract.offsets.tolist())} + file_row_number"
            for name, use in wanted:
                if name in extract.partitions:
                    sql = _by_file(extract.partitions[name].to_pylist())
                else:
                    sql = f"c{extract.schema.names.index(extract.fields[name])}"
                self._stored[name, use] = sql, extract.kind(name)
                if use != "lenient":  # As in `read_table`, stray quotes come before other faults.
                    self._column(name, use)
        elif not set(wanted) <= set(self._stored):
            arrays, stored = {"position": pa.array(np.arange(extract.size))}, {}
            for place, (name, use) in enumerate(dict.fromkeys([*self._stored, *wanted])):
                values = extract.searchable(name, use)
                stored[name, use] = f"c{place}", values.type
                # Parquet, too, shows DuckDB a length of time as a bare number.
                bare = pa.types.is_duration(values.type) or pa.types.is_null(values.type)
                arrays[f"c{place}"] = values.cast(pa.int64()) if bare else values
            self.source = self.source or database.new_name()
            database.store(f"main.{self.source}", pa.table(arrays))
            self._stored = stored

    def read(self, how: Callable[..., Read], name: str, *details: Any) -> Read:
        key = (how.__name__, name := match_name(name, self.extract.names), *details)
        if key not in self._reads:
            self._reads[key] = how(name, *details)
        return self._reads[key]

    def _column(self, name: str, use: Use) -> tuple[str, pa.DataType]:
        if isinstance(self.extract, StagedText) and name in self.extract.text.faults:
            with self.extract.reading():
                raise DataError(self.extract.text.faults[name])
        return self._stored[name, use]

    def _awaits(self, name: str, *options: str) -> bool:
        """Whether one of these options has yet to be applied to the column as it is stored."""
        return isinstance(self.extract, ParquetFiles) and self.extract.stated(name, *options)

    def _one(self, sql: str, label: str) -> Any:
        return self.database.fetch(f"SELECT {sql} FROM {self.source}", label)[0][0].as_py()

    def _some(self, name: str, kind: pa.DataType, found: pa.Table) -> Extract:
        """A query's `written` values, whose first places are `at`, as a table in memory."""
        values, places = found["written"], found["at"].to_numpy()
        if pa.types.is_timestamp(kind):
            values = values.cast(pa.timestamp("us", kind.tz))
        elif pa.types.is_duration(kind):
            values = values.cast(kind)
        return self.extract.loaded(name, values, lambda n: self.extract.place(int(places[n])))

    def _looked_up(
        self, name: str, key: str, kind: pa.DataType, read: Callable[[Extract], Any]
    ) -> tuple[Read, pa.DataType]:
        found = self.database.fetch(
            f'SELECT {key} AS written, min({self.row}) AS "at" FROM {self.source} '
            "GROUP BY 1 ORDER BY 2",
            f"Reading {name}",
        )
        with self.extract.reading():
            values = pa.array(read(self._some(name, kind, found)), from_pandas=True)
        table = self.database.keep(pa.table({"written": found["written"], "value": values}))
        return Read(f"{table}.value", f" LEFT JOIN {table} ON {key} = {table}.written"), values.type

    def person(self, name: str, use: Use) -> Read:
        column, kind = self._column(name, use)
        if isinstance(self.extract, StagedText) and is_text(kind):
            plain = None if self._awaits(name, "column_types") else self._written_ids(column, use)
        else:
            plain = (
                None
                if self._awaits(name, "column_types", "missing_values")
                else self._ids(name, column, kind)
            )
        if plain is not None:
            return plain
        read, kind = self._looked_up(name, column, kind, lambda some: some.searchable(name, use))
        return read._replace(text=is_text(kind))

    def _ids(self, name: str, column: str, kind: pa.DataType) -> Read | None:
        if is_text(kind):
            # Most ids need no trimming, and this test is much the quicker.
            bare = " AND ".join(
                f"ascii({end}) BETWEEN 33 AND 126" for end in (column, f"{column}[-1]")
            )
            trimmed = f"nullif(trim({column}, {literal(PADDING)}), '')"
            return Read(f"CASE WHEN {bare} THEN {column} ELSE {trimmed} END", text=True)
        if pa.types.is_integer(kind):
            return Read(column)
        if _is_number(kind):
            largest, uneven = self._one(
                f"[max(abs({_real(column)})), max(abs({_real(column)} % 1))]", "Checking ids"
            )
            if pa.types.is_floating(kind):
                require_exact_floats(name, kind, largest or 0)
                column = _real(column)
            if not uneven:
                return Read(column)
        return None

    def _written_ids(self, column: str, use: Use) -> Read | None:
        digits = f"CASE WHEN suffix({column}, '.0') THEN {column}[:-3] ELSE {column} END"
        number = f"TRY_CAST({digits} AS BIGINT)"
        odd = f"CAST({number} AS VARCHAR) IS DISTINCT FROM {digits}"
        rounded = f"contains({column}, '+') AND regexp_full_match({column}, '{ROUNDED_ID}')"
        example, any_rounded = self._one(
            f"[min({column}) FILTER ({odd}), min({column}) FILTER ({rounded})]", "Checking ids"
        )
        if any_rounded or (use == "id" and re.fullmatch(_NEARLY_NUMBER, example or "", re.I)):
            return None
        return Read(column, text=True) if example or use == "id as text" else Read(number)

    def time(self, name: str, date_format: str | None, time_zone: str | None) -> Read:
        column, kind = self._column(name, _use_of_time(date_format))
        clock, key = Clock(date_format, time_zone), column
        as_stored = not self._awaits(name, "missing_values", "column_types")
        if pa.types.is_date(kind) and as_stored:
            return Read(f"CAST({column} - DATE '1970-01-01' AS DOUBLE)", dated=True, date=column)
        if _is_number(kind) and date_format is None and not self._awaits(name, *BY_COLUMN):
            self._read_sample(name, _real(column), kind, clock)
            return Read(_whole_if_near(column, kind), dated=False if clock.started else None)
        if pa.types.is_timestamp(kind):
            ticks = f"epoch_us(CAST({column} AS TIMESTAMP{'TZ' * bool(kind.tz)}))"
            if time_zone is None and kind.tz in (None, "UTC"):
                self._read_sample(name, ticks, kind, clock)
                key = _floored(ticks, _DAY)
                if as_stored:
                    return Read(f"CAST({key} AS DOUBLE) / {_DAY}", dated=clock.started or None)
            else:
                # Every zone's day begins on a quarter of an hour. Only midnight is a plain date.
                key = f"{_floored(ticks, _QUARTER)} + CAST({ticks} % {_QUARTER} <> 0 AS BIGINT)"
        elif is_text(kind):
            key = self._without_seconds(name, column, kind, clock)

        def days(some: Extract) -> np.ndarray:
            return clock.read(some.carried(name) if date_format else some.column(name), some.place)

        read, _ = self._looked_up(name, key, kind, days)
        return read._replace(dated=clock.dated if clock.started else None)

    def _without_seconds(self, name: str, column: str, kind: pa.DataType, clock: Clock) -> str:
        """As little of the time of day as tells the day, so that few values are distinct."""
        given = for_column(self.extract.options.date_format, name, self.extract.names)
        if re.search("%[HIX]", f"{clock.date_format} {given}") or self._awaits(
            name, "missing_values"
        ):
            return column
        if (self._one(f"max(strlen({column}))", f"Reading {name}") or 0) < 13:
            return column
        if clock.time_zone is None:
            with suppress(DataError):  # A fault is found again, and first, among all the values.
                self._read_sample(name, column, kind, clock)
            return f"regexp_replace({column}, '{_TIME_OF_DAY}', '')"
        # A moment is in UTC unless it states its offset. Only a bare midnight is a plain date.
        offset = f"regexp_extract({column}, '{_ISO_MOMENT}', 1)"
        stated = f"{column}[:16] || ':00' || if({offset} = '', 'Z', {offset})"
        ticks = f"epoch_us(TRY_CAST({stated} AS TIMESTAMPTZ))"
        quarter = f"CAST(make_timestamp({_floored(ticks, _QUARTER)} + 1000000) AS VARCHAR)"
        iso, bare = (f"regexp_matches({column}, '{each}')" for each in (_ISO_MOMENT, _MIDNIGHT))
        return (
            f"CASE WHEN {iso} AND NOT {bare} THEN coalesce({quarter}, {column}) ELSE {column} END"
        )

    def _read_sample(self, name: str, sql: str, kind: pa.DataType, clock: Clock) -> None:
        """Evenly spaced rows, for the clock's checks of bare numbers and of midnight in UTC."""
        query = (
            f'SELECT {sql} AS written, {self.row} AS "at" FROM {self.source} WHERE written NOTNULL'
        )
        step = 1 + self.extract.size // _SAMPLE
        found = self.database.fetch(f'{query} AND "at" % {step} = 0 ORDER BY 2')
        found = found if len(found) else self.database.fetch(f"{query} ORDER BY 2 LIMIT {_SAMPLE}")
        some = self._some(name, kind, found)
        with self.extract.reading():
            clock.read(some.column(name), some.place)

    def code(self, name: str) -> Read:
        column, kind = self._column(name, "code")
        labels = self.extract.attrs.get("value_codes", {}).get(name)
        typed = isinstance(self.extract, ParquetFiles) and not self.extract.untyped
        written = is_text(kind) or pa.types.is_binary(kind) or pa.types.is_large_binary(kind)
        if not (written or pa.types.is_integer(kind)) or (
            typed and (labels or self._awaits(name, "missing_values", "column_types"))
        ):
            numeric = []

            def words(some: Extract) -> pa.Array:
                values = some.stored(name).astype(object)
                numeric.append(holds_numbers(values.dropna()))
                return pa.array([None if pd.isna(v) else as_code(v) for v in values], pa.string())

            return self._looked_up(name, column, kind, words)[0]._replace(text=not numeric[0])
        return Read(f"CAST({column} AS VARCHAR)", text=written)

    def amount(self, name: str, use: Use = "value") -> Read:
        """Lengths of time become days."""
        column, kind = self._column(name, use)
        if not self._awaits(name, "missing_values", "column_types"):
            if _is_number(kind):
                return Read(_real(column))
            if pa.types.is_duration(kind):
                return Read(f"{_real(column)} / {86_400 * _TICKS_A_SECOND[kind.unit]}")
        return self._looked_up(name, column, kind, lambda some: _amounts(some.column(name)))[0]

    def quantity(self, name: str) -> Read:
        with suppress(DataError):
            return self.amount(name, "lenient")
        return Read(_lenient_number(self._stored[name, "lenient"][0]))


def _use_of_time(date_format: str | None) -> Use:
    """A builder's `date_format` may settle what the register's own options could not."""
    return "lenient" if date_format else "value"


def _amounts(values: pd.Series) -> np.ndarray:
    if values.dtype.kind == "m":
        values = values.dt.total_seconds() / 86_400
    if not (pd.api.types.is_numeric_dtype(values) or holds_numbers(values) or values.isna().all()):
        raise DataError(f"`{values.name}` must hold numbers to serve as an amount or a quantity.")
    return values.to_numpy(float, na_value=np.nan)


def _lenient_number(column: str) -> str:
    """Accounting systems write a negative number as (1) or 1-."""
    text = f"replace(replace(CAST({column} AS VARCHAR), ',', '.'), '−', '-')"
    text = f"regexp_replace({text}, '^[(](.*)[)]$|^(.*)-$', '-\\1\\2')"
    return f"nullif(TRY_CAST({text} AS DOUBLE), 'NaN'::DOUBLE)"


def _by_file(values: Sequence[str | int | None]) -> str:
    return f"[{', '.join(map(literal, values))}][CAST(file_index AS BIGINT) + 1]"


def _is_number(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def _real(column: str) -> str:
    return f"nullif(CAST({column} AS DOUBLE), 'NaN'::DOUBLE)"


def _floored(ticks: str, step: int) -> str:
    return f"({ticks} - ({ticks} % {step} + {step}) % {step})"


def _whole_if_near(column: str, kind: pa.DataType) -> str:
    """As `times.whole_if_near` does."""
    time = _real(column)
    if pa.types.is_integer(kind):
        return time
    near = (
        f"abs(round({time}) - {time}) <= greatest({rounding(1.0)} * abs({time}), {rounding(0.01)})"
    )
    return f"CASE WHEN {near} THEN round({time}) ELSE {time} END"
