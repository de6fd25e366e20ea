"""Value labels, as categories that remember their codes."""

from collections import Counter
from typing import Any

import pandas as pd

from bayesepi.errors import listing, warn
from bayesepi.tables.categories import plain


def apply_labels(codes: pd.Series, labels: dict[Any, str]) -> tuple[pd.Series, dict[str, Any]]:
    """The labelled column in code order, and each label's code. No codes: it stayed as it was."""
    present = sorted(codes.dropna().unique().tolist())
    labelled = [code for code in present if code in labels]
    if (2 * len(labelled) <= len(present) and len(present) > 2) or not labelled:
        if labelled and pd.api.types.is_numeric_dtype(codes):
            shown = listing(f"{plain(code)} = {labels[code]}" for code in labelled)
            warn(
                f"`{codes.name}` was read as numbers, because only some values have labels: "
                f"{shown}. If those mean missing, list them in `missing_values`; if they are real "
                'amounts, set the column to "number" in `column_types`.'
            )
        return codes, {}
    names = {code: str(labels.get(code, "")).strip() or str(plain(code)) for code in present}
    uses = Counter(names.values())
    names = {
        code: name if uses[name] == 1 else f"{name} ({plain(code)})" for code, name in names.items()
    }
    column = codes.map(names).astype(pd.CategoricalDtype(list(names.values())))
    return column, {name: plain(code) for code, name in names.items()}
