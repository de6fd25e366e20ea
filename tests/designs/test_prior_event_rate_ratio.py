import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesepi as be
from tests.studies import PERIODS, fitted, two_periods

DATA = two_periods()


def model(data=DATA, formula="event ~ treated", **options):
    return be.PriorEventRateRatio(formula, data, **(PERIODS | options))


def test_it_is_the_ratio_of_two_cox_fits():
    data, formula = DATA.assign(age=DATA.person % 17), "event ~ treated + age"
    table = model(data, formula).fit_mle().summary()["coef"]
    prior, study = (
        be.Cox(formula, rows, time="time").fit_mle().coef for _, rows in data.groupby("period")
    )
    assert table["treated"] == pytest.approx(study["treated"] - prior["treated"])
    assert_allclose(
        table[["prior.treated", "prior.age", "study.treated", "study.age"]], [*prior, *study]
    )


def test_alt_equals_pairwise_cox():
    data = DATA.assign(age=DATA.person % 17, z=np.random.default_rng(0).normal(size=len(DATA)))
    alt = model(data, "event ~ treated + age + z", method="alt").fit_mle()
    pairwise = be.PairwiseCox("event ~ on_treatment + age:period + z", data, **PERIODS).fit_mle()
    names = alt.coef.rename({"treated": "on_treatment"}).index
    assert_allclose(alt.coef, pairwise.coef[names], atol=1e-8)
    assert_allclose(alt.se, pairwise.se[names], rtol=1e-6)
    table = model().compare_methods()
    assert_allclose(table.loc["PERR-ALT"], table.loc["pairwise Cox"], rtol=1e-6)
    crude = be.Cox("event ~ treated", DATA[DATA.period == "study"], time="time").fit_mle()
    assert table.loc["Cox", "coef"] == pytest.approx(crude.coef["treated"])


@pytest.mark.parametrize(("name", "method"), [("perr", "original"), ("perr alt", "alt")])
def test_the_posteriors_width_agrees_with_the_bootstrap(name, method):
    se = model(method=method).bootstrap(400, random_seed=1).loc["treated", "se"]
    # The SD of 400 replicates has a Monte Carlo error of 3.5%.
    assert fitted(name).draws["treated"].std() == pytest.approx(se, rel=0.14)


def test_the_sandwich_sees_that_people_appear_twice():
    data = two_periods(hidden_ratio=100)
    apart = np.hypot(
        *(
            be.Cox("event ~ treated", rows, time="time").fit_mle().se.item()
            for _, rows in data.groupby("period")
        )
    )
    assert model(data).fit_mle().se["treated"] < 0.8 * apart


def test_the_two_step_test():
    assert model(two_periods(3000)).hidden_confounding_test().verdict == "hidden confounding"
    twins = pd.concat([DATA.assign(treated=0), DATA.assign(treated=1, person=DATA.person + 10_000)])
    assert model(twins).hidden_confounding_test().verdict == "no evidence"
    cut = np.random.default_rng(0).uniform(0, np.where(DATA.treated, 0.5, 5))
    censored = DATA.assign(event=DATA.event * (DATA.time < cut), time=np.minimum(DATA.time, cut))
    assert "not valid" in repr(model(censored).hidden_confounding_test())


@pytest.mark.parametrize(("hidden", "censored"), [(8, 0), (0.05, 0.5)])
def test_the_bias_table_recovers_the_effect_of_a_large_simulation(hidden, censored):
    study = model(two_periods(100_000, hidden_ratio=hidden, censored=censored))
    row, result = (
        study.bias_table(hidden_ratios=[hidden], shares=[(0.3, 0.7)]).iloc[0],
        study.fit_mle(),
    )
    error = np.log(row["upper"] / row["lower"]) / 3.92
    assert abs(np.log(row["true_ratio"]) - 1) < 4 * error < abs(row["bias"])
    assert (
        abs(np.log(row["prior_ratio"]) - result.coef["prior.treated"])
        < 4 * result.se["prior.treated"]
    )


def test_an_interaction_does_not_blunt_the_test_and_arms_keep_their_labels():
    data = DATA.assign(age=60 + DATA.person % 9, arm=np.where(DATA.treated, "A", "none"))
    plain, modified = (
        model(data, f"event ~ treated {sign} age").hidden_confounding_test() for sign in "+*"
    )
    assert_allclose(modified.table, plain.table)
    assert model(data, "event ~ arm").event_counts().index.unique("arm").tolist() == [
        "arm[A]",
        "arm[none]",
    ]


def test_an_empty_cell_is_named_and_the_events_are_shown():
    data = DATA.assign(event=DATA.event * ~((DATA.treated == 1) & (DATA.period == "prior")))
    with pytest.raises(
        be.DataError, match=r"(?s)treated arm has no events in the period `prior`.*untreated +prior"
    ):
        model(data)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("event ~ on_treatment", "changes within `person`"),
        ("event ~ person", "must mark the treated group"),
        ("event ~ treated * period", "Remove it from the formula"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises((be.DataError, be.ModelError), match=message):
        model(formula=formula)
