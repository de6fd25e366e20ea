"""A view of Jeffreys' prior that a plot can show, and that a saved fit takes along."""

from typing import TYPE_CHECKING

import numpy as np

from bayesepi.arrays import Array

if TYPE_CHECKING:
    from bayesepi.results.fit import Fit


def jeffreys_slice(fit: "Fit", place: int) -> Array:
    """Coefficients, and Jeffreys' relative density at them with the other terms at their mode.

    Its marginal has no closed form, so this is what a plot can show of it.
    """

    def compute() -> Array:
        study, to_coef = fit._require_study("Jeffreys' prior"), fit._description.to_coef
        values = np.append(fit._theta @ to_coef[place], 0)
        grid = np.linspace(
            values.min() - np.ptp(values) / 2, values.max() + np.ptp(values) / 2, 101
        )
        points = np.tile(study.optimum(firth=True).point, (len(grid), 1))
        points[:, place] += (grid - to_coef[place] @ fit._mode) / to_coef[place, place]
        logs = np.array(
            [study.likelihood.evaluate(p).information.log_determinant() for p in points]
        )
        return np.array([grid, np.exp((logs - logs.max()) / 2)])

    return fit._keep(f"jeffreys {place}", compute)
