"""The SQL for the columns of Parquet files, which are named by position and never by name."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesepi.errors import DataError
from bayesepi.io.reading.options import for_column
from bayesepi.registers.clock import Clock
from bayesepi.registers.database import Database, literal, path_literal
from bayesepi.registers.memory_view import PartView, as_amounts, as_code, lenient_number
from bayesepi.registers.parquet import ParquetPart
from bayesepi.registers.people import (
    ROUNDED_ID,
    is_text,
    refuse_rounded_ids,
    require_exact_floats,
)
from bayesepi.registers.staging import StagedPart

_HALF_HOUR = 1_800_000_000  # microseconds
_ISO_MOMENT = r"^\d{4}-\d\d-\d\d[T ]\d\d:\d\d[\d:.]*(Z|[+-][\d:]+)?$"


class DiskView(PartView):
    part: ParquetPart

    def __init__(self, database: Database, part: ParquetPart) -> None:
        super().__init__(database, part)
        files = ", ".join(path_literal(file.path) for file in part.files)
        places = ", ".join(f"c{place}" for place in range(len(part.schema)))
        self.files = f"read_parquet([{files}], hive_partitioning = false) AS files({places})"
        self.joins = ""

    def _column(self, name: str) -> str:
        if name in self.part.partitions:
            return _by_file(self.part.partitions[name].to_pylist())
        return f"c{self.part.schema.names.index(self.part.fields[name])}"

    def _one(self, sql: str, label: str) -> Any:
        return self.database.fetch(f"SELECT {sql} FROM {self.files}", label)[0][0].as_py()

    def person(self, name: str, as_text: bool) -> tuple[str, bool]:
        column, kind = self._column(name), self.part.kind(name)
        if isinstance(self.part, StagedPart) and is_text(kind):
            return self._written_person(self.part, name, as_text)
        if is_text(kind):
            return f"nullif(trim({column}, ' '), '')", True
        if pa.types.is_floating(kind):
            largest, uneven = self._one(
                f"[max(abs({_real(column)})), max({_real(column)} % 1)]", "Checking ids"
            )
            require_exact_floats(name, kind, largest or 0)
            if not uneven:
                return f"CAST({_real(column)} AS BIGINT)", False
        elif _is_number(kind):
            return f"CAST({column} AS HUGEINT)" if pa.types.is_decimal(kind) else column, False
        raise DataError(f"The ids in `{name}` must be whole numbers or text.")

    def _written_person(self, part: StagedPart, name: str, as_text: bool) -> tuple[str, bool]:
        column = self._column(name)
        digits = f"CASE WHEN suffix({column}, '.0') THEN {column}[:-3] ELSE {column} END"
        number = f"TRY_CAST({digits} AS BIGINT)"
        odd = f"CAST({number} AS VARCHAR) IS DISTINCT FROM {digits}"
        rounded = f"contains({column}, '+') AND regexp_full_match({column}, '{ROUNDED_ID}')"
        any_odd, example = self._one(
            f"[min({column}) FILTER ({odd}), min({column}) FILTER ({rounded})]", "Checking ids"
        )
        refuse_rounded_ids(pd.Series([example or ""], name=name))
        stated = for_column(part.options.column_types, name, part.names)
        return (column, True) if any_odd or as_text or stated == "text" else (number, False)

    def time(self, name: str, clock: Clock) -> str:
        column, kind = self._column(name), self.part.kind(name)
        if pa.types.is_date(kind):
            clock.expect(name, dated=True)
            return f"CAST({column} - DATE '1970-01-01' AS DOUBLE)"
        if _is_number(kind) and clock.date_format is None and not self.part.may_be_dates(name):
            query = f"SELECT {_real(column)} FROM {self.files} WHERE {_real(column)} NOTNULL"
            clock.read(self.database.fetch(f"{query} LIMIT 10000")[0].to_pandas().rename(name))
            return _real(column)
        # Anything else is read by the same rules as in a DataFrame, one distinct value at a time.
        # The half hour says enough of a moment to find its day in any zone.
        if pa.types.is_timestamp(kind):
            column = f"epoch_us(CAST({column} AS TIMESTAMP{'TZ' * bool(kind.tz)}))"
            column = f"{column} - ({column} % {_HALF_HOUR} + {_HALF_HOUR}) % {_HALF_HOUR}"
        elif is_text(kind):
            column = (
                f"CASE WHEN strlen({column}) > 15 AND regexp_matches({column}, '{_ISO_MOMENT}') "
                f"THEN {column}[:14] || if({column}[15] < '3', '00', '30') ELSE {column} END"
            )

        def days(written: pa.ChunkedArray) -> np.ndarray:
            if pa.types.is_timestamp(kind):
                written = written.cast(pa.timestamp("us", kind.tz))
            return clock.read(self.part.interpreted(written, name), lambda _: "the register")

        return self._looked_up(column, days, "Reading dates")

    def _looked_up(
        self, column: str, read: Callable[[pa.ChunkedArray], np.ndarray], label: str
    ) -> str:
        written = self.database.fetch(f"SELECT DISTINCT {column} FROM {self.files}", label)[0]
        with self.part.reading():
            values = pa.array(read(written), from_pandas=True)
        name = self.database.new_name()
        self.database.store(name, pa.table({"written": written, "value": values}))
        self.joins += f" LEFT JOIN {name} ON {column} = {name}.written"
        return f"{name}.value"

    def code(self, name: str | None) -> str:
        if name is None:
            return "NULL::VARCHAR"
        column, kind = self._column(name), self.part.kind(name)
        if labels := self.part.attrs.get("value_codes", {}).get(name):
            cases = (f"WHEN {literal(k)} THEN {literal(as_code(v))}" for k, v in labels.items())
            return f"CASE CAST({column} AS VARCHAR) {' '.join(cases)} ELSE {column} END"
        if _is_number(kind):
            self.numeric.add(name)
        if pa.types.is_floating(kind):
            return f"nullif(regexp_replace(CAST({column} AS VARCHAR), '\\.0$', ''), 'nan')"
        return f"CAST({column} AS VARCHAR)"

    def amount(self, name: str) -> str:
        if _is_number(self.part.kind(name)):
            return _real(self._column(name))
        return self._looked_up(
            self._column(name),
            lambda written: as_amounts(self.part.interpreted(written, name)),
            "Reading amounts",
        )

    def quantity(self, name: str | None) -> str:
        if name is None:
            return "NULL::DOUBLE"
        column = self._column(name)
        return _real(column) if _is_number(self.part.kind(name)) else lenient_number(column)

    def row(self) -> str:
        return f"{_by_file(self.part.offsets.tolist())} + file_row_number"

    def source(self) -> str:
        return self.files + self.joins


def _by_file(values: Sequence[str | int | None]) -> str:
    return f"[{', '.join(map(literal, values))}][CAST(file_index AS BIGINT) + 1]"


def _is_number(kind: pa.DataType) -> bool:
    return bool(
        pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind)
    )


def _real(column: str) -> str:
    return f"nullif(CAST({column} AS DOUBLE), 'NaN'::DOUBLE)"
