"""Whether counts vary within their strata as Poisson counts would."""

import numpy as np
from scipy.special import ndtr

from bayesepi.arrays import Array
from bayesepi.errors import ModelError
from bayesepi.inference.checks import FAILED, NOT_ASSESSED, PASSED, Check
from bayesepi.likelihoods.poisson import ConditionalPoissonLikelihood
from bayesepi.tables.display import number

_NAME = "dispersion"
_LEAST_FREEDOM = 30
# Less than this widens an interval by under 5%, however sure it is.
_HARMLESS = 1.1
# Below the usual 0.001, because the statistic's upper tail is heavier than the normal's.
_SURPRISING = 1e-4


def pearson_dispersion(likelihood: ConditionalPoissonLikelihood, theta: Array) -> float:
    """Strata without events are left out. Counting their rows would shrink the dispersion."""
    fitted, used = likelihood.fitted(theta), likelihood.totals > 0
    freedom = np.count_nonzero(used[likelihood.strata]) - used.sum() - likelihood.terms
    squares = ((likelihood.events - fitted) ** 2 / np.maximum(fitted, 1e-300)).sum()
    if freedom < 1 or squares < 1e-8:
        raise ModelError(
            "The model fits every count exactly, so nothing is left from which to estimate the "
            "dispersion. Remove `overdispersion`, or give a row for each day."
        )
    return float(squares / freedom)


def dispersion_check(likelihood: ConditionalPoissonLikelihood, theta: Array) -> Check:
    """Potthoff and Whittinghill's test, which counts the pairs of events that share a row.

    Unlike Pearson's statistic, it is not swayed by one event in a very short row.
    """
    events, totals = likelihood.events, likelihood.totals
    others = (np.bincount(likelihood.strata) - 1)[totals > 1]
    if others.sum() - likelihood.terms < _LEAST_FREEDOM:
        return Check(_NAME, NOT_ASSESSED, np.nan, "Too few strata have more than one event.")
    shared, several = events > 1, totals[totals > 1]
    own_total = totals[likelihood.strata[shared]]
    pairs = events[shared] * (events[shared] - 1) * own_total / (own_total - 1)
    # Each fitted term takes up about one unit of the excess.
    excess = (pairs / likelihood.fitted(theta)[shared]).sum() - several.sum()
    excess += likelihood.terms * several.sum() / totals.sum()
    freedom = others.sum() - likelihood.terms
    ratio, variance = 1 + excess / freedom, 2 * others @ (several / (several - 1)) / freedom**2
    # The cube root brings such a statistic close to normal, as Wilson and Hilferty showed.
    z = (np.cbrt(ratio) - 1 + variance / 9) / np.sqrt(variance / 9)
    if ratio < _HARMLESS or ndtr(-z) > _SURPRISING:
        return Check(_NAME, PASSED, ratio, "The counts are not clearly overdispersed.")
    words = (
        f"The counts are overdispersed: they vary about {number(ratio)} times as much as Poisson "
        "counts, so the intervals are too narrow. For daily counts, give overdispersion=True. If "
        "a person's events come in clusters, keep only the first event of each."
    )
    return Check(_NAME, FAILED, ratio, words)
