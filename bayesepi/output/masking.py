"""Hiding small counts, as the rules of many register servers demand.

The other counts are rounded, so that subtraction from a total does not bring a small one back, and
what was computed from a small count is left out.
"""

import numbers
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammainc, gammaincinv

from bayesepi.arrays import Array
from bayesepi.errors import require_count
from bayesepi.tables.display import NotedFrame, errors_of, noted, notes_of

#: The labels of the rows of a baseline table that count everyone, and those without a value.
EVERYONE, MISSING = "N", "Missing"
WITHHELD = "…"
_COUNT_AND_PERCENT = re.compile(r"\s*(\d[\d,]*)\s*\(\s*(\d+(?:\.(\d+))?)\s*(%?)\)\s*")
_NOT_COUNTS = re.compile(r"df|age|dose|time|day|month|level|window|lag|rank|ess|(.*[_ ])?(year|id)")
_ESTIMATES = re.compile(r"estimate|ratio|coef|se|p_value|smd|prob_.*|(.*_)?(lower|upper)")
_SHARES = re.compile(r".*(%|percent|pct|share|proportion|fraction).*")
_RATE = re.compile(r"((?:.*_)?)rate(_lower|_upper)?")
_ESTIMATED_PEOPLE = ["number_prevalent", "number_starting", "number_stopping"]
_NOUNS = "row|people|person|case|control|event|set|cluster|pair|exposed|user|member|group"
_COUNT_IN_WORDS = re.compile(
    rf"(?<![\w.,<`])\d[\d,]*(?= (?:of (?:the )?[\d,]+ )?(?:{_NOUNS})s?\b(?! (?:per|for each) ))"
)


def require_threshold(below: object) -> None:
    if below is not None:
        require_count("mask_below", below, least=2)


def rule(below: int) -> str:
    return f"Counts under {below} are masked, and the others rounded to a multiple of it."


def masked(table: pd.DataFrame, below: int | None) -> pd.DataFrame:
    """Counts are columns of whole numbers, and cells such as "12 (3.4%)"."""
    if below is None or rule(below) in notes_of(table):
        return table
    names = [str(name).casefold() for name in table.columns]
    cells = table.to_numpy(dtype=object, copy=True)
    counts = np.column_stack([_counts_in(table, place) for place in range(table.shape[1])])
    small = (counts > 0) & (counts < below)
    for row, place in np.argwhere(~np.isnan(counts)):
        cells[row, place] = _masked_cell(cells[row, place], counts[row, place], below)
    if len(table) and _labels(table, 0)[0] == EVERYONE:
        _hide_within_groups(table, cells, counts, below)
    withheld = _given_away(table, counts, below)
    cells[withheld] = WITHHELD
    for place, name in enumerate(names):
        if table.dtypes.iloc[place].kind in "fiu" and small.any():
            cells[_revealing(name, small.any(axis=1)), place] = np.nan
        rate = _RATE.fullmatch(name) if table.dtypes.iloc[place].kind == "f" else None
        if rate and f"{rate[1]}events" in names:
            events = counts[:, names.index(f"{rate[1]}events")]
            cells[:, place] *= _rate_factors(table, place, rate, events, below)
        if name == "sentence":
            cells[:, place] = [masked_sentence(str(cell), below) for cell in cells[:, place]]
    cells[_few_estimated_people(table, below)] = np.nan
    hidden = pd.DataFrame(cells, table.index, table.columns).infer_objects()
    notes = [masked_sentence(note, below) for note in notes_of(table)]
    if not np.isnan(counts).all():
        notes.append(rule(below))
        if withheld.any():
            notes.append(f"Counts shown as {WITHHELD} are withheld, to protect small ones.")
        if any(map(_RATE.fullmatch, names)) or any(
            _COUNT_AND_PERCENT.fullmatch(str(cell)) for cell in cells.flat
        ):
            notes.append("Percentages and rates are those of the rounded counts.")
    return noted(hidden, notes, errors_of(table))


def masked_sentence(sentence: str, below: int | None) -> str:
    """Counts in words, as in "3 cases", or in a list that starts with "Events:"."""
    if below is None:
        return sentence
    pattern = r"(?<=: )\d[\d,]*(?=[;.]|$)" if sentence.startswith("Events:") else _COUNT_IN_WORDS
    return re.sub(pattern, lambda found: _shown(_number(found[0]), below), sentence)


def _number(digits: str) -> int:
    return int(digits.replace(",", ""))


def _rounded(count: float, below: int) -> int:
    return below * int(count / below + 0.5)


def _shown(count: float, below: int) -> str:
    return f"<{below}" if 0 < count < below else f"{_rounded(count, below):,}"


def _counts_in(table: pd.DataFrame, place: int) -> Array:
    """Each cell's count, or NaN where it holds counts."""
    column, name = table.iloc[:, place], str(table.columns[place]).casefold()
    counts = np.full(len(column), np.nan)
    if _NOT_COUNTS.fullmatch(name) or (_SHARES.fullmatch(name) and column.dtype.kind in "fiu"):
        return counts
    if column.dtype.kind in "fiu":
        values = column.to_numpy(dtype=float, na_value=np.nan)
        known = values[~np.isnan(values)]
        # Our own tables keep counts as integers. In others, one gap turns them into floats.
        ours = isinstance(table, NotedFrame) and not re.search(_NOUNS, name)
        estimates = ours or _ESTIMATES.fullmatch(name) or f"{name}_lower" in table.columns
        whole = np.isfinite(known).all() and (known % 1 == 0).all() and (known >= 0).all()
        return values if whole and (column.dtype.kind != "f" or not estimates) else counts
    found = [_COUNT_AND_PERCENT.fullmatch(c) if isinstance(c, str) else None for c in column]
    of_counts = any(found) or (len(table) > 0 and _labels(table, 0)[0] == EVERYONE)
    for row, (cell, pair) in enumerate(zip(column, found, strict=True)):
        if pair:
            counts[row] = _number(pair[1])
        elif isinstance(cell, numbers.Integral) and not isinstance(cell, bool):
            counts[row] = cell
        elif of_counts and isinstance(cell, str) and re.fullmatch(r"\d[\d,]*", cell):
            counts[row] = _number(cell)
    return counts


def _masked_cell(cell: Any, count: float, below: int) -> str:
    pair = _COUNT_AND_PERCENT.fullmatch(cell) if isinstance(cell, str) else None
    if pair is None or 0 < count < below:
        return _shown(count, below)
    percent = float(pair[2])
    if 0 < percent <= 100:
        # The exact percentage would give the exact count.
        total = max(_rounded(100 * count / percent, below), below)
        percent = min(100 * _rounded(count, below) / total, 100)
    return f"{_shown(count, below)} ({percent:.{len(pair[3] or '')}f}{pair[4]})"


def _labels(table: pd.DataFrame, level: int) -> Array:
    return table.index.get_level_values(level).to_numpy(dtype=object)


def _hide_within_groups(table: pd.DataFrame, cells: Array, counts: Array, below: int) -> None:
    """In a baseline table, hide the summaries and differences that rest on a few people."""

    def few(number: Any) -> Any:
        return (number > 0) & (number < below)

    differences = table.columns == "smd"
    characteristics, missing = _labels(table, 0), _labels(table, -1) == MISSING
    for characteristic in dict.fromkeys(characteristics[1:]):
        rows = characteristics == characteristic
        known = counts[0] - np.nansum(counts[rows & missing], axis=0)
        cells[rows[:, None] & np.isnan(counts) & few(known)] = ""
        cells[np.ix_(rows, few(counts[0]))] = ""
        others = known - counts[rows & ~missing]
        if few(counts[rows & ~missing]).any() or few(others).any() or few(known).any():
            cells[np.ix_(rows, differences)] = np.nan


def _given_away(table: pd.DataFrame, counts: Array, below: int) -> Array:
    """The parts of each total that, even rounded, leaves its small counts one possible value."""
    found = np.zeros(counts.shape, dtype=bool)
    if below == 2:  # "<2" has one possible value as it is.
        return found
    for parts in _parts_of_totals(table, np.nan_to_num(counts), (counts > 0) & (counts < below)):
        values = counts.flat[parts]
        least, most = np.sum([_range_shown(value, below) for value in values], axis=0)
        total_least, total_most = _range_shown(values.sum(), below)
        if values.min() < below and (least == total_most or most == total_least):
            found.flat[parts] = True
    return found


def _range_shown(count: float, below: int) -> tuple[int, int]:
    """The least and the greatest count that would look the same as this one, which is not 0."""
    if count < below:
        return 1, below - 1
    rounded = _rounded(count, below)
    return max(rounded - below // 2, below), rounded + (below - 1) // 2


def _parts_of_totals(table: pd.DataFrame, counts: Array, small: Array) -> Iterator[Array]:
    """The flat places of counts whose sum a reader sees, in lines that hold a small count."""
    places, labels = np.arange(counts.size).reshape(counts.shape), _labels(table, 0)
    lines = list(places[small.any(axis=1)])
    for column in places.T[small.any(axis=0)]:
        if labels[0] == EVERYONE:
            names = dict.fromkeys(labels[1:])
            lines += [column[(labels == EVERYONE) | (labels == name)] for name in names]
        elif "crude" in table.columns:  # The totals of an effect table stand in Table 1.
            yield column[counts.flat[column] > 0]
        else:
            lines.append(column)
    for line in lines:
        values = counts.flat[line]
        if 0 < values.sum() == 2 * values.max():
            yield line[(values > 0) & (np.arange(len(line)) != values.argmax())]


def _revealing(name: str, rows: Array) -> Array:
    """Which cells of a column would give away the small counts in `rows`."""
    # The first row is the reference of every crude ratio, and shares add up to the whole.
    if _SHARES.fullmatch(name) or (name.startswith("crude") and rows[0]):
        return np.ones_like(rows)
    return rows & bool(name.startswith("crude") or _RATE.fullmatch(name))


def _rate_factors(
    table: pd.DataFrame, place: int, name: re.Match[str], events: Array, below: int
) -> Array:
    """What turns a rate, or its Poisson limit, into that of the rounded number of events."""
    names = [str(each).casefold() for each in table.columns]
    exact = np.where(events >= below, events, 1)
    rounded = np.array([_rounded(n, below) if n >= below else 1 for n in exact])
    if not name[2] or f"{name[1]}rate" not in names:
        return rounded / exact
    rate, limit = (table.iloc[:, p].to_numpy(float) for p in (names.index(f"{name[1]}rate"), place))
    extra = name[2] == "_upper"
    with np.errstate(all="ignore"):
        as_events = exact * limit / rate
        factors = gammaincinv(rounded + extra, gammainc(exact + extra, as_events)) / as_events
    return np.where(rounded == exact, 1, factors)


def _few_estimated_people(table: pd.DataFrame, below: int) -> Array:
    rows = pd.Index(_labels(table, 0)).isin(_ESTIMATED_PEOPLE)
    rows[rows] = pd.to_numeric(table.iloc[rows, 0], errors="coerce") < below
    return rows
