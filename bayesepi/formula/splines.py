"""Cubic splines that are straight beyond their outer knots, as R's `ns` and Harrell's `rcs`."""

from typing import Any

import numpy as np

from bayesepi.arrays import Array
from bayesepi.errors import ModelError, require_count, warn

_FEWEST_FOR_PERCENTILES = 100


def quantiles(values: Array, shares: Any, counts: Array | None = None) -> Array:
    """R's default quantiles, of the rows repeated as often as `counts` says."""
    if counts is None:
        return np.quantile(values, shares)
    order = np.argsort(values)
    through = np.cumsum(counts[order])
    place = (through[-1] - 1) * np.asarray(shares)
    low, high = (
        values[order[np.searchsorted(through, side(place), side="right").clip(max=len(order) - 1)]]
        for side in (np.floor, np.ceil)
    )
    return low + (high - low) * (place % 1)


def natural_knots(x: Array, df: Any, knots: Any, boundary: Any, counts: Array | None) -> Array:
    """The inner knots between the two outer ones."""
    if (df is None) == (knots is None):
        raise ModelError("Give ns either `df` or `knots`, as in ns(age, df=3).")
    ends = np.array([x.min(), x.max()]) if boundary is None else _distinct(boundary)
    if len(ends) != 2 or ends[0] == ends[1]:
        raise ModelError("A spline needs a column that varies, and two outer knots.")
    if knots is None:
        require_count("df", df)
        inside = (x >= ends[0]) & (x <= ends[1])
        inner = quantiles(
            x[inside], np.arange(1, df) / df, counts if counts is None else counts[inside]
        )
        inner = _moved_inside(inner, ends)
    else:
        inner = _distinct(knots)
    if ((inner <= ends[0]) | (inner >= ends[1])).any():
        raise ModelError(
            f"The `knots` of ns are the inner ones, and must lie between {ends[0]:g} and "
            f"{ends[1]:g}. Give the outer two as `boundary_knots`, or give them all to rcs."
        )
    return np.r_[ends[0], inner, ends[1]]


def natural_basis(x: Array, knots: Array) -> Array:
    """Rows by columns: B-splines, combined so as to have no curvature at the outer knots."""
    from scipy.interpolate import BSpline  # Slow to import, and seldom needed.

    splines = BSpline(np.pad(knots, 3, mode="edge"), np.eye(len(knots) + 2)[:, 1:], 3)
    free = np.linalg.qr(splines(knots[[0, -1]], 2).T, mode="complete")[0][:, 2:]
    basis = BSpline(splines.t, splines.c @ free, 3)
    nearest = np.clip(x, knots[0], knots[-1])
    return basis(nearest) + (x - nearest)[:, None] * basis(nearest, 1)


def restricted_knots(x: Array, knots: Any, counts: Array | None) -> Array:
    """Those given, or that many at Harrell's percentiles."""
    if np.ndim(knots):
        if len(knots) < 3:
            raise ModelError("rcs needs 3 or more knots, as in rcs(age, knots=[40, 60, 80]).")
        return _distinct(knots)
    require_count("knots", knots, least=3)
    outer = 0.1 if knots == 3 else 0.05 if knots < 7 else 0.025
    shares = np.linspace(outer, 1 - outer, knots)
    rows = len(x) if counts is None else counts.sum()
    if 9 < rows < _FEWEST_FOR_PERCENTILES:
        shares[[0, -1]] = 4 / (rows - 1), 1 - 4 / (rows - 1)
    placed = quantiles(x, shares, counts)
    tied = max(np.average(x == end, weights=counts) for end in (x.min(), x.max()))
    if tied >= 0.05 or (np.diff(placed) <= 0).any():
        raise _too_tied()
    return placed


def restricted_basis(x: Array, knots: Array) -> Array:
    """Rows by columns: x itself, then the cubic terms on its scale."""
    cubes = np.maximum(x[:, None] - knots, 0) ** 3
    before, last = knots[-2:]
    tails = cubes[:, -1:] * (before - knots[:-2]) - cubes[:, -2:-1] * (last - knots[:-2])
    curved = (cubes[:, :-2] + tails / (last - before)) / (last - knots[0]) ** 2
    return np.column_stack([x, curved])


def _distinct(knots: Any) -> Array:
    found = np.sort(np.atleast_1d(np.asarray(knots, dtype=float)))
    if found.ndim > 1 or not np.isfinite(found).all() or (np.diff(found) == 0).any():
        raise ModelError(f"Knots must be a list of different numbers, not {knots!r}.")
    return found


def _moved_inside(inner: Array, ends: Array) -> Array:
    """As in R, a knot on an outer one moves an eighth of the way to the next."""
    moved = inner.copy()
    for end in ends:
        if (on_end := moved == end).any():
            if on_end.all():
                raise _too_tied()
            others = moved[~on_end]
            moved[on_end] += (others[np.abs(others - end).argmin()] - end) / 8
            warn(
                f"So many values are {end:g} that a knot of ns fell there, and was moved to "
                f"{moved[on_end][0]:g}. It is better to choose the `knots` yourself."
            )
    return moved


def _too_tied() -> ModelError:
    return ModelError(
        "Too many values are the same for knots to be placed at percentiles. Choose them "
        "yourself, as in knots=[10, 20, 40]."
    )
