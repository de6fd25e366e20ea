"""The extracts that make up a table, whose columns are interpreted only when they are needed."""

import copy
import json
import re
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, Literal, Self, TypeAlias, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from bayesepi.errors import DataError
from bayesepi.io.reading.columns import interpret, marks_shown
from bayesepi.io.reading.files import naming
from bayesepi.io.reading.formats import damaged
from bayesepi.io.reading.options import BY_COLUMN, RawTable, ReadOptions, for_column
from bayesepi.io.reading.values import arrow_to_series
from bayesepi.registers.clock import LOCAL, states_offsets
from bayesepi.registers.ids import is_text, read_ids, refuse_rounded_ids
from bayesepi.registers.inputs.files import DataFile
from bayesepi.tables.days import holds_numbers
from bayesepi.threads import cores

#: What a search wants a column for. Ids that are wanted "as text" are compared as written,
#: and a "lenient" value stays as it is written if it has a fault.
Use: TypeAlias = Literal["id", "id as text", "code", "value", "lenient"]
Place: TypeAlias = Callable[[int], str]


class Extract:
    """A DataFrame, and what a file or several alike have in common with it."""

    #: Whether the ids are just characters, so that they may serve as numbers or as text.
    untyped = False

    def __init__(self, frame: pd.DataFrame, options: ReadOptions) -> None:
        self.frame, self.size, self.options = frame, len(frame), options
        self.names: list[Any] = list(frame.columns)
        self.attrs: dict[Any, Any] = frame.attrs
        self.path: Path | None = None

    def reading(self) -> AbstractContextManager[None]:
        """Within this, an error names the file."""
        return nullcontext() if self.path is None else naming(self.path)

    def place(self, position: int) -> str:
        return f"row {position + 1:,}"

    def with_date_format(self, date_format: str) -> Self:
        other = copy.copy(self)
        other.options = replace(self.options, date_format=date_format)
        return other

    def stated(self, name: str, *options: str) -> bool:
        """Whether one of these options says how to read the column."""
        given = (getattr(self.options, option) for option in options)
        return any(for_column(option, name, self.names) is not None for option in given)

    def interpreted(self, values: pd.Series, place: Place) -> pd.Series:
        """A column's own type holds, unless an option says otherwise."""
        name = cast(str, values.name)
        changed = self.stated(name, "missing_values", "column_types")
        if not changed and (values.dtype.kind == "M" or not self.stated(name, "date_format")):
            return values
        raw = RawTable({name: values}, place, digits_stay_text=True)
        read = interpret(raw, self.options)[name]
        return read if changed or read.dtype.kind == "M" else values

    def column(self, name: str) -> pd.Series:
        return self.interpreted(self.frame[name].reset_index(drop=True), self.place)

    def loaded(self, name: str, values: pa.ChunkedArray, place: Place) -> "Extract":
        """Some values of a column as a search sees it, as a table in memory."""
        return _Some(arrow_to_series(values).to_frame(name), ReadOptions(), place)

    def searchable(self, name: str, use: Use) -> pa.Array:
        """The column with every option applied, in a type that DuckDB takes."""
        if use.startswith("id"):
            return read_ids(self.ids(name, use == "id as text"))
        if use == "lenient":
            values = self.carried(name)
        else:
            values = self.stored(name) if use == "code" else self.column(name)
        if values.dtype == object and holds_numbers(values):
            values = values if use == "code" else values.astype(float)
        # Arrow would move datetimes of several offsets into one zone, and some to another day.
        if pd.api.types.infer_dtype(values) not in ("datetime", "period"):
            with suppress(pa.ArrowException, OverflowError):
                array = pa.array(values, from_pandas=True)
                kind = array.type
                return array.cast(kind.value_type) if pa.types.is_dictionary(kind) else array
        return pa.array(values.map(as_code, na_action="ignore"), pa.string(), from_pandas=True)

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
        frame = self.frame if list(names) == list(self.frame) else self.frame[list(names)]
        rows = frame.take(positions).reset_index(drop=True)
        for name in (name for name in names if self.stated(name, *BY_COLUMN)):
            rows[name] = self.carried(name).array.take(positions)
        return rows

    def carried(self, name: str) -> pd.Series:
        try:
            return self.column(name)
        except DataError:
            if self.stated(name, "column_types"):
                raise
            return self.frame[name]


def as_code(value: object) -> str:
    return str(value) if isinstance(value, str) else str(value).removesuffix(".0")


class LoadedFile(Extract):
    """A file in memory, as its format's reader left it."""

    def __init__(
        self, raw: RawTable, options: ReadOptions, path: Path | None, untyped: bool
    ) -> None:
        self.raw, self.options, self.path, self.untyped = raw, options, path, untyped
        self.names, self.attrs = list(raw.columns), dict(raw.attrs)
        self.size = len(next(iter(raw.columns.values()), ()))
        self._read: dict[tuple[str, str], pd.Series] = {}

    def place(self, position: int) -> str:
        return self.raw.place(position)

    def column(self, name: str) -> pd.Series:
        if (key := (name, str(self.options.date_format))) not in self._read:
            with self.reading():
                table = self._interpreted(name)
            if codes := table.attrs.get("value_codes", {}).get(name):
                self.attrs["value_codes"] = {**self.attrs.get("value_codes", {}), name: codes}
            table.attrs = {}
            self._read[key] = values = table[name]
            if values.dtype.kind == "M" and states_offsets(self.raw.columns[name]):
                values.attrs[LOCAL] = True
        return self._read[key]

    def _interpreted(self, name: str) -> pd.DataFrame:
        try:
            return interpret(self._only(name), self.options)
        except DataError:
            marks = self.marks()
            return interpret(replace(self._only(name), marks_elsewhere=marks), self.options)

    def marks(self) -> frozenset[str]:
        """The other columns may show which decimal mark is meant."""
        return self.raw.marks_elsewhere | marks_shown(self.raw, self.options)

    def _only(self, name: str) -> RawTable:
        return replace(self.raw, columns={name: self.raw.columns[name]})

    def stored(self, name: str, checked: bool = True) -> pd.Series:
        raw = replace(self._only(name), labels={}, faults=self.raw.faults if checked else {})
        written = self.raw.columns[name].dtype.kind in "OU"
        options = replace(
            self.options, column_types={name: "text"} if written else None, date_format=None
        )
        with self.reading():
            return interpret(raw, options)[name]

    def ids(self, name: str, as_text: bool) -> pd.Series:
        if self.stated(name, "column_types"):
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
        columns = {name: self.carried(name).array.take(positions) for name in names}
        return pd.DataFrame(columns, index=range(len(positions)))

    def carried(self, name: str) -> pd.Series:
        """A column that is only brought along stays as it is written, should it have a fault."""
        try:
            return self.column(name)
        except DataError:
            if self.stated(name, "column_types"):
                raise
            return self.stored(name, checked=False)


_BATCH, _MOST_FILES_AT_ONCE = 500_000, 4
_TELLING = 100_000  # rows


@contextmanager
def _opened(file: DataFile, **options: Any) -> Iterator[pq.ParquetFile]:
    with naming(file.path):
        try:
            # Spark's 9999-12-31 does not fit in nanoseconds.
            with pq.ParquetFile(file.path, coerce_int96_timestamp_unit="us", **options) as opened:
                yield opened
        except (pa.ArrowException, OSError) as error:
            raise damaged(error) from None


def alike_files(files: Sequence[DataFile]) -> list[list[DataFile]]:
    """The files in groups that have the same columns, types and partition keys."""
    groups: dict[Any, list[DataFile]] = {}
    for file in files:
        with _opened(file) as opened:
            layout = tuple((field.name, str(field.type)) for field in opened.schema_arrow)
        groups.setdefault((layout, tuple(file.partition)), []).append(file)
    return list(groups.values())


class ParquetFiles(Extract):
    """Files with the same columns, which stay on disk until some of their rows are needed."""

    def __init__(self, files: Sequence[DataFile], options: ReadOptions) -> None:
        self.options = options
        self.files, sizes = files, []
        self.path: Path | None = files[0].path
        for file in files:
            with _opened(file) as opened:
                sizes.append(opened.metadata.num_rows)
                self.schema = opened.schema_arrow
        #: The number of each file's first row.
        self.offsets = np.cumsum([0, *sizes])
        self.size = int(self.offsets[-1])
        stored = [name for name in self.schema.names if "__index_level_" not in name]
        self.fields = {name.strip(): name for name in stored}
        #: For the columns that folder names give, each file's value.
        self.partitions = {
            key: partition_values([file.partition[key] for file in files])
            for key in files[0].partition
            if key not in self.fields
        }
        self.names = [*(name.strip() for name in stored), *self.partitions]
        self.attrs = dict(json.loads((self.schema.metadata or {}).get(b"PANDAS_ATTRS", b"{}")))

    def kind(self, name: str) -> pa.DataType:
        if name in self.partitions:
            return self.partitions[name].type
        kind = self.schema.field(self.fields[name]).type
        return kind.value_type if pa.types.is_dictionary(kind) else kind

    def place(self, position: int) -> str:
        file = int(np.searchsorted(self.offsets, position, "right")) - 1
        which = f" of `{self.files[file].path.name}`" * (len(self.files) > 1)
        return f"row {position - self.offsets[file] + 1:,}{which}"

    def loaded(self, name: str, values: pa.ChunkedArray, place: Place) -> Extract:
        frame = arrow_to_series(values).to_frame(name)
        frame.attrs = {"value_codes": self.attrs.get("value_codes", {})}
        return _Some(frame, self.options, place)

    def _whole(self, name: str) -> Extract:
        return self.loaded(name, self.take(None, [name])[name], self.place)

    def column(self, name: str) -> pd.Series:
        return self._whole(name).column(name)

    def stored(self, name: str) -> pd.Series:
        return self._whole(name).stored(name)

    def ids(self, name: str, as_text: bool) -> pd.Series:
        return self._whole(name).ids(name, as_text)

    def rows(self, positions: np.ndarray, names: Sequence[Any]) -> pd.DataFrame:
        # The first rows help to tell what a column of text holds, whichever rows are wanted.
        first = np.arange(min(self.size, _TELLING) if self.untyped or self._has_options() else 0)
        distinct, places = np.unique(
            np.append(positions, first).astype("int64"), return_inverse=True
        )
        columns, wanted = self.take(distinct, names), places[: len(positions)]
        found = {
            name: self.loaded(name, values, lambda n: self.place(distinct[n]))
            .carried(name)
            .array.take(wanted)
            for name, values in columns.items()
        }
        return pd.DataFrame(found, index=range(len(positions)), copy=False)

    def _has_options(self) -> bool:
        return any(getattr(self.options, option) is not None for option in BY_COLUMN)

    def take(self, wanted: np.ndarray | None, names: Sequence[str]) -> dict[str, pa.ChunkedArray]:
        """Some columns at these rising positions, or whole."""
        fields = [self.fields[name] for name in names if name not in self.partitions]
        batches = list(self._batches(wanted, fields)) if fields else []
        positions = np.arange(self.size) if wanted is None else wanted
        files = np.searchsorted(self.offsets, positions, "right") - 1
        return {
            name: pa.chunked_array([self.partitions[name].take(files)])
            if name in self.partitions
            else pa.chunked_array(
                [batch[self.fields[name]] for batch in batches],
                self.schema.field(self.fields[name]).type,
            )
            for name in names
        }

    def _batches(self, wanted: np.ndarray | None, fields: list[str]) -> list[pa.RecordBatch]:
        def of_file(number: int) -> list[pa.RecordBatch]:
            file, (first, end) = self.files[number], self.offsets[number : number + 2]
            if wanted is None:
                with _opened(file) as opened:
                    return list(opened.iter_batches(_BATCH, columns=fields, use_threads=False))
            low, high = np.searchsorted(wanted, [first, end])
            return _rows_of(file, wanted[low:high] - first, fields) if high > low else []

        # Not `in_threads`, which imports SciPy to hold BLAS back, and takes every core.
        pool = ThreadPoolExecutor(min(cores(), _MOST_FILES_AT_ONCE))
        try:
            return list(chain.from_iterable(pool.map(of_file, range(len(self.files)))))
        finally:
            pool.shutdown(cancel_futures=True)


def _rows_of(file: DataFile, wanted: np.ndarray, fields: list[str]) -> list[pa.RecordBatch]:
    """Text with few values is read as its numbers, and spelt out only in the wanted rows."""
    with _opened(file) as opened:
        schema, group = opened.schema_arrow, opened.metadata.row_group(0)
    columns = map(group.column, range(group.num_columns))
    short = {c.path_in_schema for c in columns if c.total_uncompressed_size < 3 * group.num_rows}
    coded = [name for name in fields if name in short and is_text(schema.field(name).type)]
    batches, first = [], 0
    with _opened(file, read_dictionary=coded) as opened:
        for batch in opened.iter_batches(_BATCH, columns=fields, use_threads=False):
            low, high = np.searchsorted(wanted, [first, first + batch.num_rows])
            taken = batch.take(wanted[low:high] - first)
            batches.append(taken.cast(pa.schema(map(schema.field, taken.schema.names))))
            if (first := first + batch.num_rows) > wanted[-1]:
                break
    return batches


class _Some(Extract):
    def __init__(self, frame: pd.DataFrame, options: ReadOptions, place: Place) -> None:
        super().__init__(frame, options)
        self._place = place

    def place(self, position: int) -> str:
        return self._place(position)


def partition_values(values: Sequence[str | None]) -> pa.Array:
    """Numbers, unless that would lose the zero of `atc=0101`."""
    text = pa.array(values, pa.string())
    plain = all(value is None or re.fullmatch(r"0|-?[1-9]\d{0,17}", value) for value in values)
    return text.cast(pa.int64()) if plain else text
