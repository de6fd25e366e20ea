"""A view of Jeffreys' prior that a plot can show, and that a saved fit takes along."""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.posterior_estimates import PosteriorEstimates


def jeffreys_slice(fit: PosteriorEstimates, place: int) -> Array:
    """Coefficients, and Jeffreys' relative density at them with the other terms at their mode.

    Its marginal has no closed form, so this is what a plot can show of it.
    """

    def compute() -> Array:
        problem, to_coef = fit.require_problem("Jeffreys' prior"), fit.description.to_coef
        values = np.append(fit.theta @ to_coef[place], 0)
        grid = np.linspace(
            values.min() - np.ptp(values) / 2, values.max() + np.ptp(values) / 2, 101
        )
        points = np.tile(problem.optimum(firth=True).point, (len(grid), 1))
        points[:, place] += (grid - to_coef[place] @ fit.mode) / to_coef[place, place]
        logs = np.array(
            [problem.likelihood.evaluate(p).information.log_determinant() for p in points]
        )
        return np.array([grid, np.exp((logs - logs.max()) / 2)])

    return fit.keep(f"jeffreys {place}", compute)
