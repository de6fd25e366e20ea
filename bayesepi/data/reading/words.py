"""Columns of words: answers get one spelling, and anything else stays as it is written."""

import pandas as pd
import pyarrow as pa

from bayesepi.data.reading.cells import Cells
from bayesepi.data.reading.parquet import arrow_to_series
from bayesepi.errors import listing, warn

_MOST_LEVELS = 50
_IN_FULL = {"y": "yes", "n": "no", "yes": "yes", "no": "no"}
_ANSWER_PAIRS = [
    set(pair.split("/"))
    for pair in ("y/n", "j/n", "ja/nej", "ja/nei", "ja/nee", "ja/nein", "oui/non", "si/no", "sí/no")
]


def parse_words(cells: Cells) -> pd.Series:
    values = cells.distinct
    if len(values) <= _MOST_LEVELS:
        words = _one_spelling(values.to_pylist())
        _warn_of_case(cells.name, set(map(str, words)))
        values = pa.array(words)
    return arrow_to_series(cells.spread(values))


def _one_spelling(words: list[str]) -> list[str] | list[bool]:
    lower = [word.lower() for word in words]
    levels = set(lower)
    if levels <= {"true", "false", "t", "f"} and levels not in ({"t"}, {"f"}):
        return [word.startswith("t") for word in lower]
    if any(levels <= pair for pair in _ANSWER_PAIRS):
        return lower
    if levels <= set(_IN_FULL) or {"yes", "no"} <= levels:
        return [_IN_FULL.get(word.lower(), word) for word in words]
    return words


def _warn_of_case(name: str, words: set[str]) -> None:
    lower = [word.lower() for word in words]
    if alike := [word for word in words if lower.count(word.lower()) > 1]:
        warn(
            f"`{name}` holds {listing(sorted(sorted(alike), key=str.lower))}, which differ only in "
            "letter case and are kept apart. Spell them alike if they are the same, or set the "
            'column to "text" in `column_types` if they are not.'
        )
