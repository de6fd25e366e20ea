"""From rows of text, with titles and gaps, to named columns."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesepi.errors import DataError, count_of
from bayesepi.io.reading.options import ReadOptions
from bayesepi.io.reading.raw import RawTable, chosen_names
from bayesepi.tables.dates import looks_like_date

_TOTAL = re.compile(r"(grand |sub)?totals?:?|sum:?|summa|summe|totalt|totaal|i alt|gesamt", re.I)
# Small batches keep the garbage collector from going through many rows again and again.
_BATCH = 500


def gather_columns(rows: Iterator[list[str]], options: ReadOptions) -> RawTable:
    rows = islice(rows, options.last_row)
    top = list(islice(rows, (options.header_row or 0) + 100))
    if not any(map(_filled, top)):
        raise DataError("It has no rows of data. Export it again.")
    header_row = options.header_row or _find_header(top)
    if header_row > len(top) or not _filled(top[header_row - 1]):
        raise DataError(f"Row {header_row:,} is empty, so it cannot be the `header_row`.")
    header = [unicodedata.normalize("NFC", " ".join(name.split())) for name in top[header_row - 1]]
    table, numbers = _gather(chain(top[header_row:], rows), header, header_row)
    if options.last_row is None and table.num_rows > 1:
        _refuse_totals(table, numbers[-1])
    named = {}
    for position, (name, column) in enumerate(zip(header, table.columns, strict=True)):
        if name or pc.any(pc.not_equal(column, "")).as_py():
            named[position] = name or f"column_{position + 1}"
    chosen = chosen_names(list(named.values()), options)
    columns = {
        name: pd.Series(pd.arrays.ArrowExtensionArray(table.column(position)))
        for position, name in named.items()
        if name in chosen
    }
    return RawTable(columns, numbers)


def _filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def _is_data(row: list[str]) -> bool:
    cells = [cell.strip() for cell in row if cell.strip()]
    values = sum(bool(re.fullmatch(r"[-+\d.,]+", cell)) or looks_like_date(cell) for cell in cells)
    return 2 * values >= len(cells)


def _find_header(top: list[list[str]]) -> int:
    """The first row that is as full as the table is wide. Titles and notes are narrower."""
    rows = {number: row for number, row in enumerate(top, start=1) if _filled(row)}
    usual = Counter(map(len, reversed(rows.values()))).most_common(1)[0][0]
    width = max(_filled(row) for row in rows.values() if len(row) == usual)
    # R and pandas leave the first column, of row names, without a name.
    full, *later = [n for n, row in rows.items() if _filled(row) + (not row[0].strip()) >= width]
    above = [number for number, row in rows.items() if number < full and 2 * _filled(row) > width]
    # Failing that, names with a gap among them, or names set apart from a title as wide as they.
    for number in [full, *reversed(above), *(n for n in later if n - 1 not in rows)]:
        if not _is_data(rows[number]):
            return number
    raise DataError(
        f"Row {full} looks like data, and no row above it names the columns. Add the names, or "
        "set `header_row` to the row that has them."
    )


def _gather(
    rows: Iterator[list[str]], header: list[str], header_row: int
) -> tuple[pa.Table, np.ndarray]:
    """The rows that are not empty, trimmed, and their numbers."""
    width, seen = len(header), header_row
    pieces: list[list[pa.Array]] = [[] for _ in header]
    while batch := list(islice(rows, _BATCH)):
        if set(map(len, batch)) != {width}:
            batch = [_fit(row, header, number) for number, row in enumerate(batch, seen + 1)]
        for piece, cells in zip(pieces, zip(*batch, strict=True), strict=True):
            piece.append(pa.array(cells, pa.large_string()))
        seen += len(batch)
    columns = [pc.utf8_trim_whitespace(pa.chunked_array(p, pa.large_string())) for p in pieces]
    filled = np.zeros(seen - header_row, dtype=bool)
    for column in columns:
        filled |= pc.not_equal(column, "").to_numpy()
    table = pa.table(columns, names=[str(position) for position in range(width)])
    return table.filter(filled), header_row + 1 + np.flatnonzero(filled)


def _fit(row: list[str], header: list[str], number: int) -> list[str]:
    """Make a row as wide as the header, where only empty cells are at stake."""
    width = len(header)
    if not _filled(row) or not (_filled(row[width:]) or any(header[len(row) :])):
        return (row + [""] * width)[:width]
    if len(row) > width:
        remedy = (
            "A value that holds the separator must be in quotation marks. If the layout was "
            "misjudged, set `separator` or `header_row`."
        )
    else:
        remedy = "The file may be cut short. If notes follow the data, set `last_row`."
    raise DataError(
        f"Row {number:,} has {count_of(len(row), 'field')}, but there are {width} column "
        f"names. {remedy}"
    )


def _refuse_totals(table: pa.Table, number: int) -> None:
    for column in table.columns:
        last = column[-1].as_py()
        if _TOTAL.fullmatch(last) and pc.sum(pc.equal(column, last)).as_py() == 1:
            raise DataError(
                f"Row {number:,} says `{last}`, so it looks like a row of totals. Set `last_row` "
                f"to {number - 1} to leave it out, or to {number} if it is data."
            )
