"""Sets with one case, and logistic rows, at many values of theta in one matrix product."""

from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.likelihoods.base import Block, BlockLikelihood
from bayesepi.likelihoods.logistic import LogisticBlock
from bayesepi.likelihoods.set_blocks import OneCaseBlock

# With a hundred or so values of theta, the predictors of this many rows stay in the cache.
_ROWS = 1024
_ROUNDING = float(np.finfo(np.float32).eps)


class Choices(NamedTuple):
    """Each set's log-likelihood is minus the log of one plus its controls' odds."""

    #: Control minus case, as terms by controls by sets.
    x: Array
    #: Controls by sets. It is minus infinity where a set has no such control.
    offset: Array | None
    counts: Array

    @classmethod
    def of(cls, block: Block, with_effects: bool = False) -> "Choices | None":
        """None for a block of another kind, or with group effects unless they may be columns."""
        if not isinstance(block, OneCaseBlock | LogisticBlock):
            return None
        predictor, sets = block.predictor, len(block.counts)
        if predictor.groups is not None and not with_effects:
            return None
        x = predictor.and_effects(predictor.x)
        shape = predictor.x.shape[1] // sets, sets
        offset = None if predictor.offset is None else predictor.offset.reshape(shape)
        if isinstance(block, OneCaseBlock) and block.padding is not None:
            offset = block.padding if offset is None else offset + block.padding
        return cls(x.reshape(len(x), *shape), offset, block.counts)

    @classmethod
    def all_of(cls, likelihood: BlockLikelihood, with_effects: bool = False) -> "list[Choices]":
        """Empty unless every block is of this kind."""
        blocks = [each for block in likelihood.blocks if (each := cls.of(block, with_effects))]
        return blocks if len(blocks) == len(likelihood.blocks) else []


class SetValues:
    """Computes in `dtype`, and sums in double precision. An overflow gives what is not finite."""

    def __init__(self, blocks: list[Choices], dtype: type) -> None:
        self._dtype, self._tiles = dtype, []
        for x, offset, counts in blocks:
            size = max(1, _ROWS // x.shape[1])
            for start in range(0, len(counts), size):
                part = slice(start, start + size)
                rows: Array = np.ascontiguousarray(np.moveaxis(x[..., part], 0, -1), dtype)
                shift: Array | None = (
                    None if offset is None else offset[:, part, None].astype(dtype)
                )
                self._tiles.append((rows, shift, counts[part].astype(float)))

    def __call__(self, thetas: Array) -> Array:
        """The total for each row of `thetas`."""
        columns, total = self._columns(thetas), np.zeros(len(thetas))
        with np.errstate(all="ignore"):
            for rows, shift, counts in self._tiles:
                total -= counts @ _losses(rows, shift, columns).astype(float, copy=False)
        return total

    def pointwise(self, thetas: Array) -> Array:
        """Sets by values of theta."""
        columns = self._columns(thetas)
        with np.errstate(all="ignore"):
            return -np.vstack([_losses(rows, shift, columns) for rows, shift, _ in self._tiles])

    def _columns(self, thetas: Array) -> Array:
        return np.ascontiguousarray(thetas.T, self._dtype)


def _losses(rows: Array, shift: Array | None, columns: Array) -> Array:
    controls, sets, terms = rows.shape
    odds = (rows.reshape(controls * sets, terms) @ columns).reshape(controls, sets, -1)
    if shift is not None:
        odds += shift
    np.exp(odds, out=odds)
    total = odds[0] if controls == 1 else odds.sum(axis=0)
    total += 1
    return np.log(total, out=total)


def single_precision_error(blocks: list[Choices], thetas: Array) -> Array:
    """For each theta, a bound on the error of a total that is computed in single precision.

    A set's error is a few roundings of the largest numbers that go into its predictors. Errors of
    distinct sets are taken to be independent, so that they add in squares.
    """
    squares, fixed = np.zeros(thetas.shape[1]), 0.0
    for x, offset, counts in blocks:
        squares += np.abs(x).max(axis=1) ** 2 @ counts**2
        size = 0 if offset is None else np.abs(np.nan_to_num(offset, neginf=0)).max(axis=0)
        fixed += (((size + 2 + np.log(1 + x.shape[1])) * counts) ** 2).sum()
    return 3 * _ROUNDING * (np.abs(thetas) @ np.sqrt(squares) + np.sqrt(fixed))
