"""Columns of dates as people store them, read in one format per column and never by guessing."""

import datetime as dt
import numbers
import re
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesepi.errors import DataError, ModelError, listing

NO_VALUE = frozenset(["", ".", "na", "n/a", "#n/a", "<na>", "n.a.", "nan", "nat", "null", "\\n"])
ORDERS = ("day-first", "month-first")
# Day zero, and how many of the program's units make a day.
ORIGINS = {
    "stata": ("1960-01-01", 1),
    "sas": ("1960-01-01", 1),
    "r": ("1970-01-01", 1),
    "excel": ("1899-12-30", 1),
    "spss": ("1582-10-14", 86_400),
}

_MONTH_NAMES = (
    "january januar januari|february februar februari|march marts mars märz mrz maart|april"
    "|may maj mai mei|june juni|july juli|august augusti augustus|september sept"
    "|october oktober|november|december dezember desember"
)
_MONTHS = {
    spelling: number
    for number, names in enumerate(_MONTH_NAMES.split("|"), start=1)
    for name in names.split()
    for spelling in (name, name[:3])
}
_CLOCK = (
    r"(?:(?:t|:|,? +)(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?:[:.](?P<second>\d\d)(?:[.,]\d+)?)?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|[+-]\d\d(?::?\d\d)?)?)?"
)
_YEAR, _WORD = r"(?P<year>\d{4}|\d\d)", r"(?P<month>[a-zä]{3,9})\.?"
_LAYOUTS = {
    name: re.compile(pattern + _CLOCK, re.ASCII)
    for name, pattern in {
        "year first": r"(?P<year>\d{4})(?P<mark>[-/.])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)",
        "year last": r"(?P<day>\d\d?)(?P<mark>[-/.]) ?(?P<month>\d\d?)(?P=mark) ?" + _YEAR,
        "day, month name": rf"(?P<day>\d\d?)(?:st|nd|rd|th)?\.?[-/ ]?{_WORD}[-/, ]*{_YEAR}",
        "month name, day": rf"{_WORD}[-/ ](?P<day>\d\d?)(?:st|nd|rd|th)?[-/, ]+{_YEAR}",
        "year, month name": rf"(?P<year>\d{{4}})[-/ ]{_WORD}[-/ ](?P<day>\d\d?)",
    }.items()
}


class _Parts(NamedTuple):
    """A date taken apart. In the "year last" layout, `day` and `month` may yet change places."""

    layout: str
    year: int
    month: int
    day: int
    seconds: int


class _Unreadable(Exception):
    """Carries a value and what is wrong with it to the place that knows its row."""


def as_dates(values: pd.Series, name: str, date_format: str | None = None) -> pd.Series:
    """The calendar days in `values` as datetime64, without any time of day. Missing stays NaT.

    `date_format` is "day-first", "month-first", a pattern such as "%Y%m%d", or the program whose
    day numbers these are: "stata", "sas", "spss", "excel" or "r".
    """
    moments = as_moments(values, name, date_format).to_numpy()
    days = moments.astype("datetime64[D]").astype("datetime64[us]")
    return pd.Series(days, index=values.index, name=values.name)


def as_moments(
    values: pd.Series,
    name: str,
    date_format: str | None = None,
    place: Callable[[int], str] = lambda position: f"row {position + 1:,}",
) -> pd.Series:
    """Like `as_dates`, keeping the time of day. `place` words a position for error messages."""
    require_date_format(date_format)
    if isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_localize(None)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind == "M":
        return values.dt.as_unit("us")
    codes, distinct = pd.factorize(values)
    cells = list(distinct)
    present = [cell for cell in cells if str(cell).strip().casefold() not in NO_VALUE]
    try:
        read = dict(zip(present, _read_cells(present, date_format), strict=True))
    except _Unreadable as fault:
        cell, problem = fault.args
        where = place(int(np.argmax(codes == cells.index(cell))))
        raise DataError(f"`{name}` holds `{cell}` in {where}, {problem}") from None
    # The extra None is what code -1, a missing value, picks.
    moments = np.array([*map(read.get, cells), None], dtype="datetime64[us]")
    return pd.Series(moments[codes], index=values.index, name=values.name)


def looks_like_date(cell: object, date_format: str | None = None) -> bool:
    """Whether one value is written as a date, in any usual layout or in the given pattern."""
    return _take_apart(cell) is not None or _by_pattern(cell, date_format) is not None


def require_date_format(date_format: object) -> None:
    if date_format is None or date_format in (*ORDERS, *ORIGINS):
        return
    if isinstance(date_format, str) and all(
        re.search(code, date_format) for code in ("%[Yy]", "%[mbBj]", "%[dj]")
    ):
        return
    raise ModelError(
        f"`date_format` cannot be {date_format!r}. Give a pattern with a day, a month and a year, "
        f'such as "%d.%m.%Y" or "%Y%m%d", or one of {listing([*ORDERS, *ORIGINS], most=9)}.'
    )


def _read_cells(cells: list[object], date_format: str | None) -> list[dt.datetime]:
    if date_format in ORIGINS and any(_number(cell) is not None for cell in cells):
        return [_from_origin(cell, *ORIGINS[str(date_format)]) for cell in cells]
    if any(_by_pattern(cell, date_format) for cell in cells):
        return [_require_pattern(cell, str(date_format)) for cell in cells]
    parts = [_require_parts(cell) for cell in cells]
    _require_one_layout(cells, parts)
    if parts and parts[0].layout.startswith("year last"):
        if date_format is not None and "%" in date_format:
            _require_pattern(cells[0], date_format)
        if _order(cells, parts, date_format) == "month-first":
            parts = [part._replace(day=part.month, month=part.day) for part in parts]
    return [_assemble(cell, part) for cell, part in zip(cells, parts, strict=True)]


def _number(cell: object) -> float | None:
    if isinstance(cell, str):
        return float(cell) if re.fullmatch(r"\s*-?\d+(\.\d*)?\s*", cell) else None
    return float(cell) if isinstance(cell, numbers.Real) and not isinstance(cell, bool) else None


def _from_origin(cell: object, origin: str, per_day: int) -> dt.datetime:
    number = _number(cell)
    if number is None:
        raise _Unreadable(cell, "which is not a day number like the rest. Correct it.")
    try:
        return dt.datetime.fromisoformat(origin) + dt.timedelta(days=number / per_day)
    except OverflowError:
        problem = f"which is no date when counted from {origin}. Check `date_format`."
        raise _Unreadable(cell, problem) from None


def _by_pattern(cell: object, pattern: str | None) -> dt.datetime | None:
    if pattern is None or "%" not in pattern:
        return None
    text = str(cell).strip()
    if re.fullmatch("(%[Yymd]){3}", pattern):
        # Without separators strptime would read 2020111 as some date. A number loses its first 0.
        width = 8 if "%Y" in pattern else 6
        text = text.removesuffix(".0")
        if len(text) not in (width - 1, width):
            return None
        text = text.zfill(width)
    try:
        moment = dt.datetime.strptime(text, pattern).replace(tzinfo=None)
    except (ValueError, re.error):
        return None
    return moment if moment.year >= 1000 else None


def _require_pattern(cell: object, pattern: str) -> dt.datetime:
    moment = _by_pattern(cell, pattern)
    if moment is None:
        problem = f'which is not a date of the form "{pattern}". Correct it, or `date_format`.'
        raise _Unreadable(cell, problem)
    if "%y" in pattern and moment > dt.datetime.now():
        problem = f"which would be in {moment.year}. Save the dates with four-digit years."
        raise _Unreadable(cell, problem)
    return moment


def _take_apart(cell: object) -> _Parts | None:
    if isinstance(cell, dt.date | np.datetime64):
        cell = str(cell)
    if not isinstance(cell, str):
        return None
    text = " ".join(cell.split()).casefold()
    for layout, pattern in _LAYOUTS.items():
        if match := pattern.fullmatch(text):
            month = int(match["month"]) if match["month"].isdigit() else _MONTHS.get(match["month"])
            if month is None:
                return None
            hour = int(match["hour"] or 0)
            if match["half"]:
                hour = hour % 12 + 12 * (match["half"] == "pm")
            seconds = 3600 * hour + 60 * int(match["minute"] or 0) + int(match["second"] or 0)
            if layout == "year last":
                layout += match["mark"]
            return _Parts(layout, int(match["year"]), month, int(match["day"]), seconds)
    return None


def _require_parts(cell: object) -> _Parts:
    parts = _take_apart(cell)
    if parts is None and _number(cell) is not None:
        raise _Unreadable(
            cell,
            "a bare number where a date is needed. Say how to read it with `date_format`: a "
            'pattern such as "%Y%m%d", or the program that counted the days ("stata", "sas", '
            '"spss", "excel" or "r").',
        )
    if parts is None:
        raise _Unreadable(
            cell,
            "which is not a date. Correct it, leave it empty, or give its pattern as "
            '`date_format`, such as "%d.%m.%Y".',
        )
    if parts.year < 100:
        raise _Unreadable(
            cell,
            "whose year has two digits, so its century is unknown. Save the dates with four-digit "
            'years, or give the pattern as `date_format`, such as "%d/%m/%y".',
        )
    return parts


def _require_one_layout(cells: list[object], parts: list[_Parts]) -> None:
    layouts = [part.layout for part in parts]
    counts = Counter(layouts).most_common()
    if len(counts) > 1:
        usual, odd = (cells[layouts.index(counts[rank][0])] for rank in (0, -1))
        raise _Unreadable(odd, f"but also `{usual}`. Write all of a column's dates in one format.")


def _order(cells: list[object], parts: list[_Parts], date_format: str | None) -> str:
    if date_format in ORDERS:
        return str(date_format)
    pairs = list(zip(cells, parts, strict=True))
    day_first = next((cell for cell, part in pairs if part.day > 12 >= part.month), None)
    month_first = next((cell for cell, part in pairs if part.month > 12 >= part.day), None)
    if day_first and month_first:
        problem = f"with the month first, but `{day_first}` has the day first. Use one format."
        raise _Unreadable(month_first, problem)
    if day_first or month_first:
        return "day-first" if day_first else "month-first"
    for cell, part in pairs:
        if part.day != part.month and part.day <= 12:
            raise _Unreadable(
                cell,
                "and no value shows whether the day or the month comes first. Set `date_format` "
                'to "day-first" or "month-first".',
            )
    return "day-first"


def _assemble(cell: object, parts: _Parts) -> dt.datetime:
    try:
        return dt.datetime(parts.year, parts.month, parts.day) + dt.timedelta(seconds=parts.seconds)
    except (ValueError, OverflowError):
        problem = f"but the calendar has no day {parts.day} in month {parts.month}. Correct it."
        raise _Unreadable(cell, problem) from None
