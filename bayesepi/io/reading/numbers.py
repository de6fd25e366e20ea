"""Numbers written as text, with either decimal mark."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesepi.errors import DataError, warn
from bayesepi.io.reading.arrow import arrow_to_series
from bayesepi.io.reading.cells import Cells

_SPACE = "[ '’\u00a0\u202f]"
_PATTERNS = {
    mark: rf"[-+−]?((\d+|[1-9]\d?\d?(([{other}]\d{{3}})+|({_SPACE}\d{{3}})+))([{mark}]\d*)?"
    rf"|[{mark}]\d+)([eE][-+]?\d\d?\d?)?"
    for mark, other in (".,", ",.")
}
# 3+, 1-2 or <5: a category among the numbers, not a slip.
_RANGE = r"\d+ ?\+|\d+ ?[-–] ?\d+|([<>]=?|[≤≥]) ?\d+"


def is_number(cells: Cells) -> np.ndarray:
    return cells.matching(_PATTERNS["."]) | cells.matching(_PATTERNS[","])


def holds_numbers(cells: Cells) -> bool:
    """Whether the column is one of numbers, perhaps with a stray word."""
    numbers = is_number(cells)
    if not numbers.any() or _are_codes(cells):
        return False
    if numbers.all():
        return True
    if len(numbers) <= 12 and cells.matching(_RANGE)[~numbers].all():
        return False
    counts = cells.counts()
    share = counts[numbers].sum() / counts.sum()
    lead = numbers.sum() - (~numbers).sum()
    return bool(share >= 0.9 or lead > 0 or (lead == 0 and share > 0.5))


def _are_codes(cells: Cells) -> bool:
    """Whether a number would lose something: the zeros of 007, or the last of 20 digits."""
    long = cells.distinct.filter(cells.matching(r"\d{19,}")).to_pylist()
    too_long = any(len(digits) > 19 or int(digits) >= 2**63 for digits in long)
    return too_long or bool(cells.matching(r"0\d+(\.\d+)?").any())


def possible_marks(cells: Cells) -> set[str]:
    """The decimal marks under which every value is a number."""
    return {mark for mark, pattern in _PATTERNS.items() if cells.matching(pattern).all()}


def parse_numbers(cells: Cells, decimal: str | None, hints: set[str]) -> pd.Series:
    """`hints` are the decimal marks that the rest of the file points to."""
    if (words := ~is_number(cells)).any():
        raise DataError(
            f"`{cells.name}` holds numbers, but also {cells.first(words)}. Correct it, or list it "
            "in `missing_values` if it means missing. If the column holds codes or categories, "
            'set it to "text" in `column_types`.'
        )
    mark = decimal or _choose_mark(cells, hints)
    if (misfits := ~cells.matching(_PATTERNS[mark])).any():
        raise DataError(
            f"`{cells.name}` holds {cells.first(misfits)}, but its decimal mark is `{mark}`. Use "
            "one mark throughout, and check `decimal` if you set it."
        )
    other = "," if mark == "." else "."
    text = pc.replace_substring_regex(cells.distinct, rf"[{other}]|{_SPACE}|^\+", "")
    text = pc.replace_substring(pc.replace_substring(text, mark, "."), "−", "-")
    try:
        values = pc.replace_substring_regex(text, r"\.0*$", "").cast(pa.int64())
    except pa.ArrowInvalid:
        values = text.cast(pa.float64())
        _refuse_rounded(cells, values)
    return arrow_to_series(cells.spread(values))


def _choose_mark(cells: Cells, hints: set[str]) -> str:
    fits = {mark: cells.matching(pattern) for mark, pattern in _PATTERNS.items()}
    marks = {mark for mark in fits if fits[mark].all()}
    if not marks:
        return max(fits, key=lambda mark: fits[mark].sum())
    marked = fits["."] & fits[","] & cells.matching(".*[.,].*")  # such as 1.234
    if not marked.any():
        return "." if "." in marks else ","
    shown = hints | marks if len(marks) == 1 else hints
    if len(shown) == 1:
        return next(iter(shown))
    raise DataError(
        f"`{cells.name}` holds {cells.first(marked)}, and nothing shows whether the mark sets off "
        'decimals or thousands. Set `decimal` to "." or ",".'
    )


def _refuse_rounded(cells: Cells, values: pa.Array) -> None:
    """A spreadsheet turns a long id into 1.23457E+15, which several people may then share."""
    sizes = np.abs(values.to_numpy())
    if (huge := sizes >= 1e15).any():
        raise DataError(
            f"`{cells.name}` holds {cells.first(huge)}, which is too large to be exact. If these "
            "are ids, a spreadsheet has rounded them: export them again as text. To keep the "
            'column as it is written, set it to "text" in `column_types`.'
        )


def warn_of_lost_digits(name: str, values: pd.Series, bits: int, storage: str) -> None:
    """A short kind of number holds whole numbers exactly only up to 2 ** `bits`."""
    present = values.dropna()
    if (present.abs() > 2**bits).any() and (present % 1 == 0).all():
        warn(
            f"`{name}` is stored as {storage}, which is exact only up to {2**bits:,}, and it "
            f"reaches {present.abs().max():,.0f}. The file has lost the last digits, so if these "
            "are ids, different people now share one. Export the column again from its source, as "
            "text or as a double."
        )
