import datetime as dt

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayesepi import DataError, ModelError
from bayesepi.tables.dates import as_dates


def read(values, date_format=None):
    dates = as_dates(pd.Series(values), "when", date_format)
    return [str(day) for day in dates.to_numpy().astype("datetime64[D]")]


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.dates(dt.date(1000, 1, 1), dt.date(9999, 12, 31)), max_size=6))
def test_the_usual_spellings_come_back_as_the_dates_they_were_written_from(days):
    days = [*days, dt.date(2020, 3, 25)]
    for pattern in (
        *("%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%d%b%Y"),
        *("%d-%b-%Y", "%d %B %Y", "%B %d, %Y", "%Y-%m-%dT23:59:59+01:00", "%d%b%Y:00:00:00"),
        *("%m/%d/%Y 12:00:00 AM", "%m/%d/%Y 11:30 PM", " %Y-%m-%d 00:00:00.000 "),
    ):
        assert read([day.strftime(pattern) for day in days]) == [str(day) for day in days]


def test_one_value_settles_the_order_of_the_whole_column():
    assert read(["04.05.2020", "25.03.2020"]) == ["2020-05-04", "2020-03-25"]
    assert read(["04/05/2020", "03/25/2020"]) == ["2020-04-05", "2020-03-25"]
    assert read(["01.01.2020"]) == ["2020-01-01"]


@pytest.mark.parametrize(
    ("value", "date_format"),
    [
        ("01.03.2020", "day-first"),
        ("03/01/2020", "month-first"),
        ("03/01/20", "%m/%d/%y"),
        (21975, "stata"),
        ("21975", "sas"),
        (43891.0, "excel"),
        (18322, "r"),
        (13802400000, "spss"),
        (20200301, "%Y%m%d"),
        (20200301.0, "%Y%m%d"),
        (1032020, "%d%m%Y"),
        ("2020-03-01", "%d.%m.%Y"),
    ],
)
def test_a_stated_format_is_followed(value, date_format):
    assert read([value], date_format) == ["2020-03-01"]


@pytest.mark.parametrize(
    ("values", "date_format", "message"),
    [
        (["04.05.2020", "01.02.2020"], None, "day or the month comes first.*date_format"),
        (["25/03/2020", "03/25/2020"], None, "row 2.*month first"),
        (["2020-03-25", "2020-03-26", "04.05.2020"], None, "row 3.*one format"),
        ([dt.date(2020, 4, 5), "25/03/2020"], None, "one format"),
        (["2020-03-25", "soon"], None, "`soon` in row 2, which is not a date"),
        (["2021-02-29"], None, "no day 29 in month 2"),
        ([21975], None, "bare number"),
        (["20200301"], None, "bare number"),
        (["25/03/20"], None, "two digits"),
        (["25/03/66"], "%d/%m/%y", "would be in 2066"),
        (["25.03.2020"], "month-first", "no day 3 in month 25"),
        (["25.03.2020"], "%m/%d/%Y", "not a date of the form"),
        ([20200301, 2020111], "%Y%m%d", "row 2"),
        ([20200301], "stata", "no date when counted from 1960"),
    ],
)
def test_doubtful_dates_are_refused(values, date_format, message):
    with pytest.raises(DataError, match=f"`when`.*{message}"):
        read(values, date_format)


def test_an_unknown_format_is_refused():
    with pytest.raises(ModelError, match="day-first"):
        read(["2020-03-01"], "dd/mm/yyyy")


def test_missing_stays_missing_and_the_open_end_survives():
    assert read(["9999-12-31", None, "", "NA"]) == ["9999-12-31", "NaT", "NaT", "NaT"]
    assert read([dt.date(9999, 12, 31), None]) == ["9999-12-31", "NaT"]
    assert read([np.nan, np.nan]) == ["NaT", "NaT"]


def test_timestamps_give_their_local_day_and_keep_their_index():
    stamps = pd.Series(pd.to_datetime(["1960-03-01 00:30"]), index=[7]).dt.tz_localize("Etc/GMT-2")
    assert as_dates(stamps, "when").to_dict() == {7: pd.Timestamp("1960-03-01")}
