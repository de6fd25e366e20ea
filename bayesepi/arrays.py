"""The array type, and questions about rows in groups that are numbered from 0."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import NDArray

Array = NDArray[Any]


class ScaledColumns(NDArrayOperatorsMixin):
    """Stands for the matrix with a row for each of `columns`, less its centre, over its unit.

    That is as large as the data, and a fit may need only a few of its rows or columns at a time.
    It is made when anything else is asked of it.
    """

    def __init__(self, columns: Sequence[Array], centres: Array, units: Array, rows: int) -> None:
        self.columns, self._centres, self._units = list(columns), centres, units
        self.shape, self.size = (len(columns), rows), len(columns) * rows
        self._whole: Array | None = None

    def __len__(self) -> int:
        return len(self.columns)

    def __iter__(self) -> Iterator[Array]:
        return (self[place] for place in range(len(self)))

    def __getitem__(self, key: Any) -> Array:
        if self._whole is None and isinstance(key, int | np.integer):
            return (self.columns[key] - self._centres[key]) / self._units[key]
        return np.asarray(self)[key]

    def take(self, places: Array, axis: int) -> Array:
        if self._whole is not None or axis != 1:
            return np.asarray(self).take(places, axis=axis)
        return self._scaled(places, places.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self._whole is None:
            self._whole = self._scaled(slice(None), self.shape[1:])
        return np.array(self._whole, dtype=dtype, copy=copy)

    def __array_ufunc__(self, ufunc: Any, method: str, /, *inputs: Any, **options: Any) -> Any:
        plain = (np.asarray(each) if isinstance(each, ScaledColumns) else each for each in inputs)
        if any(isinstance(out, ScaledColumns) for out in options.get("out", ())):
            return NotImplemented  # Others share it, so it is never changed in place.
        return getattr(ufunc, method)(*plain, **options)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.asarray(self), name)

    def _scaled(self, places: Array | slice, shape: tuple[int, ...]) -> Array:
        x = np.empty((len(self), *shape))
        for out, column, centre, unit in zip(
            x, self.columns, self._centres, self._units, strict=True
        ):
            np.subtract(column[places], centre, out=out)
            if unit != 1:
                out /= unit
        return x


def one_row_each(groups: Array) -> Array:
    """For each group, the position of one of its rows."""
    chosen = np.empty(groups.max() + 1, dtype=np.intp)
    chosen[groups] = np.arange(len(groups))
    return chosen


def differs_within(values: Array, groups: Array) -> Array:
    """Marks some rows of each group in which the values are not all the same, and no others."""
    return values != values[one_row_each(groups)][groups]
