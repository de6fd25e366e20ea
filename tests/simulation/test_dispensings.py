import pandas as pd
import pytest

from bayesepi.simulation import dispensing_histories
from tests.simulation import oracles


def assert_both_waiting_times(table, year, prevalent, gaps):
    dates = table[table["date"].dt.year == year].groupby("person")["date"]
    first = dates.min() - pd.Timestamp(year, 1, 1)
    last = pd.Timestamp(year, 12, 31) - dates.max()
    oracles.assert_waiting_times(first.dt.days, prevalent, gaps)
    oracles.assert_waiting_times(last.dt.days, prevalent, gaps)


@pytest.mark.parametrize(
    ("drug", "users", "prevalent", "duration"),
    [
        ("nsaids", 164_559, 0.269, 120.5),
        ("warfarin", 21_675, 0.792, 91.6),
        ("bendroflumethiazide", 64_668, 0.698, 125.3),
        ("levothyroxine", 28_883, 0.91, 115.2),
    ],
)
def test_defaults_give_the_danish_values(drug, users, prevalent, duration):
    table = dispensing_histories(drug=drug, random_seed=1)
    gaps = oracles.gap_distribution(table.attrs["truth"])
    assert table["person"].nunique() == users
    assert (table["date"].dt.year == 2013).all()
    assert gaps.ppf(0.8) == pytest.approx(duration)
    assert_both_waiting_times(table, 2013, prevalent, gaps)


@pytest.mark.parametrize("distribution", ["lognormal", "weibull"])
def test_the_truth_holds_in_every_year_for_both_packs(distribution):
    table = dispensing_histories(
        users=60_000,
        prevalent=0.6,
        duration=120,
        distribution=distribution,
        large_pack_ratio=2,
        end="2015-12-31",
        random_seed=1,
    )
    for size, dispensings in table.groupby("pack_size"):
        gaps = oracles.gap_distribution(table.attrs["truth"], pack_size=size)
        assert gaps.ppf(0.8) == pytest.approx(1.2 * size)
        for year in (2013, 2015):
            assert_both_waiting_times(dispensings, year, 0.6, gaps)
