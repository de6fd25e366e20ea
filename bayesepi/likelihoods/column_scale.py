"""What counts as a large change in theta, where columns are correlated or have wild values."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from bayesepi.arrays import Array


class ColumnScale:
    """`designs` are the matrices whose coefficients make up theta, in its order.

    A raw year and its square need huge coefficients that cancel, and one 9999 among small values
    needs a huge coefficient for the rest. Neither is an estimate on its way to infinity.
    """

    def __init__(self, designs: Sequence[Array]) -> None:
        self.designs = [x for x in designs if len(x)]

    @cached_property
    def uncorrelated(self) -> Array:
        """Columns that each change the rows' predictors by about 1, and independently."""
        return block_diag(*map(_uncorrelated, self.designs))

    @cached_property
    def typical(self) -> Array:
        """The same for a typical row, which a wild value does not sway."""
        spread = np.array([_typical_difference(column) for x in self.designs for column in x])
        return self.uncorrelated / spread[:, None]

    def of(self, combinations: Array) -> Array:
        """How far each combination of theta can move while a typical predictor moves by 1."""
        return np.linalg.norm(combinations @ self.typical, axis=-1)


def _uncorrelated(x: Array) -> Array:
    gram = x @ x.T
    size = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    variance, axes = np.linalg.eigh(gram / size / size[:, None])
    # No step along an exact dependence changes a predictor, so it keeps its length.
    return (axes / np.sqrt(np.where(variance > 1e-13, variance, 1))) @ axes.T


def _typical_difference(column: Array) -> float:
    distance = np.abs(column - np.median(column))
    distance = distance[distance > 0]
    return min(1.0, 1.5 * float(np.median(distance))) if len(distance) else 1.0
