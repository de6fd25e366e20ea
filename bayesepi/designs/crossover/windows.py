"""Reading a person's current and earlier windows as a matched set."""

from dataclasses import dataclass

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.maximum import Maximum
from bayesepi.designs.crossover.discordance import Contrasts, spell_concerns
from bayesepi.designs.shared.checks import record_informative_sets, require_estimable
from bayesepi.designs.shared.inputs import Inputs
from bayesepi.designs.shared.set_problem import SetProblem
from bayesepi.errors import DataError
from bayesepi.inference.terms import Term
from bayesepi.likelihoods.predictor import LinearPredictor
from bayesepi.likelihoods.sets import SetLikelihood
from bayesepi.tables.table import Table


def read_windows(inputs: Inputs, person: str) -> tuple[Array, Array]:
    """Whether each row is the current window, and whose it is."""
    table = inputs.table
    table.begin(people=person)
    people = table.ids(person)[0]
    # Before any row is dropped, so that a missing value cannot hide the fault.
    currents = np.bincount(people + 1, table.flags(inputs.outcome))
    if (twice := (currents[people + 1] > 1) & (people >= 0)).any():
        raise DataError(
            f"There is more than one current window (`{inputs.outcome}` = 1) for "
            f"{table.named(person, twice)}. Keep one index date per person, or give each of a "
            "person's index dates its own id, such as the `unit` of build_windows."
        )
    table.drop_missing()
    return inputs.cases(), table.ids(person)[0]


def window_likelihood(
    table: Table, x: LinearPredictor, current: Array, person: str, terms: list[Term]
) -> SetLikelihood:
    people = table.ids(person)[0]
    likelihood = SetLikelihood(x, current, people)
    record_informative_sets(
        table,
        likelihood,
        people,
        person,
        one_sided="people who lack a current or a reference window",
        alike="people whose windows are alike in every term",
    )
    require_estimable(
        terms,
        likelihood.at_start.information.head,
        len(current),
        "is constant within people. The design already adjusts for such things. Remove it, or "
        "keep only its interaction with the exposure.",
    )
    return likelihood


@dataclass(kw_only=True, eq=False, repr=False)
class WindowProblem(SetProblem):
    contrasts: dict[str, Contrasts]
    #: The term whose column is the exposure itself, in everyone.
    plain_exposure: str
    cases_are: str = "current windows"

    @property
    def exposure_column(self) -> tuple[Array, str]:
        return self.x[self.description.place(self.plain_exposure)], self.exposure

    def concerns(self, maximum: Maximum) -> list[str]:
        return spell_concerns(self.contrasts)
