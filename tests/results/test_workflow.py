"""Prior sensitivity, LOO and the other questions, against quadrature and real refits."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import expit

import bayesepi as be
from bayesepi.errors import quiet_dependencies
from tests.studies import MODELS, discordant_sets, fitted, latent, matched, unmatched

GRID = np.linspace(-6, 60, 66_001)


def pairs(b, c, **options):
    return be.ConditionalLogit("case ~ x", discordant_sets(b, c), strata="set", **options)


def exact_cdf(b, c, log_prior):
    log_density = b * np.log(expit(GRID)) + c * np.log(expit(-GRID)) + log_prior
    cumulative = np.exp(log_density - log_density.max()).cumsum()
    return cumulative / cumulative[-1]


@pytest.mark.parametrize(("b", "c"), [(40, 12), (6, 0)])
def test_the_panel_equals_the_exact_posteriors(b, c):
    table = pairs(b, c).fit(random_seed=1).prior_sensitivity().xs("x", level="term")
    sds = {"sceptical": np.log(2) / 1.96, "default": 2, "wide": 10}
    priors = {label: stats.norm.logpdf(GRID, 0, sd) for label, sd in sds.items()}
    priors["jeffreys"] = np.log(expit(GRID) * expit(-GRID)) / 2
    levels = np.array([0.5, 0.025, 0.975])
    for label, log_prior in priors.items():
        ranks = np.interp(
            np.log(table.loc[label].iloc[:3].astype(float)), GRID, exact_cdf(b, c, log_prior)
        )
        assert (np.abs(ranks - levels) < 4 * np.sqrt(levels * (1 - levels) / 600)).all(), label
    assert table.loc["wide", "how"] == ("reweighted" if c else "refitted (NUTS)")
    assert table.loc["sceptical", "how"].startswith("refitted")
    assert table.loc["maximum likelihood", "median"] == pytest.approx(b / c if c else np.inf)


def test_reweighting_agrees_with_a_refit():
    prior = {"x": be.Prior.from_ratio(0.7, 6)}
    row = fitted("conditional").prior_sensitivity({"mine": prior}).loc["mine"].iloc[0]
    refit = MODELS["conditional"](priors=prior).fit(random_seed=2)
    assert row["how"] == "reweighted"
    gaps = np.log(row.iloc[:3].astype(float) / refit.summary().loc["x"].iloc[:3])
    # A 2.5% quantile from 2,000 effective draws has an error of 0.06 SD, and here are two.
    assert (gaps.abs() < 4 * 0.085 * refit.draws["x"].std()).all()


def test_a_term_is_not_taken_for_the_label_of_a_prior():
    with pytest.raises(be.ModelError, match="`x` is a term, but here a key is the label"):
        fitted("conditional").prior_sensitivity({"x": be.Prior.from_ratio(1, 4)})


def test_draws_are_never_reweighted_beyond_their_support():
    fit = pairs(12, 10, priors=be.Prior("Uniform", lower=0, upper=9)).fit("laplace", random_seed=1)
    row = fit.prior_sensitivity([None]).loc["default"].iloc[0]
    assert row["how"].startswith("refitted")
    assert row["lower"] < 1


@pytest.mark.parametrize(("b", "c"), [(30, 12), (400, 100)])
def test_the_tipping_point_is_where_the_exact_interval_touches_one(b, c):
    def below_one(sd):
        return np.interp(-0.0005, GRID, exact_cdf(b, c, stats.norm.logpdf(GRID, 0, sd))) - 0.025

    found = pairs(b, c).fit("laplace", random_seed=1).tipping_point()["prior_sigma"].item()
    assert found == pytest.approx(optimize.brentq(below_one, 0.005, 5), rel=0.15)


def test_there_is_no_tipping_point_for_a_null_result():
    assert "includes 1 even under a wide prior" in repr(
        pairs(12, 10).fit("laplace", random_seed=1).tipping_point()
    )


@pytest.mark.parametrize(
    ("model", "reason", "diagnosis"),
    [
        (lambda: pairs(200, 100, priors="flat"), "agree on every term", "the data dominate"),
        (lambda: pairs(6, 0), "separated", "prior and data may conflict"),
        (lambda: pairs(9, 1, priors="jeffreys"), "sparse", None),
        (
            lambda: pairs(40, 10, priors=be.Prior("Normal", sigma=0.2)),
            "the prior carries",
            "prior and data may conflict",
        ),
    ],
)
def test_disagreement_has_its_reason(model, reason, diagnosis):
    fit = model().fit("laplace", random_seed=1)
    assert reason in " ".join(fit.compare_with_mle().notes)
    assert diagnosis in (None, fit.power_scaling()["diagnosis"].item())


def test_questions_of_the_posterior():
    fit = fitted("conditional")
    assert fit.probability_above(1.5, "x") == (fit.draws["x"] > np.log(1.5)).mean()
    assert_allclose(fit.probability_above(), fit.summary()["prob_above_1"])
    dose = be.ConditionalLogit("case ~ dose", matched(), strata="set").fit("map")
    twin = dose.contrast({"dose[low]": 1, "dose[none]": -1}).iloc[0]
    other = be.ConditionalLogit("case ~ dose", matched(), strata="set", reference={"dose": "none"})
    columns = ["mle", "mle_lower", "mle_upper", "p_value"]
    assert_allclose(twin[columns], other.fit_mle().summary().loc["dose[low]", columns], rtol=1e-6)
    with pytest.raises(be.ModelError, match="Did you mean `x`"):
        fit.contrast({"xx": 1})


def test_loo_equals_real_refits_and_counts_concordant_sets():
    concordant = pd.DataFrame({"set": np.repeat([100, 101], 2), "case": [1, 0, 1, 0], "x": 1})
    data = pd.concat([discordant_sets(14, 7), concordant])
    fit = be.ConditionalLogit("case ~ x", data, strata="set").fit(random_seed=1)

    def left_out(b, c, sign):
        return np.log(
            np.diff(exact_cdf(b, c, stats.norm.logpdf(GRID, 0, 2)), prepend=0) @ expit(sign * GRID)
        )

    expected = [left_out(13, 7, 1)] * 14 + [left_out(14, 6, -1)] * 7 + [np.log(0.5)] * 2
    loo = fit.loo()
    assert_allclose(loo.elpd_i, expected, atol=0.03)
    assert loo.elpd == pytest.approx(sum(expected), abs=0.15)
    assert loo.se == pytest.approx(np.std(loo.elpd_i) * np.sqrt(23))
    assert (loo.uninformative, loo.pareto_k.max() < 0.7) == (2, True)
    with quiet_dependencies():
        import arviz_stats

        assert arviz_stats.loo(fit.idata).elpd == pytest.approx(fit.loo().elpd, abs=0.02)


def test_loo_leaves_out_one_person_of_a_counted_row():
    table = pd.DataFrame({"case": [1, 0], "n": [30, 10]})
    loo = (
        be.Logistic("case ~ 1", table, counts="n", priors="jeffreys")
        .fit("laplace", random_seed=1)
        .loo()
    )
    assert loo.elpd == pytest.approx(30 * np.log(29.5 / 40) + 10 * np.log(9.5 / 40), abs=0.15)


def test_compare_ranks_fits_and_refuses_other_data():
    def fit(formula, data):
        return be.Logistic(formula, data).fit("laplace", draws=250, random_seed=1)

    data = unmatched(2000).assign(z=lambda d: d.z.round(-1))
    full = fit("case ~ x + z", data)
    table = be.compare({"crude": fit("case ~ z", data), "full": full})
    assert list(table.index) == ["full", "crude"]
    assert table.loc["crude", "elpd_diff"] == pytest.approx(table["elpd"].diff().iloc[1])
    for other in (data[1:], data.assign(x=1 - data.x), data.assign(case=1 - data.case)):
        with pytest.raises(be.ModelError, match="different data"):
            be.compare({"full": full, "other": fit("case ~ x", other)})


def test_predictive_checks_keep_each_sets_cases():
    data = matched([(1, 2), (3, 4), (4, 1)] * 10)
    # A covariate that marks whole sets can have only the cases that those sets have.
    model = be.ConditionalLogit(
        "case ~ x", data.assign(x=data.x.mask(data.set >= 3, 1)), strata="set"
    )
    row = model.prior_predictive_check(random_seed=1).iloc[0]
    fixed = data.case[data.set >= 3].sum()
    assert fixed <= row["lower"] < row["upper"] <= fixed + 8
    with pytest.raises(be.ModelError, match="Jeffreys"):
        pairs(3, 2, priors="jeffreys").prior_predictive_check()


def test_a_predictive_check_finds_the_wrong_distribution():
    model = be.LatentExposure(
        "case ~ 1",
        latent(30_000, log_sigma=-1.2),
        days_since="days_since",
        distribution="exponential",
    )
    assert "seldom predicts" in repr(model.fit("laplace", random_seed=1).predictive_check())
