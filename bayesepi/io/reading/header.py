"""Which of a file's first rows holds the column names."""

import re
from collections import Counter

from bayesepi.errors import DataError
from bayesepi.tables.dates import looks_like_date

_Rows = dict[int, list[str]]


def filled(row: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def is_value(cell: str) -> bool:
    """A number or a date, which a name seldom is."""
    return bool(re.fullmatch(r"[-+\d.,]+", cell.strip())) or looks_like_date(cell.strip())


def find_header(top: list[list[str]]) -> int:
    """The first row that is as full as the table is wide. Titles and notes are narrower."""
    rows = {n: [cell.strip() for cell in row] for n, row in enumerate(top, start=1) if filled(row)}
    usual = Counter(map(len, reversed(rows.values()))).most_common(1)[0][0]
    width = max(filled(row) for row in rows.values() if len(row) == usual)
    # R and pandas leave the first column, of row names, without a name.
    full, *later = [n for n, row in rows.items() if filled(row) + (not row[0]) >= width]
    if (narrower := _names_short_of(full, rows)) is not None:
        return narrower
    above = [number for number, row in rows.items() if number < full and 2 * filled(row) > width]
    # Failing that, names with a gap among them, or names set apart from a title as wide as they.
    for number in [full, *reversed(above), *(n for n in later if n - 1 not in rows)]:
        if not _is_data(rows[number]):
            return number
    raise DataError(
        f"Row {full} looks like data, and no row above it names the columns. Add the names, or "
        "set `header_row` to the row that has them."
    )


def _is_data(row: list[str]) -> bool:
    return 2 * sum(is_value(cell) for cell in row if cell) >= filled(row)


def _names_short_of(full: int, rows: _Rows) -> int | None:
    """The row of names, if the fullest row is only data with a remark in an unnamed column."""
    if full == min(rows):
        return None
    columns = [_cells(rows, place) for place in range(len(rows[full]))]
    usual = [place for place, cells in enumerate(columns) if 2 * len(cells) > len(rows)]
    covering = [
        number
        for number, row in rows.items()
        if number < full and not _is_data(row) and all(number in columns[p] for p in usual if p)
    ]
    if not covering:
        return None
    first = max(covering, key=lambda number: filled(rows[number]))
    below = [{n: cell for n, cell in cells.items() if n > first} for cells in columns]
    own = [cells for cells in below if full in cells]
    of_values = [cells for cells in own if _holds_values(cells, full)]
    if any(not is_value(cells[full]) for cells in of_values):
        return None
    repeats = any(list(cells.values()).count(cells[full]) > 1 for cells in own)
    if of_values or repeats or _is_data(rows[full]):
        return first
    if 2 * filled(rows[first]) <= filled(rows[full]):
        return None
    raise DataError(
        f"Either row {first} or row {full} could hold the column names. Set `header_row` to the "
        "one that does."
    )


def _cells(rows: _Rows, place: int) -> dict[int, str]:
    return {number: row[place] for number, row in rows.items() if any(row[place : place + 1])}


def _holds_values(cells: dict[int, str], but: int) -> bool:
    others = [cell for number, cell in cells.items() if number != but]
    return 2 * sum(map(is_value, others)) > len(others)
