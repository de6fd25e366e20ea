"""Going back to a design's formula and table, for ratios and for unadjusted estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesepi.arrays import Array, differs_within
from bayesepi.core.source import Source
from bayesepi.designs.shared.inputs import Inputs
from bayesepi.formula.words import column_factor, spell
from bayesepi.tables.names import match_name


@dataclass(eq=False, repr=False)
class FormulaSource(Source):
    design: Callable[..., Any]
    inputs: Inputs

    def recipe(self) -> dict[str, Any]:
        inputs, encoding = self.inputs, self.inputs.encode_again()
        groups = inputs.baselines
        absorbed = [
            name
            for name in encoding.formula.columns
            if groups is not None and not differs_within(inputs.table.ids(name)[0], groups).any()
        ]
        terms = {name: inputs.renamed.get(name, name) for name in encoding.names}
        return {**encoding.recipe(), "terms": terms, "absorbed": absorbed}

    def tallies(self) -> dict[str, Array]:
        table, roles = self.inputs.table, self.inputs.roles
        people = table.numbers(roles["counts"]) if roles.get("counts") else np.ones(len(table))
        tallies = self.inputs.tallies or self._usual_tallies()
        return {name: people * values for name, values in tallies.items()}

    def _usual_tallies(self) -> dict[str, Array]:
        table, roles = self.inputs.table, self.inputs.roles
        outcome = table.flags(self.inputs.outcome)
        if not roles.get("time"):
            return {"cases": outcome, "controls": ~outcome}
        start = table.numbers(roles["start"]) if roles.get("start") else 0
        return {"events": outcome, "person_time": table.numbers(roles["time"]) - start}

    def unadjusted(self, column: str, priors: Any) -> Any:
        inputs = self.inputs
        own = [t for t in inputs.formula.terms if all(f.columns == (column,) for f in t)]
        terms = " + ".join(":".join(spell([f]) for f in t) for t in own or [(column_factor(column),)])
        formula = f"{spell([column_factor(inputs.outcome)])} ~ {terms}"
        kept = [column, *inputs.also]
        reference = {k: level for k, level in inputs.reference.items() if match_name(k, kept)}
        frame = inputs.table.frame()
        arguments = {**inputs.roles, **inputs.options}
        return self.design(formula, frame, reference=reference, priors=priors, **arguments)
