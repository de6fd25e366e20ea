import numpy as np
import pytest
from scipy.special import expit

from bayesepi.simulation import crossover_study, two_period_study
from tests.simulation import oracles


def test_controls_show_the_trend_and_cases_the_trend_times_the_effect():
    study = crossover_study(cases=20_000, controls=20_000, reference_windows=2, random_seed=1)
    assert study["current"].tolist() == [1, 0, 0] * 40_000
    for case, ratio in [(0, 1.5), (1, 3)]:
        exposed = study.loc[study["case"] == case, "exposed"].to_numpy().reshape(-1, 3, 1)
        coef, se = oracles.conditional_logit(exposed)
        oracles.assert_within_error(coef, np.log(ratio), se)


@pytest.mark.parametrize("shape", [1, 2])
@pytest.mark.parametrize("scenario", ["standard", "deaths", "separate_effects", "interaction"])
def test_events_occur_at_the_stated_rates(scenario, shape):
    study = two_period_study(
        people=40_000,
        scenario=scenario,
        hazard_ratio=2,
        hidden_ratio=5,
        period_ratio=0.7,
        baseline_shape=shape,
        censored=0.3,
        random_seed=1,
    )
    rate = 2.0 ** study["on_treatment"] * 5.0 ** study["hidden"]
    rate *= np.where(study["period"] == "study", 0.7, 1) * np.exp(-study.get("prior_treatment", 0))
    rate *= np.exp(study["on_treatment"] * study["hidden"] * (scenario == "interaction"))
    study["expected"] = rate * study["time"] ** shape
    cells = study.groupby(["period", "treated", "hidden"])[["event", "expected"]].sum()
    oracles.assert_within_error(cells["event"], cells["expected"], np.sqrt(cells["expected"]))


@pytest.mark.parametrize("hidden", [-10, 0, 10])
@pytest.mark.parametrize("censored", [0.1, 0.5, 0.9])
def test_each_period_is_censored_as_asked(censored, hidden):
    study = two_period_study(
        people=20_000, hidden_ratio=np.exp(hidden), censored=censored, random_seed=1
    )
    for _, period in study.groupby("period"):
        oracles.assert_share(1 - period["event"], censored)


def test_the_hidden_factor_is_commoner_among_the_treated():
    study = two_period_study(people=20_000, random_seed=1)
    assert study["event"].all()
    assert (study.groupby("person")[["treated", "hidden"]].nunique() == 1).all(axis=None)
    assert study["on_treatment"].equals(study["treated"] * (study["period"] == "study"))
    for treated, group in study[study["period"] == "prior"].groupby("treated"):
        oracles.assert_share(group["hidden"], 0.3 + 0.4 * treated)


def test_people_at_high_risk_die_between_the_periods():
    study = two_period_study(people=20_000, scenario="deaths", random_seed=1)
    for hidden, group in study.groupby("hidden"):
        oracles.assert_share(group.groupby("person").size() == 1, [0.1, 0.5][hidden])


def test_a_prior_event_can_keep_people_from_treatment():
    study = two_period_study(
        people=20_000, scenario="event_changes_treatment", censored=0.5, random_seed=1
    )
    for (hidden, event), group in study[study["period"] == "prior"].groupby(["hidden", "event"]):
        oracles.assert_share(group["treated"], expit(hidden - event))
