"""A design matrix with centred, scaled columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from bayesepi.arrays import Array, ScaledColumns


@dataclass(frozen=True)
class Matrix:
    names: list[str]
    #: `x`, for a design that may never need all of it at once.
    lazy_x: Array
    units: Array
    centres: Array

    @property
    def x(self) -> Array:
        """Terms by rows: each column less its centre, over its unit."""
        return np.asarray(self.lazy_x)

    @classmethod
    def standardise(
        cls,
        names: Sequence[str],
        columns: Sequence[Array],
        rows: int,
        counts: Array | None = None,
        centre: bool = True,
    ) -> "Matrix":
        centred, units, centres = np.empty(rows), np.ones(len(names)), np.zeros(len(names))
        for index, (name, column) in enumerate(zip(names, columns, strict=True)):
            mean = 0.0 if name == "Intercept" else np.average(column, weights=counts)
            np.subtract(column, mean, out=centred)
            units[index], centres[index] = _unit(column, centred, mean, counts), mean * centre
        lazy_x = cast(Array, ScaledColumns(columns, centres, units, rows))
        return cls(list(names), lazy_x, units, centres)

    def like(self, columns: Sequence[Array]) -> Array:
        """Other rows on the same scale."""
        return (np.array(columns, dtype=float) - self.centres[:, None]) / self.units[:, None]


def _unit(column: Array, centred: Array, mean: float, counts: Array | None) -> float:
    """The gap between a column's two values, or else its standard deviation."""
    if len(np.unique(column[:50])) <= 2:
        low, high = column.min(), column.max()
        if ((column == low) | (column == high)).all():
            return float(high - low) or 1.0
    total = len(column) if counts is None else counts.sum()
    variance = (centred @ centred if counts is None else centred**2 @ counts) / total
    share = (np.count_nonzero(column) if counts is None else counts[column != 0].sum()) / total
    if share < 0.5:
        # A rare exposure has a small SD, which would widen its prior. Use the SD that it would
        # have if half the people were exposed.
        variance = (variance + mean**2) / (2 * share) - (mean / (2 * share)) ** 2
    return float(np.sqrt(variance * total / (total - 1)))
