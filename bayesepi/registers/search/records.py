"""A register of dated records, such as dispensings, searched by person and span of time."""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesepi.errors import DataError, listing, warn
from bayesepi.registers.checks.coverage import Coverage
from bayesepi.registers.checks.linkage import check_linkage, two_spellings
from bayesepi.registers.checks.rows import refuse_missing
from bayesepi.registers.clock import Clock, Spans
from bayesepi.registers.codes import Code, Codes, Matcher
from bayesepi.registers.database import Database
from bayesepi.registers.inputs.delivery import Opened
from bayesepi.registers.inputs.table import InputTable
from bayesepi.registers.search.reversals import cancel_reversals, only_means_unknown
from bayesepi.registers.search.view import ColumnReader, Columns, create_view
from bayesepi.tables.attrition import Attrition
from bayesepi.times import rounding

# In rows. A large register has bars, and the records of rare codes are copied from it just once.
_LARGE, _MOST_COPIED = 2_000_000, 3_000_000
_MOST_CODES_SHOWN = 20
_IN_SPANS = """
    JOIN spans
    ON chosen.person = spans.person AND chosen.time > spans.after AND chosen.time <= spans.until
"""


class Search:
    """`people` are the ids that will be searched for, or None for everybody's."""

    def __init__(
        self,
        database: Database,
        opened: Opened,
        table: InputTable,
        layout: Columns,
        clocks: tuple[Clock, Clock],
        people: pa.Array | None,
    ) -> None:
        self.database, self.table, self.layout, self.clock = database, table, layout, clocks[1]
        if table.size > _LARGE:
            database.show = None
        self._found, self._width = opened.found, opened.width
        with opened.lock:
            readers = self._found.setdefault("readers", [*map(ColumnReader, table.parts)])
            view = create_view(database, readers, table, layout, clocks, people)
        self.text_ids, self.numeric_codes, self._plain_dates, self._sql = view
        self.people = None if people is None else pc.unique(self._own(people).drop_null())
        self._quantities = [f"quantity_{n}" for n in range(len(layout.quantities))]
        self.by_code = self._count_by_code()
        #: The table or view that holds every record with a chosen code.
        self._coded = "records"
        #: For each code list and each code in it, the rows and people that it matched.
        self.matched: dict[str, dict[str, dict[str, int]]] = {}
        #: The column whose negative values were taken as reversals, if any were.
        self.reversed_by: str | None = None

    def _count_by_code(self) -> pd.DataFrame:
        """The `rows`, those with `people`, `times` and both (`complete`), and least quantities."""
        label = f"Checking the {self.table.role}"
        # Parquet's own statistics mostly answer this, and then neither column need be read.
        blanks = any(
            len(self._fetch_once(f"SELECT 1 FROM records WHERE {name} ISNULL LIMIT 1", label))
            for name in ("person", "time")
        )
        counts = (
            "count(person) AS people, count(time) AS times, "
            "count(*) FILTER (person NOTNULL AND time NOTNULL) AS complete"
            if blanks
            else "count(*) AS people, count(*) AS times, count(*) AS complete"
        )
        least = "".join(f", min({name}) AS {name}" for name in self._quantities)
        query = f"SELECT code, count(*) AS rows, {counts}{least} FROM records GROUP BY code"
        return self._fetch_once(f"{query} ORDER BY rows DESC, code", label).to_pandas()

    def _fetch_once(self, query: str, label: str, joined: Hashable = None) -> pa.Table:
        """For a query that another search of the Register may have made.

        It reads `records` alone, or also a table whose whole content is `joined`.
        """
        if (key := (*self._key(query), joined)) not in self._found:
            self._found[key] = self.database.fetch(query, label)
        return self._found[key]

    def _key(self, query: str) -> tuple[Hashable, ...]:
        return query, *(sql for name, sql in self._sql.items() if re.search(rf"\b{name}\b", query))

    def _warn_once(self, message: str) -> None:
        if message not in self._found:
            warn(message)
            self._found[message] = True

    def _own(self, ids: pa.Array) -> pa.Array:
        return ids.cast(pa.large_string() if self.text_ids else pa.int64())

    def stored_codes(self) -> list[str]:
        return [code for code in self.by_code["code"].dropna() if code.strip()]

    def choose(self, lists: Mapping[str, Codes], missing: str, attrition: Attrition) -> None:
        """Make the view `chosen`: the records with a code in one of the lists, or else all."""
        attrition.record("In the register", rows=self.table.size)
        chosen, conditions = self.by_code, ["person NOTNULL", "time NOTNULL"]
        if self.people is not None:
            self._link(self.people, attrition)
            conditions.append("person IN (FROM people)")
        elif self.text_ids:
            query = "SELECT DISTINCT person FROM records WHERE person NOTNULL ORDER BY person"
            held = self._fetch_once(query, "Comparing ids")[0].combine_chunks()
            if fault := two_spellings(held, self.table.role, self.layout.person):
                self._warn_once(fault)
        if lists:
            chosen = self._with_codes(lists, missing, attrition)
            conditions.append("code IN (SELECT code FROM entries)")
        rows, people, times, complete = chosen[["rows", "people", "times", "complete"]].sum()
        blanks = {self.layout.person: rows - people, self.layout.date: rows - times}
        refuse_missing(blanks, missing, self.table.role)
        if complete < rows:
            attrition.record("With a person and a date", rows=complete)
        self.database.execute(
            f"CREATE VIEW wanted AS FROM {self._coded} WHERE {' AND '.join(conditions)}"
        )
        query = "SELECT *, 1.0::DOUBLE AS share FROM wanted"
        for name, quantity in zip(self.layout.quantities, self._quantities, strict=True):
            if not (chosen[quantity] < 0).any():
                continue
            if not self.layout.stated_quantity and only_means_unknown(self.database, quantity):
                attrition.record(f"A `{name}` such as -9 or -99 is taken as unknown, and counts")
            else:
                if self.people is not None:  # Only their reversals are sought.
                    complete = self.database.fetch("SELECT count(*) FROM wanted")[0][0].as_py()
                    attrition.record("Of the table's people", rows=complete)
                query, gone, reduced = cancel_reversals(self.database, "wanted", quantity)
                step = f"Without reversals (a negative `{name}`) and what they cancel"
                attrition.record(step, rows=complete - gone, recoded=reduced)
                self.reversed_by = name
                break
        self.database.execute(f"CREATE VIEW chosen AS {query}")
        self._record_codes(attrition)

    def _link(self, people: pa.Array, attrition: Attrition) -> None:
        self.database.store("people", pa.table({"person": people}))
        if not self.by_code["people"].any():
            return
        if self.text_ids:  # Only text can be written in two ways, so only then are all needed.
            query = (
                "SELECT person, count(*) FROM records WHERE person NOTNULL GROUP BY 1 ORDER BY 1"
            )
            ids, counts = self._fetch_once(query, "Comparing ids").columns
            held, rows = self._own(ids.combine_chunks()), counts.to_numpy()
        else:
            held = self._held_among(people)
            rows = np.ones(len(held))
        check_linkage(people, held, rows, self.table.role, self.layout.person, attrition)

    def _held_among(self, people: pa.Array) -> pa.Array:
        """Those with a record. A study's later searches are mostly of people already looked for."""
        query = "SELECT person FROM people SEMI JOIN records USING (person)"
        sought, held = self._found.get(self._key(query), (people[:0], people[:0]))
        if not pc.all(pc.is_in(people, sought), min_count=0).as_py():
            held = self._own(self.database.fetch(query, "Comparing ids")[0].combine_chunks())
            self._found[self._key(query)] = people, held
        return held

    def _with_codes(
        self, lists: Mapping[str, Codes], missing: str, attrition: Attrition
    ) -> pd.DataFrame:
        blank = self.by_code["code"].fillna("").str.strip() == ""
        known = self.by_code[~blank]
        blanks = self.table.size - known["rows"].sum()
        refuse_missing({str(self.layout.code): blanks}, missing, self.table.role)
        if blanks:
            attrition.record("With a code", rows=known["rows"].sum())
        entries: list[tuple[str, Code]] = []
        stored, pairs = known["code"].tolist(), []
        for number, (name, codes) in enumerate(lists.items()):
            found = Matcher(codes, stored, self.numeric_codes).matches()
            for code, places in found.items():
                pairs += [(number, len(entries), stored[place]) for place in places]
                entries.append((name, code))
            self._name_unmatched(codes, found, stored, alone=len(lists) == 1)
        if not pairs:
            raise DataError(f"None of the code lists matches a code in `{self.layout.code}`.")
        table = pd.DataFrame(pairs, columns=["list", "entry", "code"])
        self.database.store("entries", pa.Table.from_pandas(table))
        chosen = known[known["code"].isin(table["code"])]
        if self.table.size > _LARGE and chosen["rows"].sum() <= _MOST_COPIED:
            self._copy_coded()
        self._count_matches(entries, tuple(pairs))
        attrition.record(_described(lists), rows=chosen["rows"].sum())
        return chosen

    def _copy_coded(self) -> None:
        """Later queries then read the few records with a chosen code, and not the register."""
        unused = {"date": "NULL::DATE"} | ({} if self.layout.labelled else {"label": "''"})
        unused |= {} if self.layout.amount else {"amount": "NULL::DOUBLE"}
        self.database.execute(
            f"CREATE TABLE copied AS SELECT * EXCLUDE ({', '.join(unused)}) FROM records "
            "WHERE code IN (SELECT code FROM entries)",
            f"Searching the {self.table.role}",
        )
        blanks = ", ".join(f"{sql} AS {name}" for name, sql in unused.items())
        self.database.execute(f"CREATE VIEW coded AS SELECT *, {blanks} FROM copied")
        self._coded = "coded"

    def _name_unmatched(
        self, codes: Codes, found: Mapping[Code, list[int]], stored: list[str], alone: bool
    ) -> None:
        if not (absent := [code for code, places in found.items() if not places]):
            return
        prefixes = codes.match == "prefix" and all(isinstance(code, str) for code in absent)
        fault = (
            f"No code in `{self.layout.code}` {'starts with' if prefixes else 'is'} "
            f"{listing(absent, most=20)}{', but for those excluded' * bool(codes.exclude)}."
        )
        if alone and len(absent) == len(found):
            raise DataError(f"{fault} Check the spelling: its codes include {listing(stored)}.")
        warn(f"{fault} Check the spelling.")

    def _count_matches(self, entries: list[tuple[str, Code]], pairs: Hashable) -> None:
        counts = self._fetch_once(
            "SELECT entry, count(*) AS rows, count(DISTINCT person) AS people "
            f"FROM {self._coded} JOIN entries USING (code) GROUP BY entry",
            "Counting the codes",
            pairs,
        )
        found = {row.pop("entry"): row for row in counts.to_pylist()}
        for entry, (name, code) in enumerate(entries):
            none = {"rows": 0, "people": 0}
            self.matched.setdefault(name, {})[str(code)] = found.get(entry, none)

    def _record_codes(self, attrition: Attrition) -> None:
        """Each code is a table of its own, since one code's count does not limit the next's."""
        if sum(map(len, self.matched.values())) <= _MOST_CODES_SHOWN:
            for name, codes in self.matched.items():
                for code, counts in codes.items():
                    attrition.record_in(
                        f"code {code} for {name}",
                        "Matched in the whole register",
                        rows=counts["rows"],
                        people_found=counts["people"],
                    )

    def summarise(self, spans: Spans, amount: str = "amount") -> pd.DataFrame:
        """By span: the `count` of records, their total `amount`, the `first` and `last` time."""
        found = self._search(
            spans,
            f"SELECT span, count(*) AS count, fsum({amount} * share) AS amount, "
            f"count({amount}) AS amounts, min(time) AS first, max(time) AS last "
            f"FROM chosen {_IN_SPANS} GROUP BY span",
        )
        totals = found.to_pandas().set_index("span").reindex(range(len(spans.ids)))
        return totals.fillna(dict.fromkeys(["count", "amount", "amounts"], 0)).astype(float)

    def any_of_each(self, spans: Spans) -> np.ndarray:
        """For each code list, which spans have a record of it."""
        found = self._search(
            spans, f"SELECT DISTINCT list, span FROM chosen JOIN entries USING (code) {_IN_SPANS}"
        )
        flags = np.zeros((len(self.matched), len(spans.ids)), dtype="int64")
        flags[found["list"].to_numpy(), found["span"].to_numpy()] = 1
        return flags

    def days(self, spans: Spans) -> pd.DataFrame:
        """Each `time` at which a `span` has records, and their `count`."""
        query = f"SELECT span, time, count(*) AS count FROM chosen {_IN_SPANS} GROUP BY ALL"
        return pd.DataFrame(self._search(spans, query).to_pandas())

    def first_starts(self, spans: Spans, washout: float) -> pd.DataFrame:
        """Each `span`'s first `time` with no record in the `washout` before it.

        Also that record's code `list`, and whether `several` lists have one at that time.
        """
        slack = 0 if self.clock.dated else float(rounding(spans.after, washout).max())
        starts = f"""
            SELECT person, time, min(list) AS list, min(list) < max(list) AS several
            FROM chosen JOIN entries USING (code) GROUP BY person, time
            QUALIFY time - lag(time, 1, '-inf'::DOUBLE) OVER (PARTITION BY person ORDER BY time)
                > {washout + slack!r}
        """
        query = (
            "SELECT span, min(time) AS time, arg_min(list, time) AS list, arg_min(several, time) "
            f"AS several FROM ({starts}) AS chosen {_IN_SPANS} GROUP BY span"
        )
        return pd.DataFrame(self._search(spans, query).to_pandas())

    def latest(self, spans: Spans) -> pd.DataFrame:
        """Every record at a span's last time: its `span`, `time`, `row` and unreversed `share`."""
        found = self._search(
            spans,
            f"SELECT span, time, row, share FROM chosen {_IN_SPANS} "
            "QUALIFY time = max(time) OVER (PARTITION BY span)",
        )
        return pd.DataFrame(found.to_pandas())

    def _search(self, spans: Spans, query: str) -> pa.Table:
        slack = 0 if self.clock.dated else rounding(spans.after, spans.until)
        columns = {"after": spans.after + slack, "until": spans.until + slack}
        numbered = {"span": np.arange(len(spans.ids)), "person": self._own(spans.ids)}
        self.database.store("spans", pa.table(numbered | columns))
        return self.database.fetch(query, f"Searching the {self.table.role}")

    def check_coverage(self, spans: Spans | None) -> None:
        key = ", ".join(["person", "time", "code", "amount", *self._quantities])
        coverage = Coverage(
            self._fetch_once,
            self._warn_once,
            self.clock,
            self.table.role,
            self.table.size,
            key,
            self._plain_dates,
        )
        identified = self.layout.code is not None or self._width == 2
        if self._coded == "records" or coverage.may_hold_repeats(self._coded, self.database.fetch):
            coverage.warn_of_repeats(identified)
        coverage.check(spans)

    def note_codes(self, frame: pd.DataFrame) -> None:
        if self.matched:
            frame.attrs["codes"] = {**frame.attrs.get("codes", {}), **self.matched}


def _described(lists: Mapping[str, Codes]) -> str:
    if len(lists) > 1:
        return f"With a code for {listing(lists, most=20, quote='')}"
    (codes,) = lists.values()
    exact = codes.match == "exact" or all(isinstance(code, int) for code in codes.codes)
    step = f"With a code {'among' if exact else 'under'} {listing(codes.codes, 20, '')}"
    return f"{step}, but not {listing(codes.exclude, 20, '')}" if codes.exclude else step
