"""Wald limits and tests, on the log or logit scale."""

import numpy as np
from scipy.special import ndtr, ndtri

from bayesepi.arrays import Array
from bayesepi.errors import require_between


def limits(estimate: Array, error: Array, prob: float) -> Array:
    require_between("prob", prob, 0, 1)
    margin = ndtri(0.5 + prob / 2) * np.where(np.isfinite(error), error, np.nan)
    return np.column_stack([estimate - margin, estimate + margin])


def parameter_limits(theta: Array, covariance: Array, slopes: Array, prob: float) -> Array:
    """The two points of the Wald region at which `slopes @ theta` is lowest and highest."""
    direction = covariance @ (slopes / np.abs(slopes).max())
    direction /= np.sqrt(direction @ slopes / np.abs(slopes).max())
    return theta + np.outer([-1, 1], ndtri(0.5 + prob / 2) * direction)


def p_values(estimate: Array, error: Array) -> Array:
    with np.errstate(all="ignore"):
        return 2 * ndtr(-np.abs(estimate / error))
