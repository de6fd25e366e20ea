"""A builder's input: a DataFrame or a file. Parquet stays on disk until a part of it is needed."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesepi.errors import DataError, ModelError
from bayesepi.io.reading.arrow import arrow_to_series
from bayesepi.io.reading.files import locate, naming, read_file
from bayesepi.io.reading.formats import damaged
from bayesepi.io.reading.options import ReadOptions
from bayesepi.io.reading.parquet import column_names, open_parquet, stored_attrs, stored_names
from bayesepi.tables.attrition import Attrition
from bayesepi.tables.dates import ORIGINS
from bayesepi.tables.names import find_column

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]


class SourceTable:
    """`role` is what messages call the table, such as "cohort"."""

    def __init__(self, frame: pd.DataFrame, role: str) -> None:
        self.frame, self.role = frame, role
        self.names = list(frame.columns)
        self.attrs = frame.attrs
        self.size = len(frame)

    def find(self, wanted: object, option: str) -> str:
        """The column that an option names."""
        if not isinstance(wanted, str):
            raise ModelError(f"`{option}` must be the name of a column, not {wanted!r}.")
        return str(find_column(wanted, self.names, self.role, option))

    def column(self, wanted: object, option: str) -> pd.Series:
        return self.frame[self.find(wanted, option)].reset_index(drop=True)

    def rows(self, positions: np.ndarray) -> pd.DataFrame:
        return self.frame.take(positions).reset_index(drop=True)

    def attrition(self, table: str) -> Attrition:
        """A record that carries on from the one that this table came with."""
        return Attrition(table, self.attrs)


class ParquetTable(SourceTable):
    def __init__(self, path: Path, role: str) -> None:
        self.path, self.role = path, role
        with self._reading():
            self.data = open_parquet(path)
            self.size = self.data.count_rows()
        self.stored = stored_names(self.data)
        self.names = column_names(self.data)
        self.attrs = stored_attrs(self.data)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with naming(self.path):
            try:
                yield
            except (pa.ArrowException, OSError) as error:
                raise damaged(error) from None

    def column(self, wanted: object, option: str) -> pd.Series:
        name = self.find(wanted, option)
        with self._reading():
            return arrow_to_series(self.data.to_table([self.stored[name]]).column(0)).rename(name)

    def rows(self, positions: np.ndarray) -> pd.DataFrame:
        distinct, repeats = np.unique(positions, return_inverse=True)
        with self._reading():
            table = self.data.take(distinct, columns=list(self.stored.values())).take(repeats)
        frame = pd.DataFrame(
            dict(zip(self.stored, map(arrow_to_series, table.columns), strict=True))
        )
        frame.attrs.update(self.attrs)
        return frame


def open_table(source: Source, role: str, date_format: str | None) -> SourceTable:
    if isinstance(source, pd.DataFrame):
        table = SourceTable(source, role)
    elif not isinstance(source, str | os.PathLike):
        raise ModelError(
            f"The {role} must be a pandas DataFrame or the path of a file, not a "
            f"{type(source).__name__}."
        )
    elif (found := locate(source))[1] == "Parquet":
        table = ParquetTable(found[0], role)
    else:
        options = ReadOptions(date_format=None if date_format in ORIGINS else date_format)
        table = SourceTable(read_file(source, options), role)
    if not table.size:
        raise DataError(f"There are no rows in the {role}.")
    return table


def with_columns(rows: pd.DataFrame, new: Mapping[str, Any]) -> pd.DataFrame:
    """Put new columns first. A column that has one of their names gets `cohort_` before it."""
    taken = {name.casefold() for name in new}
    used = taken | {str(name).casefold() for name in rows.columns}
    renamed = {}
    for name in rows.columns:
        if str(name).casefold() in taken:
            renamed[name] = f"cohort_{name}"
            while renamed[name].casefold() in used:
                renamed[name] = f"cohort_{renamed[name]}"
    table = pd.concat([pd.DataFrame(new), rows.rename(columns=renamed)], axis=1)
    table.attrs = dict(rows.attrs)
    if codes := rows.attrs.get("value_codes"):
        table.attrs["value_codes"] = {renamed.get(name, name): codes[name] for name in codes}
    return table
