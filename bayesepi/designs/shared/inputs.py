"""The arguments that every design with a formula takes."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from bayesepi.arrays import Array
from bayesepi.errors import DataError, ModelError
from bayesepi.formula.encoding import Encoding, Reference, require_known_references
from bayesepi.formula.parsing import Formula, parse
from bayesepi.tables.table import Table, require_frame

Missing = Literal["raise", "drop"]
Ties = Literal["exact", "efron", "breslow"]


class Inputs:
    """The formula, and the columns that it and the arguments name, checked against the table."""

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        roles: Mapping[str, str | None],
        reference: Reference,
        missing: Missing,
        *,
        required: Sequence[str] = (),
        also: Sequence[str] = (),
    ) -> None:
        """`roles` maps arguments to the columns they name. `also` are further covariates."""
        self.formula: Formula = parse(formula, require_frame(data).columns)
        self.outcome = str(self.formula.outcome)
        require_column_names(roles, required, self.outcome)
        covariates = [*self.formula.columns, *also]
        self.reference = require_known_references(reference, covariates)
        self.missing = missing
        self.table = Table(data, [self.outcome, *covariates, *roles.values()], missing)

    def cases(self, controls_too: bool = True) -> Array:
        y = self.table.flags(self.outcome)
        if not y.any() or (controls_too and y.all()):
            raise DataError(
                f"`{self.outcome}` is {int(y.any())} in every row analysed, so there is nothing to "
                "compare. Check its coding, and which rows were selected."
            )
        return y

    def encode(self, **options: Any) -> Encoding:
        encoding = Encoding(self.formula, self.table, self.reference, **options)
        if not encoding.names:
            raise ModelError(f"The formula {self.formula.text!r} has no term to estimate. Add one.")
        return encoding


def require_column_names(
    roles: Mapping[str, object], required: Sequence[str], outcome: str | None = None
) -> None:
    for role, name in roles.items():
        if not isinstance(name, str) and (name is not None or role in required):
            raise ModelError(f"`{role}` must be the name of one column, not {type(name).__name__}.")
        if name is not None and name == outcome:
            raise ModelError(f"`{name}` is the outcome, so it cannot also be `{role}`.")
