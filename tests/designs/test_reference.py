"""Agreement with R, on data that may not be shipped and so lie outside the repository."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesepi as be

FOLDER = Path(__file__).parents[3] / "shared" / "reference"
if not (FOLDER / "expected.json").exists():
    pytest.skip("R's reference values are not in ../shared/reference", allow_module_level=True)
CASES = json.loads((FOLDER / "expected.json").read_text())["cases"]
ESTIMATE, SE, LIMIT, P_VALUE = 1e-6, 1e-5, 1e-5, 1e-4
PARAMETERS = {
    "logitp": "prevalent",
    "lnsigma": "log_sigma",
    "lnalpha": "log_shape",
    "lnbeta": "log_rate",
}
DISTRIBUTIONS = {"lnorm": "lognormal", "weib": "weibull", "exp": "exponential"}


def named(wanted):
    return [name for name, case in CASES.items() if wanted(case)]


def regression(case, **more):
    spec, data = case["spec"], pd.read_csv(FOLDER / case["data"])
    formula = f"{spec.get('outcome') or spec['event']} ~ {spec['terms']}"
    levels = {name: values[0] for name, values in spec.get("categorical", {}).items()}
    options = {"reference": levels, "missing": "drop", **more}
    if "conditional" in case["family"]:
        return be.ConditionalLogit(
            formula, data, strata=spec["strata"], ties=spec.get("ties", "exact"), **options
        )
    if "logistic" in case["family"]:
        return be.Logistic(formula, data, **options)
    options |= {"time": spec["time"], "ties": spec["ties"]}
    if case["family"] == "cox":
        return be.Cox(formula, data, start=spec.get("start"), **options)
    return be.PairwiseCox(formula, data, person=spec["strata"], **options)


def assert_close(ours, theirs, **tolerance):
    theirs = np.array(theirs, dtype=float)
    known = ~np.isnan(theirs)
    assert_allclose(np.asarray(ours)[known], theirs[known], **({"rtol": 0} | tolerance))


@pytest.mark.parametrize("name", named(lambda case: case["family"] != "waiting_time"))
def test_regressions(name):
    case = CASES[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = regression(case).fit_mle(firth=case["spec"].get("firth", False))
    assert [w.category for w in caught] == [be.SeparationWarning] * ("infinite" in case)
    plain = [re.sub(r"[][()]", "", term) for term in [*result.coef.index, *case["coef_names"]]]
    assert plain[: len(result.coef)] == plain[len(result.coef) :]
    assert result.converged
    assert_close(result.coef, case["estimate"], atol=ESTIMATE)
    assert_close(result.se, case["se"], rtol=SE)
    assert_allclose(result.log_likelihood, case["loglik"], rtol=0, atol=ESTIMATE)
    for method in ("wald", "profile"):
        for side in ("lower", "upper"):
            assert_close(result.interval(method)[side], case[f"ci_{method}"][side], atol=LIMIT)
    assert_close(result.p_values("likelihood-ratio"), case["p_lr"], rtol=P_VALUE)
    if "vcov" in case and "infinite" not in case:
        assert_close(result.cov, case["vcov"], rtol=SE, atol=1e-8)
    if "loglik_penalised" in case:
        assert_allclose(
            result.penalised_log_likelihood, case["loglik_penalised"], rtol=0, atol=ESTIMATE
        )
    assert result.coef[np.isinf(result.coef)].to_dict() == {
        term: float(sign) for term, sign in case.get("infinite", {}).items()
    }


@pytest.mark.parametrize("name", named(lambda case: "se_cluster_robust" in case))
def test_robust_errors(name):
    case = CASES[name]
    result = regression(case, cluster=case["spec"]["cluster"]).fit_mle()
    assert_close(result.se, case["se_cluster_robust"], rtol=SE)


def waiting_time(case):
    spec = case["spec"]
    dates = (
        pd.read_csv(FOLDER / spec["index_dates"]) if "index_dates" in spec else spec.get("nsamp")
    )
    return be.WaitingTime(
        pd.read_csv(FOLDER / case["data"]),
        date=spec["time"],
        person=spec.get("id"),
        distribution=DISTRIBUTIONS[spec["distribution"]],
        formulas={PARAMETERS.get(k, k): v for k, v in spec.get("covariates", {}).items()},
        reference={name: values[0] for name, values in spec.get("categorical", {}).items()},
        index_dates=dates,
        truncate=False,
        **{key: spec[key] for key in ("start", "end", "reverse")},
    )


@pytest.mark.parametrize("name", named(lambda case: "waiting_time_sum" in case))
def test_waiting_times(name):
    case = CASES[name]
    model = waiting_time(case)
    assert model.attrition["rows"].iloc[-1] == case["n"]
    assert_allclose(model._problem.gaps.times.sum(), case["waiting_time_sum"])
    result = model.fit_mle()
    assert_close(result.coef, case["estimate"], atol=ESTIMATE)
    assert_close(result.se, case["se"], rtol=SE)
    assert_allclose(result.log_likelihood, case["loglik"], rtol=0, atol=ESTIMATE)
    for expected in case.get("predictions", []):
        at = expected.get("at")
        assert_allclose(
            result.prevalence(at=at)["estimate"].iloc[0], expected["prevalent_fraction"], ESTIMATE
        )
        assert_allclose(result.duration(80, at=at)["estimate"], expected["duration_p80"], ESTIMATE)
        assert_allclose(result.duration(80, at=at)["se"], expected["duration_p80_se"], SE)
        assert_allclose(
            result.mean_duration(at=at)["estimate"], expected["duration_mean"], ESTIMATE
        )
        covered = result.probability_covered(expected["gap"], at=at)
        assert_close(covered["estimate"], expected["prob_exposed"], atol=ESTIMATE)


@pytest.mark.parametrize("name", named(lambda case: case.get("rough")))
def test_random_index_dates_land_near_the_average_of_other_draws(name):
    case = CASES[name]
    result = waiting_time(case).fit_mle()
    assert (np.abs(result.coef - case["estimate"]) < 4 * np.array(case["sd_between_draws"])).all()
    gap = result.duration()["estimate"].item() - case["duration_p80"]
    assert abs(gap) < 4 * case["duration_p80_sd_between_draws"]
