"""Small random registers, with times as whole days that the tests also write as dates."""

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

ZERO = pd.Timestamp("2020-01-01")
CODES = ["B01AA03", "B01AF01", "b01aa04 ", "M01AE01"]
PEOPLE = 4


def quick(examples):
    return settings(
        max_examples=examples,
        deadline=None,
        derandomize=True,
        suppress_health_check=[HealthCheck.too_slow],
    )


# Random small registers set off every warning; each has a test of its own.
ignore_warnings = pytest.mark.filterwarnings("ignore::bayesepi.StudyWarning")


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def to_dates(table, *columns):
    dates = {name: ZERO + pd.to_timedelta(table[name], unit="D") for name in columns}
    return table.assign(**dates)


def to_days(dates):
    return ((dates - ZERO).dt.days).tolist()


@st.composite
def registers(draw):
    """Everybody is in it, so that the ids overlap, if only with a record long after any window."""
    record = st.tuples(
        st.integers(0, PEOPLE - 1), st.integers(0, 30), st.sampled_from(CODES), st.integers(1, 3)
    )
    rows = draw(st.lists(record, min_size=10, max_size=40))
    rows += [(person, 99, CODES[0], 1) for person in range(PEOPLE)]
    return pd.DataFrame(rows, columns=["id", "date", "atc", "packs"])


@st.composite
def index_tables(draw):
    row = st.tuples(st.integers(0, PEOPLE), st.integers(5, 30), st.integers(-20, 10))
    rows = [(0, 31, -99), *draw(st.lists(row, max_size=8, unique_by=lambda row: row[:2]))]
    return pd.DataFrame(rows, columns=["id", "index_date", "observed_from"])


def records_between(register, person, first_day, last_day, prefix="B01AA"):
    return [
        record
        for record in register.itertuples()
        if record.id == person
        and first_day <= record.date <= last_day
        and record.atc.upper().startswith(prefix)
    ]


def as_source(table, on_disk, factory, name="register.parquet"):
    if not on_disk:
        return table
    table.to_parquet(factory.getbasetemp() / name)
    return factory.getbasetemp() / name


def assert_counts_never_rise(table):
    steps = pd.DataFrame(table.attrs["attrition"])
    for _, counts in steps.drop(columns="step").groupby("table"):
        for name in counts.columns.drop("table"):
            assert counts[name].dropna().is_monotonic_decreasing
    assert steps["rows"].iloc[-1] == len(table)
