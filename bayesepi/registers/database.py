"""A private DuckDB session that spills to a temporary folder and shows its progress."""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import pyarrow as pa

from bayesepi.progress import progress_bar

_SETTINGS = {
    "memory_limit": "2GB",
    "preserve_insertion_order": False,
    # Register data live on machines with no network, and must never cause a download.
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
}


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


class Database:
    def __init__(self, connection: Any, show: bool | None) -> None:
        self.connection, self.show = connection, show

    def store(self, name: str, table: pa.Table) -> None:
        """Copy a table in. The planner then knows its size, and hashes a join's smaller side."""
        self.connection.register("incoming", table)
        self.connection.execute(f"CREATE OR REPLACE TABLE {quoted(name)} AS FROM incoming")
        self.connection.unregister("incoming")

    def fetch(self, query: str, label: str) -> pa.Table:
        finished = threading.Event()
        with progress_bar(label, 100, self.show) as update:

            def watch() -> None:
                while not finished.wait(0.25):
                    update(max(self.connection.query_progress(), 0))

            watcher = threading.Thread(target=watch, daemon=True)
            watcher.start()
            try:
                return self.connection.sql(query).to_arrow_table()
            finally:
                finished.set()
                watcher.join()


@contextmanager
def open_database(show: bool | None) -> Iterator[Database]:
    import duckdb

    with tempfile.TemporaryDirectory(prefix="bayesepi-") as folder:
        settings: dict[str, Any] = {**_SETTINGS, "temp_directory": folder}
        with duckdb.connect(config=settings) as connection:
            # DuckDB keeps track of its progress, and we do the showing. In a notebook without
            # ipywidgets it refuses, and our bar then shows only that work is going on.
            with suppress(duckdb.InvalidInputException):
                connection.execute("SET enable_progress_bar = true")
                connection.execute("SET enable_progress_bar_print = false")
                connection.execute("SET progress_bar_time = 0")
            yield Database(connection, show)
