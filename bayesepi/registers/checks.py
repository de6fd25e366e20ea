"""Checks and counts that several builders share."""

from collections.abc import Mapping

import numpy as np

from bayesepi.errors import DataError, count_of, require_choice
from bayesepi.registers.clock import Clock
from bayesepi.registers.tables import SourceTable
from bayesepi.tables.names import match_name


def complete_rows(blanks: Mapping[str, np.ndarray], missing: str, role: str) -> np.ndarray:
    """Which rows have every value. Unless `missing` is "drop", all must."""
    refuse_missing({name: int(blank.sum()) for name, blank in blanks.items()}, missing, role)
    return ~np.logical_or.reduce(list(blanks.values()))


def refuse_missing(counts: Mapping[str, int], missing: str, role: str) -> None:
    require_choice("missing", missing, ("raise", "drop"))
    gaps = [f"`{name}` in {count_of(count, 'row')}" for name, count in counts.items() if count]
    if gaps and missing == "raise":
        raise DataError(
            f"Values are missing in the {role}: {', '.join(gaps)}. Fill them in, or set `missing` "
            'to "drop" to leave those rows out and count them in the attrition.'
        )


def refuse_rows(faulty: np.ndarray, fault: str, remedy: str) -> None:
    if faulty.any():
        first = int(np.argmax(faulty)) + 1
        raise DataError(
            f"{fault} in {count_of(faulty.sum(), 'row')}, first in data row {first:,}. {remedy}"
        )


def observation_starts(
    table: SourceTable, observed_from: object, clock: Clock, otherwise: np.ndarray
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """When each row's records begin, and where that is missing.

    `observed_from` is a column or one time for everybody, and by default the column of that name.
    """
    if observed_from is None:
        observed_from = match_name("observed_from", table.names)
    if observed_from is None:
        return otherwise, {}
    text = observed_from if isinstance(observed_from, str) else None
    if text is not None and (match_name(text, table.names) or not text[:1].isdigit()):
        starts = clock.read(table.column(text, "observed_from"))
        return starts, {text: np.isnan(starts)}
    return np.full(table.size, clock.moment(observed_from, "observed_from")), {}
