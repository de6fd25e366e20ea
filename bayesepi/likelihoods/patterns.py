"""Finding identical observations, so that each is evaluated once."""

from collections.abc import Sequence

import numpy as np

from bayesepi.arrays import Array, one_row_each

_PROBE = 2000
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def distinct(*parts: Array, always: bool = False) -> tuple[Array, Array]:
    """One observation of each pattern, and the pattern of every observation.

    Observations lie along the last axis of each part. Unless `always`, a large table in which a
    sample shows hardly any repeats is left as it is, since sorting would cost more than it saves.
    """
    rows = [row for part in parts for row in np.atleast_2d(part)]
    count = parts[0].shape[-1]
    if count > 4 * _PROBE and not always:
        sample = np.random.default_rng(0).choice(count, _PROBE, replace=False)
        if len(np.unique(_hash([row[sample] for row in rows], _PROBE))) > 0.98 * _PROBE:
            return np.arange(count), np.arange(count)
    hashes = _hash(rows, count)
    ordered = np.sort(hashes)
    patterns = np.append(ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]])
    if len(patterns) == count:
        return np.arange(count), np.arange(count)
    few = len(patterns) < _PROBE
    pattern = patterns.searchsorted(hashes) if few else np.unique(hashes, return_inverse=True)[1]
    example = one_row_each(pattern)
    if all((row[example][pattern] == row).all() for row in rows):
        return example, pattern
    _, example, pattern = np.unique(rows, axis=1, return_index=True, return_inverse=True)
    return example, pattern.ravel()


def select(x: Array, example: Array) -> Array:
    """The observations that `distinct` chose, without a copy where nothing was repeated."""
    repeats = len(example) < x.shape[-1]
    return x.take(example, axis=-1) if repeats else x


def _hash(rows: Sequence[Array], count: int) -> Array:
    state = np.zeros(count, dtype=np.uint64)
    for row in rows:
        state ^= (row + 0.0).astype(np.float64, copy=False).view(np.uint64)  # -0.0 becomes 0.0
        state ^= state >> np.uint64(32)
        state *= _MIXER
        state ^= state >> np.uint64(29)
    return state
