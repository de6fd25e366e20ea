"""Case-control studies nested in the cohorts of Cheung et al. by incidence-density sampling."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from bayesepi.errors import ModelError, require_choice, require_count
from bayesepi.progress import shows_waits
from bayesepi.seeds import Seed, generator
from bayesepi.simulation.simulators.common import coin, log_of, with_truth

# The exposure of some people (by position) at one time.
Exposure = Callable[[np.ndarray, float], np.ndarray]

_DECADES = 7  # Everyone has left by the age of 70.


class FollowUp(NamedTuple):
    entry: np.ndarray
    exit: np.ndarray
    event: np.ndarray


def fixed_follow_up(
    rng: np.random.Generator, size: int, scale: float = 7e-8, shape: float = 0.2138
) -> FollowUp:
    """Gompertz ages at the event, followed from birth."""
    onset = np.log1p(rng.exponential(size=size) * shape / scale) / shape
    leaves = rng.uniform(35, 69.5, size)
    return FollowUp(np.zeros(size), np.minimum(onset, leaves), onset <= leaves)


def dynamic_follow_up(rng: np.random.Generator, size: int, shape: float) -> FollowUp:
    """Weibull times from entry, in a population that people join and leave over two years."""
    entry = np.where(rng.random(size) < 0.2, rng.random(size), 0)
    onset = entry + (rng.exponential(size=size) / 0.5) ** (1 / shape)
    leaves = np.where(rng.random(size) < 0.5, rng.uniform(1, 2, size), 2)
    return FollowUp(entry, np.minimum(onset, leaves), onset <= leaves)


def falling(rng: np.random.Generator, changes: np.ndarray) -> np.ndarray:
    """Each decade's intensity over the first; `changes[decade, person]` marks later birthdays."""
    return np.exp(-(rng.normal(0.1, 0.075, changes.shape) * changes).cumsum(axis=0))


def rising(rng: np.random.Generator, changes: np.ndarray) -> np.ndarray:
    # The published rise is ambiguous. Compounding it gives far too small an RMSE, so each
    # decade's rise is taken from the starting intensity.
    return 1 + rng.normal(0.4, 0.085, changes.shape) * changes


def cumulative_exposure(
    rng: np.random.Generator,
    size: int,
    pattern: Callable[[np.random.Generator, np.ndarray], np.ndarray] = falling,
) -> Exposure:
    """Hundreds of intensity-years, with an intensity that changes at each tenth birthday."""
    first_age = rng.lognormal(2.75, 0.25, size)
    birthdays = 10.0 * np.arange(_DECADES)[:, None]
    intensity = rng.lognormal(3.06, 0.56, size) * pattern(rng, birthdays > first_age) / 100
    begins = np.maximum(birthdays, first_age)
    gained = intensity * np.maximum(birthdays + 10 - begins, 0)
    # Within a decade exposure is a line in age, and below zero only before the first exposure.
    at_birth = gained.cumsum(axis=0) - gained - intensity * begins

    def exposure(people: np.ndarray, age: float) -> np.ndarray:
        decade = int(age // 10)
        return np.maximum(at_birth[decade][people] + intensity[decade][people] * age, 0)

    return exposure


def switching_exposure(rng: np.random.Generator, size: int) -> Exposure:
    """Two people in three become exposed, at a uniform time, and stay so."""
    switch = np.where(rng.random(size) < 2 / 3, rng.uniform(0, 2, size), np.inf)
    return lambda people, time: (switch[people] <= time).astype(float)


def assign_events(
    rng: np.random.Generator, follow_up: FollowUp, log_hazard: Exposure
) -> Iterator[tuple[float, int, np.ndarray]]:
    """Yield, in time order, each event's time, its person, and the others then at risk.

    An event goes to someone at risk in proportion to their hazard, and a censoring to anyone.
    """
    times = np.sort(follow_up.exit[follow_up.event])
    entered = np.searchsorted(np.sort(follow_up.entry), times, side="right")
    left = np.searchsorted(np.sort(follow_up.exit[~follow_up.event]), times)
    joining, leaving = np.diff(entered, prepend=0), np.diff(left, prepend=0)
    # Those at risk are kept in random order, so censoring the last few censors at random.
    at_risk = np.arange(0)
    for time, total, joined, censored in zip(times, entered, joining, leaving, strict=True):
        if joined:
            at_risk = rng.permutation(np.append(at_risk, np.arange(total - joined, total)))
        at_risk = at_risk[: len(at_risk) - censored]
        predictor = log_hazard(at_risk, time)
        weights = np.exp(predictor - predictor.max()).cumsum()
        position = weights.searchsorted(rng.random() * weights[-1])
        case, at_risk[position] = at_risk[position], at_risk[-1]
        at_risk = at_risk[:-1]
        yield time, case, at_risk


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


@shows_waits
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
