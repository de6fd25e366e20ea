"""Matched and nested case-control studies."""

from collections.abc import Sequence

import pandas as pd

from bayesepi.core.description import Description
from bayesepi.core.problem import Units
from bayesepi.designs.base import Design
from bayesepi.designs.conditional_logit.methods import compare_matched
from bayesepi.designs.shared.checks import record_informative_sets, require_estimable
from bayesepi.designs.shared.default_priors import within_sets
from bayesepi.designs.shared.group_terms import require_repeated_outcomes
from bayesepi.designs.shared.inputs import Inputs, Missing, Strata, Ties
from bayesepi.designs.shared.naming import TIE_RULES, reference_notes, terms_of
from bayesepi.designs.shared.set_problem import SetProblem
from bayesepi.designs.shared.source import FormulaSource
from bayesepi.errors import require_choice
from bayesepi.formula.encoding import Reference
from bayesepi.inference.joint_prior import Priors
from bayesepi.inference.roles import Predictors
from bayesepi.likelihoods.sets import SetLikelihood
from bayesepi.tables.table import COPY_ON_WRITE


class ConditionalLogit(Design, name="conditional-logit"):
    """Conditional logistic regression, for matched and nested case-control studies.

    Parameters
    ----------
    formula : str
        The outcome and the terms, as in "case ~ exposed + age". The first term is the exposure.
    data : DataFrame
        A row per person, in matched sets of any sizes.
    strata : str or list of str
        The column, or the combination of columns, that says which set a row is in.
    ties : {"exact", "efron", "breslow"}, default "exact"
        The likelihood of a set with several cases. It makes no difference to other sets.
    offset : str, optional
        A column that is added to the log odds as it is, with no coefficient.
    priors : Prior, dict, "jeffreys" or "flat", optional
        One prior for every ratio, or priors by term. The defaults are weakly informative.
    reference : dict, optional
        The reference level of each factor, as in `{"dose": "none"}`.
    missing : {"raise", "drop"}, default "raise"
        Whether a missing value is an error, or its row is left out and counted in the attrition.

    Examples
    --------
    Of these pairs, 6 have only the case exposed and 2 only the control.

    >>> exposed = [1, 0] * 6 + [0, 1] * 2
    >>> data = pd.DataFrame({"set": np.arange(16) // 2, "case": [1, 0] * 8, "exposed": exposed})
    >>> result = be.ConditionalLogit("case ~ exposed", data, strata="set").fit_mle()
    >>> print(result.summary().loc["exposed", "mle"].round(2))
    3.0
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        strata: Strata,
        ties: Ties = "exact",
        offset: str | None = None,
        priors: Priors = None,
        reference: Reference = None,
        missing: Missing = "raise",
    ) -> None:
        require_choice("ties", ties, TIE_RULES)
        inputs = Inputs(
            formula,
            data,
            {"strata": strata, "offset": offset},
            reference,
            missing,
            required=["strata"],
        )
        table = inputs.table
        table.begin(cases=inputs.outcome, sets=strata)
        table.drop_missing()
        y, sets = inputs.cases(), table.ids(strata)[0]
        encoding = inputs.encode(groups=sets)
        matrix = encoding.matrix()
        require_repeated_outcomes(groups := inputs.group_columns(sets))
        predictor = inputs.predictor(matrix.lazy_x, groups)
        likelihood, terms = SetLikelihood(predictor, y, sets, ties), terms_of(matrix)
        record_informative_sets(
            table,
            likelihood,
            sets,
            strata,
            one_sided="sets that lack a case or a control",
            alike="sets whose members are alike in every term",
        )
        require_estimable(
            terms,
            likelihood.at_start.information.head,
            len(y),
            "is constant within every matched set. Was it a matching variable? Remove it, or keep "
            "only its interaction with the exposure.",
        )
        notes = inputs.notes + reference_notes(encoding)
        if likelihood.cases.max() > 1:
            notes.append(f"Sets with several cases use {TIE_RULES[ties]}.")
        # The whole table, since `compare_methods` may name a matching variable.
        self._data, self._inputs, self._strata = data.copy(deep=not COPY_ON_WRITE), inputs, strata
        description = Description(
            self._name,
            title="Conditional logistic regression",
            formula=formula,
            ratio="odds ratio",
            terms=terms + inputs.sd_terms,
            focus=encoding.first,
            attrition=table.attrition.steps,
            notes=notes,
        )
        problem = SetProblem(
            description=description,
            likelihood=likelihood,
            table=table,
            outcome=[y, sets, likelihood.cases.max() > 1 and list(TIE_RULES).index(ties)],
            units=Units("set"),
            x=matrix.lazy_x,
            is_case=y,
            sets=sets,
        )
        compared = within_sets(likelihood, sets)
        predictors = Predictors(terms, matrix.lazy_x, encoding.parts, encoding.numbers, compared)
        FormulaSource(ConditionalLogit, inputs, {"ties": ties}).attach(problem)
        super().__init__(problem, priors, [predictors])

    def compare_methods(
        self,
        *,
        time: str | Sequence[str] | None = None,
        matched: str | None = None,
        term: str | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """Set the published analyses of a nested case-control study side by side.

        They are conditional logistic regression without and with Firth's penalty (CLR, CLR-BR),
        an intercept per set (ULR-BR) and, given `time`, the analyses that break the matching.

        Parameters
        ----------
        time : str or list of str, optional
            One or two matching variables, to be cut into quintiles for ULR-Q and ULR-QL.
        matched : str, optional
            A matched factor, which ULR-Q* also adjusts for.
        term : str, optional
            The term to compare. By default it is the exposure, with every level of a factor.
        prob : float, default 0.95
            The probability that an interval holds.

        Returns
        -------
        DataFrame
            A row for each method. Its `notes` say which to prefer.
        """
        return compare_matched(
            self, self._inputs, self._data, self._strata, time, matched, term, prob
        )
