"""The shortcuts that only large studies take give what the plain way gives."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from scipy.stats import beta

import bayesepi as be
from bayesepi.arrays import ScaledColumns
from bayesepi.inference.optimise import maximum
from bayesepi.inference.sampling import nuts
from bayesepi.inference.sampling.density import whitened_density
from bayesepi.likelihoods.base import Likelihood
from bayesepi.priors import roles
from bayesepi.priors.terms import coefficient_matrix
from bayesepi.tables.table import COPY_ON_WRITE
from benchmarks import contestants, tables
from tests.accelerate.test_compiled_fits import posterior_of


def test_scaled_columns_stand_for_their_matrix():
    rng = np.random.default_rng(0)
    raw, centres, units = rng.normal(size=(3, 9)), rng.normal(size=3), np.array([1, 2, 0.3])
    whole, places = (raw - centres[:, None]) / units[:, None], rng.integers(9, size=(2, 4))
    uses = [list, len, lambda x: x[1], lambda x: x[:, 2], lambda x: x.take(places, axis=1)]
    uses += [lambda x: units @ x, lambda x: 2 * x, lambda x: x.T]
    for use in [*uses, lambda x: pickle.loads(pickle.dumps(x))]:
        assert_array_equal(use(ScaledColumns(list(raw), centres, units, 9)), use(whole))


def test_later_edits_of_the_table_do_not_reach_the_model():
    data = tables.sets(200)
    models = [be.ConditionalLogit("y ~ x0 + x1", d, strata="set") for d in (data, data.copy())]
    data.loc[:100, "x1"] = 50.0
    edited, kept = (model.fit("laplace", random_seed=1).draws for model in models)
    assert edited.equals(kept)


@pytest.mark.skipif(not COPY_ON_WRITE, reason="Before pandas 3, the table must be copied.")
def test_a_conditional_fit_needs_little_more_memory_than_its_table():
    data = tables.sets(40_000)
    contestants.conditional(data[:1000])
    tracemalloc.start()
    contestants.conditional(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.4 * data.memory_usage().sum()


@pytest.mark.parametrize("separated", [0, 1, 40])
def test_firths_estimate_is_the_same_from_the_quick_start(monkeypatch, separated):
    data = tables.people(8000)
    if separated:
        data["x0"] = 1.0 * (data["y"] * data["y"].cumsum()).between(1, separated)
    quick = contestants.firth(data)["estimates"]
    monkeypatch.setattr(maximum, "_LARGE", np.inf)
    assert_allclose(quick, contestants.firth(data)["estimates"], atol=1e-6)


@pytest.mark.parametrize("level", [0.5, 0.75])
def test_the_quantiles_of_a_long_column_are_numpys(level):
    rng, rows = np.random.default_rng(0), 50_000
    for values in (rng.normal(size=rows), 1.0 * rng.integers(9, size=rows)):
        for weights in (
            np.ones(rows),
            1.0 * (values > -1),
            rng.random(rows),
            rng.pareto(0.5, rows),
        ):
            expected = np.quantile(values, level, weights=weights, method="inverted_cdf")
            assert roles._quantile(values, weights, level) == expected


STEERED = {
    "sets": lambda: be.ConditionalLogit("y ~ x0 + x1 + x2", tables.sets(20_000), strata="set"),
    "whole years": lambda: be.Logistic("y ~ x0 + x1", tables.sets(4000).eval("x0 = x0 // 0.1")),
    "cox": lambda: be.Cox(
        "y ~ x0 + x1 + x2 + x3 + x4 + x_age", tables.flagged_cohort(6000), time="time"
    ),
}


@pytest.mark.parametrize("name", STEERED)
def test_a_steered_density_has_the_exact_value(name):
    posterior = posterior_of(STEERED[name]())
    steered, centre = whitened_density(posterior).steered(), posterior.centre
    for white in 1.5 * np.random.default_rng(1).normal(size=(10, posterior.size)):
        point = centre.point + centre.evaluation.information.unwhiten(white)
        value, force = steered(white)
        assert value == pytest.approx(posterior.evaluate(point).value, abs=1e-7)
        assert_array_equal(force, -white)


def test_columns_stay_double_where_rounding_them_would_show():
    data = tables.sets(20_000)
    plain = be.ConditionalLogit("y ~ x0 + x1", data, strata="set")
    twins = be.ConditionalLogit(
        "y ~ x0 + x1", data.eval("x1 = x0 + 1e-4 * x1"), strata="set", priors="flat"
    )
    assert whitened_density(posterior_of(plain))._lighter() is not None
    assert whitened_density(posterior_of(twins))._lighter() is None


def test_steered_draws_are_the_posteriors_even_where_it_is_skewed(monkeypatch):
    """With 4 events among 20 people and a flat prior, the risk is Beta(4, 16)."""
    monkeypatch.setattr(Likelihood, "worth_compiling", True)
    data = pd.DataFrame({"x": [0] * 60 + [1] * 20, "y": [1, 0] * 30 + [1] * 4 + [0] * 16})
    posterior = posterior_of(be.Logistic("y ~ x", data, priors="flat"))
    sample = nuts.run_nuts(posterior, 10_000, 4, 1, nuts.LONG_STEPS._replace(steered=True), False)
    assert "steered" in sample.settings
    risks = expit(sample.flat @ coefficient_matrix(posterior.prior.terms).sum(axis=0))
    levels = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
    errors = np.sqrt(levels * (1 - levels) / sample.ess.min())
    assert (np.abs(beta.cdf(np.quantile(risks, levels), 4, 16) - levels) < 4 * errors).all()


def test_only_a_large_and_all_but_normal_posterior_is_steered(monkeypatch):
    model = STEERED["sets"]()
    assert not nuts.first_tuning(posterior_of(model)).steered
    monkeypatch.setattr(nuts, "LARGE_WORK", 0)
    tuning = nuts.first_tuning(posterior_of(model))
    assert tuning.asked(300, None).steered
    assert not tuning.asked(None, 0.99).steered
    assert not tuning.second_try().steered
    data = tables.sets(20_000)
    data["x0"] = (1.0 - data["y"]) * (data.index % 997 == 0)
    separated = be.ConditionalLogit("y ~ x0 + x1", data, strata="set")
    student = be.Prior("StudentT", nu=3, mu=0, sigma=1)
    heavy = be.ConditionalLogit("y ~ x1", data, strata="set", priors=student)
    assert not any(nuts.first_tuning(posterior_of(each)).steered for each in (separated, heavy))
