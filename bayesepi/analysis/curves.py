"""The profile likelihood of one ratio: all that pooling needs of a study, and none of its rows."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.maximum_estimates import MaximumEstimates
from bayesepi.errors import ModelError

# Distances from the estimate in standard errors: close together near it, and out to 8.
_STEPS = 1.5 * np.sinh(np.linspace(-2.4, 2.4, 25))
# Terms times the work of one evaluation, up to which a saved fit takes every ratio's curve along.
_WORK_FOR_EVERY_TERM = 3_000_000
# Stands in for infinity, which times a density of zero would be NaN.
_ENDLESS = 1e100


@dataclass
class Curve:
    """A log-likelihood of one log ratio. Without `points` it is the normal approximation."""

    #: Infinite if the likelihood rises for ever, and NaN if it is flat.
    estimate: float
    se: float
    points: Array | None = None
    #: At the points, as the fall from the highest value.
    heights: Array | None = None

    def times(self, factor: float) -> "Curve":
        """That of the log ratio for so many units."""
        points = None if self.points is None else self.points * factor
        return Curve(self.estimate * factor, self.se * factor, points, self.heights)

    def pieces(self) -> Array:
        """The curve as parabolas. Rows: lower end, upper end, anchor, height, slope, curvature."""
        if self.points is None or self.heights is None:
            peak = -np.log(self.se * np.sqrt(2 * np.pi))
            return np.array([[-_ENDLESS, _ENDLESS, self.estimate, peak, 0, self.se**-2]]).T
        from scipy.interpolate import CubicSpline

        points, heights, widths = self.points, self.heights, np.diff(self.points)
        bend = np.maximum(-np.diff(CubicSpline(points, heights)(points, 1)) / widths, 0)
        slope = np.diff(heights) / widths + bend * widths / 2
        inner = [points[:-1], points[1:], points[:-1], heights[:-1], slope, bend]
        # Beyond the points it goes on falling as it did, or else stays level.
        left = [-_ENDLESS, points[0], points[0], heights[0], max(slope[0], 0), bend[0]]
        last = min(slope[-1] - bend[-1] * widths[-1], 0)
        right = [points[-1], _ENDLESS, points[-1], heights[-1], last, bend[-1]]
        for tail, side in ((left, -1), (right, 1)):
            if not tail[4] or self.estimate == side * np.inf:
                tail[4:] = [0, 0]
        return np.column_stack([left, np.array(inner), right])

    @property
    def peak(self) -> float:
        return 0.0 if self.points is not None else float(self.pieces()[3, 0])


def profile_curve(mle: MaximumEstimates, name: str) -> Curve:
    """Always without Firth's penalty, which pooling would otherwise count once for each site."""
    return mle.keep(f"likelihood of {name}", partial(_trace, mle, name))


def curves_to_save(mle: MaximumEstimates) -> list[Callable[[], Curve]]:
    description, problem = mle.description, mle.problem
    ratios = description.ratio_names
    if problem is None:
        return []
    if len(ratios) * len(description.terms) * problem.likelihood.work > _WORK_FOR_EVERY_TERM:
        ratios = [name for name in ratios if name in description.focus]
    return [partial(profile_curve, mle, name) for name in ratios]


def _trace(mle: MaximumEstimates, name: str) -> Curve:
    problem = mle.require_problem("A profile likelihood")
    if mle.maximum.firth:
        mle = MaximumEstimates.of(problem)
    place = mle.description.linear_names.index(name)
    estimate, se = (float(values[place]) for values in mle.linear())
    unit, profile = np.abs(mle.description.linear[place]).max(), mle.profiles()[place]
    centre, scale = estimate, min(se, 2 * unit)
    if np.isnan(estimate):
        return Curve(estimate, np.inf, _STEPS, np.zeros(len(_STEPS)))
    if np.isinf(estimate):
        # Around the one finite limit, where such a curve bends from falling to level.
        centre, scale = profile.limits(0.95, np.sign(estimate))[int(estimate < 0)], 1.25 * unit
    points = centre + scale * _STEPS
    heights = profile.heights(points) if np.isfinite(centre) else np.full(len(points), np.nan)
    found = np.isfinite(heights)
    # The far tails can be continued from the rest, but the middle cannot.
    if not (mle.maximum.converged and found[np.abs(_STEPS) < 3].all()):
        raise ModelError(f"The profile likelihood of `{name}` could not be computed.")
    return Curve(estimate, se, points[found], heights[found])
