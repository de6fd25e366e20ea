"""Values and analytic gradients against naive symbolic versions and their automatic gradients."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import bayesepi as be
from tests import naive, studies

SHAPES = [(1, 1), (1, 4), (1, 2), (2, 3), (3, 1), (4, 4), (2, 0), (0, 3), (2, 2), (1, 9)] * 2
DISTRIBUTIONS = ["lognormal", "weibull", "gamma", "exponential"]


def assert_equal_to_naive(model, build, tolerance=1e-9):
    likelihood, to_coef = model._problem.likelihood, model._problem.description.to_coef
    theta = likelihood.start + np.random.default_rng(0).normal(0, 0.2, likelihood.terms)
    ours = likelihood.evaluate(theta)
    value, gradient = naive.value_and_gradient(build, to_coef @ theta)
    assert_allclose(ours.value, value, rtol=tolerance)
    assert_allclose(ours.gradient, gradient @ to_coef, rtol=100 * tolerance, atol=100 * tolerance)
    assert_allclose(
        likelihood.pointwise(theta)[likelihood.pointwise_index].sum(), value, rtol=tolerance
    )


@pytest.mark.parametrize("ties", ["exact", "efron", "breslow"])
@pytest.mark.parametrize("columns", [["x", "z"], ["x"]], ids=["distinct", "collapsed"])
def test_sets(ties, columns):
    data = studies.matched(SHAPES * (1 if "z" in columns else 3))
    model = be.ConditionalLogit(f"case ~ {'+'.join(columns)}", data, strata="set", ties=ties)
    assert_equal_to_naive(
        model, lambda b: naive.conditional(b, data[columns], data.case, data.set, ties)
    )


@pytest.mark.parametrize("columns", [["x", "z"], ["x"]], ids=["distinct", "collapsed"])
def test_logistic(columns):
    data = studies.unmatched().assign(one=1)
    model = be.Logistic(f"case ~ {'+'.join(columns)}", data)
    assert_equal_to_naive(model, lambda b: naive.logistic(b, data[["one", *columns]], data.case))


def test_set_intercepts():
    data = studies.matched([(1, 3)] * 25)
    likelihood = studies.MODELS["set intercepts"]()._problem.likelihood
    x = np.column_stack([likelihood.x.T, np.eye(25)[data.set]])
    theta = np.random.default_rng(0).normal(size=27)
    value, gradient = naive.value_and_gradient(lambda b: naive.logistic(b, x, data.case), theta)
    assert_allclose(likelihood.evaluate(theta).value, value)
    assert_allclose(likelihood.evaluate(theta).gradient, gradient)


@pytest.mark.parametrize("ties", ["exact", "efron", "breslow"])
@pytest.mark.parametrize("strata", [None, "centre"])
@pytest.mark.parametrize("start", [None, "start"])
def test_cox(ties, strata, start):
    data = studies.cohort(28)
    model = be.Cox("event ~ x + z", data, time="time", start=start, strata=strata, ties=ties)
    columns = data.event, data.start * bool(start), data.time, data.centre * bool(strata)
    likelihood = model._problem.likelihood
    theta, to_coef = np.array([0.4, -0.3]), model._problem.description.to_coef
    build = lambda b: naive.cox(b, data[["x", "z"]], *columns, ties)  # noqa: E731
    value, gradient = naive.value_and_gradient(build, to_coef @ theta)
    assert_allclose(likelihood.evaluate(theta).value, value)
    assert_allclose(likelihood.evaluate(theta).gradient, gradient @ to_coef)


def _latent():
    rng = np.random.default_rng(3)
    data = studies.matched([(1, 2), (1, 3), (2, 2), (2, 1), (0, 2)] * 3)
    days = np.where(rng.random(len(data)) < 0.5, rng.integers(0, 250, len(data)), np.nan)
    data = data.assign(
        days=days, pack=np.where(np.isnan(days), np.nan, rng.integers(1, 3, len(data)))
    )
    pack = data.pack.dropna().to_numpy()
    return data, np.ones((len(pack), 1)), np.column_stack([np.ones(len(pack)), pack])


def _formulas(name, plain, covariate):
    names = {"lognormal": ["mu", "log_sigma"], "exponential": ["log_rate"]}
    first, *rest = names.get(name, ["log_shape", "log_rate"])
    return {"prevalent": "pack", first: "pack"}, [covariate, covariate, *[plain] * len(rest)]


@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_waiting_time(name):
    data, *matrices = _latent()
    data, (formulas, designs) = data.dropna(), _formulas(name, *matrices)
    data = data.assign(days=data.days + 0.5)
    model = be.WaitingTime(
        data, date="days", start=0, end=300, distribution=name, formulas=formulas
    )
    build = lambda b: naive.waiting_time(b, name, data.days.to_numpy(), designs, 300)  # noqa: E731
    assert_equal_to_naive(model, build, 1e-8)


@pytest.mark.parametrize("strata", [None, "set"])
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_latent_exposure(name, strata):
    data, *matrices = _latent()
    formulas, designs = _formulas(name, *matrices)
    options = {"distribution": name, "formulas": formulas, "strata": strata}
    model = be.LatentExposure("case ~ z", data, days_since="days", **options)
    w = data[["z"]].to_numpy() if strata else np.column_stack([np.ones(len(data)), data.z])
    arguments = w, data.case, data.days.to_numpy() + 0.5, designs, 365, strata and data.set
    assert_equal_to_naive(model, lambda b: naive.latent_exposure(b, name, *arguments), 1e-8)
