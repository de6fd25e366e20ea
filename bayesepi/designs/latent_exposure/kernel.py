"""The value and gradient of the joint model with log-normal gaps, matched or not.

There are four predictors: the outcome's, and those of the share continuing, mu and log sigma. A
kernel's table has a row for each of their terms that it needs, and then a few rows of its own.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from bayesepi.accelerate.batches import quick_pointwise
from bayesepi.accelerate.compiled import set_pieces
from bayesepi.accelerate.kernels.density import Piece
from bayesepi.accelerate.kernels.functions import exp, log, mills_ratio, normal_density
from bayesepi.accelerate.kernels.lanes import (
    LANES,
    if_below,
    in_lanes,
    load,
    spread,
    store,
    total,
)
from bayesepi.accelerate.kernels.native import Plan, after, compiled, floats, inline, run, scratch
from bayesepi.arrays import Array

# The kernel multiplies plain probabilities. Where one is smaller than this, it gives up.
_SMALLEST = 1e-100
# It also does beyond this sigma, where the slope of the area is a difference of huge numbers.
_WIDEST = 100.0
# The places in a plan. Each predictor's terms lie between two of the five ends.
_GROUPS, _MEMBERS, _TABLE, _TRUNCATE, _LOG_WINDOW, _POINTWISE, _ENDS = range(7)


def unmatched_pieces(likelihood: Any, pointwise: bool = False) -> list[Piece]:
    """The users and then the others of a `LatentExposureLikelihood`."""
    cell, predictor = likelihood.cell, likelihood.user_predictor
    offset = np.zeros(len(cell)) if predictor.offset is None else predictor.offset
    own = [likelihood.cells.log_time[cell], likelihood.sign, offset, likelihood.counts]
    table = np.vstack([predictor.x, *_of_gaps(likelihood, cell), *own])
    users = _piece(_add_users, likelihood, table[None], pointwise)
    return [users] if pointwise else [users, *set_pieces(likelihood.others, start=1)]


def matched_pieces(likelihood: Any, pointwise: bool = False) -> list[Piece]:
    """The users' waiting times and then the sets of a `MatchedLatentExposureLikelihood`."""
    is_case, cell = np.nonzero(likelihood.counts)
    own = [likelihood.cells.log_time[cell], is_case, likelihood.counts[is_case, cell]]
    table = np.vstack([*_of_gaps(likelihood, cell), *own])
    pieces = [_piece(_add_waits, likelihood, table[None], pointwise)]
    for block in likelihood.blocks:
        shape, predictor = block.cell.shape, block.predictor
        x, user = predictor.x.reshape(-1, *shape), block.cell < likelihood.cells.size
        offset = np.zeros(shape) if predictor.offset is None else predictor.offset.reshape(shape)
        own = [offset - offset[0] + block.padding, user, np.broadcast_to(block.counts, shape)]
        table = np.concatenate([x - x[:, :1], *_of_gaps(likelihood, block.cell * user), own])
        pieces.append(_piece(_add_sets, likelihood, table.swapaxes(0, 1), pointwise))
    return pieces


def unmatched_pointwise(likelihood: Any) -> Callable[[Array], Array]:
    (users,), others = unmatched_pieces(likelihood, True), quick_pointwise(likelihood.others)
    assert others is not None
    return lambda thetas: np.vstack(
        [_each_value(users, thetas)[: len(likelihood.cell)], others(thetas[:, likelihood.outcome])]
    )


def matched_pointwise(likelihood: Any) -> Callable[[Array], Array]:
    """A set's value is its own, and that of each of its users' waiting times."""
    waits, *sets = matched_pieces(likelihood, True)
    number = (likelihood.counts > 0).cumsum().reshape(2, -1) - 1
    places = likelihood.user_set, number[likelihood.user_case, likelihood.cells.of_row]
    shape = len(likelihood.pointwise_index), number.max() + 1
    users = sparse.csr_array((np.ones(len(places[0])), places), shape)

    def pointwise(thetas: Array) -> Array:
        values = users @ _each_value(waits, thetas)[: shape[1]]
        for block, piece in zip(likelihood.blocks, sets, strict=True):
            values[block.sets] += _each_value(piece, thetas)[block.pattern]
        return values

    return pointwise


def _each_value(piece: Piece, thetas: Array) -> Array:
    """Users or sets by thetas. They follow the gradient, which shows if the kernel gave up."""
    terms = thetas.shape[1]
    room = np.zeros((len(thetas), terms + piece.plan.table[_GROUPS] * LANES))
    for theta, out in zip(np.ascontiguousarray(thetas), room, strict=True):
        run(piece, theta, out, piece.plan)
    return np.where(np.isfinite(room[:, :terms]).all(axis=1), room[:, terms:].T, np.nan)


def _of_gaps(likelihood: Any, cell: Array) -> list[Array]:
    return [design[:, cell] for design in likelihood.cells.designs]


def _piece(kernel: Any, likelihood: Any, table: Array, pointwise: bool) -> Piece:
    """`table` is members by rows by sets or users. Its last row counts them."""
    size, window = table.shape[2], likelihood.window
    # Copies of the last one, counted zero times, fill the last group.
    table = np.pad(table, ((0, 0), (0, 0), (0, -size % LANES)), mode="edge")
    table[:, -1, size:] = 0
    groups, first = in_lanes(table), likelihood.duration.start
    ends = [1, first, *(first + likelihood.cells.ends).tolist()]
    settings = window.truncate, np.array([window.log_length]), pointwise
    return Piece(compiled(kernel).address, Plan(len(groups), len(table), groups, *settings, *ends))


def _add_users(theta: Any, gradient: Any, plan: Any) -> float:
    terms, value = plan[_ENDS + 4], spread(0.0)
    slopes, predictors = _cleared(scratch(terms * LANES), terms), scratch(4 * LANES)
    for group in range(plan[_GROUPS]):
        x = _rows(plan, 0, 4, group)
        _predict(theta, x, plan, 0, predictors)
        sign, count = load(x, terms + 1), load(x, terms + 3)
        # These are the odds of the outcome that the user did not have.
        eta = load(predictors, 0) + load(x, terms + 2)
        odds_with, odds_without = exp(eta + sign * theta[0]), exp(eta)
        seen_with, seen_without = 1.0 / (1.0 + odds_with), 1.0 / (1.0 + odds_without)
        gaps = _gaps(predictors, plan)
        own, exposed, unexposed = _mix(predictors, gaps, load(x, terms), seen_with, seen_without)
        by_effect = 0.0 - exposed * (odds_with * seen_with)
        store(predictors, 0, by_effect - unexposed * (odds_without * seen_without))
        value += count * _noted(own - floats(plan[_LOG_WINDOW])[0], gradient, plan, group)
        _add_slopes(slopes, x, plan, 0, count, sign * by_effect, predictors)
    return _finish(value, slopes, gradient, terms)


def _add_waits(theta: Any, gradient: Any, plan: Any) -> float:
    terms, ratio, value = plan[_ENDS + 4], exp(spread(theta[0])), spread(0.0)
    slopes, predictors = _cleared(scratch(terms * LANES), terms), scratch(4 * LANES)
    for group in range(plan[_GROUPS]):
        x = _rows(plan, 1, 3, group)
        _predict(theta, x, plan, 1, predictors)
        is_case, count, gaps = load(x, terms + 1), load(x, terms + 2), _gaps(predictors, plan)
        if_exposed = if_below(is_case, 0.5, 1.0, ratio)
        own, exposed, _ = _mix(predictors, gaps, load(x, terms), if_exposed, spread(1.0))
        _add_slopes(slopes, x, plan, 1, count, is_case * exposed, predictors)
        multiplier, by_effect = _multiplier(predictors, gaps, is_case, ratio)
        _add_slopes(slopes, x, plan, 1, 0.0 - count, by_effect, predictors)
        own -= floats(plan[_LOG_WINDOW])[0] + log(multiplier)
        value += count * _noted(own, gradient, plan, group)
    return _finish(value, slopes, gradient, terms)


def _add_sets(theta: Any, gradient: Any, plan: Any) -> float:
    """The case is a set's first member, and the outcome's terms are differences from it."""
    terms, members, ratio = plan[_ENDS + 4], plan[_MEMBERS], exp(spread(theta[0]))
    # Each member has the slopes of its four predictors, that of the effect, and its odds.
    slopes, kept = _cleared(scratch(terms * LANES), terms), scratch(members * 6 * LANES)
    value = spread(0.0)
    for group in range(plan[_GROUPS]):
        whole = spread(0.0)
        for member in range(members):
            x, own = _rows(plan, 0, 3, group * members + member), after(kept, member * 6 * LANES)
            _predict(theta, x, plan, 0, own)
            multiplier, by_effect = _multiplier(own, _gaps(own, plan), load(x, terms + 1), ratio)
            whole += store(own, 5, multiplier * exp(load(own, 0) + load(x, terms)))
            store(own, 0, 1.0)
            store(own, 4, by_effect)
        count = load(_rows(plan, 0, 3, group * members), terms + 2)
        value += count * _noted(log(load(kept, 5) / whole), gradient, plan, group)
        for member in range(members):
            x, own = _rows(plan, 0, 3, group * members + member), after(kept, member * 6 * LANES)
            residual = count * ((1.0 if member == 0 else 0.0) - load(own, 5) / whole)
            _add_slopes(slopes, x, plan, 0, residual, load(own, 4), own)
    return _finish(value, slopes, gradient, terms)


@inline
def _rows(plan: Any, first: int, own: int, group: int) -> Any:
    """A group's rows, numbered as theta is. They begin with those of the `first` predictor."""
    start = plan[_ENDS + first]
    return after(floats(plan[_TABLE]), (group * (plan[_ENDS + 4] - start + own) - start) * LANES)


@inline
def _cleared(slopes: Any, terms: int) -> Any:
    for term in range(terms):
        store(slopes, term, 0.0)
    return slopes


@inline
def _predict(theta: Any, x: Any, plan: Any, first: int, predictors: Any) -> None:
    for which in range(first, 4):
        eta = spread(0.0)
        for term in range(plan[_ENDS + which], plan[_ENDS + which + 1]):
            eta += theta[term] * load(x, term)
        store(predictors, which, eta)


@inline
def _add_slopes(
    slopes: Any, x: Any, plan: Any, first: int, weight: Any, by_effect: Any, by_predictor: Any
) -> None:
    store(slopes, 0, load(slopes, 0) + weight * by_effect)
    for which in range(first, 4):
        pull = weight * load(by_predictor, which)
        for term in range(plan[_ENDS + which], plan[_ENDS + which + 1]):
            store(slopes, term, load(slopes, term) + pull * load(x, term))


@inline
def _noted(values: Any, gradient: Any, plan: Any, group: int) -> Any:
    if plan[_POINTWISE]:
        store(after(gradient, plan[_ENDS + 4]), group, values)
    return values


@inline
def _finish(value: Any, slopes: Any, gradient: Any, terms: int) -> float:
    for term in range(terms):
        gradient[term] += total(load(slopes, term))
    return total(value)


@inline
def _gaps(predictors: Any, plan: Any) -> Any:
    """The shares continuing and stopping, mu, one over sigma, and the area with its slopes."""
    odds, mu, sigma = exp(load(predictors, 1)), load(predictors, 2), exp(load(predictors, 3))
    precision, stopping = 1.0 / sigma, 1.0 / (1.0 + odds)
    room = floats(plan[_LOG_WINDOW])[0] - mu
    area, by_mu, by_sigma = _area(room, sigma, precision, plan[_TRUNCATE])
    return odds * stopping, stopping, mu, precision, area, by_mu, by_sigma


@inline
def _mix(slopes: Any, gaps: Any, log_time: Any, if_exposed: Any, if_unexposed: Any) -> Any:
    """The log density times the window, and the chances of being exposed and unexposed.

    The exposed and the unexposed have the given weights. It stores the gaps' three slopes.
    """
    continuing, stopping, mu, precision, area, area_by_mu, area_by_sigma = gaps
    z = (log_time - mu) * precision
    density = normal_density(z)
    tail = density * mills_ratio(z)
    lasting, lapsed = if_below(z, 0.0, 1.0 - tail, tail), if_below(z, 0.0, tail, 1.0 - tail)

    if_continuing = continuing / area * if_exposed
    if_lasting, if_lapsed = if_continuing + stopping * if_exposed, stopping * if_unexposed
    whole = lasting * if_lasting + lapsed * if_lapsed
    whole = if_below(if_below(area, whole, area, whole), _SMALLEST, np.nan, whole)

    share = 1.0 / whole
    is_continuing = lasting * if_continuing * share
    by_tail = (if_lasting - if_lapsed) * share * density
    store(slopes, 1, is_continuing - continuing)
    store(slopes, 2, by_tail * precision - is_continuing * area_by_mu)
    store(slopes, 3, by_tail * z - is_continuing * area_by_sigma)
    return log(whole), lasting * if_lasting * share, lapsed * if_lapsed * share


@inline
def _multiplier(slopes: Any, gaps: Any, applies: Any, ratio: Any) -> Any:
    """What use multiplies the odds by where it `applies`, and its log's slope in the effect.

    It stores the log's slopes in the gaps' three predictors.
    """
    continuing, stopping, _, _, area, area_by_mu, area_by_sigma = gaps
    exposed, excess = continuing + stopping * area, applies * (ratio - 1.0)
    multiplier = 1.0 + exposed * excess
    # Near zero it is a difference of nearly equal numbers.
    multiplier = if_below(multiplier, 1e-4, np.nan, multiplier)
    scale = 1.0 / multiplier
    store(slopes, 1, excess * scale * continuing * (1.0 - exposed))
    store(slopes, 2, excess * scale * stopping * area * area_by_mu)
    store(slopes, 3, excess * scale * stopping * area * area_by_sigma)
    return multiplier, applies * exposed * ratio * scale


@inline
def _area(room: Any, sigma: Any, precision: Any, truncate: int) -> Any:
    """The mean gap as a share of the window, and its log's slopes in mu and log sigma.

    `room` is the log of the window less mu.
    """
    mean = exp(0.5 * sigma * sigma - room)
    if not truncate:
        return mean, spread(1.0), sigma * sigma
    z = room * precision
    density = normal_density(z)
    inside, beyond = density * mills_ratio(z - sigma), density * mills_ratio(z)
    inside = if_below(z, sigma, inside, mean - inside)
    area = inside + if_below(z, 0.0, 1.0 - beyond, beyond)
    scale = if_below(sigma, _WIDEST, 1.0 / area, np.nan)
    return area, inside * scale, sigma * (sigma * inside - density) * scale
