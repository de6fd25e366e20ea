import numpy as np
import pytest

from bayesepi.simulation import latent_exposure_study
from tests.simulation import oracles


@pytest.mark.parametrize("distribution", ["lognormal", "weibull"])
def test_days_and_exposure_follow_the_model(distribution):
    study = latent_exposure_study(
        people=200_000,
        median_gap=90,
        prevalent=0.4,
        distribution=distribution,
        duration_covariates=1,
        random_seed=1,
    )
    oracles.assert_share(study["days_since"].notna(), 0.25)
    assert study["duration_1"].isna().equals(study["days_since"].isna())
    assert study.loc[study["days_since"].isna(), "exposed"].sum() == 0
    for value, users in study.groupby("duration_1"):
        gaps = oracles.gap_distribution(study.attrs["truth"], duration_1=value)
        oracles.assert_waiting_times(users["days_since"], 0.4, gaps)
        oracles.assert_share(users["exposed"], 0.4 + 0.6 * gaps.sf(np.arange(365) + 0.5).mean())


def test_weibull_gaps_have_the_mean_and_variance_of_the_log_normal():
    lognormal, weibull = (
        oracles.gap_distribution(latent_exposure_study(people=9, distribution=name).attrs["truth"])
        for name in ("lognormal", "weibull")
    )
    assert lognormal.median() == pytest.approx(365 / 8)
    assert weibull.stats() == pytest.approx(lognormal.stats())


def test_the_outcome_is_logistic_in_the_hidden_exposure():
    study = latent_exposure_study(controls_per_case=10, confounders=2, random_seed=1)
    truth = study.attrs["truth"]
    oracles.assert_share(study["case"], 1 / 11)
    coef, se = oracles.logistic(study["case"], study[["exposed", "confounder_1", "confounder_2"]])
    terms = ["Intercept", "exposure", "confounder_1", "confounder_2"]
    oracles.assert_within_error(coef, [truth[term] for term in terms], se)
    assert study[["exposed", "confounder_2"]].corr().iloc[0, 1] > 0.05


@pytest.mark.parametrize("odds_ratio", [3, 0.5])
def test_matched_sets_are_risk_sets(odds_ratio):
    study = latent_exposure_study(
        people=60_002,
        controls_per_case=3,
        matched=True,
        odds_ratio=odds_ratio,
        confounders=2,
        whole_days=True,
        random_seed=1,
    )
    truth = study.attrs["truth"]
    assert study["case"].tolist() == [1, 0, 0, 0] * 15_000
    x = study[["exposed", "confounder_1", "confounder_2"]].to_numpy().reshape(-1, 4, 3)
    coef, se = oracles.conditional_logit(x)
    effects = [np.log(odds_ratio), truth["confounder_1"], truth["confounder_2"]]
    oracles.assert_within_error(coef, effects, se)
    assert np.corrcoef(x[:, 1, 0], x[:, 2, 0])[0, 1] > 0.1  # Sets differ in their use.
    days = study.loc[study["case"] == 0, "days_since"].dropna()
    assert (days % 1 == 0).all()
    oracles.assert_waiting_times(days, 0.8, oracles.gap_distribution(truth))
