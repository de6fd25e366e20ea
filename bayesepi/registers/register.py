"""`Register`, and the one way in which a builder opens whatever it is given."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from typing import Any, Literal, Self, TypeAlias

import pandas as pd

from bayesepi.errors import ModelError, count_of, listing
from bayesepi.io.reading.files import FORMATS_OF_OPTION, naming
from bayesepi.io.reading.options import ReadOptions, require_known
from bayesepi.io.reading.streams import ArrowStream, is_stream
from bayesepi.progress import waiting
from bayesepi.registers.inputs.delivery import Delivery, Needs, Opened
from bayesepi.registers.inputs.files import FilePath
from bayesepi.registers.inputs.table import InputTable, Layout, require_name
from bayesepi.tables.dates import ORIGINS
from bayesepi.tables.days import require_time_zone
from bayesepi.tables.table import COPY_ON_WRITE


class Register:
    """A register, described once. Any builder takes it in place of a path.

    It is opened and checked once, however many builders search it. Text files and streams are
    copied to a private scratch folder, which is removed by `close`, at the end of a `with` block,
    or when the Register or Python goes.

    Parameters
    ----------
    source : path, list of paths, DataFrame or Arrow stream
        A path may be a file, a folder or a glob pattern. A stream, such as a pyarrow or polars
        table, a DuckDB relation or an ADBC cursor, is read at once and to its end.
    person : str, optional
        The column of people's ids. By default it is named as the builder's `person` is.
    date : str, default "date"
        The column of dates.
    code : str, optional
        The column of drug or diagnosis codes, by default `atc` or `diagnosis`.
    quantity : str, optional
        The column in which a negative number reverses a dispensing. By default it is one with a
        usual name, such as `quantity` or `packs`.
    time_zone : str, optional
        The zone, such as "Europe/Copenhagen", in which to find the day of times stored as UTC.
    date_format : str or dict, optional
        "day-first", "month-first", a pattern such as "%Y%m%d", or the program whose day numbers
        are in `date` ("stata", "sas", "spss", "excel" or "r"); or one of those by column.
    columns : list of str, optional
        Read only these.
    column_types : dict, optional
        "text", "number" or "date", by column.
    missing_values : list or dict, optional
        Further spellings of missing, such as `[-99]`, for all columns or by column.
    decimal : {".", ","}, optional
        The decimal mark.
    separator : str, optional
        The character between the fields of a text file.
    encoding : str, optional
        How the files store their letters, such as "cp1252".
    sheet : str or int, optional
        The name of a workbook's sheet, or its number counted from 1.
    header_row : int, optional
        The row that holds the column names, counted from 1.
    last_row : int, optional
        The last row of data, when totals or notes follow.
    max_gigabytes : float, default 2
        The most that a compressed workbook or SPSS or SAS file may expand to.
    memory : str, optional
        How much a search may hold before it spills to disk, such as "4GB". By default it is the
        environment variable BAYESEPI_MEMORY, or else 800 MB. Each 200 MB allows one thread.
    scratch : str or Path, optional
        Where the scratch folder is made. By default it is the environment variable
        BAYESEPI_SCRATCH, or else the system's temporary folder.

    Examples
    --------
    >>> import pandas as pd, bayesepi as be
    >>> rows = pd.DataFrame({"pnr": [1, 2], "eksd": "21.03.2020", "drug": ["B01AA03", "M01AE01"]})
    >>> dispensings = be.Register(rows, person="pnr", date="eksd", code="drug")
    >>> table = pd.DataFrame({"id": [1, 2], "index_date": "2020-03-31"})
    >>> table = be.measure_exposure(table, dispensings, person="id", drugs=["B01"], window=30)
    >>> table["exposed"].tolist()
    [1, 0]
    """

    def __init__(
        self,
        source: pd.DataFrame | ArrowStream | FilePath | Sequence[FilePath],
        *,
        person: str | None = None,
        date: str = "date",
        code: str | None = None,
        quantity: str | None = None,
        time_zone: str | None = None,
        date_format: str | Mapping[str, str] | None = None,
        columns: Sequence[str] | None = None,
        column_types: Mapping[str, str] | None = None,
        missing_values: Sequence[str | float] | Mapping[str, Sequence[str | float]] | None = None,
        decimal: Literal[".", ","] | None = None,
        separator: str | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
        header_row: int | None = None,
        last_row: int | None = None,
        max_gigabytes: float = 2,
        memory: str | None = None,
        scratch: FilePath | None = None,
    ) -> None:
        require_name(date, "date")
        for option, name in {"person": person, "code": code, "quantity": quantity}.items():
            if name is not None:
                require_name(name, option)
        require_time_zone(time_zone)
        numbered = isinstance(date_format, str) and date_format in ORIGINS
        if numbered and "date" not in dict(column_types or {}).values():
            date_format = {date: str(date_format)}
        options = ReadOptions(
            columns=columns,
            column_types=column_types,
            missing_values=missing_values,
            date_format=date_format,
            decimal=decimal,
            separator=separator,
            encoding=encoding,
            sheet=sheet,
            header_row=header_row,
            last_row=last_row,
            max_gigabytes=max_gigabytes,
        )
        if isinstance(source, pd.DataFrame):  # What was checked must not change afterwards.
            source = source.copy(deep=not COPY_ON_WRITE)
        delivery = Delivery(source, "register", options, memory, scratch)
        given = [key for key in FORMATS_OF_OPTION if getattr(options, key) is not None]
        if idle := delivery.idle_options(given):
            raise ModelError(f"{listing(idle)} does not apply to this register. Leave it out.")
        self._access = Access(delivery, Layout(person, date, code, quantity, time_zone), kept=True)
        if is_stream(source):  # Its cursor may soon be closed, or hold another query's rows.
            with waiting("Register():"), self._access.opened("register", None):
                pass

    def close(self) -> None:
        """Remove the scratch folder now. Files are opened again if a builder needs them."""
        self._access.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def __repr__(self) -> str:
        delivery = self._access.delivery
        source = count_of(len(delivery.files), "file") if delivery.files else "a table"
        named = (f"{key}={value!r}" for key, value in asdict(self._access.layout).items() if value)
        return f"Register({source}, {', '.join(named)})"


TableLike: TypeAlias = Register | pd.DataFrame | ArrowStream | FilePath | Sequence[FilePath]


class Access:
    """What builders see of a Register. One that is not `kept` serves a single builder."""

    def __init__(self, delivery: Delivery, layout: Layout, kept: bool = False) -> None:
        self.delivery, self.layout, self.kept = delivery, layout, kept
        self._own_options = delivery.options
        self._opened: Opened | None = None
        self._stamps: list[tuple[int, int]] = []

    def __getstate__(self) -> dict[str, Any]:
        """Another process opens the files for itself."""
        return vars(self) | {"_opened": None}

    def close(self) -> None:
        if self._opened is not None:
            self._opened.engine.close()
        self._opened = None

    @contextmanager
    def opened(self, role: str, needs: Needs | None) -> Iterator[Opened]:
        if self.kept:
            yield self._once(role)
            return
        opened = self.delivery.open(role, needs)
        try:
            yield opened
        finally:
            opened.engine.close()

    def _once(self, role: str) -> Opened:
        """Or again, if a file has changed since."""
        stamps = []
        for file in self.delivery.files:
            with naming(file.path):
                stamps.append((file.path.stat().st_size, file.path.stat().st_mtime_ns))
        if self._opened is not None and self._opened.process != os.getpid():
            self._inherited, self._opened = self._opened, self.delivery.after_fork(self._opened)
        if self._opened is None or stamps != self._stamps:
            self.close()
            named = {key: getattr(self.layout, key) for key in ("person", "code", "quantity")}
            needs = Needs([(key, name) for key, name in named.items() if name], [], everything=True)
            opened = self.delivery.open(role, needs)
            table = InputTable(opened.extracts, role)
            try:
                require_known(self._own_options, sorted(self.delivery.names), f"the {role}")
                for option, name in needs.required:
                    table.find(name, option)
            except BaseException:
                opened.engine.close()
                raise
            self._opened, self._stamps = opened, stamps
        return self._opened

    def table(self, role: str, date_format: str | None) -> InputTable:
        """For a table whose columns are wanted whole, such as a cohort."""
        if not self.kept:
            return InputTable(self.delivery.extracts(role), role)
        extracts = self._once(role).extracts
        if date_format and date_format not in ORIGINS and not self.delivery.options.date_format:
            extracts = [extract.with_date_format(date_format) for extract in extracts]
        return InputTable(extracts, role, self.layout)


def access_to(source: TableLike | Delivery, role: str, date_format: str | None) -> Access:
    """`date_format` is the builder's, which also holds for files that no Register describes."""
    if isinstance(source, Register):
        return source._access  # noqa: SLF001
    if not isinstance(source, Delivery):
        plain = date_format in ORIGINS or isinstance(source, pd.DataFrame)
        source = Delivery(source, role, ReadOptions(date_format=None if plain else date_format))
    return Access(source, Layout())


def inherit(register: Register, options: Mapping[str, Any]) -> None:
    """Add a spec's options for every file. They may name columns that only other files have."""
    access = access_to(register, "register", None)
    access.delivery.options = replace(access.delivery.options, **options)


def open_table(source: TableLike | Delivery, role: str, date_format: str | None) -> InputTable:
    return access_to(source, role, date_format).table(role, date_format)
