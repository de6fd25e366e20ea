"""Case-time-control: the case-crossover ratio, divided by the trend in use among controls."""

import numpy as np
import pandas as pd

from bayesepi.designs import discordance, replicators, windows
from bayesepi.designs.base import Design
from bayesepi.designs.checks import require_constant_within
from bayesepi.designs.comparison import Analysis, formula_with, side_by_side
from bayesepi.designs.inputs import Inputs
from bayesepi.designs.logistic import Logistic
from bayesepi.designs.naming import reference_notes, terms_of
from bayesepi.errors import DataError, require_between
from bayesepi.formula.encoding import Reference
from bayesepi.formula.parsing import split_sides
from bayesepi.inference.joint_prior import Priors
from bayesepi.results.maximum_likelihood import MaximumLikelihood
from bayesepi.results.study import Replicator, Units


class CaseTimeControl(Design):
    """A row per person and window, for cases and controls; `case` says which a person is.

    The formula's left side is 1 for the current window. For each term `x`, the results have `x`
    (the net effect), `trend.x` (the ratio among controls) and `case_crossover.x` (among cases).
    """

    _name = "case-time-control"

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        person: str,
        case: str,
        priors: Priors = None,
        reference: Reference = None,
        missing: str = "raise",
    ) -> None:
        roles = {"person": person, "case": case}
        inputs = Inputs(formula, data, roles, reference, missing, required=list(roles))
        table = inputs.table
        current, people = windows.read_windows(inputs, person)
        is_case = table.flags(case)
        require_constant_within(table, is_case, person, f"`{case}`")
        if is_case.all() or not is_case.any():
            raise DataError(
                f"`{case}` is {int(is_case.any())} for everyone, and this design needs both cases "
                "and controls. For cases alone, use CaseCrossover."
            )
        encoding = inputs.encode(groups=people)
        matrix = encoding.matrix()
        x = np.vstack([matrix.x * is_case, matrix.x])
        terms = terms_of(matrix) + terms_of(matrix, "trend.")
        likelihood = windows.window_likelihood(table, x, current, person, terms)
        groups = {"cases": is_case, "controls": ~is_case}
        self._discordant = discordance.discordant_counts(encoding, current, people, groups)
        self._contrasts = {
            f"{prefix}.{name}": contrast
            for prefix, rows in (("case_crossover", is_case), ("trend", ~is_case))
            for name, contrast in discordance.Contrasts.of(encoding, current, people, rows).items()
        }
        self._inputs, self._case, self._arrays = inputs, case, (x, current, people)
        meaning = (
            "For each term, `trend.` is its ratio among the controls, `case_crossover.` that among "
            "the cases, and the plain name the net effect: the second over the first."
        )
        self._assemble(
            table,
            likelihood,
            terms,
            priors,
            units=Units("person"),
            outcome=[current, people, is_case],
            title="Case-time-control analysis",
            formula=formula,
            ratio="odds ratio",
            focus=encoding.first,
            notes=[meaning, *reference_notes(encoding)],
            tables={"Discordant counts": self._discordant},
            combinations={
                f"case_crossover.{name}": {name: 1.0, f"trend.{name}": 1.0} for name in matrix.names
            },
        )

    def discordant_counts(self) -> pd.DataFrame:
        """Cases and controls by the windows in which they were exposed."""
        return self._discordant.copy()

    def compare_methods(self, *, prob: float = 0.95) -> pd.DataFrame:
        """The three ratios, beside the conventional case-control analysis of the current window."""
        require_between("prob", prob, 0, 1)
        inputs, name = self._inputs, self._exposure

        def conventional() -> Logistic:
            formula = formula_with(f"`{self._case}` ~ {split_sides(inputs.formula.text)[1]}")
            return Logistic(
                formula, inputs.table.frame()[self._arrays[1]], reference=inputs.reference
            )

        analyses = {
            "conventional": Analysis(conventional, name),
            "case-crossover": Analysis(lambda: self, f"case_crossover.{name}"),
            "trend": Analysis(lambda: self, f"trend.{name}"),
            "case-time-control": Analysis(lambda: self, name),
        }
        note = (
            f"Odds ratios for `{name}`, with Wald limits. The conventional analysis compares cases "
            "with controls, ignoring any matching, so it is open to confounding by indication."
        )
        return side_by_side(analyses, prob, [note])

    def _concerns(self, result: MaximumLikelihood) -> list[str]:
        return discordance.spell_concerns(self._contrasts)

    def _replicator(self) -> Replicator:
        place = self.terms.index(f"trend.{self._exposure}")
        return replicators.for_sets(*self._arrays, place, self._exposure, "current windows")
