"""Case-crossover: each case's window before the event, against their own earlier windows."""

import numpy as np
import pandas as pd

from bayesepi.designs import discordance, replicators, windows
from bayesepi.designs.base import Design
from bayesepi.designs.inputs import Inputs
from bayesepi.designs.naming import reference_notes, terms_of
from bayesepi.errors import ModelError, require_between, warn
from bayesepi.formula.encoding import Reference
from bayesepi.inference.joint_prior import Priors
from bayesepi.results.display import noted, number
from bayesepi.results.maximum_likelihood import MaximumLikelihood
from bayesepi.results.study import Replicator, Units
from bayesepi.tables.flags import read_flags
from bayesepi.tables.names import match_name


class CaseCrossover(Design):
    """A row per person and window. The formula's left side is 1 for the current window.

    The first term is the exposure; the others are covariates that change between windows.
    """

    _name = "case-crossover"

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        person: str,
        priors: Priors = None,
        reference: Reference = None,
        missing: str = "raise",
    ) -> None:
        inputs = Inputs(formula, data, {"person": person}, reference, missing, required=["person"])
        current, people = windows.read_windows(inputs, person)
        _warn_of_controls(data, inputs)
        encoding = inputs.encode(groups=people)
        matrix = encoding.matrix()
        terms = terms_of(matrix)
        likelihood = windows.window_likelihood(inputs.table, matrix.x, current, person, terms)
        self._arrays = matrix.x, current, people
        self._contrasts = discordance.Contrasts.of(encoding, current, people)
        everyone = {"people": np.ones(len(current), dtype=bool)}
        self._discordant = discordance.discordant_counts(encoding, current, people, everyone)
        notes = ["The odds ratio holds any trend in use as well as the effect of the exposure."]
        for name, contrast in self._contrasts.items():
            ratio, lower, upper = map(number, contrast.mantel_haenszel())
            limits = f" (95% limits {lower} to {upper})" if lower else ""
            notes.append(
                f"Mantel-Haenszel odds ratio for `{name}`, unadjusted: {ratio or 'none'}{limits}."
            )
        self._assemble(
            inputs.table,
            likelihood,
            terms,
            priors,
            units=Units("person"),
            outcome=[current, people],
            title="Case-crossover analysis",
            formula=formula,
            ratio="odds ratio",
            focus=encoding.first,
            notes=notes + reference_notes(encoding),
            tables={"Discordant counts": self._discordant},
        )

    def discordant_counts(self) -> pd.DataFrame:
        """People by the windows in which they were exposed. Only the discordant are used."""
        return self._discordant.copy()

    def mantel_haenszel(self, prob: float = 0.95) -> pd.DataFrame:
        """The unadjusted odds ratio that stays valid when use comes in long spells."""
        require_between("prob", prob, 0, 1)
        if not self._contrasts:
            raise ModelError(
                "The Mantel-Haenszel estimate needs a first term that is 0/1 or categorical."
            )
        rows = {name: contrast.mantel_haenszel(prob) for name, contrast in self._contrasts.items()}
        table = pd.DataFrame.from_dict(rows, "index", columns=["ratio", "lower", "upper"])
        return noted(table.rename_axis("term"), discordance.spell_concerns(self._contrasts))

    def _concerns(self, result: MaximumLikelihood) -> list[str]:
        return discordance.spell_concerns(self._contrasts)

    def _replicator(self) -> Replicator:
        name = self._exposure
        return replicators.for_sets(*self._arrays, self.terms.index(name), name, "current windows")


def _warn_of_controls(data: pd.DataFrame, inputs: Inputs) -> None:
    """Windows built from risk sets hold the controls too, who would pull the ratio to the trend."""
    name = match_name("case", data.columns)
    if name is None or match_name(name, inputs.table.columns) or data[name].ndim > 1:
        return
    flags = read_flags(data[name], data.attrs.get("value_codes", {}).get(name, {}))
    if flags is not None and (flags == 0).any() and (flags == 1).any():
        warn(
            f"`{name}` suggests that the table holds controls, and this design takes everyone to "
            "be a case. Keep only the cases, or use CaseTimeControl. If all are cases, drop that "
            "column."
        )
