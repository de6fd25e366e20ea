"""A likelihood at many values of theta, by the quickest way that is exact enough.

Each function may give a value that is not finite where the reference does not, and the caller then
asks the reference.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from bayesepi.accelerate.compiled import compiled_cox, compiled_likelihood
from bayesepi.accelerate.set_batches import Choices, SetValues, single_precision_error
from bayesepi.arrays import Array
from bayesepi.likelihoods.base import Block, BlockLikelihood, Likelihood

Values = Callable[[Array], Array]
#: Single precision is used only if its error is bounded by the first, and found to be below the
#: second. An error of 0.001 changes an importance weight by 0.1%.
MOST_BOUND, MOST_ERROR = 0.01, 0.001
# Below this many array elements in all, nothing is gained by single precision or a compiler.
_SMALL = 2e9


def quick_pointwise(likelihood: Likelihood) -> Values | None:
    """From rows of thetas to distinct sets or rows by thetas."""
    if not isinstance(likelihood, BlockLikelihood):
        # Compiling the total first shows whether its kernels can be built, and agree with NumPy.
        return likelihood.kernel_pointwise() if compiled_likelihood(likelihood) else None
    if not (blocks := Choices.all_of(likelihood)):
        return None
    sets, constants = SetValues(blocks, np.float64), likelihood.constants[:, None]
    return lambda thetas: np.vstack([sets.pointwise(thetas), np.tile(constants, len(thetas))])


def set_values(blocks: list[Choices], thetas: Array) -> SetValues:
    """In single precision, if that is exact enough at these thetas."""
    double, bounds = SetValues(blocks, np.float64), single_precision_error(blocks, thetas)
    if not bounds.max() < MOST_BOUND:
        return double
    # Sets that are nearly alike round alike, which the bound does not foresee and a trial does.
    single = SetValues(blocks, np.float32)
    trial = np.vstack([thetas[:: -(-len(thetas) // 24)], thetas[np.argsort(bounds)[-8:]]])
    with np.errstate(invalid="ignore"):
        return single if np.abs(single(trial) - double(trial)).max() < MOST_ERROR else double


def quick_values(likelihood: Likelihood, thetas: Array) -> Values | None:
    """The total at each row of thetas, made ready for as many and as far out as these."""
    if not isinstance(likelihood, BlockLikelihood):
        kernel = compiled_likelihood(likelihood)
        return (
            None if kernel is None else partial(_each, lambda theta: kernel.evaluate(theta).value)
        )
    large = likelihood.work * len(thetas) > _SMALL
    sets, parts = [], []
    for block in likelihood.blocks:
        if choices := Choices.of(block):
            sets.append(choices)
        else:
            parts.append((large and compiled_cox(block)) or partial(_block_values, block))
    if sets:
        parts.append(set_values(sets, thetas) if large else SetValues(sets, np.float64))
    elif all(isinstance(part, partial) for part in parts):
        return None
    return lambda some: sum((part(some) for part in parts), np.full(len(some), likelihood.constant))


def _block_values(block: Block, thetas: Array) -> Array:
    return _each(lambda theta: block.evaluate(theta)[0] @ block.counts, thetas)


def _each(function: Callable[[Array], Array | float], thetas: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.array([function(theta) for theta in thetas])
