"""Tables as CSV that a spreadsheet opens safely, and as strict JSON."""

import math
import re
from typing import Any

import pandas as pd

from bayesepi.tables.display import flattened

# A spreadsheet runs a cell that starts like a formula; a leading apostrophe keeps it text.
_ACTIVE = re.compile(r"\s*[=+\-@]|[\t\r]")


def as_csv(table: pd.DataFrame, **stamp: str | None) -> str:
    """`stamp` adds columns that say how the numbers were made."""

    def inert(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and _ACTIVE.match(value) else value

    flat = flattened(table)
    flat = flat.assign(**{name: value for name, value in stamp.items() if name not in flat})
    for name in flat.columns[[dtype.kind == "O" for dtype in flat.dtypes]]:
        flat[name] = flat[name].astype(object).map(inert)
    return flat.rename(columns=inert).to_csv(index=False, lineterminator="\n")


def as_records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """JSON has no infinity, so that is the text "inf" or "-inf". What is missing is null."""

    def strict(value: Any) -> Any:
        if pd.isna(value):
            return None
        return str(value) if isinstance(value, float) and math.isinf(value) else value

    rows = flattened(table).to_dict("records")
    return [{str(name): strict(value) for name, value in row.items()} for row in rows]
