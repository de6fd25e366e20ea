"""Unmatched case-control studies, and matched ones analysed without conditioning."""

import re

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.designs import replicators
from bayesepi.designs.base import Design
from bayesepi.designs.checks import in_mixed_sets, require_estimable
from bayesepi.designs.inputs import Inputs
from bayesepi.designs.naming import reference_notes, terms_of
from bayesepi.errors import DataError, ModelError, warn
from bayesepi.formula.encoding import Reference
from bayesepi.formula.parsing import Formula
from bayesepi.inference.joint_prior import Priors
from bayesepi.likelihoods.base import ConcaveLikelihood
from bayesepi.likelihoods.logistic import SetInterceptLikelihood, logistic_likelihood
from bayesepi.results.study import Replicator, Units
from bayesepi.tables.table import Table

_BIASED = (
    "One intercept per set biases odds ratios away from 1 when sets are small: by about 30% on the "
    "log scale at 1:1 even with Firth's penalty (ULR-BR). It is for comparison; report "
    "ConditionalLogit."
)


class Logistic(Design):
    """Ordinary logistic regression: a row per person, or per pattern with its `counts`.

    `strata` gives each set an intercept of its own, which is biased and kept for comparison. To
    break the matching instead, put `quantile_groups(time, 5)` in the formula.
    """

    _name = "logistic"

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        strata: str | None = None,
        counts: str | None = None,
        priors: Priors = None,
        reference: Reference = None,
        missing: str = "raise",
    ) -> None:
        inputs = Inputs(formula, data, {"strata": strata, "counts": counts}, reference, missing)
        table = inputs.table
        table.begin(cases=inputs.outcome, sets=strata, counts=_frequencies(table, counts))
        table.drop_missing()
        if counts is not None:
            _refuse_row_summaries(inputs.formula)
            table.keep(table.numbers(counts) > 0, "Without rows whose count is zero")
        y = inputs.cases()
        if strata is not None:
            mixed = in_mixed_sets(y, table.ids(strata)[0], strata)
            table.keep(mixed, "Without sets that lack a case or a control")
            y = inputs.cases()
        sets = None if strata is None else table.ids(strata)[0]
        weights = _frequencies(table, counts)
        encoding = inputs.encode(groups=sets, counts=weights)
        matrix, notes = encoding.matrix(), reference_notes(encoding)
        terms = terms_of(matrix)
        units: Units | str = Units("person", counts=weights)
        if sets is None:
            likelihood: ConcaveLikelihood = logistic_likelihood(matrix.x, y, weights)
            require_estimable(terms, likelihood.at_start.information.head, len(y))
        else:
            likelihood = SetInterceptLikelihood(matrix.x, y, sets, weights)
            gram = likelihood.at_start.information.reduced
            require_estimable(terms, gram, len(y), "is constant within every set")
            units = "a set that is left out has no intercept to be predicted from"
            notes.append(_BIASED)
            warn(_BIASED)
        self._arrays = matrix.x, y, weights, sets
        self._assemble(
            table,
            likelihood,
            terms,
            priors,
            units=units,
            outcome=[y] if weights is None else [y, weights],
            title="Logistic regression" + (" with an intercept per set" if strata else ""),
            formula=formula,
            ratio="odds ratio",
            focus=encoding.first or ["Intercept"],
            notes=notes,
        )

    def _replicator(self) -> Replicator:
        name = self._exposure
        return replicators.for_rows(*self._arrays, self.terms.index(name), name)


def _frequencies(table: Table, counts: str | None) -> Array | None:
    if counts is None:
        return None
    values = np.nan_to_num(table.numbers(counts))
    if (wrong := (values < 0) | (values != np.round(values))).any():
        raise DataError(
            f"`{counts}` must hold whole numbers of people, but {table.row(wrong)} has "
            f"{values[wrong][0]:g}. Sampling weights are not supported."
        )
    return values


def _refuse_row_summaries(formula: Formula) -> None:
    summarising = r"\b(center|scale|standardize|poly|mean|median|std|(bs|cr|cc|cs)(?!.*knots))\("
    for factor in (factor for term in formula.terms for factor in term if not factor.is_column):
        if re.search(summarising, factor.code):
            raise ModelError(
                f"`{factor.code}` summarises rows, and with `counts` a row is not a person. Give "
                "the numbers yourself, as in I((age - 60) / 10) or a spline's `knots`."
            )
