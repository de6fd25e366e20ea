import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesepi as be
from tests.studies import discordant_sets, matched


def model(formula="case ~ x + z", data=None, **options):
    return be.ConditionalLogit(
        formula, matched() if data is None else data, strata="set", **options
    )


@settings(max_examples=25)
@given(st.integers(1, 40), st.integers(1, 40), st.integers(1, 6))
def test_closed_forms(b, c, m):
    study = model("case ~ x", discordant_sets(b, c, m))
    assert study.fit_mle().coef["x"] == pytest.approx(np.log(m * b / c), abs=1e-9)
    assert study.fit_mle().se["x"] == pytest.approx(np.sqrt(1 / b + 1 / c), rel=1e-6)
    assert study.fit_mle(firth=True).coef["x"] == pytest.approx(
        np.log(m * (b + 0.5) / (c + 0.5)), abs=1e-7
    )


@settings(max_examples=10)
@given(st.integers(0, 999))
def test_the_order_of_rows_sets_and_terms_does_not_matter(seed):
    data = matched([(1, 1), (1, 4), (2, 3), (3, 1)] * 15, seed=1)
    shuffled = data.sample(frac=1, random_state=seed).assign(
        set=lambda d: (d.set * 7919 % 61).astype(str)
    )
    ours, theirs = model("case ~ x + z + dose", data), model("case ~ dose + z + x", shuffled)
    assert_allclose(theirs.fit_mle().coef[ours.terms], ours.fit_mle().coef, atol=1e-9)


def test_swapping_cases_and_controls_reverses_the_signs():
    data = matched([(1, 4), (2, 3), (30, 9)] * 8)
    swapped = model(data=data.assign(case=1 - data.case)).fit_mle(firth=True)
    assert_allclose(swapped.coef, -model(data=data).fit_mle(firth=True).coef, atol=1e-7)


def test_one_huge_set_is_not_padded_onto_the_pairs():
    study = model(data=matched([(1, 1)] * 1000 + [(1, 5000)]))
    assert study._problem.likelihood.work < 2 * 2 * 7001
    assert study.fit_mle().converged


def test_a_set_with_many_cases_gives_fishers_conditional_estimate():
    from scipy.stats.contingency import odds_ratio

    data = matched([(1200, 1800)])
    expected = odds_ratio(pd.crosstab(data.case, data.x).to_numpy()).statistic
    assert np.exp(model("case ~ x", data).fit_mle().coef["x"]) == pytest.approx(expected, rel=1e-8)


def test_too_much_exact_work_is_refused():
    rows = np.arange(200_000)
    data = pd.DataFrame({"set": 1, "case": rows % 2, "x": rows % 3})
    with pytest.raises(be.ModelError, match=r"limit of 30,000,000.*efron"):
        model("case ~ x", data)
    assert model("case ~ x", data, ties="efron").fit_mle().converged


@pytest.mark.parametrize("formula", ["case ~ 0 + dose", "case ~ 1 + dose", "case ~ dose - 1"])
def test_an_intercept_changes_nothing(formula):
    expected = model("case ~ dose").fit_mle().coef
    assert list(expected.index) == ["dose[low]", "dose[none]"]
    pd.testing.assert_series_equal(model(formula).fit_mle().coef, expected)


def test_a_matching_variable_is_refused_but_its_interaction_is_not():
    with pytest.raises(
        be.ModelError, match=r"`sex\[m\]` is constant within every matched set.*matching"
    ):
        model("case ~ x + sex")
    data = matched().assign(use=lambda d: np.where(d.x, "yes", "no"))
    apart = [model("case ~ x", part).fit_mle().coef["x"] for _, part in data.groupby("sex")]
    for formula in ("case ~ x + x:sex", "case ~ use + use:sex"):
        assert_allclose(model(formula, data).fit_mle().coef, [apart[0], apart[1] - apart[0]])


def test_collinearity_within_sets_names_the_terms():
    data = matched().assign(born=lambda d: 1900 + d.set - d.z)
    with pytest.raises(be.ModelError, match="`born` is collinear with `z`"):
        model("case ~ x + z + born", data)


def test_a_dropped_case_and_the_set_it_orphans_are_both_counted():
    data = matched().assign(unused=np.nan)
    data.loc[data.case.idxmax(), "z"] = np.nan
    with pytest.raises(be.DataError, match=r'`z` \(1\).*missing="drop"'):
        model(data=data)
    steps = model(data=data, missing="drop").attrition
    assert steps[["rows", "sets", "cases"]].to_numpy().tolist() == [
        [240, 60, 60],
        [239, 60, 59],
        [236, 59, 59],
    ]


@pytest.mark.parametrize("blank", [None, np.nan, " "])
def test_missing_set_ids_are_never_pooled(blank):
    data = matched().astype({"set": str}).astype({"set": object})
    data.loc[:7, "set"] = blank
    with pytest.raises(be.DataError, match=r"`set` \(8\)"):
        model(data=data)
    assert_allclose(
        model(data=data, missing="drop").fit_mle().coef, model(data=data[8:]).fit_mle().coef
    )


def test_sets_that_compare_nothing_are_refused():
    with pytest.raises(be.DataError, match="lack a case or a control"):
        model(data=matched().assign(set=lambda d: d.index))


def test_weights_are_refused():
    with pytest.raises(TypeError, match="weights"):
        model(weights="z")
    with pytest.raises(be.ModelError, match="offset"):
        model("case ~ x + offset(z)")


def test_the_callers_table_is_neither_changed_nor_relied_on():
    data = matched()
    study = model("case ~ x + dose", data, reference={"dose": "none"})
    pd.testing.assert_frame_equal(data, matched())
    data.loc[:, "x"] = 0
    assert_allclose(study.fit_mle().coef["x"], model("case ~ x + dose").fit_mle().coef["x"])


def test_the_methods_side_by_side_equal_their_own_fits():
    data = matched([(1, 1)] * 120).assign(time=lambda d: d.set * 1.5, year=lambda d: d.set % 7)
    table = model(data=data).compare_methods(time="time", matched="sex")
    with pytest.warns(be.StudyWarning, match="biases odds ratios"):
        per_set = be.Logistic("case ~ x + z", data, strata="set")
    quintiles = data.assign(q=pd.qcut(data.time, 5, labels=False))
    quintiles["within"] = quintiles.time - quintiles.groupby("q").time.transform("mean")
    expected = {
        "CLR": model(data=data).fit_mle(),
        "CLR-BR": model(data=data).fit_mle(firth=True),
        "ULR-BR": per_set.fit_mle(firth=True),
        "ULR-Q": be.Logistic("case ~ x + z + C(q)", quintiles).fit_mle(),
        "ULR-Q*": be.Logistic("case ~ x + z + C(q) + sex", quintiles).fit_mle(),
        "ULR-QL": be.Logistic("case ~ x + z + C(q) + C(q):within", quintiles).fit_mle(),
    }
    assert table["coef"].to_dict() == pytest.approx({k: v.coef["x"] for k, v in expected.items()})
    assert "Prefer CLR-BR" in repr(table)
    crossed = be.Logistic(
        "case ~ x + z + quantile_groups(time, 5) * quantile_groups(year, 5)", data
    )
    both = model(data=data).compare_methods(time=["time", "year"])
    assert both.loc["ULR-Q", "coef"] == pytest.approx(crossed.fit_mle().coef["x"])
