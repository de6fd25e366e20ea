"""Unmatched case-control studies, and matched ones analysed without conditioning."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesepi.arrays import Array
from bayesepi.core.description import Description
from bayesepi.core.problem import Problem, Replicator, Units
from bayesepi.designs.base import Design
from bayesepi.designs.shared.checks import in_mixed_sets, require_estimable
from bayesepi.designs.shared.default_priors import over_rows
from bayesepi.designs.shared.inputs import Inputs, Missing
from bayesepi.designs.shared.naming import reference_notes, terms_of
from bayesepi.designs.shared.replicators import counting, exposed_rows, quarters
from bayesepi.errors import DataError, ModelError, warn
from bayesepi.formula.encoding import Reference
from bayesepi.formula.parsing import Formula
from bayesepi.inference.joint_prior import Priors
from bayesepi.inference.roles import Predictors
from bayesepi.likelihoods.base import ConcaveLikelihood
from bayesepi.likelihoods.logistic import SetInterceptLikelihood, logistic_likelihood
from bayesepi.tables.table import Table

_BIASED = (
    "One intercept per set biases odds ratios away from 1 when sets are small: by about 30% on the "
    "log scale at 1:1 even with Firth's penalty (ULR-BR). It is for comparison; report "
    "ConditionalLogit."
)


@dataclass(kw_only=True, eq=False, repr=False)
class LogisticProblem(Problem):
    x: Array
    is_case: Array
    counts: Array | None
    sets: Array | None
    #: Terms by sets: where each set's intercept applies.
    set_means: Array | None

    def replicator(self) -> Replicator:
        x, y, counts, sets = self.x, self.is_case, self.counts, self.sets
        column, name = x[self.description.place(self.exposure)], self.exposure
        people = np.ones(len(y), dtype=int) if counts is None else counts.astype(int)
        exposed, label = exposed_rows(column, name)
        groups = {"": np.ones(len(y), dtype=bool), label: exposed, **quarters(column, name)}

        def draw(theta: Array, rng: np.random.Generator) -> Array:
            slopes, intercepts = np.split(theta, [len(x)])
            eta = slopes @ x
            if self.set_means is not None:
                eta += (intercepts - slopes @ self.set_means)[sets]
            return rng.binomial(people, expit(eta))

        return counting(groups, "cases", y * people, draw)


class Logistic(Design, name="logistic"):
    """Ordinary logistic regression, for unmatched case-control and cohort studies.

    Parameters
    ----------
    formula : str
        The outcome and the terms, as in "case ~ exposed + age". The first term is the exposure.
    data : DataFrame
        A row per person, or per pattern of values with its `counts`.
    strata : str, optional
        Gives each matched set an intercept of its own, which is biased and kept for comparison.
        To break the matching instead, put `quantile_groups(time, 5)` in the formula.
    counts : str, optional
        The column that says how many people a row stands for.
    priors : Prior, dict, "jeffreys" or "flat", optional
        One prior for every ratio, or priors by term. The defaults are weakly informative.
    reference : dict, optional
        The reference level of each factor, as in `{"dose": "none"}`.
    missing : {"raise", "drop"}, default "raise"
        Whether a missing value is an error, or its row is left out and counted in the attrition.

    Examples
    --------
    >>> data = pd.DataFrame({"case": [1, 1, 0, 0], "exposed": [1, 0, 1, 0], "n": [20, 80, 10, 90]})
    >>> result = be.Logistic("case ~ exposed", data, counts="n").fit_mle()
    >>> print(result.summary().loc["exposed", "mle"].round(2))
    2.25
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        strata: str | None = None,
        counts: str | None = None,
        priors: Priors = None,
        reference: Reference = None,
        missing: Missing = "raise",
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
        compared = over_rows(len(y), weights, sets)
        predictors = Predictors(terms, matrix.x, encoding.parts, encoding.numbers, compared)
        set_means = None
        units: Units | str = Units("person", counts=weights)
        if sets is None:
            likelihood: ConcaveLikelihood = logistic_likelihood(matrix.x, y, weights)
            require_estimable(terms, likelihood.at_start.information.head, len(y))
        else:
            set_means = predictors.set_means()
            likelihood = SetInterceptLikelihood(matrix.x - set_means[:, sets], y, sets, weights)
            gram = likelihood.at_start.information.reduced
            require_estimable(terms, gram, len(y), "is constant within every set")
            units = "a set that is left out has no intercept to be predicted from"
            notes.append(_BIASED)
            warn(_BIASED)
        description = Description(
            self._name,
            title="Logistic regression" + (" with an intercept per set" if strata else ""),
            formula=formula,
            ratio="odds ratio",
            terms=terms,
            focus=encoding.first or ["Intercept"],
            attrition=table.attrition.steps,
            notes=notes,
        )
        problem = LogisticProblem(
            description=description,
            likelihood=likelihood,
            table=table,
            outcome=[y] if weights is None else [y, weights],
            units=units,
            x=matrix.x,
            is_case=y,
            counts=weights,
            sets=sets,
            set_means=set_means,
        )
        super().__init__(problem, priors, [predictors])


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
