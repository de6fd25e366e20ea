"""Studies with a period before treatment and one during it, and a confounder nobody measured."""

import math
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy import optimize, special

from bayesepi.errors import (
    ModelError,
    require_between,
    require_choice,
    require_count,
    require_not_negative,
)
from bayesepi.progress import shows_waits
from bayesepi.seeds import Seed, generator
from bayesepi.simulation.simulators.common import coin, log_of, with_truth

_PRIOR_TREATMENT_EFFECT = -1.0
_INTERACTION = 1.0
_DEATH_RISK = np.array([0.1, 0.5])  # Without and with the hidden factor.

ScenarioName = Literal[
    "standard", "deaths", "separate_effects", "interaction", "event_changes_treatment"
]


@shows_waits
def two_period_study(
    *,
    people: int = 2_000,
    scenario: ScenarioName = "standard",
    hazard_ratio: float = math.e,
    hidden_ratio: float = math.e,
    period_ratio: float = math.e,
    imbalance: float | None = None,
    baseline_shape: float = 1.0,
    censored: float = 0.0,
    censored_study: float | None = None,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate the studies of Lin & Henley (2016), for `PairwiseCox` or `PriorEventRateRatio`.

    The columns are `person`, `period` ("prior" or "study"), `time`, `event`, `treated` (the group,
    in both rows), `on_treatment` (the treated, in the study period) and the `hidden` factor.

    Parameters
    ----------
    people : int, default 2000
        The size of the cohort.
    scenario : str, default "standard"
        In "deaths", half of those with the hidden factor and a tenth of the rest never reach the
        study period. In "separate_effects", a `prior_treatment` with a log ratio of -1 acts in the
        prior period. Two others bias pairwise Cox: "interaction", where the hidden factor adds 1 to
        the treatment's log ratio, and "event_changes_treatment".
    hazard_ratio : float, default e
        The effect of treatment.
    hidden_ratio : float, default e
        The effect of the hidden factor, which half the people have.
    period_ratio : float, default e
        The hazard in the study period over that in the prior one.
    imbalance : float, optional
        How much commoner the hidden factor is among the treated. By default it is 0.4.
    baseline_shape : float, default 1
        The baseline cumulative hazard is time to this power.
    censored : float, default 0
        The share censored in each period, at uniform times.
    censored_study : float, optional
        The share censored in the study period, if it differs.
    random_seed : int, optional
        The same seed gives the same table.

    Returns
    -------
    DataFrame
        The simulated table. Its `attrs["truth"]` has the true coefficients, on the log scale.
    """
    require_count("people", people, least=2)
    require_choice("scenario", scenario, get_args(ScenarioName))
    require_between("baseline_shape", baseline_shape, 0.1, 10)
    require_not_negative("censored", censored, 1)
    censored_study = censored if censored_study is None else censored_study
    require_not_negative("censored_study", censored_study, 1)
    if scenario == "event_changes_treatment":
        _check_event_can_change_treatment(imbalance, censored)
    imbalance = 0.4 if imbalance is None else imbalance
    require_between("imbalance", imbalance, -1, 1)
    effect, shift = log_of("hazard_ratio", hazard_ratio), log_of("period_ratio", period_ratio)
    truth = {"treated": effect, "on_treatment": effect, "period[study]": shift}

    rng = generator(random_seed)
    hidden = coin(rng, np.full(people, 0.5))
    treated = coin(rng, 0.5 + imbalance * (hidden - 0.5))
    frailty = log_of("hidden_ratio", hidden_ratio) * hidden
    earlier = np.zeros(people, dtype=np.int64)
    if scenario == "separate_effects":
        earlier = coin(rng, 0.7 - 0.4 * treated)
        truth["prior_treatment"] = _PRIOR_TREATMENT_EFFECT
    prior = _follow(rng, frailty + _PRIOR_TREATMENT_EFFECT * earlier, baseline_shape, censored)
    if scenario == "event_changes_treatment":
        treated = coin(rng, special.expit(hidden - prior["event"].to_numpy()))
    own_effect = effect + _INTERACTION * hidden * (scenario == "interaction")
    study = _follow(rng, frailty + shift + own_effect * treated, baseline_shape, censored_study)

    prior = prior.assign(period="prior", treated=treated, on_treatment=0, hidden=hidden)
    study = study.assign(period="study", treated=treated, on_treatment=treated, hidden=hidden)
    if scenario == "separate_effects":
        prior["prior_treatment"], study["prior_treatment"] = earlier, 0
    if scenario == "deaths":
        study = study[coin(rng, _DEATH_RISK[hidden]) == 0]
    table = pd.concat([prior, study]).sort_values("person", kind="stable", ignore_index=True)
    table.insert(1, "period", table.pop("period"))
    return with_truth(table, truth)


def _check_event_can_change_treatment(imbalance: float | None, censored: float) -> None:
    if imbalance is not None:
        raise ModelError(
            "In `event_changes_treatment` the hidden factor and the prior event decide who is "
            "treated. Remove `imbalance`."
        )
    if censored == 0:
        raise ModelError(
            "Without censoring everyone has a prior event, so it cannot change who is treated. "
            "Set `censored`, to 0.5 for example."
        )


def _follow(
    rng: np.random.Generator, log_rate: np.ndarray, shape: float, censored: float
) -> pd.DataFrame:
    size = len(log_rate)
    onset = (rng.exponential(size=size) / np.exp(log_rate)) ** (1 / shape)
    leaves = rng.uniform(0, _longest(log_rate, shape, censored), size) if censored else np.inf
    return pd.DataFrame(
        {
            "person": np.arange(1, size + 1),
            "time": np.minimum(onset, leaves),
            "event": (onset <= leaves).astype(np.int64),
        }
    )


def _longest(log_rate: np.ndarray, shape: float, censored: float) -> float:
    """The limit of uniform censoring times that censors the wanted share, on average."""
    log_rates, counts = np.unique(log_rate, return_counts=True)

    def excess(log_limit: float) -> float:
        hazard = np.exp(log_rates + shape * log_limit)
        mean_survival = special.gamma(1 + 1 / shape) * special.gammainc(1 / shape, hazard)
        return np.average(mean_survival / hazard ** (1 / shape), weights=counts) - censored

    low, high = (-30 - log_rates.max()) / shape, 30 - log_rates.min() / shape
    return float(np.exp(optimize.brentq(excess, low, high)))
