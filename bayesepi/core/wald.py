"""Wald limits and tests, on the log or logit scale."""

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from bayesepi.arrays import Array
from bayesepi.errors import require_between


def limits(estimate: Array, error: Array, prob: float, degrees: Array | float = np.inf) -> Array:
    """The `degrees` of freedom are finite only for a pooled result."""
    require_between("prob", prob, 0, 1)
    tail = 0.5 + prob / 2
    reach = np.where(np.isinf(degrees), ndtri(tail), stdtrit(np.minimum(degrees, 1e12), tail))
    margin = reach * np.where(np.isfinite(error), error, np.nan)
    return np.column_stack([estimate - margin, estimate + margin])


def parameter_limits(theta: Array, covariance: Array, slopes: Array, prob: float) -> Array:
    """The two points of the Wald region at which `slopes @ theta` is lowest and highest."""
    direction = covariance @ (slopes / np.abs(slopes).max())
    direction /= np.sqrt(direction @ slopes / np.abs(slopes).max())
    return theta + np.outer([-1, 1], ndtri(0.5 + prob / 2) * direction)


def p_values(estimate: Array, error: Array, degrees: Array | float = np.inf) -> Array:
    with np.errstate(all="ignore"):
        below = -np.abs(estimate / error)
        return 2 * np.where(np.isinf(degrees), ndtr(below), stdtr(np.minimum(degrees, 1e12), below))
