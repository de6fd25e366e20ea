"""The factors of a model's column, one at a time."""

import re
from typing import NamedTuple

from bayesepi.arrays import Array
from bayesepi.formula.factors import Categories, Evaluated, Piece
from bayesepi.formula.words import Factor


class ColumnPart(NamedTuple):
    """`x:ns(age, df=3)[2]` is the product of two: `x` and the spline's second column."""

    factor: Factor
    evaluated: Evaluated
    piece: Piece

    @property
    def label(self) -> str:
        return f"{self.factor.code}{self.piece}"

    @property
    def variables(self) -> tuple[str, ...]:
        return self.factor.columns

    @property
    def is_category(self) -> bool:
        return isinstance(self.evaluated, Categories)

    @property
    def is_power(self) -> bool:
        """Whether it is a power or a product, and holds no comparison."""
        code = "" if self.factor.is_column else self.factor.code
        return bool(re.search(r"\*|power|square|poly", code)) and not re.search(
            r"[<>!=]=|[<>]", code
        )

    def values(self) -> Array:
        return self.evaluated.column(self.piece)
