"""The curvature of a log density in group effects, from its gradient alone.

That serves every likelihood alike, and costs a bounded number of gradients however many groups
there are. It only shapes the sampler's steps and approximates a determinant, so it need not be
exact.
"""

from collections.abc import Callable, Sequence

import numpy as np

from bayesepi.arrays import Array
from bayesepi.likelihoods.information import Information

#: A term with more groups than this has only the diagonal of its curvature found.
MOST_DENSE = 250
_STEP = 1e-6
_PROBES = 24


def curvature(
    gradient: Callable[[Array], Array], point: Array, sizes: Sequence[int], precision: Array
) -> Information:
    """Minus the Hessian. `point` ends with the effects of terms of `sizes`, the smallest first.

    `precision` is that of each parameter's normal prior, which `gradient` leaves out, and so does
    the result.
    """
    here = gradient(point)

    def times(vector: Array) -> Array:
        step = _STEP / np.abs(vector).max()
        return (here - gradient(point + step * vector)) / step

    large = [size for size in sizes if size > MOST_DENSE]
    dense = len(point) - sum(large)
    columns = np.array([times(unit) for unit in np.eye(dense, len(point))])
    head, cross = np.hsplit(columns.reshape(dense, len(point)), [dense])
    head = (head + head.T) / 2
    if not large:
        return Information(head)

    def tail_times(vector: Array) -> Array:
        return times(np.concatenate([np.zeros(dense), vector]))[dense:]

    diagonal = _probed_diagonal(tail_times, large)
    total = diagonal + precision[dense:]
    # The rest of the tail is folded into the other blocks, so that the head keeps its true
    # variance and its true regression on the effects.
    regression = np.array(
        [_solve(lambda v: tail_times(v) + precision[dense:] * v, row, total) for row in cross]
    ).reshape(cross.shape)
    head = head + (regression * total - cross) @ regression.T
    return Information((head + head.T) / 2, regression * total, diagonal)


def with_precision(information: Information, precision: Array) -> Information:
    dense = len(information.head)
    return information.plus(np.diag(precision[:dense]), precision[dense:])


def _probed_diagonal(times: Callable[[Array], Array], sizes: Sequence[int]) -> Array:
    """Moves many groups at once with random signs, so that what they share cancels."""
    rng, diagonal = np.random.default_rng(0), np.zeros(sum(sizes))
    for size, end in zip(sizes, np.cumsum(sizes), strict=True):
        for places in np.array_split(end - size + rng.permutation(size), min(size, _PROBES)):
            probe = np.zeros(len(diagonal))
            probe[places] = rng.choice([-1.0, 1.0], len(places))
            diagonal += probe * times(probe)
    return np.maximum(diagonal, 0)


def _solve(times: Callable[[Array], Array], target: Array, diagonal: Array) -> Array:
    """Conjugate gradients, which take one step where the matrix is its `diagonal`."""
    solution, residual = np.zeros_like(target), target
    direction = residual / diagonal
    first = size = residual @ direction
    for _ in range(30):
        if size <= 1e-8 * first:
            break
        image = times(direction)
        if not direction @ image > 0:
            break
        length = size / (direction @ image)
        solution, residual = solution + length * direction, residual - length * image
        previous, size = size, residual @ (residual / diagonal)
        direction = residual / diagonal + size / previous * direction
    return solution
