"""The value and gradient of sets with one case, of which a logistic row is the smallest kind."""

from typing import Any

import numpy as np

from bayesepi.accelerate.kernels.functions import exp, log
from bayesepi.accelerate.kernels.lanes import LANES, in_lanes, load, spread, store, total
from bayesepi.accelerate.kernels.native import (
    Plan,
    after,
    compiled,
    floats,
    inline,
    integers,
    is_given,
    scratch,
    singles,
    small_integers,
)
from bayesepi.accelerate.set_batches import Choices

# Each block's plan has this many entries.
_ENTRIES = 9


def sets_kernel(blocks: list[Choices], single: bool = False) -> tuple[int, Plan]:
    """The address of the kernel, and its plan. With `single` the columns take half the room."""
    terms, widest = len(blocks[0].x), max(block.x.shape[1] for block in blocks)
    entries = [entry for block in blocks for entry in _block_entries(block, single)]
    return compiled(_add_sets).address, Plan(terms, widest, len(blocks), single, *entries)


def _block_entries(block: Choices, single: bool) -> list[Any]:
    """Large studies wait for memory, so the differences of indicators are kept in one byte."""
    whole = np.clip(block.x.round(), -127, 127)
    small = np.abs(block.x - whole).max(axis=(1, 2)) < 1e-15
    counts, offset = in_lanes(block.counts), block.offset
    return [
        len(counts),
        block.x.shape[1],
        int((~small).sum()),
        offset is not None,
        np.argsort(small, kind="stable").astype(np.int64),
        in_lanes(block.x[~small].swapaxes(0, 1), np.float32 if single else np.float64),
        in_lanes(whole[small].swapaxes(0, 1), np.int8),
        0 if offset is None else in_lanes(offset),
        counts,
    ]


def _add_sets(theta: Any, gradient: Any, plan: Any) -> float:
    terms, sloped, value = plan[0], is_given(gradient), 0.0
    ordered, slopes, odds = scratch(terms), scratch(terms * LANES), scratch(plan[1] * LANES)
    for number in range(plan[2]):
        block = after(plan, 4 + number * _ENTRIES)
        order = integers(block[4])
        for term in range(terms):
            ordered[term] = theta[order[term]]
            store(slopes, term, 0.0)
        if plan[3]:
            value += _block(block, singles(block[5]), terms, ordered, slopes, odds, sloped)
        else:
            value += _block(block, floats(block[5]), terms, ordered, slopes, odds, sloped)
        for term in range(terms * sloped):
            gradient[order[term]] -= total(load(slopes, term))
    return value


@inline
def _block(
    block: Any, columns: Any, terms: int, theta: Any, slopes: Any, odds: Any, sloped: bool
) -> float:
    """Each group of sets is read twice, the second time from the fastest cache."""
    controls, wide, narrow = block[1], block[2], terms - block[2]
    offsets, counts, value = floats(block[7]), floats(block[8]), spread(0.0)
    for group in range(block[0]):
        x = after(columns, group * controls * wide * LANES)
        small = after(small_integers(block[6]), group * controls * narrow * LANES)
        whole = spread(1.0)
        for control in range(controls):
            eta = load(offsets, group * controls + control) if block[3] else spread(0.0)
            rest = spread(0.0)
            for term in range(wide):
                eta += theta[term] * load(x, control * wide + term)
            for term in range(narrow):
                rest += theta[wide + term] * load(small, control * narrow + term)
            whole += store(odds, control, exp(eta + rest))
        value -= load(counts, group) * log(whole)
        if not sloped:
            continue
        share = load(counts, group) / whole
        for control in range(controls):
            weight = share * load(odds, control)
            for term in range(wide):
                store(slopes, term, load(slopes, term) + weight * load(x, control * wide + term))
            for term in range(narrow):
                pull = weight * load(small, control * narrow + term)
                store(slopes, wide + term, load(slopes, wide + term) + pull)
    return total(value)
