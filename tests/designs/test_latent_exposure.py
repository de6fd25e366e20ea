import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bayesepi as be
from tests.studies import fitted, latent

DATA = latent()


def model(data=DATA, formula="case ~ 1", **options):
    return be.LatentExposure(formula, data, days_since="days_since", **options)


@pytest.mark.parametrize("matched", [False, True])
def test_it_recovers_every_parameter(matched):
    data = latent(60_000, matched=matched, confounders=2, duration_covariates=1)
    truth = pd.Series(data.attrs["truth"])
    confounders = [name for name in truth.index if name in data]
    formulas = {"mu": next(name[3:] for name in truth.index if name[3:] in data)}
    result = model(
        data,
        f"case ~ {' + '.join(confounders)}",
        formulas=formulas,
        strata="set" if matched else None,
    ).fit_mle()
    assert len(truth) >= 7
    assert (np.abs(result.coef[truth.index] - truth) < 4 * result.se[truth.index]).all()


@pytest.mark.parametrize("name", ["latent", "matched latent"])
def test_probabilities_of_exposure_are_calibrated(name):
    data, chance = latent(matched="matched" in name), fitted(name).probability_exposed()
    assert (chance[data.days_since.isna()] == 0).all()
    for _, rows in data.groupby(["case", data.days_since > 90]):
        own = chance[rows.index]
        # Twice the binomial SE covers the uncertainty of the parameters as well.
        assert abs(rows.exposed.sum() - own.sum()) < 4 * 2 * np.sqrt(own @ (1 - own))


@pytest.mark.parametrize("strata", [None, "set"])
def test_the_comparison_equals_the_analyses_done_by_hand(strata):
    data = latent(matched=True)
    table = model(data, strata=strata).compare_methods()
    waits = data.assign(t=data.days_since + 0.5)
    gaps = (
        be.WaitingTime(waits[waits.case == 0].dropna(), date="t", start=0, end=365).fit_mle().coef
    )
    chance = stats.lognorm.sf(waits.t, np.exp(gaps.iloc[2]), scale=np.exp(gaps.iloc[1]))

    def by_hand(exposure):
        rows = data.assign(x=exposure).dropna(subset="x")
        design = be.ConditionalLogit if strata else be.Logistic
        return design("case ~ x", rows, strata=strata).fit_mle().coef["x"]

    expected = [np.nan_to_num(chance), data.days_since < 30, data.days_since < 90]
    assert list(table.index) == ["joint", "two_step", "window_30", "window_90"]
    assert_allclose(table["coef"][1:], [by_hand(exposure) for exposure in expected], rtol=1e-6)
    dropped = model(data, strata=strata).compare_methods(windows=[30], drop_older=True)
    assert dropped.loc["window_30", "coef"] == pytest.approx(
        by_hand((1.0 * expected[1]).mask(data.days_since >= 30))
    )


def test_days_beyond_the_window_are_no_dispensing_and_are_counted():
    old = DATA.days_since.isna() & (DATA.index % 10 == 0)
    study = model(DATA.assign(days_since=DATA.days_since.mask(old, 365 + DATA.index % 20)))
    assert_allclose(study.fit_mle().coef, model().fit_mle().coef)
    assert study.attrition.iloc[-1][["rows", "recoded"]].tolist() == [len(DATA), old.sum()]


def test_a_duration_covariate_is_needed_only_for_users():
    data = DATA.assign(pack=(DATA.index % 2 + 0 * DATA.days_since))
    assert model(data, formulas={"mu": "pack"}).attrition["rows"].tolist() == [len(data)]
    data.loc[data.days_since.first_valid_index(), "pack"] = np.nan
    with pytest.raises(be.DataError, match=r"`pack` \(1\)"):
        model(data, formulas={"mu": "pack"})


def test_a_window_longer_than_the_one_searched_is_refused():
    data = DATA.copy()
    data.attrs["windows"] = {"days_since": 365}
    with pytest.raises(be.ModelError, match="searched only 365"):
        model(data, window=730)


@pytest.mark.parametrize(
    ("days", "options", "message"),
    [
        (DATA.days_since.fillna(-1), {}, "negative"),
        (DATA.days_since.fillna(0), {}, "Zero means a dispensing on the index date"),
        (DATA.days_since / 365, {}, "looks like years"),
        (DATA.days_since, {"window": 1}, "window looks like years"),
        (DATA.days_since.mask(DATA.case == 1), {}, "No case has a dispensing"),
        (DATA.days_since + 400, {}, "No one has a dispensing"),
        (np.nan, {}, "No one has a dispensing"),
        (DATA.days_since, {"window": 0}, "`window`"),
        (DATA.days_since, {"formula": "case ~ days_since"}, "neither can be a covariate"),
    ],
)
def test_bad_input(days, options, message):
    with pytest.raises((be.DataError, be.ModelError), match=message):
        model(DATA.assign(days_since=days), **options)


@pytest.mark.slow
@pytest.mark.parametrize("matched", [False, True])
def test_long_gaps_leave_no_bias(matched):
    options = {"median_gap": 365 / 6, "log_sigma": np.log(0.78), "matched": matched}
    results = [
        model(latent(39_600, seed, **options), strata="set" if matched else None).fit_mle()
        for seed in range(200)
    ]
    error = np.array([result.coef["exposure"] for result in results]) - np.log(3)
    covered = np.abs(error) < 1.96 * np.array([result.se["exposure"] for result in results])
    print(f"bias {100 * error.mean() / np.log(3):.2f}%, coverage {covered.mean():.1%}")
    assert all(result.converged for result in results)
    assert abs(error.mean()) < 0.01 * np.log(3)
    assert stats.binomtest(int(covered.sum()), 200, 0.95).pvalue > 0.01
