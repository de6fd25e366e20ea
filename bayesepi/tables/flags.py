"""Columns that mean yes or no, however they are spelt."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array

_MEANINGS = {
    **dict.fromkeys(["1", "1.0", "yes", "y", "true", "t", "case"], 1.0),
    **dict.fromkeys(["0", "0.0", "no", "n", "false", "f", "control"], 0.0),
    "": np.nan,
}
_MOST_SPELLINGS = 100


def read_flags(values: pd.Series, value_codes: Mapping[str, Any]) -> Array | None:
    """The column as 0, 1 and NaN, or None if it holds anything else.

    Labels that are no answers are read by the codes that a statistical file gave them.
    """
    codes, levels = pd.factorize(values)
    if len(levels) > _MOST_SPELLINGS:
        return None
    for spellings in (levels, [value_codes.get(level) for level in levels]):
        words = [str(level).strip().casefold() for level in spellings]
        if all(word in _MEANINGS for word in words):
            return np.array([*map(_MEANINGS.get, words), np.nan])[codes]
    return None
