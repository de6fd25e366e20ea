"""Values far from the rest of their column. No rule here depends on its origin or its units."""

import math
import re

import numpy as np

from bayesepi.arrays import Array

# In upper quartiles of the distance from the median: over 8 SDs of a normal column. It is not a
# round number, so that rounding cannot decide on which side a whole number falls.
_FAR = 7.31
# A wild value lies this many times as far out as the farthest of the rest. A run of nines, the
# usual code for a missing value, needs less.
_GAP, _GAP_FOR_NINES = 15.0, 3.0
_FEWEST_TO_JUDGE_BY = 10
_SCREENING_ROWS = 2000


def far_out(values: Array, weights: Array, negligible: float = 0.0) -> Array:
    """Marks the long tails, which may be sound but should not set a prior's scale.

    Rows at the median are ignored, so that a dose is judged among those who have one.
    """
    distance = np.abs(values - _median(values, weights))
    off = (distance > negligible) & (weights > 0)
    if not off.any():
        return off
    return distance > _FAR * _quantile(distance[off], weights[off], 0.75)


def wild(values: Array, weights: Array) -> tuple[Array, bool]:
    """Marks values beyond a gap that sound data hardly ever have, and says if they are nines."""
    none = np.zeros(len(values), dtype=bool), False
    distance = np.abs(values - _median(values, weights)) * (weights > 0)
    far = far_out(values, weights) & (weights > 0)
    if not far.any() or weights[~far & (distance > 0)].sum() < _FEWEST_TO_JUDGE_BY:
        return none
    edges, first = np.unique(distance[far], return_index=True)
    gaps = edges / np.append(distance[~far].max(), edges[:-1])
    for place in np.flatnonzero(gaps > _GAP_FOR_NINES):
        nines = bool(re.fullmatch(r"-?99+(\.9+)?[0-9]?", f"{values[far][first[place]]:.12g}"))
        if nines or gaps[place] > _GAP:
            return distance >= edges[place], nines
    return none


def has_tail(values: Array) -> bool:
    """Whether `wild` could find anything. It is quick, since every model that is made asks."""
    some = values[:: -(-len(values) // _SCREENING_ROWS)]
    low, high, least, most = some.min(), some.max(), values.min(), values.max()
    if len(some) < len(values) and low == high:
        return bool(((values != least) & (values != most)).any())
    middle = _ranked(some, 0.5)
    distance = np.abs(some[some != middle] - middle)
    reach = max(most - middle, middle - least)
    # Either is well short of the upper quartile. The higher lets a long normal column pass.
    level = 0.5 if len(distance) < _SCREENING_ROWS / 2 else 0.65
    return bool(distance.size and reach > _FAR * _ranked(distance, level))


def _median(values: Array, weights: Array) -> float:
    return (_quantile(values, weights, 0.5) - _quantile(-values, weights, 0.5)) / 2


def _quantile(values: Array, weights: Array, level: float) -> float:
    if weights.min() == weights.max():
        return _ranked(values, level)
    used = weights > 0
    if (weights[used] == weights.max()).all():
        return _ranked(values[used], level)
    if len(values) > 20 * _SCREENING_ROWS:
        # Sorting is slow, so a sample first says between which values the quantile should be.
        some = slice(None, None, len(values) // (5 * _SCREENING_ROWS))
        ranks = [level - 0.04, level + 0.04]
        shares = weights[some] + 1e-300
        low, high = np.quantile(values[some], ranks, weights=shares, method="inverted_cdf")
        between = np.flatnonzero((values >= low) & (values <= high))
        wanted = level * weights.sum() - weights @ (values < low)
        if 0 < wanted < weights[between].sum():
            values, weights = values[between], weights[between]
            level = wanted / weights.sum()
    return float(np.quantile(values, level, weights=weights, method="inverted_cdf"))


def _ranked(values: Array, level: float) -> float:
    """The same quantile for equal weights, several times faster than `np.quantile`."""
    rank = math.ceil(level * len(values)) - 1
    return float(np.partition(values, rank)[rank])
