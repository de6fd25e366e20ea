"""Where the posterior and maximum likelihood differ, and why."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesepi.errors import listing
from bayesepi.results.display import noted
from bayesepi.results.quantities import natural

if TYPE_CHECKING:
    from bayesepi.results.fit import Fit

# Differences, in standard errors, that a reader would notice in an estimate or in a limit.
_APART = 0.25
_REASONS = {
    "separation": "the data are separated or flat there, so maximum likelihood has no finite "
    "estimate and the prior bounds the posterior",
    "prior": "the prior carries a noticeable share of the information; see prior_sensitivity()",
    "sparse": "the data are sparse, so maximum likelihood is biased away from 1 and its Wald "
    "limits miss the skew of the likelihood; trust the posterior or the profile limits",
}


def compare_with_mle(fit: "Fit", prob: float) -> pd.DataFrame:
    limits = fit.mle._profile_if_possible(prob)
    scales = fit._description.quantities().scales[: len(limits)]
    columns = ["median", "lower", "upper", "mle", "mle_lower", "mle_upper"]
    table = fit.summary(prob)[columns].iloc[: len(limits)]
    lower, upper = natural(limits.T, scales)
    table = table.assign(profile_lower=lower, profile_upper=upper)
    return noted(table, [*sentences(fit), fit._caveat])


def sentences(fit: "Fit") -> list[str]:
    description = fit._description
    draws = fit._theta @ description.linear.T
    estimate, error = fit.mle._linear()
    finite = np.isfinite(estimate)
    estimate, error = np.where(finite, estimate, 0), np.where(finite, error, 1)
    lower, median, upper = (np.quantile(draws, [0.025, 0.5, 0.975], axis=0) - estimate) / error
    apart = np.abs(median) > _APART
    if fit.method != "map":
        apart |= np.maximum(np.abs(lower + 1.96), np.abs(upper - 1.96)) > _APART
    # Skew moves the median but not the mode; only a prior moves the mode or narrows the interval.
    pulled = np.abs(description.linear @ fit._mode - estimate) > 0.15 * error
    pulled |= (upper - lower < 0.88 * 3.92) & (fit.method != "map")
    reason = np.where(
        ~finite, "separation", np.where(pulled & (not fit._prior.name), "prior", "sparse")
    )
    names = np.array([*description.names, *description.combinations])
    found = [
        f"The posterior and maximum likelihood disagree on {listing(names[which], 8)}: {words}."
        for key, words in _REASONS.items()
        if (which := (apart | ~finite) & (reason == key)).any()
    ]
    return found or ["The posterior and maximum likelihood agree on every term."]
