"""The SQL for the columns of a part of a register that is in memory."""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesepi.errors import DataError
from bayesepi.registers.clock import Clock
from bayesepi.registers.database import Database
from bayesepi.registers.parts import Part
from bayesepi.registers.people import (
    is_text,
    read_ids,
)
from bayesepi.tables.days import holds_numbers
from bayesepi.tables.names import match_name


class PartView:
    """Gives the SQL for each of a part's columns, and then the `source` that it refers to."""

    def __init__(self, database: Database, part: Part) -> None:
        self.database, self.part = database, part
        #: The code columns that proved to hold numbers.
        self.numeric: set[str] = set()

    def own(self, name: str | None) -> Any:
        return None if name is None else match_name(name, self.part.names)


class MemoryView(PartView):
    def __init__(self, database: Database, part: Part) -> None:
        super().__init__(database, part)
        self.columns: dict[str, pa.Array] = {}

    def _add(self, values: pa.Array | np.ndarray) -> str:
        name = f"c{len(self.columns)}"
        self.columns[name] = pa.array(values, from_pandas=True)
        return name

    def person(self, name: str, as_text: bool) -> tuple[str, bool]:
        ids = read_ids(self.part.ids(name, as_text))
        return self._add(ids), is_text(ids.type)

    def time(self, name: str, clock: Clock) -> str:
        values = self.part.column(name)
        with self.part.reading():
            return self._add(clock.read(values))

    def code(self, name: str | None) -> str:
        if name is None:
            return "NULL::VARCHAR"
        codes, levels = pd.factorize(self.part.stored(name))
        words = [as_code(level) for level in levels]
        if holds_numbers(pd.Series(list(levels))):
            self.numeric.add(name)
        return self._add(pa.array(words, pa.large_string()).take(pa.array(codes, mask=codes < 0)))

    def amount(self, name: str) -> str:
        return self._add(as_amounts(self.part.column(name)))

    def quantity(self, name: str | None) -> str:
        if name is None:
            return "NULL::DOUBLE"
        with suppress(DataError):
            return self.amount(name)
        return lenient_number(self.code(name))

    def row(self) -> str:
        return self._add(np.arange(self.part.size))

    def source(self) -> str:
        self.database.store(name := self.database.new_name(), pa.table(self.columns))
        return name


def as_code(value: object) -> str:
    return str(value) if isinstance(value, str) else str(value).removesuffix(".0")


def lenient_number(column: str) -> str:
    """Accounting systems write a negative number as (1) or 1-."""
    plain = f"TRY_CAST({column} AS DOUBLE)"
    text = f"replace(replace(CAST({column} AS VARCHAR), ',', '.'), '−', '-')"
    text = f"regexp_replace({text}, '^[(](.*)[)]$|^(.*)-$', '-\\1\\2')"
    return f"nullif(coalesce({plain}, TRY_CAST({text} AS DOUBLE)), 'NaN'::DOUBLE)"


def as_amounts(values: pd.Series) -> np.ndarray:
    """Lengths of time become days."""
    if values.dtype.kind == "m":
        values = values.dt.total_seconds() / 86_400
    if not (pd.api.types.is_numeric_dtype(values) or holds_numbers(values) or values.isna().all()):
        raise DataError(f"`{values.name}` must hold numbers to serve as an amount or a quantity.")
    return values.to_numpy(float, na_value=np.nan)
