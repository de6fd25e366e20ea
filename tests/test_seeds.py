import pytest

import bayesepi as be
from tests.studies import MODELS, dispensings

WINDOW = {"date": "date", "person": "person", "start": "2013-01-01", "end": "2013-12-31"}
CALLS = {
    "fit": lambda seed: MODELS["conditional"]().fit(random_seed=seed),
    "prior check": lambda seed: MODELS["conditional"]().prior_predictive_check(random_seed=seed),
    "bootstrap": lambda seed: MODELS["perr"]().bootstrap(20, random_seed=seed),
    "index dates": lambda seed: be.WaitingTime(
        dispensings(), **WINDOW, index_dates=2, random_seed=seed
    ),
    "simulator": lambda seed: be.simulation.crossover_study(random_seed=seed),
    "runner": lambda seed: be.simulation.run_published("latent-exposure", random_seed=seed),
}


@pytest.mark.parametrize("seed", [-1, 1.5, "1", True])
@pytest.mark.parametrize("call", CALLS)
def test_a_bad_seed_is_refused_alike_everywhere(call, seed):
    with pytest.raises(be.ModelError, match="`random_seed` must be a whole number"):
        CALLS[call](seed)
