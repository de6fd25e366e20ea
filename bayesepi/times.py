"""When two times count as the same. Decimal times pick up rounding errors, as 0.1 + 0.2 does."""

import numpy as np

from bayesepi.arrays import Array

# Times this close, relative to their size, differ only by rounding and count as tied.
_SAME_TIME = 1e-10
# Zero has no size of its own, so its rounding is judged as that of this time.
_NEAR_ZERO = 1e-2


def rounding(*times: Array | float) -> Array:
    """How far a result of adding or subtracting these times may be off, row by row."""
    largest = np.zeros(())
    for values in times:
        largest = np.maximum(largest, np.where(np.isfinite(values), np.abs(values), 0))
    return _SAME_TIME * largest


def is_before(first: Array | float, second: Array | float) -> Array:
    """Whether `first` is earlier by more than rounding. False where either is missing."""
    return np.asarray(first < second - rounding(first, second))


def are_whole(times: Array) -> bool:
    return not (np.floor(times) < times).any()


def whole_if_near(times: Array) -> Array:
    """The times, with those that are whole numbers but for rounding made so."""
    if are_whole(times):
        return times
    nearest = np.round(times)
    with np.errstate(invalid="ignore"):
        near = np.abs(nearest - times) <= rounding(times, _NEAR_ZERO)
    return np.where(near, nearest, times)


def merge_ties(*columns: Array) -> list[Array]:
    """The columns with one value for all times that count as the same, so that `==` finds ties."""
    if all(map(are_whole, columns)):
        return list(columns)
    times = np.concatenate(columns)
    known = np.isfinite(times)
    ranks = time_ranks(times[known])
    lowest = np.full(ranks.max() + 1, np.inf)
    np.minimum.at(lowest, ranks, times[known])
    times[known] = lowest[ranks]
    return np.split(times, np.cumsum([len(column) for column in columns[:-1]]))


def time_ranks(times: Array) -> Array:
    """Each time's place among the distinct times."""
    if times.min() >= 0 and times.max() < 4 * len(times):
        days = times.astype(np.intp)
        if (days == times).all():  # Whole days can be counted, which is quicker than sorting.
            return (np.cumsum(np.bincount(days) > 0) - 1)[days]
    order = times.argsort()
    ordered = times[order]
    ranks = np.empty(len(times), dtype=np.intp)
    ranks[order[:1]] = 0
    ranks[order[1:]] = np.cumsum(np.diff(ordered) > _SAME_TIME * np.abs(ordered[1:]))
    return ranks
