"""Case-control studies built from whole treatment histories, which need not suit any model."""

from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from bayesepi.errors import require_between, require_choice, require_count
from bayesepi.seeds import Seed, generator
from bayesepi.simulation.simulators.common import coin, log_of, with_truth

History = Literal["steady", "mixed_packs", "stockpiling", "clumped", "short_courses", "seasonal"]
HISTORIES: tuple[History, ...] = get_args(History)
_YEAR = 365


class _Seen(NamedTuple):
    """Each person on their index date. `days` is infinite before the first dispensing."""

    days: np.ndarray
    exposed: np.ndarray


def treatment_history_study(
    *,
    history: History = "steady",
    cases: int = 1000,
    controls: int = 2000,
    odds_ratio: float = 3.0,
    dispensed: float = 0.25,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a case-control study from treatment histories, to try `LatentExposure` on.

    In the steady history, episodes start evenly over the ten years before the index date. A
    dispensing lasts a log-normal time, with a median of 60 days and a sigma of 0.5, and is the
    last of its episode with probability 0.15.

    Parameters
    ----------
    history : str, default "steady"
        How the histories depart from that. With "mixed_packs", half of the people get packs for 30
        days and half for 100. With "stockpiling", a refill comes with up to a fifth of the stock
        left, which is carried over. With "clumped", gaps are whole weeks. With "short_courses",
        half of the episodes are one dispensing that is used for 5 to 14 days. With "seasonal", half
        of the users start each spring, and the index dates fall in summer.
    cases, controls : int, default 1000 and 2000
        The size of the study.
    odds_ratio : float, default 3
        The true odds ratio of being on the drug on the index date.
    dispensed : float, default 0.25
        The share of the controls with a dispensing in the year before the index date.
    random_seed : int, optional
        The same seed gives the same table.

    Returns
    -------
    DataFrame
        `case`, `days_since` (whole days, missing without a dispensing in the year) and `exposed`,
        the truth that a register does not show.

    Examples
    --------
    >>> data = be.simulation.treatment_history_study(history="seasonal", random_seed=1)
    >>> data.shape
    (3000, 3)
    """
    require_choice("history", history, HISTORIES)
    require_count("cases", cases)
    require_count("controls", controls)
    require_between("dispensed", dispensed, 0, 1)
    log_ratio, rng = log_of("odds_ratio", odds_ratio), generator(random_seed)
    groups = [
        _people(rng, history, size, dispensed, log_ratio * case).assign(case=case)
        for case, size in ((1, cases), (0, controls))
    ]
    table = pd.concat(groups, ignore_index=True)[["case", "days_since", "exposed"]]
    return with_truth(table, {"exposure": log_ratio})


def _people(
    rng: np.random.Generator, history: History, size: int, dispensed: float, log_ratio: float
) -> pd.DataFrame:
    """People drawn from the population in proportion to their odds of the outcome."""
    parts, found = [], 0
    while found < size:
        user = coin(rng, np.full(size, dispensed)) == 1
        days, exposed = np.full(size, np.nan), np.zeros(size, dtype=np.int64)
        days[user], exposed[user] = _users(rng, history, int(user.sum()))
        kept = coin(rng, np.exp(log_ratio * exposed - max(log_ratio, 0))) == 1
        parts.append(pd.DataFrame({"days_since": np.floor(days), "exposed": exposed})[kept])
        found += kept.sum()
    return pd.concat(parts).iloc[:size]


def _users(rng: np.random.Generator, history: History, size: int) -> _Seen:
    """Those with a dispensing in the last year."""
    seasonal = rng.random(size) < (0.5 if history == "seasonal" else 0)
    days, exposed = np.full(size, np.inf), np.zeros(size, dtype=bool)
    days[seasonal], exposed[seasonal] = _seasonal(rng, int(seasonal.sum()))
    while (open_places := np.flatnonzero(days >= _YEAR)).size:
        # Most episodes ended long ago, so several are drawn for each place.
        seen = _year_round(rng, history, 6 * open_places.size)
        recent = np.flatnonzero(seen.days < _YEAR)[: open_places.size]
        filled = open_places[: recent.size]
        days[filled], exposed[filled] = seen.days[recent], seen.exposed[recent]
    return _Seen(days, exposed)


def _year_round(rng: np.random.Generator, history: History, size: int) -> _Seen:
    since_start = rng.uniform(0, 10 * _YEAR, size)
    median = rng.choice([30.0, 100.0], size) if history == "mixed_packs" else np.full(size, 60.0)
    sigma = 0.25 if history in ("mixed_packs", "seasonal") else 0.5
    days, exposed = _episodes(rng, since_start, median, sigma, 0.15, history)
    if history == "short_courses":
        once = rng.random(size) < 0.5
        days[once], exposed[once] = (
            since_start[once],
            (since_start < rng.uniform(5, 14, size))[once],
        )
    return _Seen(days, exposed)


def _seasonal(rng: np.random.Generator, size: int) -> _Seen:
    """Whoever has not yet started this year is seen in last year's episode."""
    index_day = rng.normal(220, 30, size)
    this_year, last_year = index_day - rng.normal(100, 25, (2, size))
    since_start = np.where(this_year >= 0, this_year, last_year + _YEAR)
    return _episodes(rng, since_start, np.full(size, 30.0), 0.25, 0.3, "seasonal")


def _episodes(
    rng: np.random.Generator,
    since_start: np.ndarray,
    median: np.ndarray,
    sigma: float,
    stopping: float,
    history: History,
) -> _Seen:
    """Follow each episode, a dispensing at a time, until it ends or reaches the index date."""
    days, supplied = since_start.copy(), np.zeros(len(since_start))
    going = np.arange(len(days))
    while going.size:
        lasts = median[going] * rng.lognormal(0, sigma, going.size)
        if history == "clumped":
            lasts = 7 * np.maximum(np.round(lasts / 7), 1)
        supplied[going] += lasts
        stock = supplied[going] - (since_start - days)[going]
        gap = stock * rng.uniform(0.8, 1, going.size) if history == "stockpiling" else stock
        again = (rng.random(going.size) >= stopping) & (gap <= days[going])
        going = going[again]
        days[going] -= gap[again]
    return _Seen(days, since_start < supplied)
