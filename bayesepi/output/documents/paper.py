"""From a DataFrame to the table that a paper would print."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.output.documents import digits
from bayesepi.output.documents.parts import PaperTable, clean, unquoted
from bayesepi.output.masking import WITHHELD, masked
from bayesepi.tables.display import NotedFrame, errors_of, label_text, noted, notes_of, probability

_CENTRES = ("estimate", "median", "ratio")
_DIAGNOSTICS = ["r_hat", "ess", "coef", "se"]
_HEADERS = {
    "p_value": "P value",
    "prob_above_1": "Probability above 1",
    "smd": "SMD",
    "mle": "Maximum likelihood",
    "se": "SE",
    "df": "df",
    "ess": "ESS",
    "r_hat": "R-hat",
    "fmi": "FMI",
    "e_value": "E-value",
    "e_value_limit": "E-value for the limit",
    "person_time": "Person-time",
}
_COVERAGE = re.compile(
    r"Limits \(([\d.]+%)\)|([\d.]+%) (?:equal-tailed|credible|confidence|limits|intervals)"
)
_NUMERIC = re.compile(rf"[<>]?-?[\d∞].*|{WITHHELD}|")


class _Column(NamedTuple):
    header: str
    cells: list[str]
    words: bool


def without_diagnostics(summary: pd.DataFrame) -> pd.DataFrame:
    return noted(summary.drop(columns=_DIAGNOSTICS, errors="ignore"), notes_of(summary))


def paper_table(frame: pd.DataFrame, mask_below: int | None = None) -> PaperTable:
    header = partial(_header, frame=frame)
    frame = masked(frame, mask_below)
    columns = [*_label_columns(frame, header), *_value_columns(frame, header)]
    return PaperTable(
        [clean(column.header) for column in columns],
        [[clean(cell) for cell in row] for row in zip(*(c.cells for c in columns), strict=True)],
        [column.words for column in columns],
        [unquoted(note) for note in notes_of(frame)],
    )


def _label_columns(frame: pd.DataFrame, header: Callable[[str], str]) -> Iterator[_Column]:
    """The index, unless it only numbers the rows. An outer label is printed once."""
    index = frame.index
    if index.nlevels == 1 and index.name is None and index.dtype.kind in "iu":
        return
    rows = [row if index.nlevels > 1 else (row,) for row in index]
    for level, name in enumerate(index.names):
        starts = [row[: level + 1] for row in rows]
        cells = [
            "" if level + 1 < index.nlevels and start == above else label_text(start[-1])
            for start, above in zip(starts, [None, *starts], strict=False)
        ]
        yield _Column("" if name is None else header(str(name)), cells, True)


def _value_columns(frame: pd.DataFrame, header: Callable[[str], str]) -> Iterator[_Column]:
    names = [
        " ".join(map(label_text, n)) if isinstance(n, tuple) else label_text(n)
        for n in frame.columns
    ]
    series = [frame.iloc[:, place] for place in range(len(names))]
    joined = dict(_intervals(names, [_as_floats(each) is not None for each in series]))
    limits = {place for _, *pair in joined.values() for place in pair}
    found = _COVERAGE.search(" ".join(notes_of(frame)))
    coverage = f"{found[1] or found[2]} CI" if found else "limits"
    for place, name in enumerate(names):
        if place in joined:
            centre, lower, upper = (
                p if p is None else _as_floats(series[p]) for p in joined[place]
            )
            what = header(name.removesuffix("lower").rstrip("_"))
            title = f"{what} {coverage}" if centre is None else f"{what} ({coverage})"
            assert lower is not None
            assert upper is not None
            yield _Column(title, digits.intervals(centre, lower, upper, errors_of(frame)), False)
        elif place not in limits:
            cells = _cells(name, series[place])
            yield _Column(header(name), cells, not all(map(_NUMERIC.fullmatch, cells)))


def _intervals(
    names: list[str], numeric: list[bool]
) -> Iterator[tuple[int, tuple[int | None, int, int]]]:
    """Where each interval is printed, and the places of its estimate and its two limits."""
    places = {name: p for p, name in enumerate(names) if numeric[p] and names.count(name) == 1}
    for name, lower in places.items():
        stem = name.removesuffix("lower")
        if stem == name or stem[-1:] not in ("", "_") or f"{stem}upper" not in places:
            continue
        before = names[lower - 1 : lower] if lower and names[lower - 1] not in _HEADERS else []
        centres = [stem[:-1]] if stem else [*_CENTRES, *before]
        centre = next((places[each] for each in centres if each in places), None)
        yield lower if centre is None else centre, (centre, lower, places[f"{stem}upper"])


def _as_floats(values: pd.Series) -> Array | None:
    """None unless every cell is a number or empty."""
    kinds = ("floating", "integer", "mixed-integer-float", "empty", "integer-na")
    if pd.api.types.infer_dtype(values) not in kinds:
        return None
    return pd.to_numeric(values).to_numpy(dtype=float, na_value=np.nan)


def _cells(name: str, values: pd.Series) -> list[str]:
    floats = _as_floats(values)
    if floats is None:
        return [label_text(value) for value in values]
    is_probability = re.fullmatch(r"prob_.*|p([-_ .]?val(ue)?)?", name.casefold())
    if is_probability and not ((floats < 0) | (floats > 1)).any():
        return [probability(value) for value in floats]
    if name in ("smd", "r_hat"):
        return [digits.fixed(value, 2) for value in floats]
    is_label = re.fullmatch(r"(.*[_ ])?(year|id)", name.casefold())
    if values.dtype.kind in "iu":
        return ["" if pd.isna(v) else format(v, "d" if is_label else ",d") for v in values]
    return digits.column(floats, comma=not is_label)


def _header(name: str, frame: pd.DataFrame) -> str:
    """Our own tables' names become words. A user's are printed as they are."""
    if not isinstance(frame, NotedFrame) or not re.fullmatch(r"[a-z_\d]+", name):
        return name
    if name == "median" and "prob_above_1" in frame.columns:
        return "Posterior median"
    # The groups of a baseline table are the user's own words.
    if "smd" in frame.columns and name in frame.columns and name != "smd":
        return name
    return _HEADERS.get(name, name.replace("_", " ").capitalize())
