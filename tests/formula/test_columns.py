"""The columns that formulas give: against formulaic and R, and rebuilt for new rows."""

import json
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bayesepi as be
from bayesepi.formula.encoding import Encoding
from bayesepi.formula.parsing import parse
from bayesepi.formula.recipe import Recipe
from bayesepi.tables.table import Table

RNG, ROWS = np.random.default_rng(0), 200
DATA = pd.DataFrame(
    {
        "x": RNG.integers(2, size=ROWS),
        "z": RNG.gamma(5, size=ROWS),
        "a": RNG.choice(list("pqr"), ROWS),
        "b": RNG.choice(["no", "yes"], ROWS),
        "day": pd.Timestamp("2020-01-01") + pd.to_timedelta(RNG.integers(900, size=ROWS), "D"),
    }
)
SHARED_WITH_FORMULAIC = [
    "a * b * x",
    "0 + a + b",
    "a:b + z:a",
    "a / b + (a + x + z)**2",
    "C(a, contr.sum) * z + C(b, contr.treatment('yes'))",
    "C(a, contr.poly) + C(z > 5)",
    "bs(z, df=4) * x",
    "0 + bs(z, df=5, include_intercept=True)",
    "poly(z, 3):b + scale(z) + I(a == 'q')",
]
EXTENDED = Path(__file__).parents[3] / "shared" / "reference" / "extended"


def encode(right, data=DATA, **options):
    formula = parse(f"y ~ {right}", ())
    return Encoding(formula, Table(data, formula.columns), {}, **options)


def saved(right, **options):
    return Recipe(json.loads(json.dumps(encode(right).recipe())), **options)


@pytest.mark.parametrize("right", SHARED_WITH_FORMULAIC)
def test_columns_equal_formulaics(right):
    assert_allclose(np.transpose(encode(right).columns), formulaic.model_matrix(right, DATA))


@pytest.mark.parametrize(
    "right",
    [
        *SHARED_WITH_FORMULAIC,
        "ns(z, df=3) * a + rcs(log(z), 4):x",
        "cr(z, df=3) + cc(day, df=3)",
        "quantile_groups(day, 3) * x + quantile_trends(z, 3)",
    ],
)
def test_a_saved_recipe_rebuilds_any_row_alone(right):
    encoding, recipe = encode(right), saved(right)
    for row in (0, 7):
        rebuilt = recipe.columns(DATA[list(recipe.typical)].iloc[[row]])
        assert list(rebuilt) == encoding.names
        assert_allclose(rebuilt.iloc[0], np.array(encoding.columns)[:, row], atol=1e-12)
    assert len(json.dumps(encoding.recipe())) < 15 * ROWS


def test_what_each_column_is_made_from():
    encoding = encode("x * C(a) + I(z > 5) + cr(z, df=3):x + ns(z, df=2)")
    assert encoding.variables["x:a[q]"] == ("x", "a")
    assert encoding.term_of["x:a[q]"] == "x:C(a)"
    marking = [name for name, is_so in encoding.categorical.items() if is_so]
    assert marking == ["x", "a[q]", "a[r]", "I(z > 5)", "x:a[q]", "x:a[r]"]
    assert encoding.centred_splines == [f"cr(z, df=3)[{k}]:x" for k in (1, 2, 3)]
    assert len(encoding.spline_columns) == 5


def test_differences_and_typical_values():
    recipe = saved("x * z + x * b + I(z**2) + quantile_groups(day, 2)")
    middle = DATA.z.median()
    assert recipe.typical | {"day": 0} == {"x": 0, "z": pytest.approx(middle), "b": "no", "day": 0}
    gaps = recipe.difference({"X": "yes", "b": ["No", "Yes"]}, {"x": 0})
    assert_allclose(gaps[["x", "x:z", "x:b[yes]"]], [[1, middle, 0], [1, middle, 1]])
    assert not gaps.drop(columns=["x", "x:z", "x:b[yes]"]).any(axis=None)
    assert recipe.difference({"z": 3}, {"z": [1, 2]})["I(z ** 2)"].tolist() == [8, 5]
    assert recipe.difference({"day": "2022-06-01"}, {"day": "2020-01-01"}).iloc[0].sum() == 1


@pytest.mark.parametrize(
    ("right", "rows", "message"),
    [
        ("a", {"a": "s"}, "no level 's'.*`p`, `q` and `r`"),
        ("a + z", {"zz": 1}, "uses a column `zz`. Did you mean `z`"),
        ("a + z", {"a": ["p", "q"], "z": [1, 2, 3]}, "equally long"),
        ("z", {"z": "high"}, "must hold numbers"),
        ("z", {"z": None}, "missing value"),
        ("log(z)", {"z": 0}, "infinite or undefined"),
        ("bs(z, df=4)", {"z": 99}, "beyond its outer knots"),
        ("I(z - z.mean())", {"z": 1}, "summary of its column"),
        ("np.where(z > 5, z, 0)", {"z": 1}, "from a file may not use"),
    ],
)
def test_rows_that_cannot_be_built(right, rows, message):
    with pytest.raises((be.ModelError, be.DataError), match=message):
        saved(right).columns(rows)


def test_python_beyond_the_list_needs_trust_only_where_it_matters():
    right = "x + np.where(z > 5, z, 0)"
    assert saved(right).difference({"x": 1}, {"x": 0}).iloc[0].tolist() == [0, 1, 0]
    assert saved(right, trusted=True).columns({"z": [4, 6]}).iloc[:, 2].tolist() == [0, 6]


def test_ns_equals_r_inside_and_beyond_its_knots():
    encoding = encode("0 + ns(z, df=3)", pd.DataFrame({"z": [1, 2, 4, 7, 11, 16, 22, 29]}))
    from_r = [
        [0.206921066973, -0.545519176564, 0.338598109592],
        [-0.13459485527, 0.467827995063, -0.290375996936],
        [-1.058514774495, 0.540629860031, 1.517884914463],
    ]
    assert_allclose(Recipe(encoding.recipe()).columns({"z": [-3, 5, 40]}), from_r, atol=1e-10)


@pytest.mark.parametrize("right", ["ns(z, df=4)", "rcs(z, 4)"])
def test_knots_count_people_not_rows(right):
    counts = RNG.integers(1, 5, ROWS)
    weighted, repeated = (
        encode(right, counts=counts),
        encode(right, DATA.loc[DATA.index.repeat(counts)]),
    )
    assert_allclose(weighted.knots[right], repeated.knots[right])


@pytest.mark.skipif(not EXTENDED.exists(), reason="R's answers are not in ../shared")
@pytest.mark.parametrize(
    ("case", "right"),
    [
        ("spline_ns_rotterdam", "ns(age, df=3) + hormon + size"),
        ("spline_rcs_rotterdam", "rcs(nodes, knots=[0, 2, 5, 12]) + hormon + age"),
        ("spline_rcs_rotterdam", "rcs(nodes, c(0, 2, 5, 12)) + hormon + age"),
    ],
)
def test_spline_fits_equal_r(case, right):
    expected = json.loads((EXTENDED / "expected.json").read_text())["cases"][case]
    spline, data = expected["spec"]["spline"], pd.read_csv(EXTENDED / expected["data"])
    coef = be.Cox(f"death ~ {right}", data, time="time").fit_mle().coef
    assert_allclose(coef[:3], expected["estimate"][:3], rtol=1e-6)
    gaps = Recipe(encode(right, data).recipe()).difference(
        {spline["column"]: spline["at"]}, {spline["column"]: spline["reference"]}
    )
    assert_allclose(gaps[coef.index] @ coef, expected["ratios"]["log_ratio"], rtol=1e-6)


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("bs(z, df=100000)", "limit of 500"),
        ("poly(z, 10**9)", "limit of 500"),
        ("ns(z, df=400) * a", "limit of 500"),
        ("ns(z)", "either `df` or `knots`"),
        ("ns(z, knots=[0, 5])", "must lie between"),
        ("ns(a, df=3)", "needs numbers"),
        ("rcs(z, knots=[1, 2])", "3 or more"),
        ("rcs(z, knots=[1, 2, 2])", "different numbers"),
        ("rcs(maximum(z, 5), 4)", "Choose them yourself"),
        ("a + C(a)", "both be called"),
    ],
)
def test_splines_and_terms_that_cannot_be_made(right, message):
    with pytest.raises(be.ModelError, match=message):
        encode(right)


def test_a_knot_among_many_zeros_moves_as_in_r():
    with pytest.warns(be.StudyWarning, match="moved to 0.625"):
        encoding = encode("ns(z, df=3)", pd.DataFrame({"z": [0, 0, 0, 0, 0, 3, 5, 9, 14, 20]}))
    assert_allclose(encoding.knots["ns(z, df=3)"], [0, 0.625, 5, 20])


@pytest.mark.parametrize("cubic", ["year + I(year**2) + I(year**3)", "poly(year, 3, raw=True)"])
def test_raw_powers_of_the_year_get_advice_that_works(cubic):
    data = DATA.assign(year=2016 + DATA.index % 5)
    with pytest.raises(be.ModelError, match=r"centre it.*poly\(year, 2\)"):
        be.Logistic(f"x ~ {cubic}", data)
    centred = be.Logistic("x ~ year + I((year - 2018)**2) + I(center(year)**3)", data).fit_mle()
    orthogonal = be.Logistic("x ~ poly(year, 3)", data).fit_mle()
    assert centred.log_likelihood == pytest.approx(orthogonal.log_likelihood)


def test_a_model_says_where_its_knots_are():
    assert "are at 2, 5 and 9." in repr(be.Logistic("x ~ rcs(z, knots=[2, 5, 9])", DATA))
