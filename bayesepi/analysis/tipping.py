"""How sceptical a prior must be before an interval includes no effect."""

import numpy as np
import pandas as pd
from scipy.special import ndtri, softmax

from bayesepi.analysis.reweighting import draws_under
from bayesepi.analysis.sensitivity import WIDE_SD
from bayesepi.analysis.terms import ratio_terms
from bayesepi.core.posterior_estimates import PosteriorEstimates
from bayesepi.errors import ModelError, require_between
from bayesepi.inference.priors import Prior
from bayesepi.tables.display import noted, number, percent


def tipping_point(
    fit: PosteriorEstimates, term: str | None = None, prob: float = 0.95
) -> pd.DataFrame:
    if term is None and prob == 0.95:
        return fit.keep("tipping", lambda: _tipping_point(fit, None, prob))
    return _tipping_point(fit, term, prob)


def _tipping_point(fit: PosteriorEstimates, term: str | None, prob: float) -> pd.DataFrame:
    require_between("prob", prob, 0, 1)
    fit.require_draws("A tipping point")
    fit.require_unaltered("A tipping point")
    names = ratio_terms(fit, term)
    names = names[:1] if term is None else names
    sds = np.array([_tipping_sd(fit, name, (1 - prob) / 2) for name in names])
    reach = np.exp(ndtri(0.975) * sds)
    columns = {"prior_sigma": sds, "prior_lower": 1 / reach, "prior_upper": reach}
    sentences = [_in_words(name, each, prob) for name, each in zip(names, reach, strict=True)]
    return noted(pd.DataFrame(columns, pd.Index(names, name="term")), [*sentences, fit.caveat])


def _in_words(name: str, reach: float, prob: float) -> str:
    lead = f"The {percent(prob)} interval for `{name}` includes 1"
    if np.isinf(reach):
        return f"{lead} even under a wide prior."
    return (
        f"{lead} only under a prior so sceptical that it puts 95% on ratios between about "
        f"{number(1 / reach)} and {number(reach)}."
    )


def _tipping_sd(fit: PosteriorEstimates, name: str, tail: float) -> float:
    # The prior on a combination of terms stands in for that of the first of them.
    replaced = next(iter(fit.description.combinations.get(name, [name])))
    place = fit.description.place(replaced)
    weights, widest = fit.description.weights(name), WIDE_SD / fit.prior.steps[place]
    own = fit.theta @ weights
    side = np.sign(np.median(own))
    # Under a normal likelihood the answer has a closed form, which makes the first guess.
    excess = (own.mean() / own.std() / ndtri(tail)) ** 2 - 1
    sd = own.std() / np.sqrt(excess) if excess > 0 else widest
    for _ in range(12):
        prior = fit.prior.replaced({**fit.prior.chosen, replaced: Prior("Normal", mu=0, sigma=sd)})
        prior.matrix[place] = weights
        draws = draws_under(fit, prior)
        values = side * draws.theta[:, : len(weights)] @ weights
        if np.isnan(values).any():
            break
        # Weights reach a narrower prior more safely than a wider one.
        nearby = sd * np.geomspace(0.5, 1.3, 40)
        with np.errstate(divide="ignore"):
            log_weights = np.log(draws.weights) - np.outer(nearby**-2 - sd**-2, values**2) / 2
        beyond = softmax(log_weights, axis=1) @ (values < 0)
        if beyond[-1] < tail <= beyond[0]:
            return float(np.interp(-tail, -np.minimum.accumulate(beyond), nearby))
        if beyond[-1] >= tail and sd >= widest:
            return np.inf
        sd = min(sd * (2.4 if beyond[-1] >= tail else 0.42), widest)
    raise ModelError(
        f"The tipping point of `{name}` was not found: the refits that it needs failed."
    )
