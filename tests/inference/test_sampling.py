import itertools
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from scipy.special import expit

import bayesepi as be
from bayesepi.inference.diagnostics import checks
from bayesepi.inference.sampling import laplace, nutpie_sampler, nuts
from tests.studies import MODELS, discordant_sets, fitted

LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])


def assert_uniform(ranks, fit):
    """Exact ranks of the draws are uniform, within four Monte Carlo errors."""
    error = np.sqrt(LEVELS * (1 - LEVELS) / fit.summary()["ess"].min())
    assert (np.abs((np.asarray(ranks)[:, None] < LEVELS).mean(axis=0) - LEVELS) < 4 * error).all()


def pairs(b, c, m=1, **options):
    return be.ConditionalLogit("case ~ x", discordant_sets(b, c, m), strata="set", **options)


@pytest.mark.parametrize("method", ["nuts", "laplace"])
@pytest.mark.parametrize(("b", "c", "m"), [(15, 6, 1), (7, 0, 4)])
def test_the_exact_beta_posterior(b, c, m, method):
    fit = pairs(b, c, m, priors="jeffreys").fit(method, random_seed=1, fallback=False)
    assert fit.method == method
    assert_uniform(stats.beta(b + 0.5, c + 0.5).cdf(expit(fit.draws["x"] - np.log(m))), fit)
    assert fit.summary().loc["x", "firth"] == pytest.approx(m * (b + 0.5) / (c + 0.5))


@pytest.mark.parametrize(
    ("prior", "peer"),
    [
        (("HalfNormal", {"sigma": 1}), stats.halfnorm()),
        (("Uniform", {"lower": -1, "upper": 1}), stats.uniform(-1, 2)),
        (("Laplace", {"mu": 0, "b": 0.3}), stats.laplace(0, 0.3)),
    ],
)
def test_bounded_and_kinked_priors_against_quadrature(prior, peer):
    fit = pairs(9, 6, priors=be.Prior(prior[0], **prior[1])).fit(
        draws=500, random_seed=1, fallback=False
    )
    grid = np.linspace(-4, 4, 40_001)
    density = expit(grid) ** 9 * expit(-grid) ** 6 * peer.pdf(grid)
    cumulative = integrate.cumulative_trapezoid(density, grid, initial=0)
    assert_uniform(np.interp(fit.draws["x"], grid, cumulative / cumulative[-1]), fit)
    assert fit.mode["x"] == pytest.approx(grid[density.argmax()], abs=1e-3)


@pytest.mark.parametrize(
    "name", ["conditional", "logistic", "set intercepts", "time control", "cox", "pairwise"]
)
def test_the_mode_under_jeffreys_is_firths_estimate(name):
    model = MODELS[name](priors="jeffreys")
    posterior = model._problem.posterior(model._prior)
    posterior._hint = posterior.likelihood.start  # So that the search does not begin at the answer.
    theta = posterior.theta(posterior.mode.point)[0][: len(model.terms)]
    assert_allclose(
        model._problem.description.to_coef @ theta, model.fit_mle(firth=True).coef, atol=1e-6
    )
    assert_allclose(model.fit("map").draws.iloc[0], model.fit_mle(firth=True).coef, atol=1e-6)


def test_a_seed_reproduces_a_fit_on_any_number_of_threads(monkeypatch):
    first = pairs(15, 6).fit(draws=400)
    monkeypatch.setattr(nuts, "WORK_FOR_THREADS", 0)
    assert pairs(15, 6).fit(draws=400, random_seed=first.random_seed) == first
    assert pairs(15, 6).fit(draws=400, random_seed=first.random_seed + 1) != first


def test_progress_goes_to_standard_error_and_only_when_wanted(capfd):
    pairs(15, 6).fit(draws=400, random_seed=1)
    assert capfd.readouterr() == ("", "")
    pairs(15, 6).fit(draws=400, random_seed=1, progress=True)
    out, err = capfd.readouterr()
    assert (out, "Sampling" in err) == ("", True)


@pytest.fixture
def broken_nuts(monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("no luck")

    monkeypatch.setattr(nutpie_sampler, "sample", fail)


@pytest.mark.usefixtures("broken_nuts")
def test_a_fallback_shows_everywhere(tmp_path):
    with pytest.warns(be.FallbackWarning, match="no luck"):
        fit = pairs(15, 6).fit(random_seed=1)
    assert fit.method == "laplace"
    assert fit.checks["status"].tolist()[:4] == ["not assessed", "passed", "not assessed", "passed"]
    loaded = be.load(fit.save(tmp_path / "fit.nc"))
    shown = [fit, loaded, fit.summary(), fit.prior_sensitivity(), fit.contrast({"x": 1})]
    texts = [
        *map(repr, shown),
        fit._repr_html_(),
        fit.report(tmp_path / "r.html").read_text("utf-8"),
    ]
    texts += [fit.plot_forest().get_supxlabel(), fit.idata.attrs["fallback"]]
    assert all("Fell back" in text for text in texts)
    with pytest.raises(be.ModelError, match=r"no luck.*fallback=False"):
        pairs(15, 6).fit(fallback=False)


@pytest.mark.usefixtures("broken_nuts")
def test_invalid_laplace_draws_leave_only_the_mode(monkeypatch, tmp_path):
    real = checks.smooth_weights
    monkeypatch.setattr(laplace.checks, "smooth_weights", lambda w: (real(w)[0], 1.2))
    with pytest.warns(be.FallbackWarning, match="mode alone"):
        fit = pairs(15, 6, priors="jeffreys").fit(random_seed=1)
    monkeypatch.setattr(laplace.checks, "smooth_weights", real)
    row = fit.summary().loc["x"]
    assert (fit.method, fit.checks.loc["Pareto k", "status"]) == ("map", "failed")
    assert row["median"] == pytest.approx(15.5 / 6.5)
    assert row[["lower", "upper", "prob_above_1", "r_hat", "ess"]].isna().all()
    with pytest.raises(be.ModelError, match="only the mode"):
        fit.loo()
    assert "no interval" in be.load(fit.save(tmp_path / "fit.nc")).report(
        tmp_path / "r.html"
    ).read_text("utf-8")


def test_failed_checks_get_one_more_careful_try(monkeypatch):
    tunings, real = [], nuts.run_nuts
    monkeypatch.setattr(nuts, "run_nuts", lambda *a: tunings.append(a[4]) or real(*a))
    with pytest.warns(be.FallbackWarning, match="second try.*Raise `draws`"):
        assert pairs(15, 6).fit(draws=20, chains=2, random_seed=1).method != "nuts"
    assert [tuning.target_accept == 0.99 for tuning in tunings] == [False, True]


def test_checks_fail_on_bad_chains():
    draws = np.random.default_rng(0).normal(size=(4, 500, 1))
    calm = np.zeros((4, 500), dtype=bool)

    def statuses(values, diverging):
        found = checks.chain_checks(
            ["x"], checks.r_hat(values), checks.effective_size(values), len(values), diverging
        )
        return [check.status for check in found[:3]]

    assert statuses(draws, calm) == ["passed"] * 3
    assert statuses(draws + np.arange(4)[:, None, None], ~calm) == ["failed"] * 3
    assert statuses(draws[:1], calm[:1])[0] == "not assessed"


def test_smoothed_weights_point_the_right_way():
    x = np.random.default_rng(0).normal(size=20_000)
    weights, k = checks.smooth_weights(0.5 * x)
    assert (weights @ x, k < 0.5) == (pytest.approx(0.5, abs=0.03), True)
    assert checks.smooth_weights(x**2)[1] > 0.7


def test_models_and_fits_can_be_sent_to_other_processes():
    fit = fitted("clustered cox")
    assert pickle.loads(pickle.dumps(fit)) == fit


def test_maximum_likelihood_never_imports_pymc():
    code = (
        "import sys, bayesepi as be; assert 'pandas' not in sys.modules\n"
        "from bayesepi.catalogue import model_folder\n"
        "data = be.read_table(model_folder('conditional-logit') / 'data.csv')\n"
        "model = be.ConditionalLogit('case ~ des', data, strata='set', "
        "priors=be.Prior.from_ratio(1, 9))\nprint(model, model.fit_mle(firth=True))\n"
        "sys.exit(any(name in sys.modules for name in ('pymc', 'pytensor', 'arviz', 'nutpie')))"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


@pytest.mark.parametrize("seed", range(1, 5))
@pytest.mark.parametrize("formula", ["case ~ x", "case ~ x + z"])
def test_laplace_draws_do_not_pass_with_a_tail_missing(formula, seed):
    data = pd.concat([discordant_sets(2, 0), discordant_sets(15, 6)], keys=["x", "z"])
    part = data.index.get_level_values(0)
    data = data.assign(
        z=data.x * (part == "z"), x=data.x * (part == "x"), set=data.set.astype(str) + part
    )
    cauchy = be.Prior("Cauchy", alpha=0, beta=2.5)
    model = be.ConditionalLogit(formula, data.reset_index(), strata="set", priors=cauchy)
    with pytest.raises(be.ModelError, match=r"long tail|bell shape"):
        model.fit("laplace", random_seed=seed, fallback=False)


def test_the_limit_on_pareto_k_falls_with_fewer_draws():
    assert [checks.pareto_k_limit(draws) for draws in (100, 100_000)] == [0.5, 0.7]
    assert [checks.pareto_check(0.68, n).status for n in (1000, 8000)] == ["failed", "passed"]


@pytest.mark.parametrize("calls", [60, 500])
def test_an_error_in_the_middle_of_a_chain_reaches_the_fallback(monkeypatch, calls):
    real = nutpie_sampler.sample

    def faulty(log_density, *rest, **settings):
        count = itertools.count()
        return real(lambda x: log_density(x) if next(count) < calls else 1 / 0, *rest, **settings)

    monkeypatch.setattr(nutpie_sampler, "sample", faulty)
    with pytest.warns(be.FallbackWarning, match="stopped with an error"):
        assert pairs(15, 6).fit(random_seed=1).method == "laplace"


def test_target_accept_and_tune_reach_the_sampler():
    fits = [pairs(15, 6).fit(random_seed=1, target_accept=each, tune=333) for each in (0.7, 0.99)]
    long, short = (fit.idata["sample_stats"]["step_size"].mean() for fit in fits)
    assert short < 0.7 * long
    assert "333 of warm-up with target_accept=0.99" in repr(fits[1]).replace("\n  ", " ")
    advice = checks.chain_checks(["x"], np.ones(1), np.ones(1), 4, np.ones(1), 0.97)[2].sentence
    assert "target_accept=0.99 and tune=" in advice
    for wrong in ({"target_accept": 95}, {"tune": 0}, {"tune": 100, "method": "laplace"}):
        with pytest.raises(be.ModelError, match=next(iter(wrong))):
            pairs(15, 6).fit(**wrong)
