"""Simulation-based calibration: a draw from the prior ranks uniformly among its posterior's draws.

The recorded properties fill the table in docs/validation.md.
"""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayesepi as be
from tests.simulation.calibration_models import TRUE, WRONG

SIMULATIONS = 100
FALSE_ALARM = 0.001  # For each likelihood, over all its terms.

# Draws from the prior's tails give data that rightly raise warnings. A fallback is still an error.
pytestmark = pytest.mark.filterwarnings("ignore::bayesepi.StudyWarning")


def rank_scores(case):
    """The normal score of each true value's rank: standard normal if the posterior is right."""
    rng = np.random.default_rng(1)
    priors = {term: be.Prior("Normal", mu=mu, sigma=sd) for term, (mu, sd) in case.prior.items()}
    if "tau" in priors:
        priors["tau"] = be.Prior("HalfNormal", sigma=case.prior["tau"][1])
    ranks = []
    for seed in range(SIMULATIONS):
        truth = pd.Series({term: rng.normal(*normal) for term, normal in case.prior.items()})
        truth = truth.mask(truth.index == "tau", truth.abs())
        model = case.model(truth, rng, priors)
        fit = model.fit(draws=400, chains=1, random_seed=seed, fallback=False, progress=False)
        draws = fit.draws[truth.index].iloc[::4]  # Nearly independent.
        ranks.append(((draws < truth).sum() + rng.random(len(truth))) / (len(draws) + 1))
    return pd.DataFrame(ranks).apply(stats.norm.ppf)


def p_value(scores):
    """Of the worst term's shift, spread or shape, with Bonferroni's correction."""
    count, tests = len(scores), []
    for _, z in scores.items():
        below = stats.chi2.cdf((z**2).sum(), count)
        tests += [
            2 * stats.norm.sf(abs(z.mean()) * count**0.5),
            2 * min(below, stats.chi2.sf((z**2).sum(), count)),
            stats.kstest(z, "norm").pvalue,
        ]
    return min(1.0, min(tests) * len(tests))


def check(name, case, record_property):
    scores = rank_scores(case)
    found = {
        "likelihood": name,
        "wrong": name in WRONG,
        "simulations": len(scores),
        "shift": scores.mean().abs().max(),
        "least_spread": scores.std().min(),
        "most_spread": scores.std().max(),
        "p_value": p_value(scores),
    }
    record_property("calibration", json.dumps(found))
    return found["p_value"]


@pytest.mark.slow
@pytest.mark.parametrize("name", TRUE)
def test_nuts_is_calibrated(name, record_property):
    assert check(name, TRUE[name], record_property) > FALSE_ALARM


@pytest.mark.slow
@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_likelihood_is_caught(name, record_property):
    assert check(name, WRONG[name], record_property) < FALSE_ALARM


def test_the_check_passes_normal_scores_and_fails_shifted_or_stretched_ones():
    scores = pd.DataFrame(np.random.default_rng(1).normal(size=(SIMULATIONS, 2)))
    assert p_value(scores) > FALSE_ALARM
    for wrong in (scores + 0.7, scores * 1.6, scores / 1.6):
        assert p_value(wrong) < FALSE_ALARM
