"""Times as numbers of days, and the rules for those that are not what they seem.

Every builder and design asks here whether numbers are really dates, whether a date only means
"still going on", and on which day a moment falls.
"""

import zoneinfo

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.errors import DataError, ModelError, warn

#: Registers write "no end yet" as a day far ahead, such as 2099-12-31 or 9999-12-31.
FAR_FUTURE = float(np.datetime64("2099-01-01", "D").astype(int))
_DAYS_TO_9999 = (2_880_000, 2_960_000)  # from any date between 1896 and 2114
_NO_DATE = 9999_99_99


def day_numbers(moments: Array) -> Array:
    """The days since 1970 on which the moments fall, with NaN for missing."""
    days = (moments.view(np.int64) // _ticks_a_day(moments)).astype(float)
    days[np.isnat(moments)] = np.nan
    return days


def _ticks_a_day(moments: Array) -> int:
    return int(np.array(["1970-01-02"], dtype=moments.dtype).view(np.int64)[0])


def is_open_ended(times: Array | float, dated: bool) -> Array:
    """Which times stand for no end at all. `dated` says that they are days since 1970."""
    return np.asarray(times >= (FAR_FUTURE if dated else np.inf))


def warn_of_open_ended_lengths(lengths: Array, name: str) -> None:
    """Subtracting a date from 9999-12-31 leaves a length of about 2.9 million days."""
    if not (lengths > _DAYS_TO_9999[0]).any():
        return
    long = lengths[lengths > 100_000]
    if len(long) < len(lengths) and _DAYS_TO_9999[0] < long.min() <= long.max() < _DAYS_TO_9999[1]:
        warn(
            f"`{name}` is about 8,000 years in {len(long):,} of its rows, as if counted to an "
            "open-ended date such as 9999-12-31. End those rows on the study's last day."
        )


def holds_numbers(values: pd.Series) -> bool:
    kinds = ("integer", "floating", "mixed-integer-float", "integer-na", "decimal")
    return pd.api.types.infer_dtype(values) in kinds


def refuse_dates_as_numbers(times: Array, name: str, remedy: str) -> None:
    """The difference between 20210301 and 20210228 is not 73 days.

    `remedy` may hold `{pattern}`, which becomes the `date_format` that would read them.
    """
    if not (times >= 1_01_1800).any():
        return
    known = times[np.isfinite(times) & (times > 0) & (times != _NO_DATE)]
    known = known[:: 1 + len(known) // 10_000]
    for pattern, fits in _readings(known).items():
        if len(known) and fits.mean() >= 0.9:
            raise DataError(
                f"`{name}` holds bare numbers that look like dates, such as "
                f"{known[fits][0]:.0f}. {remedy.replace('{pattern}', pattern)}"
            )


def _readings(numbers: Array) -> dict[str, Array]:
    """For each way to write a date in digits, which of the numbers could be so written."""

    def valid(year: Array, month: Array, day: Array) -> Array:
        usual = ((year >= 1800) & (year < 2300)) | (year == 2999) | (year == 9999)
        return usual & (month >= 1) & (month <= 12) & (day >= 1) & (day < 32)

    def year_first(digits: Array) -> Array:
        return valid(digits // 10_000, digits // 100 % 100, digits % 100)

    first, second, year = numbers // 10**6, numbers // 10_000 % 100, numbers % 10_000
    if (year == 2000).all():  # round numbers, such as 1,012,000
        year = np.zeros_like(year)
    return {
        "%Y%m%d": year_first(numbers),
        "%Y%m%d%H%M": year_first(numbers // 10**4),
        "%Y%m%d%H%M%S": year_first(numbers // 10**6),
        "%d%m%Y": valid(year, second, first),
        "%m%d%Y": valid(year, first, second),
    }


def require_time_zone(time_zone: object) -> None:
    if time_zone is None:
        return
    try:
        zoneinfo.ZoneInfo(time_zone)  # type: ignore[arg-type]
    except (KeyError, ValueError, TypeError, OSError):
        raise ModelError(
            f'`time_zone` cannot be {time_zone!r}. Give a name such as "Europe/Copenhagen".'
        ) from None


def local_days(moments: pd.Series, name: str, time_zone: str | None, remedy: str) -> Array:
    """The day of each moment, in `time_zone` if one is given. Plain dates are never moved."""
    own_zone = moments.dt.tz
    clock_times = (moments if own_zone is None else moments.dt.tz_localize(None)).to_numpy()
    days = day_numbers(clock_times)
    ticks, a_day = clock_times.view(np.int64), _ticks_a_day(clock_times)
    timed = ticks > days * a_day
    if not timed.any():
        return days
    if time_zone is None:
        # A stray time or two among many plain dates is no pattern.
        if timed.sum() >= min(5, len(timed) / 10):
            _warn_of_midnight_in_utc(ticks[timed] % a_day / (a_day // 24), name, own_zone, remedy)
        return days
    # A date centuries away has no offset to apply.
    moved = ~is_open_ended(days, dated=True) & (days > -100_000)
    zoned = moments[moved] if own_zone is not None else moments[moved].dt.tz_localize("UTC")
    days[moved] = day_numbers(zoned.dt.tz_convert(time_zone).dt.tz_localize(None).to_numpy())
    return days


def _warn_of_midnight_in_utc(hours: Array, name: str, zone: object, remedy: str) -> None:
    """East of Greenwich, midnight stored as UTC is a fixed hour of the evening before."""
    if zone is not None and str(zone) not in ("UTC", "Etc/UTC", "UTC+00:00", "GMT"):
        return
    usual = np.median(hours)
    evening = hours >= (20 if zone is None else 13)
    fixed = ((hours % 1 == 0) | (hours == 18.5)) & (np.abs(hours - usual) <= 1)
    if (evening & fixed).mean() >= 0.9:
        hour = hours[evening & fixed][0]
        warn(
            f"The times in `{name}` fall at a fixed hour, such as {int(hour):02}:"
            f"{int(hour % 1 * 60):02}, which looks like local midnight stored as UTC. Each date "
            f"is then read a day early. {remedy}"
        )
