"""What each format's reader hands on: named columns whose text is not yet interpreted."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.errors import DataError, listing, suggestion
from bayesepi.io.reading.options import ReadOptions
from bayesepi.tables.names import match_name


@dataclass
class RawTable:
    columns: dict[str, pd.Series]
    # The number of each row as the user's program shows it, where that is not 1, 2, 3...
    row_numbers: np.ndarray | None = None
    labels: dict[str, dict[Any, str]] = field(default_factory=dict)
    # Whether the format makes 1.234 a little over one, and whether 1.5 in one column tells how
    # to read 1,234 in another.
    point_is_decimal: bool = True
    columns_share_decimal: bool = False
    digits_stay_text: bool = False
    attrs: dict[str, Any] = field(default_factory=dict)

    def place(self, position: int) -> str:
        return f"row {position + 1 if self.row_numbers is None else self.row_numbers[position]:,}"


def chosen_names(names: Sequence[str], options: ReadOptions) -> list[str]:
    """The columns to read, in the file's order."""
    wanted = set(names)
    if callable(options.columns):
        wanted = set(options.columns(names))
    elif options.columns is not None:
        for name in options.columns:
            if match_name(name, set(names)) is None:
                raise DataError(f"`columns` names `{name}`. {suggestion(name, names)}")
        wanted = {match_name(name, set(names)) for name in options.columns}
    chosen = [name for name in names if name in wanted]
    if repeated := [name for name, count in Counter(chosen).items() if count > 1]:
        raise DataError(
            f"More than one column is named {listing(repeated)}. Rename them, or set `header_row` "
            "if the names are in another row."
        )
    return chosen
