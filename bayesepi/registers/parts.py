"""The pieces of a table. Each column is interpreted only when it is needed."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.errors import DataError
from bayesepi.io.reading.columns import interpret
from bayesepi.io.reading.files import naming
from bayesepi.io.reading.options import ReadOptions, for_column
from bayesepi.io.reading.raw import RawTable
from bayesepi.registers.people import refuse_rounded_ids
from bayesepi.tables.days import holds_numbers


class Part:
    """A DataFrame, and what the other kinds of piece have in common with it."""

    #: Whether the ids are just characters, so that they may serve as numbers or as text.
    untyped = False

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame, self.size = frame, len(frame)
        self.names: list[Any] = list(frame.columns)
        self.attrs: dict[Any, Any] = frame.attrs
        self.path: Path | None = None

    def reading(self) -> AbstractContextManager[None]:
        """Within this, an error names the file."""
        return nullcontext() if self.path is None else naming(self.path)

    def column(self, name: str) -> pd.Series:
        return self.frame[name].reset_index(drop=True)

    def stored(self, name: str) -> pd.Series:
        """The column with codes in place of value labels, and digits as they are written."""
        values = self.column(name)
        if codes := self.attrs.get("value_codes", {}).get(name):
            labels = values.astype(object)
            return labels.map(lambda label: codes.get(label, label)).infer_objects()
        return values

    def ids(self, name: str, as_text: bool) -> pd.Series:
        return self.column(name)

    def rows(self, positions: np.ndarray, names: Sequence[Any]) -> pd.DataFrame:
        frame = self.frame if list(names) == self.names else self.frame[list(names)]
        return frame.take(positions).reset_index(drop=True)


class RawPart(Part):
    """A file in memory, as its format's reader left it."""

    def __init__(self, raw: RawTable, options: ReadOptions, path: Path, untyped: bool) -> None:
        self.raw, self.options, self.path, self.untyped = raw, options, path, untyped
        self.names, self.attrs = list(raw.columns), dict(raw.attrs)
        self.size = len(next(iter(raw.columns.values()), ()))
        self._read: dict[str, pd.Series] = {}

    def column(self, name: str) -> pd.Series:
        if name not in self._read:
            with self.reading():
                table = self._interpreted(name)
            if codes := table.attrs.get("value_codes", {}).get(name):
                self.attrs["value_codes"] = {**self.attrs.get("value_codes", {}), name: codes}
            table.attrs = {}
            self._read[name] = table[name]
        return self._read[name]

    def _interpreted(self, name: str) -> pd.DataFrame:
        try:
            return interpret(self._only(name), self.options)
        except DataError:
            with suppress(DataError):  # The other columns may show which decimal mark is meant.
                return interpret(self.raw, self.options)
            raise

    def _only(self, name: str) -> RawTable:
        return replace(self.raw, columns={name: self.raw.columns[name]})

    def stored(self, name: str) -> pd.Series:
        written = self.raw.columns[name].dtype.kind in "OU"
        options = replace(
            self.options, column_types={name: "text"} if written else None, date_format=None
        )
        with self.reading():
            return interpret(replace(self._only(name), labels={}), options)[name]

    def ids(self, name: str, as_text: bool) -> pd.Series:
        if for_column(self.options.column_types, name, self.names):
            return self.column(name)
        if not as_text and name not in self.raw.labels:
            with suppress(DataError):
                if holds_numbers(values := self.column(name)):
                    return values
        values = self.stored(name)
        with self.reading():
            refuse_rounded_ids(values)
        return values

    def rows(self, positions: np.ndarray, names: Sequence[Any]) -> pd.DataFrame:
        columns = {name: self._carried(name).array.take(positions) for name in names}
        return pd.DataFrame(columns, index=range(len(positions)))

    def _carried(self, name: str) -> pd.Series:
        """A column that is only brought along stays as it is written, should it have a fault."""
        try:
            return self.column(name)
        except DataError:
            if for_column(self.options.column_types, name, self.names):
                raise
            return self.stored(name)
