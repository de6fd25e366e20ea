"""Case-control studies nested in a cohort by incidence-density sampling."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
import pandas as pd

from bayesepi.errors import ModelError, require_choice, require_count
from bayesepi.seeds import Seed, generator
from bayesepi.simulation.simulators.cohorts import (
    Exposure,
    FollowUp,
    cumulative_exposure,
    dynamic_follow_up,
    fixed_follow_up,
    rising,
    switching_exposure,
)
from bayesepi.simulation.simulators.common import coin, log_of, with_truth
from bayesepi.simulation.simulators.permutation import assign_events


@dataclass(frozen=True)
class Scenario:
    follow_up: Callable[[np.random.Generator, int], FollowUp] = fixed_follow_up
    exposure: Callable[[np.random.Generator, int], Exposure] = cumulative_exposure
    # From exposure, and the time less the mean event time, to the covariate that is analysed.
    covariate: Callable[[np.ndarray, float], np.ndarray] = lambda exposure, lateness: exposure
    log_ratio: float = 0.05
    # The rate ratio of a binary factor that is matched on, if there is one.
    factor_ratio: float | None = None


def _dynamic(shape: float) -> Scenario:
    return Scenario(partial(dynamic_follow_up, shape=shape), switching_exposure, log_ratio=-0.3)


SCENARIOS = {
    "fixed_decreasing": Scenario(),
    "fixed_increasing": Scenario(exposure=partial(cumulative_exposure, pattern=rising)),
    "fixed_censored_50": Scenario(partial(fixed_follow_up, scale=1.4e-6)),
    "fixed_censored_30": Scenario(partial(fixed_follow_up, shape=0.32)),
    "dynamic_falling_hazard": _dynamic(0.5),
    "dynamic_constant_hazard": _dynamic(1),
    "dynamic_rising_hazard": _dynamic(1.5),
    "fixed_sqrt": Scenario(covariate=lambda exposure, lateness: np.sqrt(exposure)),
    "fixed_log": Scenario(covariate=lambda exposure, lateness: np.log1p(exposure)),
    "fixed_time_varying": Scenario(covariate=lambda exposure, lateness: exposure * (1 + lateness)),
    "fixed_binary_match": Scenario(factor_ratio=2),
}

ScenarioName = Literal[
    "fixed_decreasing",
    "fixed_increasing",
    "fixed_censored_50",
    "fixed_censored_30",
    "fixed_sqrt",
    "fixed_log",
    "fixed_time_varying",
    "fixed_binary_match",
    "dynamic_falling_hazard",
    "dynamic_constant_hazard",
    "dynamic_rising_hazard",
]


def incidence_density_study(
    *,
    scenario: ScenarioName = "fixed_decreasing",
    population: int = 1_000,
    controls_per_case: int = 1,
    cases: int | None = None,
    rate_ratio: float | None = None,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a nested case-control study of Cheung et al., for `ConditionalLogit` or `Logistic`.

    The columns are `set`, `case`, `person`, `time` and `exposure`, on the scale on which its
    effect is linear, with the matched `factor` in "fixed_binary_match". Controls are drawn with
    replacement. A case who is the last person at risk has no controls, and is left out.

    Parameters
    ----------
    scenario : str, default "fixed_decreasing"
        One of the eleven on the manual's page about simulation.
    population : int, default 1000
        The size of the cohort.
    controls_per_case : int, default 1
        How many controls are drawn from each case's risk set.
    cases : int, optional
        Pick this many of the events at random, instead of taking all.
    rate_ratio : float, optional
        The effect of a unit of `exposure`. By default it is exp(0.05) in a fixed cohort, and
        exp(-0.3) in a dynamic one.
    random_seed : int, optional
        The same seed gives the same table.

    Returns
    -------
    DataFrame
        The simulated table. Its `attrs["truth"]` has the true coefficients, on the log scale.
    """
    require_choice("scenario", scenario, SCENARIOS)
    require_count("population", population, least=2)
    require_count("controls_per_case", controls_per_case)
    return simulate_scenario(
        generator(random_seed),
        SCENARIOS[scenario],
        population,
        controls_per_case,
        cases,
        rate_ratio,
    )


def simulate_scenario(
    rng: np.random.Generator,
    scenario: Scenario,
    population: int,
    controls_per_case: int,
    cases: int | None,
    rate_ratio: float | None,
) -> pd.DataFrame:
    log_ratio = scenario.log_ratio if rate_ratio is None else log_of("rate_ratio", rate_ratio)
    follow_up, exposure = scenario.follow_up(rng, population), scenario.exposure(rng, population)
    picked = _pick_cases(rng, int(follow_up.event.sum()), cases)
    mean_time = follow_up.exit[follow_up.event].mean()
    factor = coin(rng, np.full(population, 0.5)) if scenario.factor_ratio else None
    factor_effect = np.log(scenario.factor_ratio or 1)

    def covariate(people: np.ndarray, time: float) -> np.ndarray:
        values = scenario.covariate(exposure(people, time), time - mean_time)
        return values if factor is None else values * (1 + factor[people])

    def log_hazard(people: np.ndarray, time: float) -> np.ndarray:
        predictor = log_ratio * covariate(people, time)
        return predictor if factor is None else predictor + factor_effect * factor[people]

    times, members = [], []
    events = assign_events(rng, follow_up, log_hazard)
    for wanted, (time, case, others) in zip(picked, events, strict=True):
        eligible = others if factor is None else others[factor[others] == factor[case]]
        if wanted and eligible.size:
            drawn = (rng.random(controls_per_case) * eligible.size).astype(np.int64)
            times.append(time)
            members.append(np.concatenate([[case], eligible[drawn]]))
    if not members:
        raise ModelError("No case in this cohort has a control. Raise `population`.")

    person = np.concatenate(members)
    number, place = np.divmod(np.arange(person.size), controls_per_case + 1)
    columns = {
        "set": number + 1,
        "case": (place == 0).astype(np.int64),
        "person": person + 1,
        "time": np.array(times)[number],
        "exposure": np.concatenate(list(map(covariate, members, times))),
        **({} if factor is None else {"factor": factor[person]}),
    }
    return with_truth(pd.DataFrame(columns), {"exposure": log_ratio})


def _pick_cases(rng: np.random.Generator, events: int, cases: int | None) -> np.ndarray:
    """For each event, whether it is a case of the study."""
    if cases is not None:
        require_count("cases", cases)
    if events < (cases or 1):
        remedy = "Raise `population`" + (", or lower `cases`." if cases else ".")
        raise ModelError(f"The simulated cohort has only {events} events. {remedy}")
    return rng.permutation(events) < (cases or events)
