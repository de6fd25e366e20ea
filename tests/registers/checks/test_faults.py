"""Faults of delivery that would silently give a wrong count, and sound registers that must pass."""

import re

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi.registers.checks import coverage
from bayesepi.registers.search import records
from tests.registers.strategies import slow, to_dates

DAYS = pd.date_range("2012-01-01", "2020-12-31")
SHARE = np.linspace(0, 1, len(DAYS))
SHAPES = {
    "even": np.ones(len(DAYS)),
    "growing": np.exp(5 * SHARE),
    "tapering": 1.001 - SHARE,
    "weekdays": (DAYS.day_of_week < 5) & (DAYS.day_of_year < 357),
    "smooth seasons": (1 + np.cos(DAYS.day_of_year / 58.1)) ** 2,
    "autumns only": DAYS.month.isin([10, 11]),
    "closed in July": DAYS.month != 7,
    "monthly": DAYS.day == 15,
    "every 30 days": np.arange(len(DAYS)) % 30 == 0,
}


def register(rows=6000, shape="even", seed=0, people=400):
    rng, weights = np.random.default_rng(seed), np.asarray(SHAPES[shape], dtype=float)
    dates = DAYS[rng.choice(len(DAYS), rows, p=weights / weights.sum())]
    return pd.DataFrame({"id": rng.integers(0, people, rows), "date": dates, "atc": "B01"})


def measure(source, ids=range(400), index="2019-06-30", window=2000, **options):
    table = pd.DataFrame({"id": ids, "index_date": index})
    return be.measure_exposure(table, source, person="id", window=window, **options)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("rows", [*slow(45, 400), 20_000])
def test_a_clean_register_raises_no_alarm(shape, rows):
    source = register(rows, shape, people=max(400, rows // 10))
    inside = source["date"].between("2014-01-08", "2019-06-29") & (source["id"] < 400)
    found = measure(source, index="2019-06-30", window=1999, lag=1)
    assert found["exposed_count"].sum() == inside.sum()


def test_a_few_people_with_long_treatments_raise_no_alarm():
    starts = np.random.default_rng(1).integers(0, 3000, 8)
    days = (starts[:, None] + np.arange(0, 200)).ravel()
    source = pd.DataFrame({"id": np.repeat(range(8), 200), "date": DAYS[days]})
    assert len(be.build_episodes(source, person="id", duration=1)) == 8


@pytest.mark.parametrize(
    ("rows", "shape", "first", "last", "kept"),
    [
        (500, "even", "2017-01-01", "2017-12-31", 0),
        (6000, "autumns only", "2017-01-01", "2017-12-31", 0),
        (6000, "growing", "2016-01-01", "2017-12-31", 0),
        (6000, "monthly", "2017-03-01", "2017-03-31", 0),
        (6000, "even", "2017-01-01", "2017-12-31", 0.5),
        (6000, "smooth seasons", "2017-10-01", "2018-03-31", 0.2),
        (20_000, "even", "2017-03-10", "2017-03-30", 0),
        (20_000, "even", "2017-01-01", "2020-12-31", 0.1),
    ],
)
def test_a_missing_or_thin_stretch_is_named(rows, shape, first, last, kept):
    source = register(rows, shape)
    lost = source["date"].between(first, last) & (np.arange(rows) % 10 >= 10 * kept)
    with pytest.warns(be.StudyWarning, match=r"rows from .*2017.* for 400 rows") as caught:
        measure(source[~lost])
    assert len(caught) == 1
    named = pd.to_datetime(re.findall(r"\d{4}-\d\d-\d\d", str(caught[0].message)))
    slack = pd.Timedelta(days=62 if shape in ("even", "growing", "monthly") else 335)
    assert (abs(named - pd.to_datetime([first, last])) < slack).all()
    measure(source[~lost], index="2015-12-01", window=1000)


def test_a_hole_is_found_among_times_that_are_numbers():
    source = register()
    source["date"] = 2012 + (source["date"] - DAYS[0]).dt.days / 365.25
    measure(source, index=2019.5, window=5)
    with pytest.warns(be.StudyWarning, match="no rows from 201[67]"):
        measure(source[source["date"] // 1 != 2017], index=2019.5, window=5)


@pytest.mark.parametrize("years", [[2017], [2020], range(2012, 2021)])
@pytest.mark.parametrize("rows", [400, *slow(6000)])
def test_a_period_delivered_twice_is_named(rows, years):
    source = register(rows)
    twice = pd.concat([source, source[source["date"].dt.year.isin(years)]])
    with pytest.warns(be.StudyWarning, match=f"from {years[0]}-0.* to {years[-1]}-1.*twice"):
        measure(twice)


@pytest.mark.parametrize("stray", ["1900-01-01", "1970-01-01", "2031-05-05"])
def test_a_stray_date_is_named_and_hides_no_end(stray):
    source = register()
    source.loc[0, "date"] = pd.Timestamp(stray)
    with pytest.warns(be.StudyWarning) as caught:
        measure(source, index="2021-06-01", window=5000)
    assert stray in str(caught[0].message)
    assert "2020-12-31, but the time searched goes beyond" in str(caught[1].message)


@pytest.mark.parametrize("kind", ["frame", "files"])
@pytest.mark.parametrize("spoil", ["{:d}", "{:d}.0", "000-{:03d}", "000 {:03d}"])
def test_ids_written_otherwise_in_some_years_are_counted(tmp_path, kind, spoil):
    source, ids = register(500), [f"{person:06d}" for person in range(300)]
    spoilt = source["date"].dt.year == 2017
    lost = source[spoilt & (source["id"] < 300)]
    source["id"] = np.where(
        spoilt, source["id"].map(spoil.format), source["id"].map("{:06d}".format)
    )
    if kind != "frame":
        source[spoilt].to_csv(tmp_path / "2017.csv", index=False)
        source[~spoilt].to_parquet(tmp_path / "others.parquet")
    message = f"Another {len(lost)} rows, of {lost['id'].nunique()} people, would match"
    with pytest.warns(be.StudyWarning, match=message):
        table = measure(source if kind == "frame" else tmp_path, ids)
    (found,) = (step["people_found"] for step in table.attrs["attrition"] if "people_found" in step)
    assert found == len(set(ids) & set(source["id"]))


def test_episodes_point_out_ids_that_are_written_in_two_ways():
    source = pd.DataFrame({"id": ["0012", "12", "0013"], "date": 1})
    with pytest.warns(be.StudyWarning, match="1 of the ids.*`0012` and `12`"):
        be.build_episodes(source, person="id", duration=30)


def test_a_case_series_points_out_a_year_without_events():
    events = register(900).assign(id=range(900))
    people = events[["id"]].assign(entry=DAYS[0], exit=DAYS[-1], start=DAYS[99])
    options = {"person": "id", "entry": "entry", "exit": "exit", "windows": {"risk": (0, 30)}}
    be.build_case_series(people, events, people, **options)
    with pytest.warns(be.StudyWarning, match="the year 2017"):
        be.build_case_series(people, events[events["date"].dt.year != 2017], people, **options)


@pytest.mark.parametrize("written", ["-1", "(1)", "1-", "−1,0"])
def test_a_reversal_is_seen_however_it_is_written(written):
    source = dispensed((50, "A", "1"), (50, "A", written)).astype({"packs": str})
    assert measure(source, [1, 2], 60, 60)["exposed"].tolist() == [0, 1]


def dispensed(*rows):
    table = pd.DataFrame(rows, columns=["date", "atc", "packs"]).assign(id=1)
    return pd.concat([table, pd.DataFrame({"id": [2], "date": 50, "atc": "A", "packs": 1})])


@pytest.mark.parametrize(
    ("rows", "left"),
    [
        ([(50, "A", -1), (50, "A", 1)], []),
        ([(50, "A", -1)], []),
        ([(50, "A", 2), (50, "A", -1)], [(50, 1)]),
        ([(20, "A", 1), (50, "A", 1), (53, "A", -1)], [(20, 1)]),
        ([(40, "A", 3), (45, "A", 1), (50, "A", -3)], [(45, 1)]),
        ([(50, "A", 1), (50, "A", 1), (50, "A", -2), (55, "A", 1)], [(55, 1)]),
        ([(58, "A", 1), (65, "A", -1)], []),
        ([(50, "A", 1), (50, "B", -1)], [(50, 1)]),
    ],
)
def test_a_reversal_cancels_its_dispensing_in_every_builder(rows, left):
    source, table = dispensed(*rows), pd.DataFrame({"id": [1, 2], "index_date": 60})
    totals = be.measure_exposure(table, source, person="id", window=60, amount="packs").iloc[0]
    assert totals["exposed_count"] == len(left)
    assert totals["exposed_amount"] == sum(packs for _, packs in left)
    last = be.find_last_dispensing(table, source, person="id").iloc[0]
    expected = [60 - left[-1][0], left[-1][1]] if left else [np.nan, np.nan]
    np.testing.assert_array_equal(last[["days_since", "packs"]].astype(float), expected)
    renamed = source.rename(columns={"packs": "n"})
    episodes = be.build_episodes(renamed, person="id", duration=1, quantity="n").query("id == 1")
    assert episodes["start"].tolist() == [day for day, _ in left]


def test_a_code_for_an_unknown_quantity_cancels_nothing():
    source = dispensed((40, "A", 1), (50, "A", -99))
    assert measure(source, [1], 60, 60)["exposed_count"].tolist() == [2]
    assert measure(source, [1, 2], 60, 60, quantity="packs")["exposed_count"].tolist() == [0, 1]


@pytest.mark.parametrize(
    "builder", [be.measure_exposure, be.find_last_dispensing, be.build_windows]
)
def test_time_after_exit_never_counts_as_unexposed(builder):
    table = pd.DataFrame({"id": [1, 2, 3], "index_date": 60, "exit": [59, 60, None]})
    source, options = dispensed((55, "A", 1)), {"person": "id", "window": 20}
    with pytest.raises(be.DataError, match=r"after the end of observation \(`exit`\) in 1 row"):
        builder(table, source, **options)
    assert set(builder(table, source, missing="drop", **options)["id"]) == {2, 3}
    assert set(builder(table, source, observed_until=60, **options)["id"]) == {1, 2, 3}


def test_the_exit_is_known_by_any_name_after_another_builder():
    cohort = pd.DataFrame({"id": [1, 2], "in": 0, "time": [50, 55], "ill": [1, 0]})
    sets = be.sample_risk_sets(
        cohort, person="id", entry="in", exit="time", event="ill", controls=1
    )
    with pytest.raises(be.DataError, match="`cohort_time`"):
        be.measure_exposure(sets.assign(index_date=53), dispensed(), person="id", window=9)


def test_sizes_are_limited_before_anything_is_made():
    cohort = pd.DataFrame({"id": range(20_000), "entry": 0, "exit": 9, "ill": 1})
    with pytest.raises(be.ModelError, match="`controls` the table could have 400,020,000 rows"):
        be.sample_risk_sets(
            cohort, person="id", entry="entry", exit="exit", event="ill", controls=10**30
        )
    table = to_dates(cohort.rename(columns={"exit": "index_date"}), "index_date")
    for count in (9000, 10**12):
        with pytest.raises(be.ModelError, match="`reference_windows`"):
            be.build_windows(table, register(), person="id", window=1, reference_windows=count)


@pytest.fixture
def large(monkeypatch):
    """A register that counts as large, with a common code and one that began in 2019."""
    monkeypatch.setattr(records, "_LARGE", 0)
    source = register(40_000, people=4000)
    source["atc"] = np.where(source.index % 2, "B01", "C02")
    source.loc[(source.index % 20 == 0) & (source["date"] >= "2019"), "atc"] = "N06"
    return source


@pytest.mark.parametrize("drug", ["B01", "N06"])
def test_a_large_register_delivered_twice_is_named_whatever_the_code(large, drug):
    with pytest.warns(be.StudyWarning, match="from 2017-0.* to 2017-1.*twice"):
        measure(pd.concat([large, large[large["date"].dt.year == 2017]]), drugs=[drug])


def test_a_common_code_spares_a_sound_large_register_the_search_for_repeats(large, monkeypatch):
    wholes = []
    monkeypatch.setattr(coverage.Coverage, "warn_of_repeats", lambda *_: wholes.append(1))
    found = measure(large, drugs=["B01"])
    assert not wholes
    measure(large, drugs=["N06"])
    assert wholes
    monkeypatch.setattr(records, "_LARGE", len(large))
    usual = measure(large, drugs=["B01"])
    assert found.equals(usual)
    assert found.attrs == usual.attrs


def test_the_attrition_says_whose_reversals_were_cancelled():
    dates = ["2019-01-10", "2019-03-01", "2019-03-01"]
    source = pd.DataFrame({"id": [1, 1, 1, 2, 2, 2], "date": dates * 2, "packs": [1, 1, -1] * 2})
    steps = [s for s in measure(source, ids=[1]).attrs["attrition"] if "dispensings" in s["table"]]
    counts = {step["step"].split(" (")[0]: step["rows"] for step in steps if "rows" in step}
    assert counts == {"In the register": 6, "Of the table's people": 3, "Without reversals": 1}
