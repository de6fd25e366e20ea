"""Profile-likelihood limits and likelihood-ratio tests."""

from contextlib import suppress

import numpy as np
from scipy.special import chdtrc, ndtri

from bayesepi.arrays import Array
from bayesepi.inference.optimise.maximum import Maximiser
from bayesepi.inference.optimise.newton import Optimum
from bayesepi.likelihoods.base import Evaluation
from bayesepi.progress import each_shown


class _NoProfile(Exception):
    """The other coefficients could not be maximised."""


class Profile:
    """The objective as a function of one combination of theta, maximised over the rest.

    `cold_start` is for an optimum at infinity. That is no place to start a search from, unless the
    combination is `apart` from a separation: the separated rows then simply stay out of it.
    """

    def __init__(
        self,
        maximiser: Maximiser,
        optimum: Optimum,
        combination: Array,
        cold_start: Array | None = None,
        apart: bool = False,
    ) -> None:
        self._warm = cold_start is None or apart
        if cold_start is not None and apart:
            optimum = optimum._replace(evaluation=_stiffened(optimum.evaluation))
        self._maximiser, self._optimum, self._cold_start = maximiser, optimum, cold_start
        self._size = float(np.abs(combination).max())
        self._hold = np.zeros(len(optimum.point))
        self._hold[: len(combination)] = combination / self._size
        # How far one limit lay from Wald's. Skew moves the other the same way, which saves steps.
        self._bend: Array | float = 0.0
        # The last point found from a cold start, if the objective has only one maximum.
        self._latest: Array | None = None

    def limits(self, prob: float, sign: float) -> tuple[float, float]:
        """`sign` says whether the estimate is infinite. A limit that cannot be found is NaN."""
        if np.isnan(sign):
            return -np.inf, np.inf
        target = self._optimum.evaluation.value - ndtri(0.5 + prob / 2) ** 2 / 2
        lower, upper = (
            side * np.inf if side == sign else self._limit(target, side, sign) for side in (-1, 1)
        )
        return lower * self._size, upper * self._size

    def p_value(self) -> float:
        try:
            drop = self._optimum.evaluation.value - self._at(0.0)
        except _NoProfile:
            return np.nan
        return float(chdtrc(1, max(2 * drop, 0)))

    def heights(self, values: Array) -> Array:
        """How far the objective lies below its top at each value. NaN where that is not found."""

        def height(value: float) -> float:
            with suppress(_NoProfile):
                return self._at(value / self._size, rough=True) - self._optimum.evaluation.value
            return np.nan

        return np.array(each_shown("Tracing the likelihood", height, list(values)))

    def _limit(self, target: float, side: int, sign: float) -> float:
        quick = self._follow_contour(target, side) if self._warm else None
        try:
            return self._bracket(target, side, sign) if quick is None else quick
        except _NoProfile:
            return np.nan

    def _follow_contour(self, target: float, side: int) -> float | None:
        """Venzon & Moolgavkar (1988): step to the limit of the local quadratic, and repeat."""
        point, here = self._optimum.point, self._optimum.evaluation
        information, straight = here.information, None
        # Steps with the optimum's own information are cheap but converge more slowly.
        stale, settled = (8, 1e-11) if self._maximiser.compiled else (0, 1e-6)
        for number in range(15 + stale):
            uphill, along = information.solve(here.gradient), information.solve(self._hold)
            room = 2 * (here.value - target) + here.gradient @ uphill
            if not room > 0:
                return None
            pull = side * np.sqrt(room / (self._hold @ along))
            step = uphill + pull * along
            point = point + step
            if straight is None:
                straight, point = point, point + self._bend
            elif step @ (here.gradient + pull * self._hold) < settled:
                self._bend = point - straight
                stuck = self._maximiser.off_saddle(point, self._hold) is not None
                return None if stuck else float(self._hold @ point)
            if self._too_long(step) or not (here := self._maximiser.objective(point)).finite:
                return None
            if self._maximiser.refresh == 1 and number >= stale:
                information = (here if self._cold_start is None else _stiffened(here)).information
        return None

    def _too_long(self, step: Array) -> bool:
        """A mixture may have another maximum that far away."""
        scale = self._maximiser.column_scale
        if scale is None:
            return False
        return bool(np.abs(np.linalg.solve(scale.typical, step[: len(scale.typical)])).max() > 20)

    def _bracket(self, target: float, side: int, sign: float) -> float:
        from scipy.optimize import brentq

        def height(value: float) -> float:
            return self._at(value) - target

        spread = np.sqrt(self._hold @ self._optimum.evaluation.information.solve(self._hold))
        scale = self._maximiser.column_scale
        unit = 1.0 if scale is None else float(scale.of(self._hold[: len(scale.typical)]))
        step = (
            float(spread)
            if scale is None and self._cold_start is None
            else min(float(spread), unit)
        )
        near = 0.0 if sign else float(self._hold @ self._optimum.point)
        level = height(near) if sign else self._optimum.evaluation.value - target
        inside = level > 0
        for _ in range(14):
            far = near + (side if inside else -side) * step
            previous, level = level, height(far)
            if (level > 0) != inside:
                return float(brentq(height, near, far, xtol=1e-9 * step))
            levels_off = scale is not None or self._cold_start is not None
            far_out = inside and levels_off and step > 8 * unit
            if far_out and not sign and abs(level - previous) < 1e-4:
                return side * np.inf  # A share has reached its boundary, still within the limit.
            near, step = far, 2 * step
        raise _NoProfile

    def _first(self, start: Array) -> Evaluation:
        """The optimum's information serves for a search's first steps, where a new one is dear."""
        here, top = self._maximiser.objective(start), self._optimum.evaluation
        return Evaluation(here.value, here.gradient, lambda: top.information)

    def _at(self, value: float, rough: bool = False) -> float:
        """A `rough` search ends without a new information matrix to confirm its last digits."""
        hold, optimum, maximiser = self._hold, self._optimum, self._maximiser
        # Each way is an origin, a direction from it, and whether the optimum's information serves.
        ways: list[tuple[Array, Array, bool]] = []
        if self._warm:
            along = optimum.evaluation.information.solve(hold)
            ways += [(optimum.point, each, True) for each in (along, hold)]
        ways += [
            (each, hold, False) for each in (self._latest, self._cold_start) if each is not None
        ]
        rough &= self._warm and (maximiser.compiled or maximiser.refresh > 1)
        for origin, direction, near in ways[: 2 if rough else None]:
            start = origin + direction * (value - hold @ origin) / (hold @ direction)
            first = self._first(start) if near and (rough or maximiser.compiled) else None
            if (found := maximiser.run(start, first, hold, rough)).converged:
                if not near and maximiser.column_scale is None:
                    self._latest = found.point
                return found.evaluation.value
        if rough:
            return self._at(value)
        raise _NoProfile


def _stiffened(here: Evaluation) -> Evaluation:
    """Along a flat direction, a step would be one rounding error divided by another."""
    information = here.information.plus(1e-6 * np.eye(len(here.information.head)))
    return Evaluation(here.value, here.gradient, lambda: information)
