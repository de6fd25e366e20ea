"""The rule for formulas that come from a file: columns, arithmetic and listed functions only."""

import ast
import re

from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from bayesepi.errors import ModelError
from bayesepi.formula.parsing import MAX_TERMS, split_sides, syntax_tree

_SIZED = ("poly", "bs", "cr", "cc", "quantile_groups", "quantile_trends")
_MATHS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum")
FUNCTIONS = ("C", "I", "center", "scale", *_SIZED, *_MATHS)
_CALLABLE = {*FUNCTIONS, "contr.treatment", *(f"np.{name}" for name in _MATHS)}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.BitAnd, ast.BitOr)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_LONGEST = 20_000


class _Refused(Exception):
    """Carries the part of the formula that is not allowed."""


def require_safe(text: object) -> None:
    """Look at the formula's words without evaluating, or even parsing, them as a formula."""
    if not isinstance(text, str):
        return
    try:
        # Formulaic pastes these into Python source, where a quote could end a string early.
        risky = "\\" in text or any(set(name) & {'"', "'"} for name in text.split("`")[1::2])
        if risky or len(text) > _LONGEST:
            raise _Refused("a backslash, a quote within a name, or a formula this long")
        for token in tokenize(split_sides(text)[1]):
            if token.kind is not None and token.kind.value == "python":
                _check(syntax_tree(token.token)[0].body)
    except (FormulaicError, SyntaxError, RecursionError, IndexError, ValueError) as error:
        reason = str(error).splitlines()[0]
        raise ModelError(f"The formula {text[:200]!r} cannot be read: {reason}") from None
    except _Refused as part:
        raise ModelError(
            f"A formula from a file may not use {part}. It may use columns, numbers, arithmetic, "
            f"comparisons and {', '.join(FUNCTIONS)}. Compute anything else as a column first."
        ) from None


def _check(node: ast.expr, labels: bool = False) -> None:
    """`labels` allows text and lists, which must never meet arithmetic."""
    match node:
        case ast.Name(id=name) if not name.startswith("__"):
            pass
        case ast.Constant(value=int() | float() | None):
            pass
        case ast.Constant(value=str(text)) if labels and not re.search("[\"'`]", text):
            pass
        case ast.List(elts=items) | ast.Tuple(elts=items) if labels:
            for item in items:
                _check(item, labels)
        case ast.UnaryOp(operand=operand):
            _check(operand)
        case ast.BinOp(op=ast.Pow(), left=left, right=right) if _uses_column(left):
            _check(left)
            _check(right)
        case ast.BinOp(op=operator, left=left, right=right) if isinstance(operator, _ARITHMETIC):
            _check(left)
            _check(right)
        case ast.BinOp(op=ast.BitXor()):
            raise _Refused("^ for a power, which is written **")
        case ast.Compare(ops=[operator], left=left, comparators=[right]) if isinstance(
            operator, _COMPARISONS
        ):
            _check(left, labels=True)
            _check(right, labels=True)
        case ast.Call() if ast.unparse(node.func) in _CALLABLE:
            _check_call(node)
        case _:
            raise _Refused(f"`{ast.unparse(node)[:80]}`")


def _check_call(call: ast.Call) -> None:
    name = ast.unparse(call.func)
    options: list[tuple[str | None, ast.expr]] = [(None, option) for option in call.args[1:]]
    options += [(keyword.arg or "_", keyword.value) for keyword in call.keywords]
    for first in call.args[:1]:
        _check(first, labels=name == "contr.treatment")
    most = 2 if name.endswith(("minimum", "maximum")) else 1
    # A further argument to a NumPy function is where it writes its result.
    if name.removeprefix("np.") in _MATHS and len(call.args) + len(call.keywords) > most:
        raise _Refused(f"`{ast.unparse(call)[:80]}`")
    for keyword, option in options:
        _check(option, labels=name.removeprefix("np.") not in _MATHS)
        is_size = name in _SIZED and keyword in (None, "df", "degree", "groups")
        size = getattr(option, "value", None)
        small = isinstance(size, int) and size <= MAX_TERMS
        if (keyword or "").startswith("_") or (is_size and not small):
            raise _Refused(f"`{ast.unparse(call)[:80]}`")


def _uses_column(node: ast.expr) -> bool:
    """A power of plain whole numbers could be astronomically large."""
    called = [inner.func for inner in ast.walk(node) if isinstance(inner, ast.Call)]
    return any(isinstance(inner, ast.Name) and inner not in called for inner in ast.walk(node))
