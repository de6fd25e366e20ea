"""Columns of words: answers get one spelling, and anything else stays as it is written."""

import pandas as pd
import pyarrow as pa

from bayesepi.errors import listing, warn
from bayesepi.io.reading.arrow import arrow_to_series
from bayesepi.io.reading.cells import Cells

_MOST_LEVELS = 50
_IN_FULL = {"y": "yes", "n": "no", "yes": "yes", "no": "no"}
_ANSWER_PAIRS = [
    set(pair.split("/"))
    for pair in ("y/n", "j/n", "ja/nej", "ja/nei", "ja/nee", "ja/nein", "oui/non", "si/no", "sí/no")
]


def parse_words(cells: Cells) -> tuple[pd.Series, dict[str, str]]:
    """The column, and the answers whose spelling changed."""
    values, respelt = cells.distinct, {}
    if len(values) <= _MOST_LEVELS:
        written = values.to_pylist()
        read = _one_spelling(written)
        pairs = zip(written, read, strict=True)
        respelt = {old: new for old, new in pairs if isinstance(new, str) and new != old}
        values = pa.array(read)
    return arrow_to_series(cells.spread(values)), respelt


def announce_respelling(respelt: dict[str, dict[str, str]]) -> None:
    if changed := {name: answers for name, answers in respelt.items() if answers}:
        old, new = next(iter(next(iter(changed.values())).items()))
        warn(
            f"The answers in {listing(changed)} were read in lower case, so `{old}` is now "
            f'`{new}`: select rows with == "{new}". A formula, `reference` or prior takes either '
            'spelling. To keep a column as it is written, set it to "text" in `column_types`.'
        )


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
