"""Case series around a vaccination."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesepi.errors import require_count, require_not_negative
from bayesepi.progress import shows_waits
from bayesepi.registers.builders.case_series import build_case_series
from bayesepi.seeds import Seed, generator
from bayesepi.simulation.simulators.common import log_of, with_truth

_DAYS, _RISK_DAYS, _AGE_CUTS = 730, 28, [183, 366, 548]
_WINDOWS = {"before": (-28, -1), "risk": (0, _RISK_DAYS - 1)}


class Registers(NamedTuple):
    people: pd.DataFrame
    events: pd.DataFrame
    exposures: pd.DataFrame


@shows_waits
def case_series_study(
    *,
    cases: int = 500,
    rate_ratio: float = 3.0,
    age_ratio: float = 0.7,
    before_ratio: float = 1.0,
    fatal: float = 0.0,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a self-controlled case series of a vaccine, split as `CaseSeries` needs it.

    Each case is observed for two years. Four in five are vaccinated once, mostly in the first
    year, when events are also most common, so an analysis without `age_group` is confounded.

    Parameters
    ----------
    cases : int, default 500
        The number of people, all of whom have an event. About one in six has several.
    rate_ratio : float, default 3
        The rate in the 28 days from vaccination, against baseline.
    age_ratio : float, default 0.7
        The rate in each half-year, against the one before.
    before_ratio : float, default 1
        The rate in the 28 days before vaccination. It is below 1 if events delay vaccination.
    fatal : float, default 0
        The share of cases whose first event ends their observation, which the design forbids.
    random_seed : int or Generator, optional
        The same seed gives the same table.

    Returns
    -------
    DataFrame
        A row per interval, with `person`, `events`, `days`, `window` and `age_group`.
        `attrs["truth"]` holds the true log ratios of the windows.
    """
    registers = case_series_registers(
        cases, rate_ratio, age_ratio, before_ratio, fatal, generator(random_seed)
    )
    columns = {"person": "person", "entry": "entry", "exit": "exit", "event_date": "day"}
    table = build_case_series(*registers, **columns, windows=_WINDOWS, age_cuts=_AGE_CUTS)  # type: ignore[arg-type]
    truth = {"window[before]": np.log(before_ratio), "window[risk]": np.log(rate_ratio)}
    return with_truth(table, truth)


def case_series_registers(
    cases: int,
    rate_ratio: float,
    age_ratio: float,
    before_ratio: float,
    fatal: float,
    rng: np.random.Generator,
) -> Registers:
    """The raw tables, with times as days from 1 to 730."""
    require_count("cases", cases)
    require_not_negative("fatal", fatal, below=1)
    effect, ageing = log_of("rate_ratio", rate_ratio), log_of("age_ratio", age_ratio)
    before = log_of("before_ratio", before_ratio)
    vaccinated = rng.random(cases) < 0.8
    dose = np.where(vaccinated, np.ceil(_DAYS * rng.beta(2, 4, cases)), np.inf)
    owner = np.repeat(np.arange(cases), 1 + rng.poisson(0.2, cases))
    # Each event's day is drawn evenly, and kept in proportion to the rate on that day.
    highest = max(effect, before, 0) + max(ageing * len(_AGE_CUTS), 0)
    day, waiting = np.zeros(len(owner), dtype=int), np.arange(len(owner))
    while len(waiting):
        day[waiting] = tried = rng.integers(1, _DAYS + 1, len(waiting))
        since = tried - dose[owner[waiting]]
        log_rate = ageing * np.searchsorted(_AGE_CUTS, tried, "right") + np.where(
            (since >= -_RISK_DAYS) & (since < _RISK_DAYS), np.where(since < 0, before, effect), 0
        )
        waiting = waiting[rng.random(len(waiting)) >= np.exp(log_rate - highest)]
    events = pd.DataFrame({"person": owner + 1, "day": day}).drop_duplicates()
    first = events.groupby("person")["day"].min().to_numpy()
    person, last = np.arange(cases) + 1, np.where(rng.random(cases) < fatal, first, _DAYS)
    given = dose <= last
    return Registers(
        pd.DataFrame({"person": person, "entry": 1, "exit": last}),
        events[events["day"] <= last[events["person"] - 1]].sort_values(["person", "day"]),
        pd.DataFrame({"person": person[given], "start": dose[given].astype(int)}),
    )
