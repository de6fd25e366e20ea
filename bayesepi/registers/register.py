"""A register of dated records, such as dispensings, searched by person and span of time."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesepi.errors import DataError, count_of, listing, warn
from bayesepi.io.reading.arrow import arrow_to_series
from bayesepi.io.reading.formats import damaged
from bayesepi.registers.checks import refuse_missing
from bayesepi.registers.clock import Clock
from bayesepi.registers.database import Database, open_database
from bayesepi.registers.people import is_text
from bayesepi.registers.tables import ParquetTable, SourceTable
from bayesepi.registers.views import Layout, view_frame, view_parquet
from bayesepi.tables.attrition import Attrition

_WORTH_A_BAR = 2_000_000  # rows
_IN_SPANS = """
    FROM chosen JOIN spans
    ON chosen.person = spans.person AND chosen.time > spans.after AND chosen.time <= spans.until
"""


@dataclass
class Spans:
    """For each row, whose records are wanted: those with after < time <= until."""

    ids: pa.Array
    after: np.ndarray
    until: np.ndarray


class Register:
    def __init__(
        self, database: Database, table: SourceTable, layout: Layout, clock: Clock
    ) -> None:
        self.database, self.table, self.layout, self.clock = database, table, layout, clock
        if isinstance(table, ParquetTable):
            self.text_ids = view_parquet(database, table, layout, clock)
        else:
            self.text_ids = view_frame(database, table, layout, clock)
        self.by_code = database.fetch(
            "SELECT code, count(*) AS rows, count(person) AS people, count(time) AS times, "
            "count(*) FILTER (person IS NOT NULL AND time IS NOT NULL) AS complete, "
            "min(time) AS first, max(time) AS last FROM records GROUP BY code",
            f"Checking the {table.role}",
        ).to_pandas()

    def choose(self, prefixes: Sequence[str], missing: str, attrition: Attrition) -> None:
        """Keep the records whose code starts with one of the prefixes, or all if there are none."""
        chosen, condition = self.by_code, "true"
        attrition.record("In the register", rows=self.table.size)
        if prefixes:
            chosen = chosen[self._starting_with(prefixes)]
            self.database.store("codes", pa.table({"code": chosen["code"].tolist()}))
            condition = "code IN (SELECT code FROM codes)"
            step = f"With a code under {listing(prefixes, most=20, quote='')}"
            attrition.record(step, rows=chosen["rows"].sum())
        self.database.connection.execute(f"CREATE VIEW chosen AS FROM records WHERE {condition}")
        rows, people, times, complete = chosen[["rows", "people", "times", "complete"]].sum()
        blanks = {self.layout.person: rows - people, self.layout.date: rows - times}
        refuse_missing(blanks, missing, self.table.role)
        if complete < rows:
            attrition.record("With a person and a date", rows=complete)

    def _starting_with(self, prefixes: Sequence[str]) -> np.ndarray:
        known = self.by_code["code"].fillna("")
        codes = [_bare(code) for code in known]
        hits = np.array([[code.startswith(_bare(start)) for code in codes] for start in prefixes])
        absent = [start for start, hit in zip(prefixes, hits, strict=True) if not hit.any()]
        fault = f"No code in `{self.layout.code}` starts with {listing(absent)}."
        if not hits.any():
            usual = known[self.by_code["rows"].sort_values(ascending=False).index]
            raise DataError(f"{fault} Check the spelling: its codes include {listing(usual)}.")
        if absent:
            warn(f"{fault} Check the spelling.")
        return np.asarray(hits.any(axis=0))

    def summarise(self, spans: Spans) -> pd.DataFrame:
        """By span: the `count` of records, their total `amount`, the `first` and `last` time."""
        found = self._search(
            spans,
            "SELECT span, count(*) AS count, fsum(amount) AS amount, count(amount) AS amounts, "
            f"min(time) AS first, max(time) AS last {_IN_SPANS} GROUP BY span",
        )
        totals = found.to_pandas().set_index("span").reindex(range(len(spans.ids)))
        return totals.fillna(dict.fromkeys(["count", "amount", "amounts"], 0)).astype(float)

    def latest(self, spans: Spans) -> tuple[np.ndarray, np.ndarray, pd.DataFrame]:
        """Every record at a span's last time: the span, that time, and the carried columns."""
        found = self._search(
            spans,
            f"SELECT span, chosen.* EXCLUDE (person, code, amount) {_IN_SPANS} "
            "QUALIFY time = max(time) OVER (PARTITION BY span)",
        )
        names = list(self.layout.carried)
        if isinstance(self.table, ParquetTable):
            columns = {name: arrow_to_series(found[f"value_{n}"]) for n, name in enumerate(names)}
            carried = pd.DataFrame(columns, index=range(found.num_rows))
        else:
            carried = self.table.rows(found["value_0"].to_numpy())[names]
        return found["span"].to_numpy(), found["time"].to_numpy(), carried

    def _search(self, spans: Spans, query: str) -> pa.Table:
        role, person = self.table.role, self.layout.person
        if is_text(spans.ids.type) != self.text_ids:
            here, there = ("text", "numbers") if self.text_ids else ("numbers", "text")
            raise DataError(
                f"The ids in `{person}` are {here} in the {role} but {there} in the other table, "
                "so `007` and `7` could be confused. Give them one type in both: `column_types` "
                'can read a column as "text" or "number".'
            )
        columns = {"person": spans.ids, "after": spans.after, "until": spans.until}
        self.database.store("spans", pa.table({"span": np.arange(len(spans.ids)), **columns}))
        found = self.database.fetch(query, f"Searching the {role}")
        if not found.num_rows:
            self._explain_nothing_found()
        return found

    def _explain_nothing_found(self) -> None:
        query = "SELECT 1 FROM records SEMI JOIN spans USING (person) LIMIT 1"
        if not self.database.fetch(query, "Comparing ids").num_rows:
            raise DataError(
                f"None of the people is in the {self.table.role}. Check that "
                f"`{self.layout.person}` holds the same ids in both tables, written alike."
            )

    def check_coverage(self, spans: Spans) -> None:
        """Warn of spans that reach outside the register, where having no record means nothing."""
        first, last = self.by_code["first"].min(), self.by_code["last"].max()
        # A sparse register's first and last records say little about what it covers.
        slack = max(50 * (last - first) / self.table.size, 7 * self.clock.dated)
        early = np.isfinite(spans.after) & (spans.after < first - slack)
        outside = early | (spans.until > last + slack)
        if self.table.size > 50 and outside.any():
            warn(
                f"The {self.table.role} run from {self.clock.show(first)} to "
                f"{self.clock.show(last)}, but the time searched goes beyond that for "
                f"{count_of(outside.sum(), 'row')}, and counts as having none. If the register "
                "does not cover that time, limit the study to the time that it does."
            )


def _bare(code: str) -> str:
    """One spelling for I21.0 and i210."""
    return code.replace(" ", "").replace(".", "").strip().upper()


@contextmanager
def open_register(table: SourceTable, layout: Layout, clock: Clock) -> Iterator[Register]:
    import duckdb

    with open_database(None if table.size > _WORTH_A_BAR else False) as database:
        try:
            yield Register(database, table, layout, clock)
        except duckdb.OutOfMemoryException as error:
            raise DataError(
                f"There is not enough memory or temporary disk space to search the {table.role} "
                f"({error}). Set the environment variable TMPDIR to a folder with more room."
            ) from None
        except duckdb.Error as error:
            raise DataError(f"Cannot read the {table.role}. {damaged(error)}") from None
