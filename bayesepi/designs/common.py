"""Steps and checks that several designs share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.data.encoding import Encoding, Reference, require_known_references
from bayesepi.data.formula import Formula, parse
from bayesepi.data.matrix import Matrix
from bayesepi.data.table import Table, require_frame
from bayesepi.errors import DataError, ModelError, listing
from bayesepi.inference.maximum import first_dependent
from bayesepi.inference.terms import Term
from bayesepi.likelihoods.information import Array
from bayesepi.likelihoods.sets import SetLikelihood

TIE_RULES = {
    "exact": "the exact likelihood",
    "efron": "Efron's approximation",
    "breslow": "Breslow's approximation",
}
# On the odds at the mean of the covariates: wide enough for a risk of 1 in 10,000.
_INTERCEPT_SD = 5.0


class Inputs:
    """The arguments that every design with a formula takes, read and checked against the table."""

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        roles: Mapping[str, str | None],
        reference: Reference,
        missing: str,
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


def terms_of(matrix: Matrix, prefix: str = "", **options: Any) -> list[Term]:
    intercept = f"{prefix}Intercept" if "Intercept" in matrix.names else None
    return [
        Term(intercept, "odds", prior_sd=_INTERCEPT_SD)
        if intercept and name == "Intercept"
        else Term(
            prefix + name, unit=float(unit), centre=float(centre), intercept=intercept, **options
        )
        for name, unit, centre in zip(matrix.names, matrix.units, matrix.centres, strict=True)
    ]


def reference_notes(*encodings: Encoding) -> list[str]:
    levels = {name: level for coding in encodings for name, level in coding.references.items()}
    shown = (f"`{name}` = {level}" for name, level in levels.items())
    return [f"Reference levels: {listing(shown, 100, quote='')}."] if levels else []


def require_estimable(
    terms: Sequence[Term],
    gram: Array,
    rows: int,
    constant: str = "is the same in every row analysed",
) -> None:
    """`gram` is any information matrix of the terms. `constant` says how one can lack variation."""
    names = [term.name for term in terms]
    if (flat := gram.diagonal() <= 1e-12 * rows).any():
        cause, _, remedy = constant.partition(". ")
        raise ModelError(
            f"{listing(np.array(names)[flat])} {cause}, so its effect cannot be estimated. "
            + (remedy or "Remove it from the formula.")
        )
    if dependent := first_dependent(gram):
        term, others = dependent
        raise ModelError(
            f"`{names[term]}` is collinear with {listing(names[other] for other in others)} in the "
            "comparisons that this design makes, so their effects cannot be told apart. Remove one."
        )


def record_informative_sets(
    table: Table, likelihood: SetLikelihood, sets: Array, column: str, one_sided: str, alike: str
) -> None:
    """`one_sided` and `alike` word the two ways in which a set can carry no information."""
    compared = likelihood.informative | (likelihood.cases > 0) & (
        likelihood.cases < likelihood.sizes
    )
    if not compared.any():
        raise DataError(
            f"The table has only {one_sided}. Check that `{column}` is the right column."
        )
    if not compared.all():
        table.record(f"Without {one_sided}", compared[sets])
    if (compared != likelihood.informative).any():
        table.record(f"Without {alike}", likelihood.informative[sets])


def require_constant_within(table: Table, values: Array, person: str, what: str) -> None:
    people = table.ids(person)[0]
    one = np.empty(people.max() + 1, dtype=values.dtype)
    one[people] = values
    if (changes := one[people] != values).any():
        raise DataError(
            f"{what} changes within {table.named(person, changes)}, but must mark the person's "
            f'group in all their rows. To mark those who ever have it: data.groupby("{person}")'
            '[column].transform("max").'
        )
