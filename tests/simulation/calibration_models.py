"""For each likelihood: a prior, and a model of data simulated from a draw of that prior."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri

import bayesepi as be
from bayesepi import simulation as sim
from tests.studies import discordant_sets


class Case(NamedTuple):
    prior: dict[str, tuple[float, float]]  # The mean and SD of a normal, by term. Tau's is halved.
    model: Callable  # Of the true values by term, a generator, and the priors.


def matched_sets(truth, rng, priors, ties="exact", copies=1):
    """Thirty sets of six with one to three cases, who are picked from every possible subset."""
    x = np.stack([rng.random((30, 6)) < 0.3, rng.normal(size=(30, 6))], axis=2)
    case = np.zeros((30, 6), dtype=int)
    for number, risk in enumerate(x @ [truth["exposed"], truth["dose"]]):
        subsets = np.array(list(itertools.combinations(range(6), 1 + number % 3)))
        weights = np.exp(risk[subsets].sum(axis=1))
        case[number, rng.choice(subsets, p=weights / weights.sum())] = 1
    data = pd.DataFrame(np.tile(x.reshape(-1, 2), (copies, 1)), columns=["exposed", "dose"])
    data = data.assign(case=np.tile(case.ravel(), copies), set=data.index // 6)
    return be.ConditionalLogit(
        "case ~ exposed + dose", data, strata="set", ties=ties, priors=priors
    )


def logistic(truth, rng, priors):
    exposed = np.arange(60) % 3 == 0
    case = rng.random(60) < expit(truth["Intercept"] + truth["exposed"] * exposed)
    data = pd.DataFrame({"case": case, "exposed": exposed}).astype(int)
    return be.Logistic("case ~ exposed", data, priors=priors)


def waiting_time(truth, rng, priors, truncate=True):
    log_sigma = truth["log_sigma.Intercept"]
    data = sim.dispensing_histories(
        users=1_500,
        prevalent=expit(truth["prevalent.Intercept"]),
        duration=np.exp(truth["mu.Intercept"] + ndtri(0.8) * np.exp(log_sigma)),
        log_sigma=log_sigma,
        random_seed=rng,
    )
    window = {"start": "2013-01-01", "end": "2013-12-31", "reverse": True}
    return be.WaitingTime(
        data, date="date", person="person", **window, truncate=truncate, priors=priors
    )


def latent_exposure(truth, rng, priors, matched=False):
    data = sim.latent_exposure_study(
        people=1_500,
        controls_per_case=2,
        dispensed=0.4,
        odds_ratio=np.exp(truth["exposure"]),
        prevalent=expit(truth["prevalent.Intercept"]),
        median_gap=np.exp(truth["mu.Intercept"]),
        log_sigma=truth["log_sigma.Intercept"],
        matched=matched,
        whole_days=True,
        random_seed=rng,
    )
    if not matched:  # The simulator solves for its intercept, but here the prior must give it.
        risk = expit(truth["Intercept"] + truth["exposure"] * data["exposed"])
        data["case"] = (rng.random(len(data)) < risk).astype(int)
    strata = "set" if matched else None
    return be.LatentExposure(
        "case ~ 1", data, days_since="days_since", strata=strata, priors=priors
    )


def case_time_control(truth, rng, priors):
    data = sim.crossover_study(
        cases=80,
        controls=80,
        reference_windows=2,
        odds_ratio=np.exp(truth["exposed"]),
        trend=np.exp(truth["trend.exposed"]),
        random_seed=rng,
    )
    return be.CaseTimeControl(
        "current ~ exposed", data, person="person", case="case", priors=priors
    )


# Without censoring, the two partial likelihoods are the exact likelihoods of the order of events.
def cox(truth, rng, priors):
    ratios = {"hazard_ratio": np.exp(truth["treated"]), "hidden_ratio": np.exp(truth["hidden"])}
    data = sim.two_period_study(people=50, **ratios, random_seed=rng).query("period == 'study'")
    return be.Cox("event ~ treated + hidden", data, time="time", priors=priors)


def pairwise_cox(truth, rng, priors):
    data = sim.two_period_study(
        people=80,
        hazard_ratio=np.exp(truth["on_treatment"]),
        period_ratio=np.exp(truth["period[study]"]),
        random_seed=rng,
    )
    columns = {"person": "person", "time": "time", "period": "period"}
    return be.PairwiseCox(
        "event ~ on_treatment", data, **columns, reference={"period": "prior"}, priors=priors
    )


def case_series(truth, rng, priors):
    ratios = {"before_ratio": truth["window[before]"], "rate_ratio": truth["window[risk]"]}
    ratios = {name: np.exp(value) for name, value in ratios.items()}
    data = sim.case_series_study(cases=80, age_ratio=1, **ratios, random_seed=rng)
    return be.CaseSeries("events ~ window", data, strata="person", time="days", priors=priors)


def meta_analysis(truth, rng, priors):
    """Five small sites of discordant pairs, whose estimates are often infinite."""
    sites = {}
    for site, chance in enumerate(expit(rng.normal(truth["mean"], truth["tau"], 5))):
        exposed = rng.binomial(4 + site, chance)
        data = discordant_sets(exposed, 4 + site - exposed)
        sites[site] = be.ConditionalLogit("case ~ x", data, strata="set").fit_mle()
    return be.MetaAnalysis(sites, priors=priors)


SETS = {"exposed": (1, 0.7), "dose": (0.5, 0.7)}
LONG_GAPS = {
    "prevalent.Intercept": (1.2, 0.4),
    "mu.Intercept": (4.4, 0.2),
    "log_sigma.Intercept": (-0.2, 0.15),
}
EXPOSURE = {"exposure": (0.7, 0.6), **LONG_GAPS}

TRUE = {
    "Conditional logistic, n:m sets": Case(SETS, matched_sets),
    "Logistic": Case({"Intercept": (-0.5, 0.7), "exposed": (0, 1)}, logistic),
    "Waiting time": Case(LONG_GAPS, waiting_time),
    "Latent exposure": Case({"Intercept": (-1, 0.4), **EXPOSURE}, latent_exposure),
    "Latent exposure, matched": Case(EXPOSURE, partial(latent_exposure, matched=True)),
    "Case-time-control": Case({"exposed": (0, 0.7), "trend.exposed": (0, 0.7)}, case_time_control),
    "Cox": Case({"treated": (0, 0.7), "hidden": (0, 0.7)}, cox),
    "Pairwise Cox": Case({"on_treatment": (0, 0.7), "period[study]": (0, 0.7)}, pairwise_cox),
    "Case series": Case({"window[before]": (0, 0.7), "window[risk]": (1, 0.7)}, case_series),
    "Meta-analysis of profiles": Case({"mean": (1, 0.7), "tau": (0, 0.5)}, meta_analysis),
}
WRONG = {
    "Every set counted twice": Case(SETS, partial(matched_sets, copies=2)),
    "Breslow's approximation in n:m sets": Case(SETS, partial(matched_sets, ties="breslow")),
    "Waiting time with long gaps, not truncated": Case(
        LONG_GAPS, partial(waiting_time, truncate=False)
    ),
}
