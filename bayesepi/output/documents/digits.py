"""Numbers as a journal prints them."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from bayesepi.arrays import Array
from bayesepi.tables.display import number

_USUAL, _MOST = 2, 8


def fixed(value: float, decimals: int, comma: bool = True) -> str:
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "∞" if value > 0 else "-∞"
    if (abs(value) >= 1e7 and decimals) or 0 < abs(value) < 10**-_MOST:
        return f"{value:.2e}"
    return f"{value:z{',' * comma}.{decimals}f}"


def intervals(
    estimates: Array | None, lower: Array, upper: Array, errors: Mapping[float, float]
) -> list[str]:
    """Cells such as 1.54 (1.38–1.71). Without estimates, only the limits.

    `errors` are the Monte Carlo errors of the values that came from draws.
    """
    # A dash before or after a minus sign is hard to read.
    dash = " to " if (lower < 0).any() else "–"
    cells = []
    for row, limits in enumerate(zip(lower, upper, strict=True)):
        estimate = math.nan if estimates is None else estimates[row]
        decimals = _decimals(estimate, *limits)
        centre, low, high = (
            _within_cell(v, decimals, errors.get(v, 0)) for v in (estimate, *limits)
        )
        span = f"{low or '?'}{dash}{high or '?'}" if low or high else ""
        if estimate == 1 and (not span or limits == (1, 1)):
            span = "reference"
        cells.append(f"{centre} ({span})" if centre and span else centre or span)
    return cells


def column(values: Array, comma: bool = True) -> list[str]:
    """The same number of decimals all the way down."""
    finite = np.abs(values[np.isfinite(values)])
    if (finite % 1 == 0).all():
        return [fixed(value, 0, comma) for value in values]
    usual = float(np.median(finite[finite > 0]))
    if usual < 1e-5:
        return [f"{value:.2e}" if np.isfinite(value) else fixed(value, 0) for value in values]
    decimals = 0 if finite.min() >= 1000 else _for_two_digits(usual)
    return [_never_zero(value, decimals, comma) for value in values]


def _never_zero(value: float, decimals: int, comma: bool = True) -> str:
    if 0 < value < 0.5 * 10**-decimals:
        return f"<{10**-decimals:.{decimals}f}"
    return fixed(value, decimals, comma)


def _within_cell(value: float, decimals: int, error: float) -> str:
    if error >= 0.1:
        return number(value, error)
    if decimals > _USUAL + 1:
        return _never_zero(value, decimals)
    return fixed(value, 0 if 1000 <= abs(value) < 1e7 and decimals == _USUAL else decimals)


def _for_two_digits(size: float) -> int:
    return min(max(_USUAL, 1 - math.floor(math.log10(size))), _MOST)


def _decimals(estimate: float, low: float, high: float) -> int:
    """Two, or as many as keep the limits apart and a small ratio or risk from printing as 0."""
    values: Sequence[float] = [v for v in (estimate, low, high) if math.isfinite(v) and v]
    if not values:
        return _USUAL
    decimals = _for_two_digits(max(map(abs, values)))
    while decimals < _USUAL + 2 and 0 < min(values) < 0.5 * 10**-decimals:
        decimals += 1
    while decimals < _MOST and 0 < high - low < 10**-decimals:
        decimals += 1
    return decimals
