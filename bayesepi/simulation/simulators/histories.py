"""Case-control studies built from whole treatment histories, which need not suit any model."""

from typing import Literal, NamedTuple, get_args

import numpy as np
import pandas as pd

from bayesepi.errors import ModelError, require_between, require_choice, require_count
from bayesepi.progress import shows_waits
from bayesepi.seeds import Seed, generator
from bayesepi.simulation.simulators.common import coin, log_of, with_truth
from bayesepi.simulation.simulators.gaps import LogNormalGaps

History = Literal["steady", "mixed_packs", "stockpiling", "clumped", "short_courses", "seasonal"]
HISTORIES: tuple[History, ...] = get_args(History)
_YEAR = 365
# Of the steady history: the days that a dispensing lasts, and the chance that it is the last.
_MEDIAN, _SIGMA, _STOPPING = 60.0, 0.5, 0.15


class _Seen(NamedTuple):
    """Each person on their index date. `days` is infinite before the first dispensing."""

    days: np.ndarray
    exposed: np.ndarray
    #: Days since the episode began. They equal `days` while its first dispensing is the last.
    treated: np.ndarray


@shows_waits
def treatment_history_study(
    *,
    history: History = "steady",
    cases: int = 1000,
    controls: int = 2000,
    odds_ratio: float = 3.0,
    early_odds_ratio: float | None = None,
    early_days: float | None = None,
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
    early_odds_ratio : float, optional
        That at the start of an episode, in the steady history. It adds the column `new_use`, which
        is 1 if the last dispensing was the episode's first, and the true `exposure:new_use`.
    early_days : float, optional
        How long that start is, under 60 days. By default it is the first dispensing's length.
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
    risk, columns = _Risk(log_ratio, log_ratio, None), ["case", "days_since", "exposed"]
    if early_odds_ratio is not None and history == "steady":
        if early_days is not None:
            require_between("early_days", early_days, 0, _MEDIAN)
        risk = _Risk(log_ratio, log_of("early_odds_ratio", early_odds_ratio), early_days)
        columns.append("new_use")
    elif early_odds_ratio is not None or early_days is not None:
        raise ModelError('`early_days` needs `early_odds_ratio`, and that needs history="steady".')
    groups = [
        _people(rng, history, size, dispensed, each).assign(case=case)
        for case, size, each in ((1, cases, risk), (0, controls, _Risk(0, 0, None)))
    ]
    truth = {"exposure": log_ratio} if early_odds_ratio is None else risk.truth()
    return with_truth(pd.concat(groups, ignore_index=True)[columns], truth)


class _Risk(NamedTuple):
    """The log odds ratios of being on the drug, and how long the early one holds."""

    later: float
    early: float
    days: float | None

    def of(self, seen: _Seen) -> np.ndarray:
        is_early = seen.days == seen.treated if self.days is None else seen.treated < self.days
        return np.where(is_early, self.early, self.later) * seen.exposed

    def truth(self) -> dict[str, float]:
        """Each kind of use has the mean odds ratio of its exposed days."""
        shares = np.array([0.0, 1.0])
        if self.days is not None:
            gaps, median, days = LogNormalGaps(_SIGMA), np.array(_MEDIAN), self.days
            first, mean = gaps.mean_within(days, median), gaps.mean_within(1e9, median)
            # Two dispensings all but always outlast the early days.
            shares = np.array([_STOPPING * (days - first), first]) / mean
        continuing, new = np.log(shares * np.exp(self.early) + (1 - shares) * np.exp(self.later))
        return {"exposure": continuing, "exposure:new_use": new - continuing}


def _people(
    rng: np.random.Generator, history: History, size: int, dispensed: float, risk: _Risk
) -> pd.DataFrame:
    """People drawn from the population in proportion to their odds of the outcome."""
    parts, found = [], 0
    while found < size:
        user = coin(rng, np.full(size, dispensed)) == 1
        seen = _Seen(np.full(size, np.nan), np.zeros(size, dtype=np.int64), np.full(size, np.nan))
        seen.days[user], seen.exposed[user], seen.treated[user] = _users(rng, history, user.sum())
        kept = coin(rng, np.exp(risk.of(seen) - max(risk.later, risk.early, 0))) == 1
        new_use = (seen.days == seen.treated).astype(np.int64)
        columns = {"days_since": np.floor(seen.days), "exposed": seen.exposed, "new_use": new_use}
        parts.append(pd.DataFrame(columns)[kept])
        found += kept.sum()
    return pd.concat(parts).iloc[:size]


def _users(rng: np.random.Generator, history: History, size: int) -> _Seen:
    """Those with a dispensing in the last year."""
    seasonal = rng.random(size) < (0.5 if history == "seasonal" else 0)
    days, exposed, treated = np.full(size, np.inf), np.zeros(size, dtype=bool), np.zeros(size)
    days[seasonal], exposed[seasonal], treated[seasonal] = _seasonal(rng, int(seasonal.sum()))
    while (open_places := np.flatnonzero(days >= _YEAR)).size:
        # Most episodes ended long ago, so several are drawn for each place.
        seen = _year_round(rng, history, 6 * open_places.size)
        recent = np.flatnonzero(seen.days < _YEAR)[: open_places.size]
        filled = open_places[: recent.size]
        days[filled], exposed[filled], treated[filled] = (each[recent] for each in seen)
    return _Seen(days, exposed, treated)


def _year_round(rng: np.random.Generator, history: History, size: int) -> _Seen:
    since_start = rng.uniform(0, 10 * _YEAR, size)
    median = rng.choice([30.0, 100.0], size) if history == "mixed_packs" else np.full(size, _MEDIAN)
    sigma = 0.25 if history in ("mixed_packs", "seasonal") else _SIGMA
    days, exposed, _ = _episodes(rng, since_start, median, sigma, _STOPPING, history)
    if history == "short_courses":
        once = rng.random(size) < 0.5
        days[once], exposed[once] = (
            since_start[once],
            (since_start < rng.uniform(5, 14, size))[once],
        )
    return _Seen(days, exposed, since_start)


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
    return _Seen(days, since_start < supplied, since_start)
