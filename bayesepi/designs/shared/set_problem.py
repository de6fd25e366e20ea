"""The problem of every design that compares the members of sets."""

from dataclasses import dataclass

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.problem import Problem, Replicator
from bayesepi.designs.shared.replicators import counting, exposed_rows, quarters
from bayesepi.likelihoods.layout import SetLayout
from bayesepi.likelihoods.subsets import draw_cases


@dataclass(kw_only=True, eq=False, repr=False)
class SetProblem(Problem):
    x: Array
    is_case: Array
    sets: Array
    #: What the members with the outcome are called.
    cases_are: str = "cases"

    @property
    def exposure_column(self) -> tuple[Array, str]:
        """Each member's exposure, and its name."""
        return self.x[self.description.place(self.exposure)], self.exposure

    def replicator(self) -> Replicator:
        """Every set keeps its members and its number of cases."""
        y, sets, (column, name) = self.is_case, self.sets, self.exposure_column
        layout = SetLayout(y, sets)
        rectangles = list(layout.rectangles(layout.fewer > 0))
        exposed, label = exposed_rows(column, name)
        # The total alone is fitted by construction; how it splits over kinds of set is the test.
        in_set = np.minimum(np.bincount(sets, exposed), 3)[sets]
        kinds = {k: exposed & (in_set == k) & (layout.fewer > 0)[sets] for k in (1, 2, 3)}
        varied = sum(rows.any() for rows in kinds.values()) > 1
        groups = {label: exposed, **quarters(column, name)}
        groups |= {
            f"{label}, in sets with {k}{'+' * (k == 3)} exposed": rows
            for k, rows in kinds.items()
            if varied
        }

        def draw(theta: Array, rng: np.random.Generator) -> Array:
            eta, simulated = self.likelihood.predictor(theta), y.copy()
            for numbers, members, present in rectangles:
                cases = draw_cases(
                    np.where(present, eta[members], -np.inf), layout.cases[numbers], rng
                )
                simulated[members[present]] = cases[present]
            return simulated

        return counting(groups, self.cases_are, y, draw)
