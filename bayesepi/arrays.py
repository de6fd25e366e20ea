"""The array type, and questions about rows in groups that are numbered from 0."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def one_row_each(groups: Array) -> Array:
    """For each group, the position of one of its rows."""
    chosen = np.empty(groups.max() + 1, dtype=np.intp)
    chosen[groups] = np.arange(len(groups))
    return chosen


def differs_within(values: Array, groups: Array) -> Array:
    """Marks some rows of each group in which the values are not all the same, and no others."""
    return values != values[one_row_each(groups)][groups]
