"""The person-level bootstrap."""

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.designs.prior_event_rate_ratio import PriorEventRateRatio
from bayesepi.designs.races import WithinPersonSets
from bayesepi.errors import require_between, require_count, warn
from bayesepi.inference.maximum import find_maximum, infinite_signs, with_infinities
from bayesepi.likelihoods.cox import cox_likelihood
from bayesepi.likelihoods.risk_sets import RiskSets
from bayesepi.likelihoods.sets import SetLikelihood
from bayesepi.progress import progress_bar
from bayesepi.results.display import noted
from bayesepi.seeds import generator


def bootstrap(
    model: PriorEventRateRatio,
    replicates: int,
    prob: float,
    seed: int | None,
    progress: bool | None,
) -> pd.DataFrame:
    require_count("replicates", replicates, least=20)
    require_between("prob", prob, 0, 1)
    rng, description = generator(seed), model._study.description
    row_of = np.full((model._people.max() + 1, 2), -1)
    row_of[model._people, model._later.astype(int)] = np.arange(len(model._people))
    estimates = np.empty((replicates, len(description.linear)))
    with progress_bar("Bootstrap", replicates, progress) as show:
        for index in range(replicates):
            drawn = row_of[rng.integers(len(row_of), size=len(row_of))]
            estimates[index] = _refit(model, drawn[drawn >= 0], np.nonzero(drawn >= 0)[0])
            show(index)

    # An infinite replicate has its place in the order; an undetermined one widens both limits.
    lower, upper = (
        np.quantile(
            np.where(np.isnan(estimates), side * np.inf, estimates),
            0.5 + side * prob / 2,
            axis=0,
            method="nearest",
        )
        for side in (-1, 1)
    )
    infinite = (~np.isfinite(estimates)).sum(axis=0)
    with np.errstate(invalid="ignore"):
        se = np.where(infinite, np.inf, estimates.std(axis=0, ddof=1))
    coef = model._mle()._linear()[0]
    names = pd.Index([*description.names, *description.combinations], name="term")
    table = pd.DataFrame(np.exp([coef, lower, upper]).T, names, ["ratio", "lower", "upper"])
    notes = [
        f"Percentile limits from {replicates:,} resamples of people; `se` is on the log scale."
    ]
    if infinite.any():
        notes.append(
            "Some resamples had no finite estimate, so the events are too few for a bootstrap SE."
        )
        warn(notes[-1])
    return noted(table.assign(coef=coef, se=se, infinite=infinite), notes)


def _refit(model: PriorEventRateRatio, rows: Array, people: Array) -> Array | float:
    x, times, event = model._x.take(rows, axis=1), model._times[rows], model._event[rows]
    if not event.any():
        return np.nan
    if model._method == "original":
        risk = RiskSets(times, event, strata=model._later[rows].astype(np.intp))
        likelihood = cox_likelihood(x, risk, "efron")
    else:
        races = WithinPersonSets(times, event, None, people)
        if not len(races.rows):
            return np.nan
        likelihood = SetLikelihood(x[:, races.rows], races.is_case, races.sets)
    if not likelihood.at_start.information.positive_definite:
        return np.nan
    optimum, linear = find_maximum(likelihood, firth=False), model._study.description.linear
    signs = infinite_signs(likelihood, optimum, linear)
    finite = linear @ optimum.point if optimum.converged else np.nan
    return with_infinities(finite, signs)
