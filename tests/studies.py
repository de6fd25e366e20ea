"""Small simulated studies that many tests share."""

import warnings
from functools import cache

import numpy as np
import pandas as pd
from scipy.special import expit

import bayesepi as be
from bayesepi import simulation


def discordant_sets(case_only, control_only, controls=1):
    """1:m sets in which only the case, or only one control, is exposed."""
    exposed = [0] * case_only + [1] * control_only
    rows = [
        (s, int(k == 0), int(k == e)) for s, e in enumerate(exposed) for k in range(controls + 1)
    ]
    return pd.DataFrame(rows, columns=["set", "case", "x"])


def matched(shapes=((1, 3),) * 60, seed=0, effect=0.7):
    """Sets of (cases, controls), with a binary, a continuous and a categorical covariate."""
    rng = np.random.default_rng(seed)
    parts = []
    for number, (cases, controls) in enumerate(shapes):
        size = cases + controls
        x, z = rng.random(size) < 0.4, rng.normal(50, 10, size)
        order = np.argsort(-(effect * x + 0.03 * z + rng.gumbel(size=size))).argsort()
        columns = {"set": number, "case": 1 * (order < cases), "x": 1 * x, "z": z}
        more = {"dose": rng.choice(["high", "low", "none"], size), "sex": "fm"[number % 2]}
        parts.append(pd.DataFrame(columns | more))
    return pd.concat(parts, ignore_index=True)


def unmatched(people=300, seed=0):
    rng = np.random.default_rng(seed)
    x, z = 1 * (rng.random(people) < 0.4), rng.normal(50, 10, people)
    case = rng.random(people) < expit(-2.5 + 0.7 * x + 0.03 * z)
    return pd.DataFrame({"case": 1 * case, "x": x, "z": z})


def cohort(people=80, seed=0, tied=True):
    rng = np.random.default_rng(seed)
    x, z = 1 * (rng.random(people) < 0.5), rng.normal(size=people)
    start = rng.uniform(0, 6, people) * (rng.random(people) < 0.5)
    length = rng.exponential(10 / np.exp(0.6 * x + 0.3 * z))
    start, length = (np.floor(start), np.ceil(length)) if tied else (start, length)
    columns = {"start": start, "time": start + length, "event": 1 * (rng.random(people) < 0.7)}
    groups = {"centre": rng.integers(3, size=people), "family": np.arange(people) // 2}
    return pd.DataFrame({**columns, "x": x, "z": z, **groups})


def several_sites(sites=8, rows=100, sd=0.7, slope_sd=0.0, seed=0):
    """Outcomes for three designs: `case`, `event` at `time`, and `chosen` in each `set` of four."""
    rng, size = np.random.default_rng(seed), sites * rows
    site, x, z = np.arange(size) // rows, 1 * (rng.random(size) < 0.4), rng.normal(size=size)
    eta = rng.normal(0, sd, sites)[site] + x * rng.normal(0.5, slope_sd, sites)[site] + 0.3 * z
    time, noisy = rng.exponential(np.exp(-eta)), (eta + rng.gumbel(size=size)).reshape(-1, 4)
    columns = {"site": site, "x": x, "z": z, "case": rng.random(size) < expit(eta - 1)}
    columns |= {"time": np.minimum(time, 1), "event": time < 1, "set": np.arange(size) // 4}
    return pd.DataFrame(columns).assign(chosen=(noisy == noisy.max(axis=1)[:, None]).ravel())


def latent(people=3000, seed=0, **options):
    options = {"controls_per_case": 2, "whole_days": True} | options
    return simulation.latent_exposure_study(people=people, random_seed=seed, **options)


def dispensings(users=1500, seed=0, **options):
    return simulation.dispensing_histories(users=users, random_seed=seed, **options)


def two_periods(people=600, seed=0, **options):
    return simulation.two_period_study(people=people, random_seed=seed, **options)


YEAR = {"date": "date", "person": "person", "start": "2013-01-01", "end": "2013-12-31"}
PERIODS = {"person": "person", "time": "time", "period": "period"}


def _with_intercepts(**options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", be.StudyWarning)
        return be.Logistic("case ~ x + z", matched([(1, 3)] * 25), strata="set", **options)


def _crossover(controls):
    return simulation.crossover_study(cases=150, controls=controls, random_seed=0)


def _case_series():
    return simulation.case_series_study(cases=200, random_seed=0)


MODELS = {
    "conditional": lambda **o: be.ConditionalLogit("case ~ x + z", matched(), strata="set", **o),
    "logistic": lambda **o: be.Logistic("case ~ x + z", unmatched(), **o),
    "set intercepts": _with_intercepts,
    "waiting time": lambda **o: be.WaitingTime(
        dispensings(5000, large_pack_ratio=1.5),
        **YEAR,
        reverse=True,
        formulas={"mu": "C(pack_size)"},
        **o,
    ),
    "index dates": lambda **o: be.WaitingTime(
        dispensings(5000, start="2012-01-01"), **YEAR, reverse=True, index_dates=2, **o
    ),
    "latent": lambda **o: be.LatentExposure("case ~ 1", latent(), days_since="days_since", **o),
    "matched latent": lambda **o: be.LatentExposure(
        "case ~ 1", latent(matched=True), days_since="days_since", strata="set", **o
    ),
    "crossover": lambda **o: be.CaseCrossover(
        "current ~ exposed", _crossover(0), person="person", **o
    ),
    "time control": lambda **o: be.CaseTimeControl(
        "current ~ exposed", _crossover(150), person="person", case="case", **o
    ),
    "cox": lambda **o: be.Cox("event ~ x + z", cohort(200), time="time", start="start", **o),
    "clustered cox": lambda **o: be.Cox(
        "event ~ x + z", cohort(200), time="time", cluster="family", **o
    ),
    "pairwise": lambda **o: be.PairwiseCox("event ~ on_treatment", two_periods(), **PERIODS, **o),
    "case series": lambda **o: be.CaseSeries(
        "events ~ window + age_group", _case_series(), strata="person", time="days", **o
    ),
    "meta-analysis": lambda **o: be.MetaAnalysis(
        pd.DataFrame({"coef": [0.1, 0.5, 0.2, 0.7, 0.4, 0.3], "se": [0.1, 0.2] * 3}), **o
    ),
    "perr": lambda **o: be.PriorEventRateRatio("event ~ treated", two_periods(), **PERIODS, **o),
    "perr alt": lambda **o: be.PriorEventRateRatio(
        "event ~ treated", two_periods(), **PERIODS, method="alt", **o
    ),
}


@cache
def fitted(name):
    return MODELS[name]().fit(random_seed=1)
