"""Group terms, arithmetic outside I(), and finding a coefficient by name."""

import re

import pytest

import bayesepi as be
from bayesepi.formula.naming import match_term
from bayesepi.formula.parsing import GroupTerm, parse
from bayesepi.formula.safety import require_safe

BASELINE, SLOPE = GroupTerm("g", None, "g"), GroupTerm("g", "x", "x | g")


@pytest.mark.parametrize(
    ("right", "groups"),
    [
        ("x + (1 | g)", [BASELINE]),
        ("(1|g) + x + (1 | `g`)", [BASELINE]),
        ("x + (0 + x | g)", [SLOPE]),
        ("x + (x - 1 | g)", [SLOPE]),
        ("x + (x || g)", [BASELINE, SLOPE]),
        ("(1 | g) + (0 + x | g) + x", [BASELINE, SLOPE]),
        ("x + (1 | `a|b`)", [GroupTerm("a|b", None, "a|b")]),
    ],
)
def test_group_terms(right, groups):
    require_safe(f"y ~ {right}")
    formula = parse(f"y ~ {right}", (), groups=True)
    assert (formula.groups, formula.columns, formula.intercept) == (groups, ["x"], True)
    with pytest.raises(be.ModelError, match="cannot take a group term"):
        parse(f"y ~ {right}", ())


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x + (1 + x | g)", "write (1 | g) + (0 + x | g)"),
        ("x + (x | g)", "write (1 | g) + (0 + x | g)"),
        ("x + (1 | g / h)", "must be one column"),
        ("x + (0 + log(x) | g)", "Compute it as a column"),
        ("x + (0 | g)", "Nothing varies"),
        ("x * (1 | g)", "added on its own"),
        ("x - (1 | g)", "added on its own"),
        ("x + (1 | y)", "is the outcome"),
        ("x + age + (age-50)**2", "write I((age - 50)**2)"),
        ("x + age + (age-50)^2", "write I((age - 50)**2)"),
        ("x + (age - 1)**2", "write I((age - 1)**2)"),
        ("x + (age)**2", "write I((age)**2)"),
        ("x + (year - birth)", "write I(year - birth)"),
        ("x + birth + (year - birth)", "write I(year - birth)"),
        ("x * (year - birth)", "write I(year - birth)"),
        ("x + year - birth", "write I(year - birth)"),
        ("x + age - 50", "write I(age - 50)"),
        ("x + age/10", "write I(age / 10)"),
        ("x + 2*age", "write I(2 * age)"),
        ("x + 1/age", "write I(1 / age)"),
        ("x + log(age)^2", "write I(log(age)**2)"),
        ("x + (age > 50)", "inside I()"),
        ("x + (age", "cannot be read"),
        ("x + I(`log`(age))", "cannot be read"),
    ],
)
def test_what_would_not_mean_what_it_says_is_refused(right, message):
    with pytest.raises(be.ModelError, match=re.escape(message)):
        parse(f"y ~ {right}", (), groups=True)


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("(a + b)**2", "a a:b b"),
        ("a * b - a:b", "a b"),
        ("a + (b * c - b)", "a c b:c"),
        ("a + b - 1", "a b"),
        ("-1 + a / b", "a a:b"),
        ("I((a > 1) | (b > 1))", "I((a>1)|(b>1))"),
    ],
)
def test_the_algebra_of_terms_is_left_alone(right, terms):
    found = [":".join(f.code for f in term) for term in parse(f"y ~ {right}", ()).terms]
    assert [term.replace(" ", "") for term in found] == terms.split()


@pytest.mark.parametrize(
    ("wanted", "found"),
    [
        ("est[Yes]", "est[yes]"),
        ("C(est)[T.YES]", "est[yes]"),
        ("est[Yes]:x", "x:est[yes]"),
        ("I(`age`**2)", "I(age ** 2)"),
        ("code[a]", "code[a]"),
        ("CODE[a]", None),
        ("est", None),
    ],
)
def test_a_term_is_found_as_people_spell_it(wanted, found):
    assert (
        match_term(wanted, ["est[yes]", "x:est[yes]", "I(age ** 2)", "code[a]", "code[A]"]) == found
    )
