"""What all simulators promise."""

import numpy as np
import pandas as pd
import pytest

import bayesepi as be
from bayesepi import simulation as sim

SMALL = [
    (sim.latent_exposure_study, {"people": 200}),
    (sim.latent_exposure_study, {"people": 200, "matched": True, "confounders": 2}),
    (sim.dispensing_histories, {"users": 50}),
    (sim.incidence_density_study, {"population": 200}),
    (sim.crossover_study, {}),
    (sim.two_period_study, {"censored": 0.5}),
]


@pytest.mark.parametrize(("simulator", "options"), SMALL)
def test_the_seed_decides_the_table(simulator, options):
    first = simulator(**options, random_seed=1)
    pd.testing.assert_frame_equal(first, simulator(**options, random_seed=np.random.default_rng(1)))
    assert not first.equals(simulator(**options, random_seed=2))
    assert {type(value) for value in first.attrs["truth"].values()} == {float}


@pytest.mark.parametrize(
    ("simulator", "options", "message"),
    [
        (sim.latent_exposure_study, {"odds_ratio": -0.3}, "`odds_ratio` must be a number above 0"),
        (sim.latent_exposure_study, {"dispensed": 25}, "between 0 and 1"),
        (sim.latent_exposure_study, {"window": 1}, "`median_gap` must be"),
        (sim.latent_exposure_study, {"set_spread": 1}, "matched=True"),
        (sim.latent_exposure_study, {"distribution": "weibul"}, "Did you mean `weibull`"),
        (sim.dispensing_histories, {"drug": "warfarine"}, "Did you mean `warfarin`"),
        (sim.dispensing_histories, {"start": "01.02.2013"}, "must be dates"),
        (sim.dispensing_histories, {"end": "2012-01-01"}, "must come after"),
        (sim.incidence_density_study, {"cases": 900}, r"only \d+ events"),
        (sim.incidence_density_study, {"scenario": "fixed"}, "`scenario` cannot be"),
        (sim.crossover_study, {"cases": 0}, "`cases` must be"),
        (sim.crossover_study, {"random_seed": 1.5}, "`random_seed` must be"),
        (sim.two_period_study, {"censored": 50}, "from 0 to under 1"),
        (sim.two_period_study, {"scenario": "event_changes_treatment"}, "Set `censored`"),
        (
            sim.two_period_study,
            {"scenario": "event_changes_treatment", "censored": 0.5, "imbalance": 0.2},
            "Remove `imbalance`",
        ),
    ],
)
def test_mistakes_are_explained(simulator, options, message):
    with pytest.raises(be.ModelError, match=message):
        simulator(**options)
