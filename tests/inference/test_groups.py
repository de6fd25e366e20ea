"""The posterior of group terms against a hand-written PyMC model, and against simulation."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import bayesepi as be
from bayesepi.analysis.curves import profile_curve
from bayesepi.inference.sampling.nuts import GROUP_STEPS, run_nuts
from bayesepi.pymc_compat import pm, pytensor
from bayesepi.results.result import estimates_of
from tests.inference.test_pymc_model import INTERPRETED
from tests.likelihoods.test_derivatives import slopes
from tests.studies import several_sites

pytestmark = pytest.mark.filterwarnings("ignore:The groups behind:bayesepi.StudyWarning")
PRIORS = {
    "Intercept": be.Prior("Normal", mu=0, sigma=2),
    "x": be.Prior("Normal", mu=0, sigma=1),
    "sd(site)": be.Prior("HalfNormal", sigma=1),
    "sd(z | ward)": be.Prior("HalfNormal", sigma=0.3),
}


def two_terms(sites, rows):
    data = several_sites(sites, rows, sd=0.8).assign(
        ward=lambda d: d.index % 4, z=lambda d: 3 * d.z
    )
    return data, be.Logistic("case ~ x + (1 | site) + (0 + z | ward)", data, priors=PRIORS)


def hand_written(data):
    with pm.Model() as model:
        intercept, x = pm.Normal("intercept", 0, 2), pm.Normal("x", 0, 1)
        ward_sd, site_sd = pm.HalfNormal("ward_sd", 0.3), pm.HalfNormal("site_sd", 1)
        ward = pm.Normal("ward", 0, ward_sd, shape=4)[data.ward.to_numpy()]
        site = pm.Normal("site", 0, site_sd, shape=data.site.nunique())[data.site.to_numpy()]
        eta = intercept + x * data.x.to_numpy() + site + ward * data.z.to_numpy()
        pm.Bernoulli("case", logit_p=eta, observed=data.case.to_numpy())
    return model


def compiled(model, *outputs):
    outputs = model.replace_rvs_by_values(list(outputs))
    return pytensor.function(model.value_vars, [model.logp(), *outputs], mode=INTERPRETED)


def log_volume(function, point):
    return np.linalg.slogdet(slopes(function, point))[1]


@pytest.mark.parametrize("dense", [True, False])
def test_every_form_has_the_density_of_a_hand_written_model(dense, monkeypatch):
    if not dense:  # The same code as for thousands of groups, at a size that can be differenced.
        for module in ("curvature", "variables"):
            monkeypatch.setattr(f"bayesepi.inference.groups.{module}.MOST_DENSE", 5)
    data, model = two_terms(6, 30)
    posterior, description = model._problem.posterior(model._prior), model._problem.description
    plain = compiled(hand_written(data))
    graph = model.pymc_model
    own = compiled(graph, graph["coef"], graph["effect(z | ward)"], graph["effect(site)"])

    def plain_density(values):
        return plain(*values[:4], values[4:8], values[8:])[0]

    def unbounded(coef, *effects):
        return np.concatenate([coef[:2], np.log(coef[2:]), *effects])

    def from_ours(point):
        theta = posterior.theta(point)[0]
        return unbounded(
            description.to_coef @ theta[:4], theta[4:8] / description.terms[2].unit, theta[8:]
        )

    def from_pymc(point):
        return unbounded(*own(*point[:4], point[4:8], point[8:])[1:])

    gaps = []
    for point in np.random.default_rng(0).normal(size=(3, posterior.size)):
        found = posterior.evaluate(point)
        assert_allclose(
            found.gradient, slopes(lambda p: posterior.evaluate(p).value, point), atol=1e-5
        )
        gaps.append(found.value - plain_density(from_ours(point)) - log_volume(from_ours, point))
        expected = plain_density(from_pymc(point)) + log_volume(from_pymc, point)
        assert own(*point[:4], point[4:8], point[8:])[0] == pytest.approx(expected, abs=1e-5)
    assert np.ptp(gaps) < 1e-5


@pytest.mark.slow
def test_the_draws_agree_with_pymc():
    data, model = two_terms(8, 150)
    with hand_written(data):
        theirs = pm.sample(
            2000, chains=2, cores=1, target_accept=0.95, random_seed=1, progressbar=False
        )
    names = ["intercept", "x", "ward_sd", "site_sd"]
    theirs = pd.DataFrame({name: theirs.posterior[name].to_numpy().ravel() for name in names})
    for sampler in ("auto", "pymc"):
        fit = model.fit(sampler=sampler, random_seed=1)
        assert "second try" not in str(fit)
        gap = fit.draws.quantile([0.25, 0.5, 0.75]).to_numpy() - theirs.quantile([0.25, 0.5, 0.75])
        assert (gap.abs() < 0.25 * theirs.std()).all(axis=None)
        assert len(fit.group_effects()) == 12


@pytest.mark.slow
@pytest.mark.parametrize("design", ["logistic", "cox"])
def test_calibration(design):
    """With parameters drawn from the prior, their ranks among the draws are uniform."""
    ranks, priors = [], {name: PRIORS[name] for name in ("x", "sd(site)")}
    for seed in range(100):
        rng = np.random.default_rng([1, seed])
        intercept, effect, sd = rng.normal(0, 0.5), rng.normal(), abs(rng.normal())
        site, x, own = np.arange(120) % 6, rng.random(120) < 0.5, rng.normal(0, sd, 6)
        eta = intercept + effect * x + own[site]
        data = pd.DataFrame({"site": site, "x": x, "time": rng.exponential(np.exp(-eta))})
        if design == "cox":
            model = be.Cox("y ~ x + (1 | site)", data.assign(y=1), time="time", priors=priors)
        else:
            chosen = priors | {"Intercept": be.Prior("Normal", mu=0, sigma=0.5)}
            model = be.Logistic(
                "y ~ x + (1 | site)", data.assign(y=rng.random(120) < expit(eta)), priors=chosen
            )
        posterior = model._problem.posterior(model._prior)
        draws = run_nuts(posterior, 200, 1, seed, GROUP_STEPS, False).flat[:, -8:-5]
        ranks.append((draws < [effect, sd, own[0]]).mean(axis=0))
    assert stats.kstest(np.array(ranks), "uniform").pvalue.min() > 0.003


@pytest.mark.slow
@pytest.mark.parametrize("sd", [0, 2])
@pytest.mark.parametrize(("sites", "rows"), [(5, 20), (5, 1000), (2000, 12)])
def test_no_divergences_with_few_or_many_groups(sites, rows, sd):
    data = several_sites(sites, rows, sd=sd)
    fit = be.Logistic("case ~ x + (1 | site)", data).fit(random_seed=1, fallback=False)
    assert "second try" not in str(fit)
    assert not fit.idata["sample_stats"]["diverging"].any()


def test_cost_follows_the_rows_and_not_the_groups():
    few, many = (
        be.Logistic("case ~ x + z + (1 | site)", several_sites(sites, 8000 // sites))
        for sites in (5, 2000)
    )
    assert few._problem.likelihood.work == many._problem.likelihood.work


def test_a_likelihood_curve_is_traced_beside_a_separated_term():
    """The separated rows drop out of the likelihood, so the curve is that of the others."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.integers(2, size=120), "g": np.arange(120) % 6})
    data["y"] = 1 * (rng.random(120) < 0.2 + 0.3 * data.x + 0.08 * data.g)
    data["s"] = data.y * (data.index % 11 == 0)
    with pytest.warns(be.SeparationWarning):
        separated = be.Logistic("y ~ x + s + (1 | g)", data).fit_mle()
    others = be.Logistic("y ~ x + (1 | g)", data[data.s == 0]).fit_mle()
    ours, expected = (profile_curve(estimates_of(each), "x") for each in (separated, others))
    assert_allclose(ours.points, expected.points, atol=1e-3)
    assert_allclose(ours.heights, expected.heights, atol=0.01)


@pytest.mark.parametrize("groups", ["", " + (x || g)"])
@pytest.mark.parametrize("design", [be.Logistic, partial(be.Cox, time="t")])
def test_other_terms_have_the_profile_limits_of_the_rows_that_are_not_separated(design, groups):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.integers(2, size=400), "g": np.arange(400) % 8})
    data = data.assign(t=rng.random(400), y=1 * (rng.random(400) < 0.2 + 0.2 * data.x))
    data["s"] = (1 - data.y) * (data.index % 13 == 0)
    with pytest.warns(be.SeparationWarning):
        separated = design(f"y ~ x + s{groups}", data).fit_mle()
    expected = design(f"y ~ x{groups}", data[data.s == 0]).fit_mle().interval("profile")
    assert_allclose(separated.interval("profile").drop("s"), expected, atol=1e-4)


def test_a_profile_leaves_an_sd_of_zero_where_a_larger_one_fits_better():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.integers(2, size=120), "g": np.arange(120) % 6})
    data["y"] = 1 * (rng.random(120) < 0.2 + 0.3 * data.x + 0.08 * data.g)
    data = data[data.y * (data.index % 11 == 0) == 0]
    result = be.Logistic("y ~ x + (1 | g)", data).fit_mle()
    assert result.coef["sd(g)"] == 0
    curve = profile_curve(estimates_of(result), "x")
    held = be.Logistic("y ~ 1 + (1 | g)", data.assign(o=curve.points[-3] * data.x), offset="o")
    held = held.fit_mle()
    assert held.coef["sd(g)"] > 0.2
    assert curve.heights[-3] == pytest.approx(held.log_likelihood - result.log_likelihood, abs=1e-4)
