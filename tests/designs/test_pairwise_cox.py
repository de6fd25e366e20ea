import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesepi as be
from tests.studies import PERIODS, two_periods

DATA = two_periods(400, censored=0.3)


def model(data=DATA, formula="event ~ on_treatment", **options):
    return be.PairwiseCox(formula, data, **(PERIODS | options))


def test_the_closed_form_with_tied_times():
    data = DATA.assign(time=np.ceil(DATA.time * 20))
    result = model(data).fit_mle()
    prior, study = (rows.set_index("person") for _, rows in data.groupby("period"))
    e = np.exp(result.coef["on_treatment"] * study.on_treatment + result.coef["period[study]"])
    p, q = prior.time <= study.time, study.time <= prior.time
    terms = -prior.event * np.log(1 + p * e) + study.event * np.log(e / (e + q))
    both_at_once = p & q & (prior.event == 1) & (study.event == 1)
    assert both_at_once.any()
    assert result.log_likelihood == pytest.approx(terms[~both_at_once].sum())
    informative = ((prior.event == 1) & p | (study.event == 1) & q) & ~both_at_once
    assert result.attrition["people"].iloc[-1] == informative.sum()


def test_a_period_effect_that_changes_with_time_is_a_logistic_regression_on_the_first_time():
    result = model(period_trend=True).fit_mle()
    first = DATA.sort_values("time").groupby("person").first().query("event == 1")
    plain = be.Logistic(
        "later ~ treated + time", first.assign(later=first.period == "study")
    ).fit_mle()
    names = ["period[study]", "on_treatment", "period[study]:time"]
    assert_allclose(result.coef[names], plain.coef, rtol=1e-7)
    assert_allclose(result.se[names], plain.se, rtol=1e-6)


@pytest.mark.parametrize("ties", ["exact", "efron"])
def test_three_periods_with_changing_covariates_equal_a_stratified_cox_model(ties):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        [(p, k) for p in range(100) for k in (1, 2, 3)], columns=["person", "period"]
    )
    rows = rows.assign(start=0, time=rng.integers(2, 30, 300), event=rng.random(300) < 0.7)
    data = pd.concat(
        [rows.assign(time=rows.time // 2, event=False), rows.assign(start=rows.time // 2)]
    )
    data["x"] = rng.normal(size=600)
    ours = model(data, "event ~ x:period", start="start", ties=ties).fit_mle()
    theirs = be.Cox(
        "event ~ C(period) + x:C(period)",
        data,
        time="time",
        start="start",
        strata="person",
        ties=ties,
    ).fit_mle()
    assert list(ours.coef.index) == [
        "period[2]",
        "period[3]",
        "x:period[1]",
        "x:period[2]",
        "x:period[3]",
    ]
    assert_allclose(ours.coef, theirs.coef[ours.coef.index], atol=1e-8)


def test_a_constant_trait_enters_only_through_period():
    with pytest.raises(be.ModelError, match="`treated` is constant within people"):
        model(formula="event ~ treated")
    coef = model(formula="event ~ treated:period").fit_mle().coef
    assert coef["treated:period[study]"] == pytest.approx(model().fit_mle().coef["on_treatment"])


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        (["before", "after"], {}),
        ([2019, 2020], {}),
        (["B", "A"], {"reference": {"period": "B"}}),
        (pd.Categorical(["run-in", "active"], ["run-in", "active"]), {}),
    ],
)
def test_the_prior_period_is_known_and_printed(labels, options):
    study = model(
        DATA.assign(period=pd.Series(labels)[1 * (DATA.period == "study")].array), **options
    )
    assert f"prior (reference) period is `period` = {labels[0]}" in repr(study)
    assert study.fit_mle().coef[f"period[{labels[1]}]"] == pytest.approx(
        model().fit_mle().coef["period[study]"]
    )


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (
            DATA.assign(period=np.where(DATA.period == "prior", "B", "A")),
            {},
            "never guessed from the alphabet",
        ),
        (pd.concat([DATA, DATA[DATA.person == 5]]), {}, "more than one row .* for `person` 5"),
        (
            pd.concat([DATA, DATA[DATA.person == 5]]).assign(start=0),
            {"start": "start"},
            "`person` 5 overlap",
        ),
        (
            DATA.assign(
                period=pd.Categorical(
                    np.where(DATA.period == "prior", "before", "after"), ordered=True
                )
            ),
            {},
            "never guessed",
        ),
        (DATA.assign(time=-DATA.time), {}, "negative"),
        (DATA.assign(person=DATA.index), {}, "nobody can be compared"),
        (DATA, {"period": None, "period_trend": True}, "`period_trend` needs"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises((be.DataError, be.ModelError), match=message):
        model(data, **options)
