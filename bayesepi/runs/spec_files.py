"""Reading the files that a spec's build steps name, under the spec's `[read]` options."""

from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import pandas as pd

from bayesepi.errors import ModelError, listing
from bayesepi.io.reading.files import FORMATS_OF_OPTION, locate, read_file
from bayesepi.io.reading.options import ReadOptions, for_column, require_known
from bayesepi.registers.tables import ParquetTable, Source
from bayesepi.runs.keys import file_named, require_keys
from bayesepi.tables.dates import ORIGINS

REGISTERS = ("dispensings", "events")
_OF_ONE_FILE = ("columns", "sheet", "header_row", "last_row")


def _checked(given: Any) -> ReadOptions:
    require_keys(given, [field.name for field in fields(ReadOptions)], "`read`")
    return ReadOptions(**given)


class SpecFiles:
    """Reads each file once, and sees that every shared option is of use in at least one."""

    def __init__(self, folder: Path, shared: dict[str, Any]) -> None:
        self.folder, self.shared = folder, shared
        self.options = _checked(shared)
        self.tables: dict[tuple[Path, str], pd.DataFrame] = {}
        self.used: set[str] = set()
        self.names: set[str] = set()

    def first_table(self, table: Path, step: Mapping[str, Any]) -> Source:
        path, file_format = locate(table)
        if file_format == "Parquet" and not self.shared:
            return path
        own = {key: self.shared[key] for key in _OF_ONE_FILE if key in self.shared}
        self.used |= set(own)
        return self._read(path, file_format, own, step)

    def arguments(self, step: Mapping[str, Any]) -> dict[str, Any]:
        """The step's arguments, with a table or a Parquet path in place of each file name."""
        arguments = {key: value for key, value in step.items() if key not in ("step", "read")}
        own, names = step.get("read", {}), []
        options = _checked(own)
        for key in (key for key in REGISTERS if key in arguments):
            path, file_format = locate(file_named(self.folder, step[key], key))
            if file_format == "Parquet" and not own and self._can_stay_on_disk(path, arguments):
                arguments[key] = path
            else:
                arguments[key] = self._read(path, file_format, own, step)
                names += list(arguments[key].columns)
        require_known(options, names, "the step's files")
        return arguments

    def _can_stay_on_disk(self, path: Path, arguments: dict[str, Any]) -> bool:
        """A Parquet register has its own types. Only `missing_values` needs it read whole."""
        names = ParquetTable(path, "register").names
        if any(for_column(self.options.missing_values, name, names) is not None for name in names):
            return False
        for name in names:
            if date_format := for_column(self.options.date_format, name, names):
                arguments.setdefault("date_format", date_format)
                self.used.add("date_format")
                self.names.add(name)
        return True

    def _read(
        self, path: Path, file_format: str, own: Mapping[str, Any], step: Mapping[str, Any]
    ) -> pd.DataFrame:
        options = {
            key: value
            for key, value in self.shared.items()
            if key not in _OF_ONE_FILE and file_format in FORMATS_OF_OPTION.get(key, [file_format])
        }
        self.used |= set(options)
        if isinstance(step.get("date_format"), str) and step["date_format"] not in ORIGINS:
            options.setdefault("date_format", step["date_format"])
        options.update(own)
        key = (path, repr(options))
        if key not in self.tables:
            self.tables[key] = read_file(path, ReadOptions(**options))
        self.names |= set(self.tables[key].columns)
        return self.tables[key]

    def require_options_used(self) -> None:
        if unused := [key for key in self.shared if key not in self.used]:
            raise ModelError(f"In `read`, {listing(unused)} applies to none of the files.")
        require_known(self.options, sorted(self.names), "the files")
