"""Matched and nested case-control studies."""

from collections.abc import Sequence

import pandas as pd

from bayesepi.designs import replicators
from bayesepi.designs.base import Design
from bayesepi.designs.checks import record_informative_sets, require_estimable
from bayesepi.designs.inputs import Inputs
from bayesepi.designs.naming import TIE_RULES, reference_notes, terms_of
from bayesepi.errors import require_choice
from bayesepi.formula.encoding import Reference
from bayesepi.inference.joint_prior import Priors
from bayesepi.likelihoods.sets import SetLikelihood
from bayesepi.results.study import Replicator, Units


class ConditionalLogit(Design):
    """Conditional logistic regression: a row per person, in matched sets of any sizes.

    `strata` names the sets. `ties` ("exact", "efron" or "breslow") matters only for sets with
    several cases. The first term is taken to be the exposure.
    """

    _name = "conditional-logit"

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        strata: str,
        ties: str = "exact",
        priors: Priors = None,
        reference: Reference = None,
        missing: str = "raise",
    ) -> None:
        require_choice("ties", ties, TIE_RULES)
        inputs = Inputs(formula, data, {"strata": strata}, reference, missing, required=["strata"])
        table = inputs.table
        table.begin(cases=inputs.outcome, sets=strata)
        table.drop_missing()
        y, sets = inputs.cases(), table.ids(strata)[0]
        encoding = inputs.encode(groups=sets)
        matrix = encoding.matrix()
        likelihood, terms = SetLikelihood(matrix.x, y, sets, ties), terms_of(matrix)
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
        notes = reference_notes(encoding)
        if likelihood.cases.max() > 1:
            notes.append(f"Sets with several cases use {TIE_RULES[ties]}.")
        self._data, self._inputs, self._strata = data.copy(deep=False), inputs, strata
        self._x, self._y, self._sets = matrix.x, y, sets
        self._assemble(
            table,
            likelihood,
            terms,
            priors,
            units=Units("set"),
            outcome=[y, sets, likelihood.cases.max() > 1 and list(TIE_RULES).index(ties)],
            title="Conditional logistic regression",
            formula=formula,
            ratio="odds ratio",
            focus=encoding.first,
            notes=notes,
        )

    def compare_methods(
        self,
        *,
        time: str | Sequence[str] | None = None,
        matched: str | None = None,
        term: str | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """CLR, CLR-BR, ULR-BR and, given `time`, the analyses that break the matching.

        `time` names one or two matching variables to cut into quintiles, and `matched` a matched
        factor for ULR-Q*. `term` is the exposure by default. The table's `notes` give advice.
        """
        from bayesepi.designs.matched_methods import compare_matched

        return compare_matched(self, time, matched, term, prob)

    def _replicator(self) -> Replicator:
        name = self._exposure
        return replicators.for_sets(self._x, self._y, self._sets, self.terms.index(name), name)
