"""When two times count as the same."""

import numpy as np

from bayesepi.arrays import Array

# Times this close, relative to their size, differ only by rounding and count as tied.
_SAME_TIME = 1e-10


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
