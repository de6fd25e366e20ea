"""Cox's partial likelihood: with its gradient at one theta, or alone at many, one to a lane.

Both walk back through time, adding each row's hazard to a running total when the row joins the
risk set and taking it off when it leaves. Columns with two values are packed eight to a byte, and
what the eight add to a predictor is looked up in a table of the 256 patterns.
"""

from typing import Any

import numpy as np

from bayesepi.accelerate.kernels.functions import exp, log
from bayesepi.accelerate.kernels.lanes import (
    LANES,
    if_below,
    in_lanes,
    load,
    spread,
    store,
    total,
)
from bayesepi.accelerate.kernels.native import (
    Plan,
    after,
    compiled,
    floats,
    inline,
    integers,
    is_given,
    octets,
    run,
    scratch,
)
from bayesepi.arrays import Array
from bayesepi.likelihoods.cox_block import CoxBlock

# A total that is this small a share of what was added to it has lost too many digits.
_LEAST_LEFT = 1e-6
# This many of Efron's factors can be multiplied before their product might underflow.
_FACTORS = 32
# A word of 4 bytes is looked up at once. For fewer flags than this, that gains nothing.
_WORD, _FEWEST_FLAGS, _PATTERNS = 4, 5, 256
_BITS = np.unpackbits(np.arange(_PATTERNS, dtype=np.uint8)[:, None], axis=1, bitorder="little")


class _Walk:
    """The moves of rows into and out of the risk sets, in order, with the rows' columns."""

    def __init__(self, block: CoxBlock) -> None:
        risk, predictor, x = block.risk, block.predictor, block.predictor.and_effects(block.x)
        self.slots = slots = len(risk.tied)
        rows, self.weights, steps = _moves(block)
        # The partial likelihood is the same for any shift of a term or of the offset.
        offset = np.zeros(len(risk.last)) if predictor.offset is None else predictor.offset
        offset = offset - np.median(offset)
        low, high = x.min(axis=1), x.max(axis=1)
        two = np.array([((c == a) | (c == b)).all() for c, a, b in zip(x, low, high, strict=True)])
        two &= two.sum() >= _FEWEST_FLAGS
        #: The terms that are packed, the step between the two values of each, and the other terms.
        self.flags, self.steps, self.wide = (
            np.flatnonzero(two),
            (high - low)[two],
            np.flatnonzero(~two),
        )
        codes = np.zeros((-(-len(self.flags) // (8 * _WORD)) * _WORD, x.shape[1]), np.uint8)
        for place, term in enumerate(self.flags):
            codes[place // 8] |= (x[term] > low[term]).view(np.uint8) << place % 8
        #: Words by moves by bytes.
        self.codes = np.ascontiguousarray(
            codes.reshape(-1, _WORD, x.shape[1]).swapaxes(1, 2)[:, rows]
        )
        self.rows, self.columns = rows, [*(x[term] for term in self.wide), offset]
        self.score = x @ block.observed - two * low * block.observed.sum()
        self.constant = offset @ block.observed

        fresh = np.append(np.diff(risk.slot_stratum) != 0, True)
        moves = np.bincount(steps, minlength=2 * slots).reshape(slots, 2)
        events = np.bincount(block.slot, minlength=slots)
        #: For each slot: whether it starts a stratum, the moves of its two steps, and its events.
        self.by_slot = np.column_stack([fresh[::-1], moves, events[::-1]]).astype(
            np.int64, order="C"
        )

    def table(self, columns: Array) -> Array:
        """Fills `columns` with each move's wide terms, offset and signed weight."""
        for out, column in zip(columns, self.columns, strict=False):
            out[: len(self.rows)] = column[self.rows]
        columns[-1, : len(self.rows)] = self.weights
        return columns


def _moves(block: CoxBlock) -> tuple[Array, Array, Array]:
    """The row, signed weight and step of each move. A slot's second step adds its events."""
    risk, latest = block.risk, len(block.risk.tied) - 1
    joining = np.flatnonzero(risk.at_risk)
    late = joining[risk.first[joining] > 0]
    leaving = late[risk.slot_stratum[risk.first[late] - 1] == risk.strata[late]]
    rows = np.concatenate([joining, leaving])
    joins = 2 * (latest - risk.last[joining]) + (block.observed[joining] != 0)
    steps = np.concatenate([joins, 2 * (latest - risk.first[leaving] + 1)])
    weights = np.repeat([1.0, -1.0], [len(joining), len(leaving)])
    if block.frequency is not None:
        weights *= block.frequency[rows]
    order = np.argsort(steps, kind="stable")
    return rows[order], weights[order], steps


class CoxValues:
    """Gives NaN wherever it cannot vouch for the value."""

    def __init__(self, block: CoxBlock) -> None:
        self._walk = walk = _Walk(block)
        table = walk.table(np.empty((len(walk.rows), len(walk.wide) + 2)).T).T
        power = np.bincount(block.slot, block.event_weight, walk.slots)[::-1].astype(float)
        sizes = len(walk.wide), len(walk.codes), len(walk.rows), walk.slots
        self._kernel = compiled(_log_denominators)
        self._plan = Plan(*sizes, table, walk.codes, walk.by_slot, power, block.removed is not None)

    def __call__(self, thetas: Array) -> Array:
        walk = self._walk
        flags = np.zeros((len(walk.codes) * _WORD * 8, len(thetas)))
        flags[: len(walk.flags)] = (thetas[:, walk.flags] * walk.steps).T
        patterns = (_BITS @ flags.reshape(-1, 8, len(thetas))).reshape(-1, len(thetas))
        groups = in_lanes(np.vstack([thetas.T[walk.wide], patterns]))
        logs = np.empty((len(groups), LANES))
        for group, out in zip(groups, logs, strict=True):
            run(self._kernel, group, out, self._plan)
        return thetas @ walk.score + walk.constant - logs.ravel()[: len(thetas)]


def _log_denominators(thetas: Any, logs: Any, plan: Any) -> float:
    terms, row, codes, powers = plan[0], floats(plan[4]), octets(plan[5]), floats(plan[7])
    value, whole, most = spread(0.0), spread(0.0), spread(0.0)
    for number in range(plan[3]):
        slot = after(integers(plan[6]), 4 * number)
        if slot[0]:
            whole, most = spread(0.0), spread(0.0)
        added = spread(0.0)
        for step in range(1, 3):
            added = spread(0.0)
            for _ in range(slot[step]):
                eta = spread(row[terms])
                for term in range(terms):
                    eta += row[term] * load(thetas, term)
                for word in range(plan[1]):
                    code, at = (
                        after(codes, word * plan[2] * _WORD),
                        terms + word * _WORD * _PATTERNS,
                    )
                    for byte in range(_WORD):
                        eta += load(thetas, at + byte * _PATTERNS + code[byte])
                added += row[terms + 1] * exp(eta)
                row, codes = after(row, terms + 2), after(codes, _WORD)
            whole += added
        most = if_below(most, whole, whole, most)
        if powers[number]:
            sound = if_below(whole, _LEAST_LEFT * most + 1e-200, np.nan, whole)
            value += powers[number] * log(sound)
            if plan[8] and slot[3] > 1:
                value += powers[number] / slot[3] * _efron(added / whole, slot[3])
    store(logs, 0, value)
    return 0.0


@inline
def _efron(share: Any, tied: int) -> Any:
    """The log of the product of 1 - share * k / tied, over k below `tied`."""
    value, product, step = spread(0.0), spread(1.0), share / tied
    for k in range(1, tied):
        product *= 1.0 - step * k
        if k % _FACTORS == 0 or k == tied - 1:
            value += log(product)
            product = spread(1.0)
    return value


def cox_kernel(block: CoxBlock) -> tuple[int, Plan]:
    """The address of the kernel for the value and gradient, and its plan."""
    walk = _Walk(block)
    table = in_lanes(walk.table(np.empty((len(walk.wide) + 2, len(walk.rows)))))
    removed = np.zeros(len(block.slot)) if block.removed is None else block.removed
    weights = in_lanes(block.event_weight[::-1])
    sizes = (
        len(walk.wide),
        len(walk.flags),
        len(walk.codes),
        len(walk.rows),
        walk.slots,
        len(weights),
    )
    return compiled(_add_cox).address, Plan(
        *sizes,
        *(walk.wide, walk.flags, walk.steps, np.append(walk.score, walk.constant)),
        *(table, walk.codes, walk.by_slot, removed[::-1].copy(), weights),
    )


def _add_cox(theta: Any, gradient: Any, plan: Any) -> float:
    """A pass back in time finds the denominators, and a pass forward the events expected."""
    terms, groups, score = plan[0] + plan[1], -(-plan[3] // LANES), floats(plan[9])
    # Too much for the stack. Each thread needs its own.
    room = np.zeros((groups + plan[5]) * LANES)
    hazards = floats(room.ctypes.data)
    shares, patterns = after(hazards, groups * LANES), scratch(_WORD * _PATTERNS)
    for word in range(plan[2]):
        _add_flags(theta, word, patterns, hazards, plan)
    _exponentiate(theta, hazards, groups, plan)
    value = score[terms] - _denominators(hazards, shares, plan)
    for term in range(terms):
        value += score[term] * theta[term]
    if is_given(gradient):
        _share_out(hazards, shares, plan)
        for term in range(terms):
            gradient[term] += score[term]
        for word in range(plan[2]):
            _pull_flags(gradient, word, patterns, hazards, plan)
        _pull_wide(gradient, hazards, groups, plan)
    room[0] = value  # Its last use, before which it is not freed.
    return room[0]


@inline
def _add_flags(theta: Any, word: int, patterns: Any, eta: Any, plan: Any) -> None:
    for byte in range(_WORD):
        table = after(patterns, byte * _PATTERNS)
        table[0] = 0.0
        for bit in range(8):
            flag = (word * _WORD + byte) * 8 + bit
            step = theta[integers(plan[7])[flag]] * floats(plan[8])[flag] if flag < plan[1] else 0.0
            for lower in range(1 << bit):
                table[(1 << bit) + lower] = table[lower] + step
    codes = after(octets(plan[11]), word * plan[3] * _WORD)
    for move in range(plan[3]):
        added = eta[move]
        for byte in range(_WORD):
            added += patterns[byte * _PATTERNS + codes[move * _WORD + byte]]
        eta[move] = added


@inline
def _pull_flags(gradient: Any, word: int, patterns: Any, expected: Any, plan: Any) -> None:
    for place in range(_WORD * _PATTERNS):
        patterns[place] = 0.0
    codes = after(octets(plan[11]), word * plan[3] * _WORD)
    for move in range(plan[3]):
        own = expected[move]
        for byte in range(_WORD):
            patterns[byte * _PATTERNS + codes[move * _WORD + byte]] += own
    for byte in range(_WORD):
        table = after(patterns, byte * _PATTERNS)
        for bit in range(7, -1, -1):
            flag, pull = (word * _WORD + byte) * 8 + bit, 0.0
            for lower in range(1 << bit):
                pull += table[(1 << bit) + lower]
                table[lower] += table[(1 << bit) + lower]
            if flag < plan[1]:
                gradient[integers(plan[7])[flag]] -= pull * floats(plan[8])[flag]


@inline
def _exponentiate(theta: Any, hazards: Any, groups: int, plan: Any) -> None:
    wide, terms = plan[0], integers(plan[6])
    for group in range(groups):
        x = after(floats(plan[10]), group * (wide + 2) * LANES)
        eta = load(hazards, group) + load(x, wide)
        for place in range(wide):
            eta += theta[terms[place]] * load(x, place)
        store(hazards, group, load(x, wide + 1) * exp(eta))


@inline
def _pull_wide(gradient: Any, expected: Any, groups: int, plan: Any) -> None:
    wide, slopes = plan[0], scratch((plan[0] + 1) * LANES)
    for place in range(wide):
        store(slopes, place, 0.0)
    for group in range(groups):
        x, own = after(floats(plan[10]), group * (wide + 2) * LANES), load(expected, group)
        for place in range(wide):
            store(slopes, place, load(slopes, place) + own * load(x, place))
    for place in range(wide):
        gradient[integers(plan[6])[place]] -= total(load(slopes, place))


@inline
def _denominators(hazards: Any, shares: Any, plan: Any) -> float:
    """The total of their logs. Each event's weight over its denominator goes into `shares`."""
    removed, move, event, whole, most, added = floats(plan[13]), 0, 0, 0.0, 0.0, 0.0
    for number in range(plan[4]):
        slot = after(integers(plan[12]), 4 * number)
        if slot[0]:
            whole, most = 0.0, 0.0
        for step in range(1, 3):
            added = 0.0
            for _ in range(slot[step]):
                added += hazards[move]
                move += 1
            whole += added
        most = max(most, whole)
        sound = whole if whole > _LEAST_LEFT * most + 1e-200 else np.nan
        for _ in range(slot[3]):
            shares[event] = sound - removed[event] * added
            event += 1
    for spare in range(event, plan[5] * LANES):
        shares[spare] = 1.0
    logs = spread(0.0)
    for group in range(plan[5]):
        weight, denominator = load(floats(plan[14]), group), load(shares, group)
        logs += weight * log(denominator)
        store(shares, group, weight / denominator)
    return total(logs)


@inline
def _share_out(hazards: Any, shares: Any, plan: Any) -> None:
    """Turns the hazards into expected events."""
    removed, move, event, accrued = floats(plan[13]), plan[3], 0, 0.0
    for number in range(plan[4]):
        event += integers(plan[12])[4 * number + 3]
    for number in range(plan[4] - 1, -1, -1):
        slot, spared = after(integers(plan[12]), 4 * number), 0.0
        for _ in range(slot[3]):
            event -= 1
            accrued += shares[event]
            spared += removed[event] * shares[event]
        for step in range(2, 0, -1):
            for _ in range(slot[step]):
                move -= 1
                hazards[move] *= accrued - spared
            spared = 0.0
        if slot[0]:
            accrued = 0.0
