"""Times between dispensings. Kept apart from the likelihoods, so that each checks the other."""

from typing import Literal, get_args

import numpy as np
from scipy import optimize, special

from bayesepi.errors import require_between, require_choice

GapDistribution = Literal["lognormal", "weibull"]


class LogNormalGaps:
    """Gaps of `scale` times a log-normal variable whose median is 1."""

    def __init__(self, sigma: float) -> None:
        self.sigma = sigma

    def draw(self, rng: np.random.Generator, scale: np.ndarray) -> np.ndarray:
        return scale * rng.lognormal(0, self.sigma, len(scale))

    def draw_length_biased(self, rng: np.random.Generator, scale: np.ndarray) -> np.ndarray:
        return self.draw(rng, scale) * np.exp(self.sigma**2)

    def unit_quantile(self, share: float) -> float:
        return float(np.exp(self.sigma * special.ndtri(share)))

    def mean_within(self, window: float, scale: np.ndarray) -> np.ndarray:
        """The mean of the gap or the window, whichever is shorter."""
        z = np.log(window / scale) / self.sigma
        mean = scale * np.exp(self.sigma**2 / 2)
        return mean * special.ndtr(z - self.sigma) + window * special.ndtr(-z)

    def truth(self, scale: float, log_scale_effects: dict[str, float]) -> dict[str, float]:
        return {
            "mu.Intercept": np.log(scale),
            **{f"mu.{name}": effect for name, effect in log_scale_effects.items()},
            "log_sigma.Intercept": np.log(self.sigma),
        }


class WeibullGaps:
    """Weibull gaps with the mean and variance of `LogNormalGaps(sigma)`."""

    def __init__(self, sigma: float) -> None:
        def excess_spread(shape: float) -> float:
            return special.gammaln(1 + 2 / shape) - 2 * special.gammaln(1 + 1 / shape) - sigma**2

        self.shape = optimize.brentq(excess_spread, 0.05, 100)
        self.mean = np.exp(sigma**2 / 2)
        self.rate = special.gamma(1 + 1 / self.shape) / self.mean

    def draw(self, rng: np.random.Generator, scale: np.ndarray) -> np.ndarray:
        return scale * rng.weibull(self.shape, len(scale)) / self.rate

    def draw_length_biased(self, rng: np.random.Generator, scale: np.ndarray) -> np.ndarray:
        hazard = rng.gamma(1 + 1 / self.shape, size=len(scale))
        return scale * hazard ** (1 / self.shape) / self.rate

    def unit_quantile(self, share: float) -> float:
        return float((-np.log1p(-share)) ** (1 / self.shape) / self.rate)

    def mean_within(self, window: float, scale: np.ndarray) -> np.ndarray:
        hazard = (self.rate * window / scale) ** self.shape
        return scale * self.mean * special.gammainc(1 / self.shape, hazard)

    def truth(self, scale: float, log_scale_effects: dict[str, float]) -> dict[str, float]:
        return {
            "log_shape.Intercept": np.log(self.shape),
            "log_rate.Intercept": np.log(self.rate / scale),
            **{f"log_rate.{name}": -effect for name, effect in log_scale_effects.items()},
        }


Gaps = LogNormalGaps | WeibullGaps


def choose_gaps(distribution: str, log_sigma: float) -> Gaps:
    require_choice("distribution", distribution, get_args(GapDistribution))
    require_between("log_sigma", log_sigma, -3, 1)
    family = LogNormalGaps if distribution == "lognormal" else WeibullGaps
    return family(float(np.exp(log_sigma)))


def draw_waiting_times(
    rng: np.random.Generator, gaps: Gaps, scale: np.ndarray, window: float
) -> np.ndarray:
    """Days between a fixed date and the nearest dispensing, drawn again if beyond the window."""
    waits = np.full(len(scale), np.inf)
    while (late := np.flatnonzero(waits >= window)).size:
        # A fixed date falls in a gap in proportion to its length, and uniformly within it.
        waits[late] = gaps.draw_length_biased(rng, scale[late]) * rng.random(late.size)
    return waits
