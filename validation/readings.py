"""Other readings of the incidence-density recipes, run to explain differences from the paper."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.simulation import estimate_power
from bayesepi.simulation.published.incidence_density import METHODS
from bayesepi.simulation.simulators.cohorts import FollowUp, cumulative_exposure, dynamic_follow_up
from bayesepi.simulation.simulators.incidence_density import SCENARIOS, simulate_scenario


def _compounded(rng: np.random.Generator, changes: np.ndarray) -> np.ndarray:
    return np.exp((rng.normal(0.4, 0.085, changes.shape) * changes).cumsum(axis=0))


def _from_entry(rng: np.random.Generator, size: int, shape: float) -> FollowUp:
    """Exposure and matching run on each person's time since entry, not on the calendar."""
    entry, leaves, event = dynamic_follow_up(rng, size, shape)
    return FollowUp(np.zeros(size), leaves - entry, event)


_OTHER: dict[str, dict[str, Any]] = {
    "fixed_increasing": {"exposure": partial(cumulative_exposure, pattern=_compounded)},
    "fixed_sqrt": {"covariate": lambda exposure, lateness: np.sqrt(100 * exposure)},
    "fixed_log": {"covariate": lambda exposure, lateness: np.log1p(100 * exposure)},
    "dynamic_falling_hazard": {"follow_up": partial(_from_entry, shape=0.5)},
    "dynamic_constant_hazard": {"follow_up": partial(_from_entry, shape=1)},
    "dynamic_rising_hazard": {"follow_up": partial(_from_entry, shape=1.5)},
}


def _simulate(scenario: str, reading: str, random_seed: int) -> pd.DataFrame:
    recipe = replace(SCENARIOS[scenario], **(_OTHER[scenario] if reading == "other" else {}))
    cases = 100 if scenario.startswith("dynamic") else None
    return simulate_scenario(np.random.default_rng(random_seed), recipe, 1_000, 1, cases, None)


def run_readings(replicates: int, **options: Any) -> pd.DataFrame:
    """Firth's conditional fit of about 100 pairs, under our reading and the other."""
    settings = {"scenario": list(_OTHER), "reading": ["ours", "other"]}
    firth = METHODS["CLR-BR",]
    return estimate_power(
        _simulate, firth, term="exposure", settings=settings, replicates=replicates, **options
    )
