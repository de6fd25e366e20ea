"""Reading and checking the days since each person's last dispensing."""

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.errors import DataError, warn
from bayesepi.tables.table import Table

#: A window this short is in months or years.
LONGEST_NOT_IN_DAYS = 20


def waiting_times(table: Table, name: str, window: float) -> tuple[Array, bool]:
    """NaN for no dispensing; and whether the data are whole days, which get the half-day rule."""
    days = table.times(name)
    if (days < 0).any():
        raise DataError(
            f"`{name}` is negative in {table.row(days < 0)}. It counts days from the last "
            "dispensing to the index date; leave it missing, not -1 or the like, where there is "
            "none."
        )
    seen = days[~np.isnan(days)]
    if len(seen) and seen.max() < window / 30:
        raise DataError(
            f"`{name}` is at most {seen.max():g} while the window is {window:g}, so it looks like "
            "years or months rather than days. Convert it to days, or give `window` in its unit."
        )
    if len(seen) and window <= LONGEST_NOT_IN_DAYS and np.median(seen) > 10 * window:
        raise DataError(
            f"`{name}` is mostly far beyond the window of {window:g}, so the window looks like "
            "years. Give it in the same unit, such as window=365."
        )
    if np.count_nonzero(seen == 0) > max(10, 0.2 * len(seen)):
        words = (
            f"`{name}` is 0 in {np.mean(seen == 0):.0%} of the rows that have it. Zero means a "
            "dispensing on the index date; leave it missing where there is no dispensing."
        )
        if len(seen) == len(days):
            raise DataError(words)
        warn(words)
    whole = bool((seen == np.round(seen)).all())
    return days + 0.5 * whole, whole


def require_users(table: Table, name: str, y: Array, user: Array, waits: Array) -> None:
    for who, rows in (("one", user), ("case", user & y), ("control", user & ~y)):
        if not rows.any():
            raise DataError(
                f"No {who} has a dispensing in the window, so the effect of exposure cannot be "
                f"estimated. Check `{name}`, `window` and the drugs that were selected."
            )
    if beyond := np.count_nonzero(~np.isnan(waits) & ~user):
        table.record("Dispensings beyond the window count as none", recoded=int(beyond))


def use_by_outcome(y: Array, waits: Array, window: float) -> pd.DataFrame:
    kinds = {
        "in the window": waits <= window,
        "only beyond it": waits > window,
        "none": np.isnan(waits),
    }
    counts = {kind: [(rows & y).sum(), (rows & ~y).sum()] for kind, rows in kinds.items()}
    table = pd.DataFrame.from_dict(counts, "index", columns=["cases", "controls"])
    return table.rename_axis("last dispensing")
