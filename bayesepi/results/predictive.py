"""Predictive checks: counts in the data, against counts simulated under the design."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.errors import listing
from bayesepi.inference.joint_prior import JointPrior
from bayesepi.results.display import noted
from bayesepi.results.study import Study
from bayesepi.seeds import generator

if TYPE_CHECKING:
    from bayesepi.results.fit import Fit

_REPLICATES = 400
# Far enough out that one of a few dozen counts seldom gets there by chance.
_SURPRISING = 0.005


def check_fit(fit: "Fit", kind: str) -> pd.DataFrame:
    study = fit._require_study("A predictive check")
    if kind == "prior":
        return check_prior(study, fit._prior, fit.random_seed)
    fit._require_draws("A predictive check")
    table = _check(study, fit._points(_REPLICATES), generator(fit.random_seed), kind)
    return noted(table, [*table.notes, fit._caveat])


def check_prior(study: Study, prior: JointPrior, seed: int | None) -> pd.DataFrame:
    rng = generator(seed)
    return _check(study, prior.draw(_REPLICATES, study.likelihood.nuisance, rng), rng, "prior")


def _check(study: Study, draws: Array, rng: np.random.Generator, kind: str) -> pd.DataFrame:
    labels, observed, simulate = study.replicator()
    with np.errstate(all="ignore"):
        simulated = np.array([simulate(theta, rng) for theta in draws])
    limits = np.quantile(simulated, [0.5, 0.025, 0.975], axis=0, method="nearest").astype(int)
    tail = np.minimum((simulated >= observed).mean(axis=0), (simulated <= observed).mean(axis=0))
    table = pd.DataFrame(
        {
            "observed": observed.astype(int),
            "median": limits[0],
            "lower": limits[1],
            "upper": limits[2],
        },
        pd.Index(labels, name="count"),
    )
    odd = table.index[tail < _SURPRISING]
    if odd.empty:
        verdict = f"No observed count is surprising under the {kind}."
    else:
        advice = (
            "The model may not fit there."
            if kind == "posterior"
            else "The prior may be too narrow."
        )
        verdict = f"The {kind} seldom predicts the observed {listing(odd, quote=chr(34))}. {advice}"
    return noted(table, [f"{verdict} The limits hold 95% of the simulated counts."])
