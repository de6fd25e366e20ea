"""No formula from a file, and no column name, may run code. The payloads only print a marker."""

import ast
import contextlib
import io
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import bayesepi as be
from bayesepi.formula.encoding import Encoding
from bayesepi.formula.expressions import read_expression
from bayesepi.formula.parsing import parse
from bayesepi.formula.recipe import Recipe
from bayesepi.formula.safety import require_safe
from bayesepi.formula.transforms import formula_functions
from bayesepi.output import storage
from bayesepi.tables.table import Table
from tests.studies import YEAR, dispensings, matched

FUZZ = settings(max_examples=300, deadline=None, derandomize=True)
NAME_PARTS = [
    *"+-*()[]{}'\"\\~|:#%.,\n xy0µéﬁ·\u0308",
    *["print(6*7)", "(print(6*7) or 0)", "_formulaic_", "_q0_", "_0", "f0", "class", "np", "log"],
    *["None", "int", "Sum", "__builtins__", '"]+print(6*7)+["', "lambda"],
]
NAMES = st.lists(st.sampled_from(NAME_PARTS), min_size=1, max_size=4).map("".join)
PARTS = [
    *["x", "z", "g", "`a b`", "`", "'", '"', "'p'", "1", "0", "2", "9", ".", ",", "=", "df=", " "],
    *[
        "+",
        "-",
        "*",
        "**",
        "^",
        ":",
        "/",
        "|",
        "||",
        "~",
        "%in%",
        "==",
        "(",
        ")",
        "[",
        "]",
        "{",
        "}",
    ],
    *["I(", "C(", "log(", "np.", "ns(", "poly(", "scale(", "Q(", "print(6*7)", "ｐrint(6*7)", "\\"],
    *["f'{print(6*7)}'", ".__class__", "lambda:", ":=", " if ", " for x in ", "#", "\n"],
]
X = np.arange(1.0, 13)
DATA = pd.DataFrame({"x": X, "z": X**2 % 7, "g": list("pqr") * 4, "a b": X % 5})


def encode(right, data):
    formula = parse(f"outcome ~ {right}", (), groups=True)
    return Encoding(formula, Table(data, formula.columns or data.columns), {})


def printed_from_a_file(right, data):
    """What is printed if the formula is treated as a spec's. Any refusal must be a clear one."""
    refusals = contextlib.suppress(be.ModelError, be.DataError)
    with contextlib.redirect_stdout(io.StringIO()) as output, refusals:
        require_safe(f"outcome ~ {right}")
        encode(right, data)
    return output.getvalue()


def test_a_name_that_holds_code_is_only_a_name(capsys):
    first, second = "+x+(print(6*7) or 0)+", "y _formulaic__x__print_6_7__or_0__ y"
    data = DATA.assign(y=1, **{first: X, second: X**2})
    right = f"I(`{first}` + `{second}`)"
    require_safe(right)
    assert_allclose(encode(right, data).column(right), X + X**2)
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("I(`dose mg 2` + `dose mg`)", [X + 2 * X]),
        ("log(`class`)", [np.log(X)]),
        ("scale + scale(x)", [X**2, (X - X.mean()) / X.std(ddof=1)]),
        ("log(log) + I(np * Treatment)", [np.log(X), X**3]),
        ("sqrt(µg)", [np.sqrt(X)]),
        ("I(band == '(0, 5]')", [X <= 5]),
        ("I(`it's` / 10**3)", None),
    ],
)
def test_names_that_mean_something_else_in_python(right, expected):
    names = {"dose mg 2": X, "dose mg": 2 * X, "class": X, "scale": X**2, "log": X, "np": X}
    more = {"Treatment": X**2, "µg": X, "band": np.where(X <= 5, "(0, 5]", "over"), "it's": X}
    if expected:
        require_safe(right)
    found = encode(right, DATA.assign(**names, **more)).columns[1:]
    assert_allclose(found, expected or [X / 1000])


@FUZZ
@given(st.lists(NAMES, min_size=2, max_size=2, unique_by=lambda name: name.strip().casefold()))
def test_any_column_name_gives_the_same_numbers(names):
    a, b = (f"`{name}`" for name in names)
    right = f"{a} + I({a} + 2 * {b}) + center({b}):{a}"
    data = pd.DataFrame(dict(zip(names, [X, X**2], strict=True)))
    with contextlib.redirect_stdout(io.StringIO()) as output:
        require_safe(f"outcome ~ {right}")
        encoding = encode(right, data)
        rebuilt = Recipe(json.loads(json.dumps(encoding.recipe()))).columns(data)
    expected = [X**0, X, X + 2 * X**2, (X**2 - np.mean(X**2)) * X]
    assert_allclose(encoding.columns, expected)
    assert_allclose(rebuilt.T, expected)
    assert output.getvalue() == ""


@FUZZ
@given(st.lists(st.sampled_from(PARTS) | NAMES.map("`{}`".format), max_size=9).map("".join))
def test_any_text_is_fitted_or_refused_and_runs_nothing(text):
    for right in (text, f"x + I({text})", f"C({text})", f"x + ({text})"):
        assert printed_from_a_file(right, DATA) == ""


def _grown(inner):
    forms = ["({} + {})", "({} ** {})", "({} == {})", "[{}, {}]", "{}({})", "{}[{}]", "{}.{}"]
    forms += ["scale({}, {})", "C({}, levels={})", "({} if {} else x)", "minimum({}, {})"]
    return st.builds(str.format, st.sampled_from(forms), inner, inner)


@FUZZ
@given(
    st.recursive(st.sampled_from(["x", "g", "9", "'p'", "I", "np", "log", "print", "T"]), _grown)
)
def test_what_passes_the_guard_reaches_only_listed_functions(code):
    assert printed_from_a_file(f"I({code})", DATA) == ""
    with contextlib.suppress(be.ModelError):
        require_safe(f"I({code})")
        for node in ast.walk(read_expression(f"I({code})").tree):
            assert not isinstance(node, ast.Subscript | ast.IfExp)
            assert not isinstance(node, ast.Attribute) or ast.unparse(node) == "np.log"
            assert not isinstance(node, ast.Call) or "`" not in ast.unparse(node.func)


@pytest.mark.parametrize("function", ["print", "open", "eval", "getattr", "__import__"])
def test_there_are_no_builtins_even_without_the_guard(function):
    assert function not in formula_functions(None)
    with pytest.raises(be.ModelError, match=f"no function `{function}`"):
        encode(f"I({function}(x))", DATA)


def test_a_power_of_whole_numbers_ends_at_once():
    with pytest.raises(be.ModelError, match="cannot be computed"):
        encode("I(x + (9 + (C(x) == 1)) ** (9 * 9 * 9 * 9 * 9 * 9 * 9 * 9 * 9 * 9))", DATA)


def test_an_edited_recipe_is_checked_again(capsys):
    record = encode("log(x)", DATA).recipe()
    record["factors"][0]["code"] = "I(x.pipe(np.savetxt))"
    with pytest.raises(be.ModelError, match="may not use"):
        Recipe(record).columns({"x": 1})


def test_a_loaded_fit_runs_no_name_and_no_python(tmp_path, capsys, monkeypatch):
    # Saving would otherwise sample the model under other priors.
    monkeypatch.setattr(storage, "_run_standard_analyses", lambda *arguments: None)
    first, second = "+x+(print(6*7) or 0)+", "y _formulaic__x__print_6_7__or_0__ y"
    data = dispensings(300)
    data = data.assign(**{first: data.person % 2, second: 0, "x": data.person % 2})

    def loaded(right):
        fit = be.WaitingTime(data, **YEAR, formulas={"mu": right}).fit("map")
        return fit, be.load(fit.save(tmp_path / "fit.nc"))

    at = {first: 1, second: 0}
    fit, again = loaded(f"I(`{first}` + `{second}`)")
    assert_allclose(again.duration(at=at).estimate, fit.duration(at=at).estimate)
    assert capsys.readouterr().out == ""
    with pytest.raises(be.ModelError, match="may not use"):
        loaded("I(x.clip(0, 1))")[1].duration(at={"x": 1})


@pytest.mark.parametrize("option", ["time", "matched"])
def test_a_name_given_as_an_option_cannot_end_its_quotes(option, capsys):
    name = "z`, 5) + I(z + (z.info() or 0)) + C(`z"
    data = matched()
    model = be.ConditionalLogit("case ~ x", data.assign(**{name: data.z}), strata="set")
    with pytest.raises(be.ModelError, match="back-quote in its name"):
        model.compare_methods(**{"time": "z", option: name})
    assert capsys.readouterr().out == ""
