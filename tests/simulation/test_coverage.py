"""A likelihood that uses a person twice is not a true one, so its posterior is judged by coverage.

The recorded properties fill the table in docs/validation.md.
"""

import json
from functools import partial

import pytest

import bayesepi as be
from bayesepi import simulation as sim
from tests.simulation.toy import assert_near

pytestmark = pytest.mark.slow

# A strong, balanced hidden factor ties a person's two times together. With no effect of treatment
# the marginal ratio, which these designs estimate, is exactly 1.
FRAIL = partial(
    sim.two_period_study, people=400, hazard_ratio=1, hidden_ratio=20, imbalance=0, censored=0.1
)
HISTORIES = partial(sim.dispensing_histories, users=1_000, start="2012-01-01")


def posterior(model, random_seed):
    return model.fit(draws=600, chains=1, random_seed=random_seed, fallback=False, progress=False)


def clustered_cox(data, random_seed, cluster="person"):
    model = be.Cox("event ~ treated", data, time="time", strata="period", cluster=cluster)
    return posterior(model, random_seed)


def prior_event_rate_ratio(data, random_seed):
    columns = {"person": "person", "time": "time", "period": "period"}
    model = be.PriorEventRateRatio(
        "event ~ treated", data, **columns, reference={"period": "prior"}
    )
    return posterior(model, random_seed)


def random_index_dates(data, random_seed):
    window = {"start": "2013-01-01", "end": "2013-12-31", "reverse": True}
    model = be.WaitingTime(
        data, date="date", person="person", **window, index_dates=5, random_seed=random_seed
    )
    return posterior(model, random_seed)


ADJUSTED = {
    "Cox, clustered by person": (FRAIL, clustered_cox, "treated"),
    "Prior event rate ratio": (FRAIL, prior_event_rate_ratio, "treated"),
    "Waiting time, 5 random index dates": (HISTORIES, random_index_dates, "prevalent.Intercept"),
}


def study(name, simulator, method, term, record_property):
    options = {"term": term, "replicates": 400, "workers": 1, "random_seed": 1}
    row = sim.run_study(simulator, {name: method}, **options).iloc[0]
    record_property("coverage", json.dumps({**row.to_dict(), "wrong": name not in ADJUSTED}))
    return row


@pytest.mark.parametrize("name", ADJUSTED)
def test_an_adjusted_posterior_covers_the_truth(name, record_property):
    row = study(name, *ADJUSTED[name], record_property)
    assert_near(row, "coverage_pct", 95)
    assert_near(row, "mean_se_over_sd", 1)


def test_an_unadjusted_posterior_is_caught(record_property):
    method = partial(clustered_cox, cluster=None)
    row = study("Cox, ignoring the clusters", FRAIL, method, "treated", record_property)
    with pytest.raises(AssertionError):
        assert_near(row, "mean_se_over_sd", 1)
