"""Dispensing histories of a population whose use of a drug is steady."""

import datetime
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logit

from bayesepi.errors import ModelError, require_between, require_choice, require_count
from bayesepi.progress import shows_waits
from bayesepi.seeds import Seed, generator
from bayesepi.simulation.simulators.common import coin, log_of, with_truth
from bayesepi.simulation.simulators.gaps import (
    GapDistribution,
    Gaps,
    LogNormalGaps,
    choose_gaps,
    draw_waiting_times,
)

_YEAR = 365
_PACK = 100  # Tablets in the small pack; the large one holds twice as many.


class _Drug(NamedTuple):
    users: int
    prevalent: float
    duration: float


# Reverse waiting times in 2013: Støvring, Pottegård & Hallas (2017).
_DANISH = {
    "nsaids": _Drug(164_559, 0.269, 120.5),
    "warfarin": _Drug(21_675, 0.792, 91.6),
    "bendroflumethiazide": _Drug(64_668, 0.698, 125.3),
    "levothyroxine": _Drug(28_883, 0.91, 115.2),
}


@shows_waits
def dispensing_histories(
    *,
    drug: Literal["warfarin", "nsaids", "bendroflumethiazide", "levothyroxine"] = "warfarin",
    users: int | None = None,
    prevalent: float | None = None,
    duration: float | None = None,
    log_sigma: float = -0.35,
    distribution: GapDistribution = "lognormal",
    large_pack_ratio: float | None = None,
    start: str | datetime.date = "2013-01-01",
    end: str | datetime.date = "2013-12-31",
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate every dispensing from `start` to `end`, for `WaitingTime`.

    People start at a steady rate, and after each dispensing either stop for good or come back
    after a gap. So the truth holds for any 365-day window, ordinary or reverse.

    Parameters
    ----------
    drug : {"warfarin", "nsaids", "bendroflumethiazide", "levothyroxine"}, default "warfarin"
        Whose Danish values of 2013 fill in `users`, `prevalent` and `duration`.
    users : int, optional
        The number of people in the table.
    prevalent : float, optional
        The share of a year's users who are in continuing treatment at its edge.
    duration : float, optional
        The 80th percentile of the days between dispensings.
    log_sigma : float, default -0.35
        The spread of log-normal gaps. Weibull gaps get the same relative spread.
    distribution : {"lognormal", "weibull"}, default "lognormal"
        The distribution of the gaps.
    large_pack_ratio : float, optional
        Adds `pack_size`. Half the people get 100 tablets, to which `duration` applies, and half
        get 200, which last this many times as long.
    start, end : date, default the year 2013
        The first and last day of the table.
    random_seed : int, optional
        The same seed gives the same table.

    Returns
    -------
    DataFrame
        A row for each dispensing, with `person` and `date`.
    """
    require_choice("drug", drug, _DANISH)
    prevalent = _DANISH[drug].prevalent if prevalent is None else prevalent
    duration = _DANISH[drug].duration if duration is None else duration
    require_between("prevalent", prevalent, 0, 1)
    require_between("duration", duration, 1, 10 * _YEAR)
    first_day, days = _span(start, end)
    if users is None:
        users = round(_DANISH[drug].users * (prevalent + (1 - prevalent) * days / _YEAR))
    require_count("users", users)
    log_stretch = 0.0 if large_pack_ratio is None else log_of("large_pack_ratio", large_pack_ratio)

    rng = generator(random_seed)
    gaps = choose_gaps(distribution, log_sigma)
    small_scale = duration / gaps.unit_quantile(0.8)
    large = coin(rng, np.full(users, 0.5))
    person, day = _histories(rng, gaps, small_scale * np.exp(log_stretch * large), prevalent, days)
    table = pd.DataFrame({"person": person + 1, "date": first_day + pd.to_timedelta(day, "D")})
    effects = {}
    if large_pack_ratio is not None:
        table["pack_size"] = _PACK * (1 + large[person])
        effects["pack_size"] = log_stretch / _PACK
    durations = gaps.truth(small_scale / np.exp(log_stretch), effects)
    return with_truth(table, {"prevalent.Intercept": logit(prevalent), **durations})


def _span(start: str | datetime.date, end: str | datetime.date) -> tuple[pd.Timestamp, int]:
    try:
        first, last = (datetime.datetime.fromisoformat(str(day)).date() for day in (start, end))
    except ValueError:
        raise ModelError(
            f'`start` and `end` must be dates such as "2013-01-01", not {start!r} and {end!r}.'
        ) from None
    if last <= first:
        raise ModelError(f"`end` ({last}) must come after `start` ({first}).")
    return pd.Timestamp(first), (last - first).days + 1


def _histories(
    rng: np.random.Generator, gaps: Gaps, scale: np.ndarray, prevalent: float, days: int
) -> tuple[np.ndarray, np.ndarray]:
    """The person and the day of each dispensing, in order."""
    # For each dispensing a day, a window holds `returns * mean_within` continuing users and
    # `(1 - returns) * window` starters. A year's odds of the two fix the odds of returning.
    return_odds = prevalent / (1 - prevalent) * _YEAR / gaps.mean_within(_YEAR, scale)
    continuing_odds = return_odds * gaps.mean_within(days, scale) / days
    continuing = coin(rng, continuing_odds / (1 + continuing_odds)) == 1
    time = rng.uniform(0, days, len(scale))
    time[continuing] = draw_waiting_times(rng, gaps, scale[continuing], days)

    person, people, times = np.arange(len(scale)), [], []
    while person.size:
        people.append(person)
        times.append(time)
        time = time + gaps.draw(rng, scale[person])
        returns = coin(rng, return_odds[person] / (1 + return_odds[person])) == 1
        seen = returns & (time < days)
        person, time = person[seen], time[seen]
    person = np.concatenate(people)
    order = np.argsort(person, kind="stable")
    return person[order], np.concatenate(times)[order].astype(np.int64)


Leaving = Literal["nobody", "turnover", "closed_cohort", "on_one_day"]


def histories_with_exits(leaving: Leaving, random_seed: Seed = None) -> pd.DataFrame:
    """The dispensings of 2013 and each person's `exit`, which has nothing to do with treatment.

    Episodes start evenly over the fifteen years before, and a tenth of dispensings are the last.
    With "turnover" people leave at 0.3 a year from their own start, so that new users replace
    them. In a "closed_cohort" everybody leaves at that rate from New Year, and "on_one_day" a
    third leave at the end of September.
    """
    rng, gaps, size, median = generator(random_seed), LogNormalGaps(0.5), 40_000, 60.0
    time, stay = rng.uniform(-15 * _YEAR, _YEAR, size), rng.exponential(_YEAR / 0.3, size)
    exits = {
        "nobody": np.full(size, np.inf),
        "turnover": time + stay,
        "closed_cohort": stay,
        "on_one_day": np.where(rng.random(size) < 1 / 3, 272.5, np.inf),
    }[leaving]
    person, parts = np.arange(size), []
    stopped = np.zeros(size, dtype=bool)
    while person.size:
        seen = time < np.minimum(exits[person], _YEAR)
        person, time = person[seen], time[seen]
        parts.append(pd.DataFrame({"person": person, "day": np.floor(time)})[time >= 0])
        returns = rng.random(person.size) >= 0.1
        stopped[person[~returns & (time >= 0)]] = True
        person, time = person[returns], time[returns]
        time = time + gaps.draw(rng, np.full(person.size, median))
    table, first = pd.concat(parts, ignore_index=True), pd.Timestamp("2013-01-01")
    last_days = np.floor(np.where(exits < _YEAR, exits, np.nan))[table["person"]]
    table["date"] = first + pd.to_timedelta(table.pop("day"), "D")
    table["exit"] = first + pd.to_timedelta(last_days, "D")
    truth = {
        "duration_p80": np.log(median * gaps.unit_quantile(0.8)),
        "number_stopping": np.log((stopped & (exits >= _YEAR)).sum()),
    }
    return with_truth(table, truth)
