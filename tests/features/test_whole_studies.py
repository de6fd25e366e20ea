"""Simulated studies that join several features, with the numbers of their reports found again."""

import re
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.special import expit
from scipy.stats import chi2, norm, t

import bayesepi as be

LIMITS, MLE = ["estimate", "lower", "upper"], ["mle", "mle_lower", "mle_upper"]
SIDES = np.array([0, -1, 1])
KNOTS = [50, 60, 70]


def limits(coef, variance, quantile=1.959963985):
    return np.exp(coef + SIDES * quantile * np.sqrt(variance))


def assert_reported(result, path, *ratios):
    """Each estimate stands with its two limits in one row of the report."""
    rows = re.findall(r"<tr.*?</tr>", result.report(path).read_text("utf-8"), re.S)
    numbers = [np.array(re.findall(r"\d+\.\d+", re.sub("<.*?>", " ", row)), float) for row in rows]
    for ratio in ratios:
        assert any(np.allclose(row[:3], ratio, rtol=5e-3) for row in numbers if len(row) >= 3), (
            ratio
        )


@pytest.fixture(scope="module")
def cohort():
    """The rows as they are built, and as they follow from each person's days."""
    rng, size, days = np.random.default_rng(1), 500, np.arange(1, 401)
    people = pd.DataFrame({"id": range(size), "age": rng.uniform(40, 80, size), "entry": 0})
    people["weight"] = rng.choice([1.0, 2.5], size)
    begin = rng.integers(0, 500 - 4 * (people.age - 40).astype(int))
    episodes = pd.DataFrame({"id": people.id, "start": begin + 1, "end": begin + 120})
    on = (days > begin[:, None]) & (days <= begin[:, None] + 120)
    hazard = 8e-4 * np.exp(0.8 * on + ((people.age.to_numpy()[:, None] - 55) / 20) ** 2)
    struck = rng.random(on.shape) < hazard
    people["event"] = struck.any(axis=1)
    people["exit"] = np.where(people.event, struck.argmax(axis=1) + 1, 400)
    rows = []
    for one, own in zip(people.itertuples(), on, strict=True):
        edges = [0, *np.flatnonzero(np.diff(own[: one.exit])) + 1, one.exit]
        rows += [
            (one.id, one.age, one.weight, a, b, own[a], one.event and b == one.exit)
            for a, b in pairwise(edges)
        ]
    columns = ["id", "age", "weight", "start", "stop", "drug", "event"]
    options = {"person": "id", "entry": "entry", "exit": "exit", "event": "event", "name": "drug"}
    return be.split_follow_up(people, episodes, **options), pd.DataFrame(rows, columns=columns)


def spline(age):
    return np.column_stack([age, np.maximum(np.c_[age] - KNOTS, 0) ** 3 @ [1, -2, 1] / 400])


def breslow(rows, x, weights):
    """The coefficients and their sandwich by person."""
    w = weights.to_numpy()
    cases, coef = np.flatnonzero(rows.event), np.zeros(x.shape[1])
    times = rows.stop.to_numpy()[cases, None]
    at_risk = (rows.start.to_numpy() < times) & (times <= rows.stop.to_numpy())
    for _ in range(8):
        shares = at_risk * w * np.exp(x @ coef)
        shares /= shares.sum(axis=1, keepdims=True)
        away = x - (shares @ x)[:, None]
        expected = (w[cases, None] * shares)[..., None] * away
        scores = -expected.sum(axis=0)
        scores[cases] += w[cases, None] * away[np.arange(len(cases)), cases]
        inverse = np.linalg.inv(np.einsum("eri,erj->ij", expected, away))
        coef = coef + inverse @ scores.sum(axis=0)
    by_person = pd.DataFrame(scores).groupby(rows.id).sum().to_numpy() @ inverse
    return coef, by_person.T @ by_person


def test_split_rows_with_weights_and_a_spline(cohort, tmp_path):
    built, rows = cohort
    options = {"time": "stop", "start": "start", "weights": "weight", "ties": "breslow"}
    result = be.Cox(
        f"event ~ drug + rcs(age, knots={KNOTS})", built, person="id", **options
    ).fit_mle()
    coef, covariance = breslow(rows, np.c_[rows.drug, spline(rows.age)], rows.weight)
    adjusted = limits(coef[0], covariance[0, 0])
    assert_allclose(result.summary().loc["drug", MLE].astype(float), adjusted, rtol=1e-6)
    assert_reported(result, tmp_path / "report.html", adjusted)

    older = np.append(0, np.subtract(*spline(np.array([75, 55]))))
    ratio = result.ratio({"age": 75}, {"age": 55})[LIMITS].iloc[0]
    assert_allclose(ratio, limits(older @ coef, older @ covariance @ older), rtol=1e-6)
    wald = coef[1:] @ np.linalg.solve(covariance[1:, 1:], coef[1:])
    assert result.test("age", "wald").p_value.iloc[0] == pytest.approx(chi2.sf(wald, 2), rel=1e-4)

    table, time = result.effect_table("drug"), rows.stop - rows.start
    totals = pd.DataFrame([rows.event, time, rows.weight * rows.event, rows.weight * time]).T
    events, days, weighted_events, weighted_days = totals.groupby(rows.drug).sum().to_numpy(float).T
    assert_allclose(table[["events", "person_time"]].T, [events, days])
    assert_allclose(table.weighted_rate, 1000 * weighted_events / weighted_days)
    assert_allclose(table[LIMITS].iloc[1], adjusted, rtol=1e-6)
    # The crude ratio loses the weights, but is still clustered on the people.
    for name, weights in {"crude": rows.weight**0, "weighted": rows.weight}.items():
        alone, variance = breslow(rows, np.c_[1.0 * rows.drug], weights)
        found = table[[name, f"{name}_lower", f"{name}_upper"]].iloc[1]
        assert_allclose(found, limits(alone[0], variance[0, 0]), rtol=1e-6)
    moments = rows.stop[rows.event].to_numpy()
    compared = sum(
        ((a < moments) & (moments <= b)).any() for a, b in rows[["start", "stop"]].values
    )
    counted = result.attrition[["rows", "people", "cases"]].iloc[-2:].to_numpy(int).tolist()
    assert counted == [[count, 500, len(moments)] for count in (len(rows), compared)]


def imputed_tables(site):
    """A third of `z` is missing, and is drawn four times from its distribution given the rest."""
    rng, size = np.random.default_rng(site), 600
    data = pd.DataFrame({"z": rng.normal(size=size)})
    data["drug"] = 1 * (rng.random(size) < expit(0.6 * data.z - 0.5))
    effect = [0.1, 0.6, 1.3, 0.7][site]
    data["case"] = 1 * (rng.random(size) < expit(effect * data.drug + 0.7 * data.z - 1))
    known = data.z.mask(data.index % 3 == 0).groupby([data.drug, data.case])
    for _ in range(4):
        drawn = known.transform("mean") + known.transform("std") * rng.normal(size=size)
        yield data.assign(z=data.z.mask(data.index % 3 == 0, drawn))


def rubin(tables):
    """The log odds ratio, its variance, and Barnard and Rubin's degrees of freedom."""
    fits = [smf.logit("case ~ drug + z", table).fit(disp=False) for table in tables]
    coefs, copies = [fit.params["drug"] for fit in fits], len(fits)
    added = (1 + 1 / copies) * np.var(coefs, ddof=1)
    variance = np.mean([fit.bse["drug"] ** 2 for fit in fits]) + added
    share, complete = added / variance, fits[0].df_resid
    observed = (complete + 1) / (complete + 3) * complete * (1 - share)
    return np.mean(coefs), variance, 1 / (share**2 / (copies - 1) + 1 / observed)


def test_imputed_tables_pooled_over_sites(tmp_path):
    sites, expected = {}, []
    for site in range(4):
        tables = list(imputed_tables(site))
        pooled = be.pool([be.Logistic("case ~ drug + z", table).fit_mle() for table in tables])
        coef, variance, degrees = rubin(tables)
        own = limits(coef, variance, t.ppf(0.975, degrees))
        assert_allclose(pooled.summary().loc["drug", MLE].astype(float), own, rtol=1e-6)
        sites[f"site {site}"] = pooled
        expected.append((coef, variance))
    assert_reported(pooled, tmp_path / "site.html", own)
    coefs, variances = np.transpose(expected)

    def loss(tau):
        weights = 1 / (variances + tau**2)
        residuals = coefs - np.average(coefs, weights=weights)
        return np.log(weights.sum()) - np.log(weights).sum() + weights @ residuals**2

    tau = minimize_scalar(loss, bounds=(0, 3), options={"xatol": 1e-9}).x
    weights = 1 / (variances + tau**2)
    mean = limits(np.average(coefs, weights=weights), 1 / weights.sum(), norm.ppf(0.975))
    result = be.MetaAnalysis(sites).fit_mle()
    assert_allclose(result.summary().loc["mean", MLE].astype(float), mean, rtol=1e-4)
    assert result.summary().loc["tau", "mle"] == pytest.approx(tau, rel=1e-4)
    each = [limits(*pair) for pair in expected]
    assert_allclose(result.sites()[LIMITS], each, rtol=1e-6)
    cochran = ((coefs - np.average(coefs, weights=1 / variances)) ** 2 / variances).sum()
    assert result.heterogeneity().Q.item() == pytest.approx(cochran)
    assert_reported(result, tmp_path / "sites.html", mean, *each)
