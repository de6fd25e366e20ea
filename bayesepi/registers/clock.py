"""One time axis for all of a builder's columns: days when they are dates, else their own unit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.errors import DataError, ModelError, require_between, require_not_negative
from bayesepi.tables.dates import as_moments, require_date_format

# Registers write "still here" as a day centuries ahead, usually 9999-12-31.
FAR_FUTURE = float(np.datetime64("2200-01-01", "D").astype(int))


class Clock:
    def __init__(self, date_format: str | None) -> None:
        require_date_format(date_format)
        self.date_format = date_format
        self._first_of_kind: dict[bool, str] = {}

    @property
    def dated(self) -> bool:
        return True in self._first_of_kind

    def read(self, values: pd.Series, place: Callable[[int], str] | None = None) -> np.ndarray:
        """A column as numbers on the axis, with NaN for missing."""
        name = str(values.name)
        times, dated = self.measure(values, place)
        if not np.isnan(times).all():
            self.expect(name, dated)
        return times

    def measure(
        self, values: pd.Series, place: Callable[[int], str] | None = None
    ) -> tuple[np.ndarray, bool]:
        """A column as numbers, and whether they are the days of dates."""
        if holds_numbers(values) and self.date_format is None:
            return plain_numbers(values), False
        where = {} if place is None else {"place": place}
        moments = as_moments(values, str(values.name), self.date_format, **where).to_numpy()
        days = moments.astype("datetime64[D]").astype("int64")
        return np.where(np.isnat(moments), np.nan, days), True

    def expect(self, name: str, dated: bool) -> None:
        self._first_of_kind.setdefault(dated, name)
        if len(self._first_of_kind) > 1:
            raise DataError(
                f"`{self._first_of_kind[True]}` is given as dates, but "
                f"`{self._first_of_kind[False]}` as bare numbers. If those stand for dates, say "
                'how with `date_format`: a pattern such as "%Y%m%d", or "stata", "sas", "spss", '
                '"excel" or "r". Otherwise give all times as numbers in one unit.'
            )

    def moment(self, value: Any, option: str) -> float:
        """A single date or time that the user gave as an option."""
        time = float(self.read(pd.Series([value], name=option), lambda _: "the options")[0])
        if np.isnan(time):
            raise ModelError(f"`{option}` must be a date or a time, not {value!r}.")
        return time

    def span(self, value: Any, option: str, zero: bool = True) -> float:
        """A length of time that the user gave as an option."""
        if zero:
            require_not_negative(option, value)
        else:
            require_between(option, value, 0)
        if self.dated and value != int(value):
            raise ModelError(f"`{option}` is in whole days when the times are dates, not {value}.")
        return float(value)

    def write(self, times: np.ndarray) -> np.ndarray:
        """Times on the axis, back in the form that they came in."""
        if not self.dated:
            return times
        return times.astype("datetime64[D]").astype("datetime64[us]")

    def show(self, time: float) -> str:
        return str(np.datetime64(int(time), "D")) if self.dated else f"{time:g}"

    def length(self, span: float) -> str:
        unit = "day" if self.dated else "time unit"
        return f"{span:g} {unit}{'s' * (span != 1)}"


def holds_numbers(values: pd.Series) -> bool:
    kinds = ("integer", "floating", "mixed-integer-float", "integer-na", "decimal")
    return pd.api.types.infer_dtype(values) in kinds


def plain_numbers(values: pd.Series) -> np.ndarray:
    """Times that are numbers, unless they are really dates, whose differences would be wrong."""
    times = values.to_numpy(dtype=float, na_value=np.nan)
    known = times[np.isfinite(times)]
    if len(known) and known.min() >= 1800_01_01 and known.max() <= 9999_12_31:
        month, day = known // 100 % 100, known % 100
        if ((month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)).all():
            raise DataError(
                f"`{values.name}` holds bare numbers that look like dates, such as {known[0]:.0f}. "
                'Set `date_format` to "%Y%m%d".'
            )
    return times
