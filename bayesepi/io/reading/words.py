"""Columns of words: answers get one spelling, and anything else stays as it is written."""

import pandas as pd
import pyarrow as pa

from bayesepi.io.reading.arrow import arrow_to_series
from bayesepi.io.reading.cells import Cells

_MOST_LEVELS = 50
_IN_FULL = {"y": "yes", "n": "no", "yes": "yes", "no": "no"}
_ANSWER_PAIRS = [
    set(pair.split("/"))
    for pair in ("y/n", "j/n", "ja/nej", "ja/nei", "ja/nee", "ja/nein", "oui/non", "si/no", "sí/no")
]


def parse_words(cells: Cells) -> pd.Series:
    values = cells.distinct
    if len(values) <= _MOST_LEVELS:
        values = pa.array(_one_spelling(values.to_pylist()))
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
