"""How exact a posterior's median and limits are, given that they come from draws."""

from collections.abc import Sequence

import numpy as np

from bayesepi.arrays import Array
from bayesepi.inference.checks import FAILED, NOT_ASSESSED, PASSED, Check

NAME = "Monte Carlo error"
_LIMITS = (0.025, 0.975)
# On the log scale: a limit that may be 20% off. More draws are advised to bring it to 7%.
_LARGEST_ERROR, _AIM = 0.2, 0.07


def rank_bands(levels: Sequence[float], ess: float) -> tuple[Array, Array, Array]:
    """Levels on each side of these, and what turns the gap between their quantiles into an error.

    A quantile's rank is as uncertain as a share is, which the draws around it turn into a value.
    """
    level = np.array(levels)
    error = np.sqrt(level * (1 - level) / max(ess, 1))
    low, high = np.clip([level - 1.5 * error, level + 1.5 * error], 0, 1)
    return low, high, error / (high - low)


def quantile_errors(values: Array, levels: Sequence[float], ess: float) -> Array:
    """The standard error of each quantile: levels by columns of `values`."""
    low, high, per_width = rank_bands(levels, len(values) if np.isnan(ess) else ess)
    with np.errstate(invalid="ignore"):
        below, above = np.quantile(values, [low, high], axis=0)
        return (above - below) * per_width[:, None]


def check_limits(names: Sequence[str], values: Array, ess: Array | float, draws: int) -> Check:
    """`values` are on the log scale, per category or SD. `draws` is the number in each chain."""
    if len(values) < 2 or not len(names):
        return Check(NAME, NOT_ASSESSED, np.nan, "There are no limits from draws to assess.")
    sizes = enumerate(np.broadcast_to(ess, len(names)))
    errors = np.hstack([quantile_errors(values[:, [p]], _LIMITS, size) for p, size in sizes])
    side, place = divmod(int(errors.argmax()), len(names))
    if (worst := float(errors.max())) <= _LARGEST_ERROR:
        words = "There are enough draws for the 95% limits, to the digits that are printed."
        return Check(NAME, PASSED, worst, words)
    needed = float(f"{draws * (worst / _AIM) ** 2:.1g}")
    remedy = f"Raise `draws` to about {needed:,.0f} before you report it."
    if needed > 1e6:
        remedy = (
            "More draws will hardly settle it: report only the other limit, or change the prior."
        )
    off = f"{np.expm1(worst):.0%}" if worst < np.log(2) else "a factor of 2 or more"
    words = (
        f"The {('lower', 'upper')[side]} 95% limit of `{names[place]}` needs more draws: with "
        f"another seed it would typically differ by {off}. {remedy}"
    )
    return Check(NAME, FAILED, worst, words)
