"""For each derived method, the answer that it must give for any study that it does not refuse.

Each function checks a result, and returns the table whose notes must repeat a failed check.
"""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.special import expit, logit
from scipy.stats import chi2, norm

import bayesepi as be
from bayesepi.core.features import Feature as F
from tests.features.studies import CUT, Study, at_risk

LIMITS = ["estimate", "lower", "upper"]
Z = norm.ppf(0.975)
#: By the name of the method's scope.
ANSWERS, OF_POSTERIORS = {}, set()


def answers(function):
    ANSWERS[function.__name__.removesuffix("_")] = function
    return function


def answers_of_a_posterior(function):
    OF_POSTERIORS.add(function.__name__)
    return answers(function)


def assert_refused(method, words):
    """For a reason of the request or the design. One for a feature is the caller's to check."""
    with pytest.raises(be.ModelError) as refusal:
        method()
    if not re.search(words, str(refusal.value)):
        raise refusal.value


def difference(study, at, against):
    rows = pd.DataFrame([{"x": 0, "v": 0, "z": 0.0, "late": 0} | each for each in (at, against)])
    return np.subtract(*study.columns(rows))


def of_x(study):
    coef, covariance = study.truth
    return coef[0], np.sqrt(covariance[0, 0])


def assert_ratio(study, result, found, at, against):
    """`found` is a ratio with its limits."""
    weights, (coef, covariance) = difference(study, at, against), study.truth
    estimate, error = weights @ coef, np.sqrt(weights @ covariance @ weights)
    found, expected = np.log(np.array(found, float)), estimate + np.array([0, -Z, Z]) * error
    if F.MODE_ONLY in study.features:
        assert np.isnan(found[1:]).all()
        assert abs(found[0] - estimate) < 0.4 * error
    elif isinstance(result, be.Fit):
        draws = result.draws[study.names] @ weights[: len(study.terms)]
        assert_allclose(found, np.quantile(draws, [0.5, 0.025, 0.975]))
        moved = 0.2 * weights[0] * bool(study.features & {F.EXTENSION, F.OWN_MODEL})
        assert_allclose(found - moved, expected, atol=0.6 * error)
    else:
        # Profile and t limits are near Wald's, and the estimate is the same.
        near = study.features & {F.FIRTH, F.IMPUTED}
        assert_allclose(found[0], estimate, atol=1e-4)
        assert_allclose(found, expected, atol=0.3 * error if near else 1e-4)


def at_first(study):
    return {"time": 0.1} if F.TIME_EFFECTS in study.features else {}


def as_estimated(study, result):
    """The ratio for `x`, once that is known to be right."""
    found = result.ratio({"x": 1, **at_first(study)}, {"x": 0})[LIMITS].iloc[0].to_numpy()
    assert_ratio(study, result, found, {"x": 1}, {})
    return found


@answers
def ratio(study, result):
    late = {"late": 1} if "x:late" in study.terms else {}
    when = {"time": 1} if F.TIME_EFFECTS in study.features else late
    table = result.ratio({"x": 1, "v": 1, **when}, {"x": 0})
    assert_ratio(study, result, table[LIMITS].iloc[0], {"x": 1, "v": 1, **late}, {"v": 1, **late})
    return table


@answers
def contrast(study, result):
    table = result.contrast({"x": 2})
    assert_ratio(study, result, table.iloc[0, :3], {"x": 2}, {})
    return table


@answers
def reri(study, result):
    if "v" in study.strata:
        assert_refused(lambda: result.reri("x", "v"), "removes the effect")
        return None
    table, cells = result.reri("x", "v"), [{"x": 1}, {"v": 1}, {"x": 1, "v": 1}]
    if F.TIME_EFFECTS in study.features:
        assert "given for `time`" in " ".join(table.notes)
        cells = [cell | {"late": 1} for cell in cells]
    for place, cell in enumerate(cells):
        assert_ratio(study, result, table.iloc[place], cell, {})
    excess = table.estimate.iloc[:3] @ [-1, -1, 1] + 1
    if isinstance(result, be.Fit) and F.MODE_ONLY not in study.features:
        weights = np.array([difference(study, cell, {})[: len(study.terms)] for cell in cells])
        excess = np.median(
            np.exp(result.draws[study.names].to_numpy() @ weights.T) @ [-1, -1, 1] + 1
        )
    assert table.estimate["RERI"] == pytest.approx(excess)
    return table


@answers
def e_value(study, result):
    table, ratios = result.e_value(), np.maximum(as_estimated(study, result)[:2], 1)
    assert_allclose(
        table[["e_value", "e_value_limit"]].iloc[0], ratios + np.sqrt(ratios**2 - ratios)
    )
    assert any("holds only where" in note for note in table.notes) == any(
        ":" in t for t in study.terms
    )
    return table


@answers
def bias_analysis(study, result):
    beliefs = {"prevalence_exposed": 0.5, "prevalence_unexposed": 0.2, "confounder_ratio": 3}
    table = result.bias_analysis(**beliefs)
    assert_allclose(table[LIMITS].iloc[0], as_estimated(study, result) * 1.4 / 2)
    return table


@answers
def test_(study, result):
    table, (estimate, error) = result.test("x", "wald"), of_x(study)
    assert table.statistic.item() == pytest.approx((estimate / error) ** 2, rel=1e-3)
    return table


@answers
def effect_table(study, result):
    table, rows = result.effect_table("x"), study.rows
    counted = table["cases" if study.design == "logistic" else "events"]
    assert counted.tolist() == rows.groupby("x")[study.outcome].sum().tolist()
    # An effect that changes is given at the median time of the events.
    assert_ratio(study, result, table.loc[1, LIMITS], {"x": 1, "late": bool(at_first(study))}, {})
    if study.design == "cox":
        time = rows.time - rows.start
        assert_allclose(table.rate, 1000 * counted / time.groupby(rows.x).sum())
    if study.design == "cox" and F.WEIGHTS in study.features:
        events, time = ((rows.w * each).groupby(rows.x).sum() for each in (rows.event, time))
        assert_allclose(table.weighted_rate, 1000 * events / time)
    if study.features & {F.EXTENSION, F.OWN_MODEL}:
        assert table.crude.isna().all()
        return table
    alone = {"crude": rows.assign(w=1.0)} | ({"weighted": rows} if "weighted" in table else {})
    assert ("weighted" in table) == (F.WEIGHTS in study.features)
    for name, each in alone.items():
        coef, covariance = study.naive_fit(each[["x"]].to_numpy(float), each)
        near = 0.3 * covariance.item() ** 0.5 if isinstance(result, be.Fit) else 1e-4
        assert np.log(table.loc[1, name]) == pytest.approx(coef.item(), abs=near)
    return table


@answers
def subgroup_table(study, result):
    """By `v`, which is the model with `x:v`, whether or not the study's own has it."""
    table = result.subgroup_table("x", "v")
    wider = Study(study.design, study.features | {F.INTERACTIONS})
    (coef, covariance), rows = wider.truth, study.rows
    late = {"late": F.TIME_EFFECTS in study.features}
    if F.SPLIT_ROWS in study.features and not late["late"]:
        late = {"late": "`late` = 1" in " ".join(table.notes)}
    for level in (0, 1):
        weights = difference(wider, {"x": 1, "v": level, **late}, {"v": level, **late})
        near = 0.5 * np.sqrt(weights @ covariance @ weights) if isinstance(result, be.Fit) else 1e-4
        assert np.log(table.estimate["v", level]) == pytest.approx(weights @ coef, abs=near)
    assert table.events.tolist() == rows.groupby("v")[study.outcome].sum().tolist()
    if study.design != "series" and F.UNNAMED_PEOPLE not in study.features:
        assert table.people.tolist() == rows[rows.late == 0].groupby("v").size().tolist()
    place = wider.terms.index("x:v")
    wald = chi2.sf(coef[place] ** 2 / covariance[place, place], 1)
    assert table.p_interaction.iloc[0] == pytest.approx(wald, abs=1e-4 if study.is_robust else 0.03)
    return table


@answers
def predict(study, result):
    table, rows = result.predict(study.data), study.rows
    x = np.column_stack([study.columns(rows), np.ones(len(rows))])
    if F.IMPUTED in study.features:
        fits = [each.model.fit_mle(F.FIRTH in study.features) for each in study.copies()]
        expected = np.mean([logit(each.predict(study.data).estimate) for each in fits], axis=0)
    else:
        # The intercept is what is left once the other coefficients are known.
        known = x[:, :-1] @ study.truth[0] + rows.o
        intercept = brentq(lambda a: rows.w @ (rows.event - expit(known + a)), -9, 9)
        expected = (known + intercept).groupby(rows.id, sort=False).first()
    loose = isinstance(result, be.Fit) or F.FIRTH in study.features
    assert_allclose(table.estimate, expit(expected), atol=0.03 if loose else 1e-5)
    return table


@answers
def group_effects(study, result):
    if F.GROUP_TERMS not in study.features or (
        F.IMPUTED in study.features and not isinstance(result, be.Fit)
    ):
        assert_refused(result.group_effects, "no group terms|does not hold the effects")
        return None
    table = result.group_effects()
    assert_allclose(table.estimate, 1, atol=0.05)
    return table


@answers
def risk(study, result):
    times, first = [0.3, 1.2], study.rows[study.rows.late == 0]
    causes = [(study.rows, study.truth[0].copy())]
    if isinstance(result, be.Fit):
        causes[0][1][: len(study.terms)] = result.draws[study.names].median()
    if F.COMPETING in study.features:
        deaths = study.rows.assign(event=study.rows.died)
        causes.append((deaths, study.naive_fit(study.columns(deaths), deaths)[0]))
    moments = np.unique(study.rows.time[study.rows.event + study.rows.died > 0])
    for by in ("x", "v"):
        table = result.risk(times, by)
        for level in (0, 1):
            everyone = first.assign(**{by: level})
            hazards = [_hazards(study, *cause, everyone, moments) for cause in causes]
            total = sum(hazards) + 1e-300
            steps = np.exp(total - total.cumsum(axis=1)) * -np.expm1(-total) * hazards[0] / total
            expected = np.average(steps @ (moments[:, None] <= times), axis=0, weights=first.w)
            found = table.xs(("risk", level), level=[1, 2])
            near = 0.02 if isinstance(result, be.Fit) else 1e-4
            assert_allclose(found.estimate, expected, atol=near)
            assert ((found.lower < expected) & (expected < found.upper)).all()
    return table


def _hazards(study, rows, coef, everyone, moments):
    """Breslow's, as people by moments."""
    cases = rows[rows.event == 1]
    jumps = cases.w / (at_risk(rows) @ (rows.w * np.exp(study.columns(rows) @ coef + rows.o)))
    same = everyone[study.strata].to_numpy()[:, None] == cases[study.strata].to_numpy()
    baseline = (same.all(axis=2) * jumps.to_numpy()) @ (cases.time.to_numpy()[:, None] == moments)
    early, late = (
        study.columns(everyone.assign(late=k)) @ coef + everyone.o.to_numpy() for k in (0, 1)
    )
    return baseline * np.exp(np.where(moments > CUT, late[:, None], early[:, None]))


@answers
def check_hazards(study, result):
    """The score test of adding a term times time."""
    rows, (coef, _), table = study.rows, study.truth, result.check_hazards("identity")
    term = "z" if F.TIME_EFFECTS in study.features else "x"
    term = "v" if F.CURVES in study.features and term == "z" else term
    x, times = study.columns(rows), rows.time[rows.event == 1].to_numpy()
    of_time = np.column_stack([np.ones((len(times), len(coef))), times])
    wider = np.column_stack([x, rows[term]])
    _, scores, information = study.derivatives(np.append(coef, 0), wider, rows, of_time)
    direction = np.append(-np.linalg.solve(information[:-1, :-1], information[:-1, -1]), 1)
    own = pd.Series(scores @ direction).groupby(rows.unit).sum()
    variance = own @ own if study.is_robust else direction @ information @ direction
    assert table.p_value[term] == pytest.approx(chi2.sf(own.sum() ** 2 / variance, 1), abs=1e-3)
    return


@answers
def own_predictor(study, result):
    """The design's own predictor gives the likelihood of its coefficients."""
    model = study.model
    eta = 0.3 * study.data.loc[model.rows, "x"].to_numpy()
    found = model.pymc_log_likelihood(eta=eta)
    expected = model.pymc_log_likelihood(0.3 * np.equal(model.terms, "x"))
    assert found.eval(mode="FAST_COMPILE") == pytest.approx(expected.eval(mode="FAST_COMPILE"))


@answers
def pool(study, result):
    """Copies that do not differ give back the one result, and are pointed out."""
    table = be.pool([result, result]).ratio({"x": 1, **at_first(study)}, {"x": 0})
    assert "do not differ" in " ".join(table.notes)
    assert_allclose(np.log(table[LIMITS].iloc[0] / as_estimated(study, result)), 0, atol=0.06)
    return table


@answers
def MetaAnalysis(study, result):
    """Two sites with one result have its estimate, and half its variance."""
    pooled = be.MetaAnalysis({"a": result, "b": result}).fit_mle()
    estimate, error = of_x(study)
    near = 0.2 * error if F.FIRTH in study.features else 1e-3
    assert pooled.coef["mean"] == pytest.approx(estimate, abs=near)
    # A likelihood is never made narrower than its own curvature by a sandwich of few clusters.
    plain = study.naive_fit(study.columns(study.rows), study.rows, robust=False)[1][0, 0] ** 0.5
    widest = max(error, plain) if F.CLUSTERS in study.features else error
    assert 0.95 * error < np.sqrt(2) * pooled.se["mean"] < 1.05 * widest
    return pooled.summary()


@answers
def calibrate(study, result):
    controls = pd.DataFrame({"coef": [0.2] * 25, "se": 0.1})
    table, (estimate, error) = be.calibrate(result, controls).summary(), of_x(study)
    assert_allclose(table.loc["calibrated", ["coef", "se"]], [estimate - 0.2, error], atol=1e-4)
    return table


@answers_of_a_posterior
def probability_above(study, fit):
    assert fit.probability_above(2, "x") == (fit.draws.x > np.log(2)).mean()


@answers_of_a_posterior
def mode(study, fit):
    estimate, error = of_x(study)
    assert fit.mode["x"] == pytest.approx(estimate, abs=0.4 * error)


@answers_of_a_posterior
def compare_with_mle(study, fit):
    table = fit.compare_with_mle()
    assert np.log(table.mle["x"]) == pytest.approx(of_x(study)[0], abs=1e-4)
    assert_allclose(table.loc["x", ["median", "lower", "upper"]], as_estimated(study, fit))
    return table


def under_normal_prior(study, sigma):
    estimate, error = of_x(study)
    estimate += 0.2 * (F.EXTENSION in study.features)
    variance = 1 / (error**-2 + sigma**-2)
    return estimate * variance / error**2, np.sqrt(variance)


@answers_of_a_posterior
def prior_sensitivity(study, fit):
    table = fit.prior_sensitivity({"firm": {"x": be.Prior("Normal", mu=0, sigma=0.4)}})
    mean, sd = under_normal_prior(study, 0.4)
    assert np.log(table.loc[("firm", "x")].iloc[0]) == pytest.approx(mean, abs=0.5 * sd)
    return table


@answers_of_a_posterior
def tipping_point(study, fit):
    table = fit.tipping_point()
    if as_estimated(study, fit)[1] > 1:
        mean, sd = under_normal_prior(study, table.iloc[0, 0])
        assert mean / sd == pytest.approx(Z, abs=0.5)
    return table


@answers_of_a_posterior
def power_scaling(study, fit):
    """A wide prior on a well-informed term hardly matters, and the likelihood does."""
    table = fit.power_scaling()
    assert table.prior["x"] < 0.05 < table.likelihood["x"]
    return table


@answers_of_a_posterior
def loo(study, fit):
    """Leaving each person out costs about one unit of log-likelihood for each term."""
    if study.design == "cox":
        assert_refused(fit.loo, "no independent units")
    elif study.design == "series":
        # Its two sets are all that there is to leave out, which can only do worse than the fit.
        assert fit.loo().elpd < fit.mle.log_likelihood
    else:
        best = fit.mle.log_likelihood - len(fit.mle.coef)
        if study.features & {F.EXTENSION, F.OWN_MODEL}:
            best -= 0.2**2 * np.linalg.inv(study.truth[1])[0, 0] / 2
        assert fit.loo().elpd == pytest.approx(best, abs=1.5)


@answers_of_a_posterior
def predictive_check(study, fit):
    table = fit.predictive_check()
    # Copies of one table add their chance deviations, where separate people add their variances.
    copies = study.data.site.nunique() if F.GROUP_TERMS in study.features else 1
    observed = table["median"] + (table.observed - table["median"]) / np.sqrt(copies)
    inside = (table.lower <= observed) & (observed <= table.upper)
    assert inside.mean() > 0.7 or study.features & {F.EXTENSION, F.RECURRENT_EVENTS}
    return table


@answers_of_a_posterior
def prior_predictive_check(study, fit):
    """The priors allow more than the posterior does."""
    table = fit.predictive_check("prior")
    if F.MODE_ONLY not in study.features:
        after = fit.predictive_check()
        shared = table.index.intersection(after.index)
        assert (table.upper - table.lower)[shared].sum() > (after.upper - after.lower)[shared].sum()
