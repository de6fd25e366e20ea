"""A register as the view `records`, with the columns person, time, code and value_0, value_1...

Only this module puts a user's column names into SQL, and always quoted.
"""

import glob
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesepi.errors import DataError, listing
from bayesepi.io.reading.arrow import arrow_to_series
from bayesepi.registers.clock import Clock
from bayesepi.registers.database import Database, quoted
from bayesepi.registers.people import is_text, read_ids, require_exact_floats
from bayesepi.registers.tables import ParquetTable, SourceTable


@dataclass
class Layout:
    """Which of a register's columns say who, when and what, and which others are wanted."""

    person: str
    date: str
    code: str | None
    amount: str | None
    carried: Sequence[str]


def view_frame(database: Database, table: SourceTable, layout: Layout, clock: Clock) -> bool:
    """Returns whether the ids are text. Carried columns are found again by `value_0`, the row."""
    ids = read_ids(table.column(layout.person, "person"))
    times = clock.read(table.column(layout.date, "date"))
    columns = {
        "person": ids,
        "time": pa.array(times, from_pandas=True),
        "code": pa.nulls(table.size, pa.string()),
        "amount": pa.nulls(table.size, pa.float64()),
        "value_0": np.arange(table.size),
    }
    if layout.code is not None:
        codes, levels = pd.factorize(table.column(layout.code, "code"))
        words = pa.array([str(level) for level in levels], pa.large_string())
        columns["code"] = words.take(pa.array(codes, mask=codes < 0))
    if layout.amount is not None:
        amounts = table.column(layout.amount, "amount")
        _require_amounts(layout.amount, pd.api.types.is_numeric_dtype(amounts))
        columns["amount"] = pa.array(amounts.to_numpy(float, na_value=np.nan), from_pandas=True)
    database.store("records", pa.table(columns))
    return is_text(ids.type)


def view_parquet(database: Database, table: ParquetTable, layout: Layout, clock: Clock) -> bool:
    """Returns whether the ids are text."""
    lower = [name.lower() for name in table.names]
    if alike := [name for name in table.names if lower.count(name.lower()) > 1]:
        raise DataError(f"The columns {listing(alike)} differ only in letter case. Rename one.")
    files = [glob.escape(file) for file in table.data.files]
    on_disk = set(next(iter(table.data.get_fragments())).physical_schema.names)
    partitioned = bool(set(table.data.schema.names) - on_disk)
    source = database.connection.read_parquet(
        files, union_by_name=True, hive_partitioning=partitioned
    )
    source.create_view("source")
    stored = {name: f"source.{quoted(table.stored[name])}" for name in table.names}
    kinds = {name: _plain(table.data.schema.field(table.stored[name]).type) for name in table.names}
    person = _person(database, stored[layout.person], kinds[layout.person], layout.person)
    time, join = _time(database, stored[layout.date], kinds[layout.date], layout.date, clock)
    code = "NULL" if layout.code is None else stored[layout.code]
    amount = "NULL"
    if layout.amount is not None:
        _require_amounts(layout.amount, _is_number(kinds[layout.amount]))
        amount = stored[layout.amount]
    carried = "".join(f", {stored[name]} AS value_{n}" for n, name in enumerate(layout.carried))
    database.connection.execute(
        f"CREATE VIEW records AS SELECT {person} AS person, {time} AS time, "
        f"CAST({code} AS VARCHAR) AS code, {_real(amount)} AS amount{carried} FROM source {join}"
    )
    return is_text(kinds[layout.person])


def _plain(kind: pa.DataType) -> pa.DataType:
    return kind.value_type if pa.types.is_dictionary(kind) else kind


def _is_number(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def _real(column: str) -> str:
    return f"nullif(CAST({column} AS DOUBLE), 'NaN'::DOUBLE)"


def _require_amounts(name: str, numeric: bool) -> None:
    if not numeric:
        raise DataError(f"`{name}` must hold numbers to serve as the `amount`.")


def _person(database: Database, column: str, kind: pa.DataType, name: str) -> str:
    if is_text(kind):
        return f"nullif(trim({column}, ' '), '')"
    if not _is_number(kind):
        raise DataError(f"The ids in `{name}` must be whole numbers or text.")
    if not pa.types.is_floating(kind):
        return column
    largest = database.fetch(f"SELECT max(abs({_real(column)})) FROM source", "Checking ids")
    require_exact_floats(name, kind, largest[0][0].as_py() or 0)
    return _real(column)


def _time(
    database: Database, column: str, kind: pa.DataType, name: str, clock: Clock
) -> tuple[str, str]:
    """The time on the clock's axis as SQL, and the join that it needs, if any."""
    if pa.types.is_date(kind) or (pa.types.is_timestamp(kind) and kind.tz is None):
        clock.expect(name, dated=True)
        return f"CAST(CAST({column} AS DATE) - DATE '1970-01-01' AS DOUBLE)", ""
    if _is_number(kind) and clock.date_format is None:
        query = f"SELECT {_real(column)} FROM source WHERE {_real(column)} NOTNULL LIMIT 10000"
        clock.read(database.fetch(query, "Checking dates")[0].to_pandas().rename(name))
        return _real(column), ""
    # Anything else is read by the same rules as in a DataFrame, one distinct value at a time.
    written = database.fetch(f"SELECT DISTINCT {column} FROM source", "Reading dates")[0]
    values = arrow_to_series(written.cast(kind) if pa.types.is_timestamp(kind) else written)
    days = clock.read(values.rename(name), lambda _: "the register")
    database.store("days", pa.table({"written": written, "day": pa.array(days, from_pandas=True)}))
    return "days.day", f"LEFT JOIN days ON {column} = days.written"
