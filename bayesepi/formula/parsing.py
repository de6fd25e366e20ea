"""Reading a formula: its outcome, its terms and the columns they use."""

import ast
import keyword
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import formulaic
from formulaic.parser.algos.tokenize import tokenize
from formulaic.utils.code import sanitize_variable_names

from bayesepi.errors import ModelError

#: The most coefficients that one formula may have.
MAX_TERMS = 500
NAMESPACES = ("np", "contr")
_OPTIONS_NOT_TERMS = {
    "offset": "No design takes an offset. Remove it, or enter the column as an ordinary term.",
    "weights": "Only Logistic takes weights, as frequencies in `counts=`.",
    "strata": "Name the sets with the argument `strata=`.",
    "cluster": "Only Cox takes clusters, in `cluster=`.",
    "factor": "Write C(column) for a categorical term.",
}


class Factor(NamedTuple):
    """A column, or a Python expression of columns."""

    code: str
    is_column: bool
    columns: tuple[str, ...]

    @property
    def source(self) -> str:
        return f"`{self.code}`" if self.is_column else f"{{{self.code}}}"

    @property
    def declares_categories(self) -> bool:
        return not self.is_column and self.code.startswith("C(")


Product = tuple[Factor, ...]


@dataclass(frozen=True)
class Formula:
    text: str
    outcome: str | None
    #: In the order written.
    terms: tuple[Product, ...]
    intercept: bool

    @property
    def columns(self) -> list[str]:
        """Those on the right side."""
        names = (name for term in self.terms for factor in term for name in factor.columns)
        return list(dict.fromkeys(names))


def column_factor(name: str) -> Factor:
    return Factor(name, True, (name,))


def parse(text: object, columns: Iterable[Any], *, outcome: bool = True) -> Formula:
    """`columns` are the table's, to spot a name that needed back-quotes."""
    if not isinstance(text, str):
        raise ModelError(
            f'The formula must be text such as "case ~ exposed", not {type(text).__name__}.'
        )
    _require_quoted(text, columns)
    return _parse(text, outcome)


def split_sides(text: str) -> tuple[str, str]:
    sides = re.fullmatch(r"((?:`[^`]*`|[^~`])*)~(.*)", text, re.DOTALL)
    left, right = sides.groups() if sides else ("", text)

    def unquoted(quoted: re.Match[str]) -> str:
        # Inside a function, formulaic garbles a plain name that is needlessly back-quoted.
        plain = quoted[1].isidentifier() and not keyword.iskeyword(quoted[1])
        return quoted[1] if plain else quoted[0]

    return left.strip(), re.sub(r"`([^`]*)`", unquoted, right).strip()


@lru_cache(maxsize=256)
def _parse(text: str, outcome: bool) -> Formula:
    left, right = split_sides(text)
    if outcome and not re.fullmatch(r"`[^`]+`|[\w.]+", left):
        raise ModelError(
            f'The formula {text!r} needs one 0/1 column on the left, as in "case ~ exposed". '
            "Times, sets and people are named in their own arguments."
        )
    if left and not outcome:
        raise ModelError(f"Give only the right side of {text!r}, such as {right!r}.")
    try:
        _require_few_products(right)
        _refuse_idle_powers(right)
        parsed = formulaic.Formula(right, _ordering="none")
        if not isinstance(parsed, formulaic.SimpleFormula):
            raise ModelError(f"The formula {text!r} may have neither `|` nor a second `~`.")
        terms = [tuple(map(_factor, term.factors)) for term in parsed if str(term) != "1"]
    except (
        formulaic.errors.FormulaicError,
        SyntaxError,
        RecursionError,
        TypeError,
        IndexError,
    ) as error:
        reason = str(error).splitlines()[0]
        raise ModelError(
            f"The formula {text!r} cannot be read: {reason} Put arithmetic and comparisons inside "
            "I(), and back-quotes around a name with spaces or signs, as in `age at index`."
        ) from None
    formula = Formula(text, left.strip("`") or None, tuple(terms), len(terms) < len(parsed))
    if formula.outcome in formula.columns:
        raise ModelError(f"`{formula.outcome}` is the outcome, so it cannot also be a term.")
    return formula


def syntax_tree(code: str) -> tuple[ast.Expression, dict[str, str]]:
    """The expression, and the columns that its stand-ins for back-quoted names refer to."""
    aliases: dict[str, str] = {}
    return ast.parse(sanitize_variable_names(code, {}, aliases), mode="eval"), aliases


def _factor(factor: Any) -> Factor:
    if factor.eval_method.value == "lookup":
        return column_factor(factor.expr)
    tree, aliases = syntax_tree(factor.expr)
    nodes = list(ast.walk(tree))
    if any(isinstance(node, ast.BitXor) for node in nodes):
        raise ModelError(f"Write a power with **, not ^, in `{factor.expr}`.")
    called = [node.func for node in nodes if isinstance(node, ast.Call)]
    for function in called:
        if isinstance(function, ast.Name) and function.id in _OPTIONS_NOT_TERMS:
            raise ModelError(f"`{factor.expr}` cannot be a term. {_OPTIONS_NOT_TERMS[function.id]}")
    names = [
        aliases.get(node.id, node.id)
        for node in nodes
        if isinstance(node, ast.Name) and node not in called and node.id not in NAMESPACES
    ]
    names = [name for name in names if name not in ("Treatment", "Sum", "Helmert", "int", "float")]
    names += re.findall(r"""\bQ\(['"](.+?)['"]\)""", factor.expr)
    if not names:
        raise ModelError(f"`{factor.expr}` in the formula uses no column. Remove it.")
    return Factor(factor.expr, False, tuple(dict.fromkeys(names)))


def _require_quoted(text: str, columns: Iterable[Any]) -> None:
    """Unquoted, `beta-blocker` would mean "beta, without blocker"."""
    bare = re.sub(r"`[^`]*`|'[^']*'|\"[^\"]*\"", " ", text)
    known = {str(name) for name in columns}
    for name in known:
        if name not in bare or not re.search(r"[^\W\d]", name) or re.fullmatch(r"[\w.]+", name):
            continue
        if set(re.split(r"[:*]", name)) <= known - {name}:
            continue
        if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare):
            raise ModelError(
                f"The column name {name!r} needs back-quotes in a formula: "
                f"{text.replace(name, f'`{name}`')}"
            )


def _refuse_idle_powers(right: str) -> None:
    """To a formula, age^2 and age:age are just age, so the square would vanish unseen."""
    words = [token.token.strip() for token in tokenize(right)]
    for before, operator, after in zip(words, words[1:], words[2:], strict=False):
        power = operator in ("^", "**") and before not in ")]"
        if power or (operator in (":", "*") and before == after):
            raise ModelError(
                f"In a formula, {before}{operator}{after} means just {before}. For a power, write "
                f"I({before}**{after if power else 2})."
            )


def _require_few_products(right: str) -> None:
    """Bound the number of terms before expanding them, which takes exponential time."""
    # For each open bracket: the terms in the finished summands, and in the current product.
    stack, operator, last = [[0.0, 0.0]], "+", 1.0
    for token in tokenize(right):
        word, kind = token.token, token.kind.value if token.kind else ""
        if kind == "operator":
            operator = word.strip()
            continue
        if kind == "context" and word in "([":
            stack.append([0.0, 0.0])
            stack[-2].append(float("+-".find(operator[:1]) < 0))
            operator = "+"
            continue
        size, multiply = 1.0, operator[:1] not in "+-"
        if kind == "context" and len(stack) > 1:
            size, multiply = sum(stack.pop()), bool(stack[-1].pop())
        level = stack[-1]
        if operator in ("**", "^") and kind != "context":
            power = int(word) if word.isdigit() else 100
            level[1] *= math.exp(min((power - 1) * math.log(max(last, 2)), 50))
        elif multiply:
            level[1] = level[1] * size if operator == ":" else (level[1] + 1) * (size + 1) - 1
        else:
            level[:2] = level[0] + level[1], size
        last = size
        if level[0] + level[1] > 60 * MAX_TERMS:
            raise ModelError(
                f"The formula expands to more than the limit of {MAX_TERMS} terms. Write out the "
                "interactions that you need."
            )
