import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesepi as be
from tests.studies import cohort

DATA = cohort(200)


def model(data=DATA, formula="event ~ x + z", **options):
    return be.Cox(formula, data, time="time", **options)


def split(data, at):
    long = (data.start < at) & (at < data.time)
    return pd.concat(
        [data[long].assign(time=at, event=0), data.assign(start=data.start.mask(long, at))]
    )


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_splitting_follow_up_changes_nothing(ties):
    data = DATA.assign(person=DATA.index)
    whole, parts = (
        model(d, start="start", cluster="person", ties=ties).fit_mle()
        for d in (data, split(data, 7.5))
    )
    assert_allclose(parts.coef, whole.coef)
    assert_allclose(parts.cov, whole.cov)


def test_copies_of_people_do_not_narrow_a_clustered_result():
    once, thrice = (model(pd.concat([DATA] * k), cluster="family", ties="breslow") for k in (1, 3))
    assert_allclose(thrice.fit_mle().se, once.fit_mle().se, rtol=1e-6)
    assert_allclose(
        thrice.fit_mle().interval("profile"), once.fit_mle().interval("profile"), atol=0.01
    )
    fit = thrice.fit("laplace", random_seed=1)
    assert_allclose(fit.draws.std(), once.fit_mle().se, rtol=0.07)
    assert "curvature-adjusted" in repr(fit)


def test_an_event_on_the_day_of_entry_is_counted_and_the_rule_is_printed():
    data = pd.concat([DATA, DATA[:2].assign(start=3, time=3, event=1)])
    with pytest.warns(be.StudyWarning, match=r"left out \(2 in all"):
        study = model(data, start="start")
    assert study.attrition["cases"].diff().iloc[1] == -2
    assert "start < t <= time. Tied events use Efron's" in repr(study)


def test_few_clusters_bring_a_warning():
    with pytest.warns(be.StudyWarning, match="too few distinct values"):
        model(cluster="centre").fit_mle()


def test_overlap_is_an_error_for_people_but_not_for_families():
    data = split(DATA.assign(person=DATA.index), 7.5)
    clashing = pd.concat([data, data[data.person == 11]])
    for role in ("person", "cluster"):
        with pytest.raises(be.DataError, match="intervals of `person` 11 overlap"):
            model(clashing, start="start", **{role: "person"})
    assert np.isfinite(model(start="start", cluster="family").fit_mle().se).all()


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DATA.assign(time=DATA.time - 5), {}, "`time` is negative"),
        (DATA.assign(start=50), {"start": "start"}, "`time` is before `start`"),
        (DATA.assign(family=1), {"cluster": "family"}, "more clusters than terms"),
        (DATA.assign(event=0), {}, "`event` is 0 in every row"),
        (
            DATA,
            {"formula": "event ~ x + centre", "strata": "centre"},
            "`centre` is the same for all",
        ),
        (DATA, {"formula": "event ~ x:time"}, "time to the event"),
        (DATA, {"cluster": "family", "ties": "exact"}, "efron"),
    ],
)
def test_bad_input(data, options, message):
    with pytest.raises((be.DataError, be.ModelError), match=message):
        model(data, **options)


def test_repeated_events_without_clusters_raise_a_warning():
    data = pd.concat([DATA.assign(period=k, who=DATA.index) for k in (1, 2)])
    with pytest.warns(be.StudyWarning, match='add cluster="who"'):
        model(data, person="who", strata="period")
    assert "events." in repr(model(data, person="who", strata="period", cluster="who"))
