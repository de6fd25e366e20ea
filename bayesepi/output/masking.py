"""Hiding small counts, as the rules of many register servers demand."""

from typing import Any

import numpy as np
import pandas as pd

from bayesepi.tables.display import noted


def masked(table: pd.DataFrame, below: int | None) -> pd.DataFrame:
    """Hide small counts, and round the others so that subtraction cannot bring those back."""
    if below is None:
        return table

    def show(count: Any) -> Any:
        if pd.isna(count):
            return ""
        return f"<{below}" if 0 < count < below else f"{below * int(count / below + 0.5):,}"

    counts = [name for name in table if table[name].dtype.kind in "iu"]
    hidden = table.assign(**{name: table[name].astype(object).map(show) for name in counts})
    return noted(hidden, getattr(table, "notes", ()))


def masked_summary(summary: pd.DataFrame, below: int | None) -> pd.DataFrame:
    """An estimated number of people is left out if it is small."""
    small = summary.index.isin(["number_prevalent", "number_starting", "number_stopping"])
    small &= summary.iloc[:, 0].to_numpy() < (below or 0)
    return noted(summary.mask(np.broadcast_to(small[:, None], summary.shape)), summary.notes)
