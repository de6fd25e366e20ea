import math
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesepi as be
from bayesepi.errors import warn
from bayesepi.simulation import estimate_power, run_study
from bayesepi.simulation.running import performance
from tests.simulation.toy import assert_near, normal_sample, result, sample_mean


def run(methods, simulator=normal_sample, **options):
    options = {"term": "x", "replicates": 10, "workers": 1, "random_seed": 1} | options
    return run_study(simulator, methods, **options)


def test_measures_equal_their_exact_values():
    def shifted_and_overconfident(data):
        return result(data["y"].mean() + 0.1, 0.1)

    table = run({"right": sample_mean, "wrong": shifted_and_overconfident}, replicates=1000)
    right, wrong = table.iloc[0], table.iloc[1]
    for column, value in {"bias": 0, "mean_se_over_sd": 1, "coverage_pct": 95, "rmse": 0.2}.items():
        assert_near(right, column, value)
    covered = np.diff(stats.norm(0.1, 0.2).cdf([-0.196, 0.196]))[0]
    assert_near(wrong, "relative_bias_pct", 20)
    assert_near(wrong, "mean_se_over_sd", 0.5)
    assert_near(wrong, "coverage_pct", 100 * covered)
    assert_near(wrong, "rmse", math.hypot(0.1, 0.2))


def test_monte_carlo_errors_equal_the_spread_of_repeated_studies():
    rng = np.random.default_rng(1)
    studies = []
    for _ in range(300):
        coef, se = 1 + rng.standard_t(10, 400) / 5, rng.uniform(0.1, 0.3, 400)
        fits = pd.DataFrame(
            {"truth": 1.0, "coef": coef, "se": se, "lower": coef - 2 * se, "upper": coef + 2 * se}
        )
        studies.append(performance.accuracy(fits) | performance.medians(fits))
    table = pd.DataFrame(studies)
    for column in table.columns[::2]:
        # The SD of 300 values is itself known to 4%.
        assert table[f"{column}_mcse"].mean() == pytest.approx(table[column].std(), rel=0.16)


def test_power_and_width_equal_those_of_the_z_test():
    settings = {"size": [16, 64], "mean": 0.3}
    table = estimate_power(
        normal_sample, sample_mean, term="x", settings=settings, workers=1, random_seed=1
    )
    for _, row in table.iterrows():
        shift = 0.3 * row["size"] ** 0.5
        assert_near(row, "power_pct", 100 * stats.norm.sf([1.96 - shift, 1.96 + shift]).sum())
        assert row["interval_width"] == pytest.approx(2 * 1.959964 / row["size"] ** 0.5)
        assert row["upper_over_lower"] == pytest.approx(math.exp(row["interval_width"]))


def scripted():
    """A method that fails in each way once, and then gives 0.6 and 0.8."""
    outcomes = iter(
        [None, result(9, 1, False), result(np.nan, np.nan), result(np.inf, np.inf, False)]
        + [result(coef, 0.1) for coef in (0.6, 0.8)]
    )

    def method(data):
        outcome = next(outcomes)
        if outcome is None:
            raise be.DataError("No exposed case.")
        if np.isinf(outcome.coef["x"]):
            warn("`x` is infinite.", be.SeparationWarning)
        return outcome

    return method


def test_failed_and_infinite_fits_are_counted_and_announced():
    with pytest.warns(be.StudyWarning, match="6 fits, 3 failed and 1 were infinite.*No exposed"):
        table = run({"m": scripted()}, replicates=6)
    row = table.iloc[0]
    assert row[["replicates", "failed", "infinite", "warned"]].tolist() == [6, 3, 1, 1]
    assert row[["bias", "coverage_pct"]].tolist() == pytest.approx([0.2, 50])
    assert table.attrs["warnings"] == {"`x` is infinite.": 1}


def test_failed_and_infinite_fits_count_against_power():
    with pytest.warns(be.StudyWarning):
        table = estimate_power(normal_sample, scripted(), term="x", replicates=6, workers=1)
    assert table["power_pct"].item() == pytest.approx(100 / 3)


def test_a_method_that_never_works_is_an_error():
    def misspelt(data):
        raise be.ModelError("No column `exposd`.")

    with pytest.raises(be.ModelError, match=r"Every fit failed.*exposd"):
        run({"m": misspelt})


def test_a_fault_in_a_method_is_not_counted_as_a_failed_fit():
    with pytest.raises(KeyError):
        run({"m": lambda data: data["absent"]})


def test_a_posterior_is_judged_by_its_median_and_quantiles():
    def skewed(data):
        return SimpleNamespace(draws=pd.DataFrame({"x": np.linspace(0, 1, 1001) ** 2}))

    row = estimate_power(normal_sample, skewed, term="x", replicates=2, workers=1).iloc[0]
    assert row["bias"] == pytest.approx(0.25 - 0.5)
    assert row["interval_width"] == pytest.approx(0.975**2 - 0.025**2)


def test_a_table_of_methods_gives_a_row_for_each_name():
    def both(data):
        return pd.DataFrame({"coef": [0.5, 0.7, 9], "se": 0.1}, index=["a", "b", "c"])

    table = run({("b", "a"): both}).set_index("method")
    assert table["bias"].to_dict() == pytest.approx({"b": 0.2, "a": 0})


def test_methods_get_a_seed_and_their_own_copy_of_the_table():
    def noisy(data, random_seed):
        data["y"] = np.random.default_rng(random_seed).normal()
        return sample_mean(data)

    table = run({"noisy": noisy, "mean": sample_mean})
    pd.testing.assert_frame_equal(table, run({"noisy": noisy, "mean": sample_mean}))
    assert table["bias"][1] == run({"mean": sample_mean})["bias"][0]


def test_a_setting_gives_the_same_numbers_alone_as_among_others():
    grid = run({"m": sample_mean}, settings={"size": np.array([5, 9]), "mean": [0.0, 1.0]})
    alone = run({"m": sample_mean}, settings=[{"mean": 1.0, "size": 9}])
    assert grid["bias"].nunique() == 4
    assert grid["bias"][3] == alone["bias"][0]
    assert np.isnan(grid["relative_bias_pct"][0])


def test_an_unseeded_run_reports_the_seed_that_repeats_it():
    first = run({"m": sample_mean}, random_seed=None)
    again = run({"m": sample_mean}, random_seed=first.attrs["random_seed"])
    pd.testing.assert_frame_equal(first, again)


def test_a_setting_named_like_a_result_keeps_its_own_column():
    def simulator(bias, random_seed):
        return normal_sample(random_seed=random_seed)

    assert run({"m": sample_mean}, simulator, settings={"bias": 7})["setting.bias"].item() == 7


def test_progress_goes_to_standard_error(capsys):
    run({"m": sample_mean}, progress=True)
    captured = capsys.readouterr()
    assert "100%" in captured.err
    assert captured.out == ""


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"settings": {"sise": [5]}}, "Did you mean `size`"),
        ({"settings": {"size": []}}, "nothing to run"),
        ({"settings": {"size": [5, 5]}}, "same setting twice"),
        ({"settings": [100, 200]}, "must name the arguments"),
        ({"settings": {"random_seed": 1}}, "its own seed"),
        ({"term": "z"}, "no truth for `z`"),
        ({"replicates": 0}, "`replicates` must be"),
        ({"random_seed": -1}, "`random_seed` must be"),
        ({"scheduler": "anywhere"}, "`workers` and `scheduler` each say where"),
        ({"workers": None, "executor": 2}, "must be a `concurrent.futures` executor"),
        ({"simulator": lambda: None}, "`random_seed`, by name"),
        ({"simulator": normal_sample(random_seed=1)}, "the function itself"),
        ({"simulator": lambda random_seed: pd.DataFrame()}, "true log ratios attached"),
        ({"methods": sample_mean}, "takes a dict"),
        ({"methods": {"m": sample_mean, ("m", "n"): sample_mean}}, "same name"),
        ({"methods": {"m": lambda data: data}}, "returned a DataFrame"),
    ],
)
def test_mistakes_are_explained(options, message):
    with pytest.raises(be.ModelError, match=message):
        run(**{"methods": {"m": sample_mean}} | options)
